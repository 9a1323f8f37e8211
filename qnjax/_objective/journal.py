"""A file of the evaluations of one function, as JSON Lines, from which a later run reads them.

A line is {"format": 1, "x": [...], "dtype": "float64", "f": ...}. It also has "jac" if the function
gives its gradient, "shape" if f has two axes or more, "args", a hash of the function's further
arguments, and "bounds", a hash of the run's. NaN and ±inf, which JSON lacks, are written as
strings. An *early* line has no "dtype", and its "args" is a hash of the numbers alone.
"""

import contextlib
import contextvars
import dataclasses
import json
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qnjax._core.checks import is_traced
from qnjax._objective.digests import digest, digest_of_numbers
from qnjax._xla.interrupts import Refusal

_FORMAT = 1
_OPENING = b'{"format": '
# Another processor, or another number of threads, may change the last quarter of the digits of a
# value. One that has cancelled may change by 16 roundings of the first value in the journal.
_SAME_DIGITS, _ROUNDINGS = 0.75, 16
# A stored value may lie 30 times as far from two new ones as they lie from each other. Two noisy
# values agree too well for that in one run of 25. So up to eight are taken before a refusal, and
# since their spread is then better known, the factor falls to 30/7.
_SPREADS, _MOST_CHECKS = 30, 8

Values = dict[str, np.ndarray]  # "f" and "jac", each flat
Evaluate = Callable[[list[np.ndarray]], Iterator[Values]]  # at flat points, each as it comes

_bounds: contextvars.ContextVar[Any] = contextvars.ContextVar("bounds of the run")


@contextlib.contextmanager
def within_bounds(bounds: Any) -> Iterator[None]:
    """Tell the journals of the functions that are traced here where their run may evaluate."""
    token = _bounds.set(bounds)
    try:
        yield
    finally:
        _bounds.reset(token)


class Heading(NamedTuple):
    """What the evaluations of one problem share."""

    args: str
    dtype: str
    is_early: bool = False  # `args` is a `digest_of_numbers`


class Entry(NamedTuple):
    x: np.ndarray
    answer: Values
    shape: tuple[int, ...] = ()  # of f, if it has two axes or more
    bounds: str | None = ""  # None if they are not known


@dataclasses.dataclass
class _JournalRun:
    bounds: str | None = None
    evaluated: set[tuple[Heading, bytes]] = dataclasses.field(default_factory=set)
    # For each heading that has been asked about, whether the function has been checked.
    is_checked: dict[tuple[Heading, tuple[str, ...]], bool] = dataclasses.field(
        default_factory=dict
    )


class Journal:
    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"journal is {path!r}: pass the path of a file, such as 'run.jsonl'.")
        self.path, self._lock = Path(path).expanduser().absolute(), threading.RLock()
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise ValueError(f"journal is {str(path)!r}: pass a file in a folder that exists.")
        self._entries: dict[Heading, dict[bytes, Entry]] = {}
        self._sizes: dict[tuple[str, int], int] = {}  # the first line with each length of x or f
        self._end, self._lines = 0, 0  # how much of the file has been read
        self._run = _JournalRun()
        self.read()

    def begin_run(self) -> None:
        """Forget what was checked and what has failed, since the function may have changed."""
        bounds, name = _bounds.get(self), None
        if bounds is not self and not is_traced(bounds):
            name = digest(() if bounds is None else [bounds])
        self._run = _JournalRun(name)

    def headings(self, args: Sequence[Any], dtype: str) -> list[Heading]:
        """The heading for new lines, and then any under which early ones may answer."""
        own = Heading(digest(args), dtype)
        if not any(heading.is_early for heading in list(self._entries)):
            return [own]
        return [own, Heading(digest_of_numbers(args), dtype, is_early=True)]

    def entries(self, headings: Sequence[Heading] | None = None) -> list[Entry]:
        """Those under the `headings`, or all, the oldest first."""
        with self._lock:
            wanted = list(self._entries) if headings is None else headings[::-1]
            return [entry for each in wanted for entry in self._entries.get(each, {}).values()]

    def stored(self, x: np.ndarray, headings: Sequence[Heading]) -> Values:
        found = (self._entries.get(heading, {}).get(x.tobytes()) for heading in headings[::-1])
        return {name: part for entry in found if entry for name, part in entry.answer.items()}

    def answers(
        self,
        points: list[np.ndarray],
        headings: list[Heading],
        names: tuple[str, ...],
        shape: tuple[int, ...],
        evaluate: Evaluate,
    ) -> list[Values]:
        """The answer at each point, which has these `names`. It is evaluated unless it is stored.

        A stored failure may have been an outage, and so is tried once more in each run.
        """
        run, own = self._run, headings[0]
        self._check_function(points, headings, names, evaluate)

        def is_known(x: np.ndarray) -> bool:
            answer = self.stored(x, headings)
            is_own = (own, x.tobytes()) in run.evaluated and answer.keys() >= set(names)
            return is_own or _is_finite(answer, names)

        new = list({x.tobytes(): x for x in points if not is_known(x)}.values())
        for x, answer in zip(new, evaluate(new) if new else (), strict=True):
            is_table = "f" in answer and len(shape) > 1
            self._append(own, Entry(x, answer, shape if is_table else (), run.bounds))
            run.evaluated.add((own, x.tobytes()))
        return [self.stored(x, headings) for x in points]

    def _check_function(
        self,
        points: list[np.ndarray],
        headings: list[Heading],
        names: tuple[str, ...],
        evaluate: Evaluate,
    ) -> None:
        """Before a run trusts the lines of others, evaluate one of their points again.

        That is the best point, on which the result rests, while two functions may well agree at a
        start of zeros. Under other bounds it may be forbidden, and one that is asked for serves.
        """
        run, key = self._run, (headings[0], names)
        if run.is_checked.get(key):
            return
        allowed = [Entry(x, self.stored(x, headings)) for x in points]
        if key not in run.is_checked and run.bounds is not None:
            allowed += [e for e in self.entries(headings) if run.bounds in ("", e.bounds)]
        run.is_checked[key] = False
        foreign = (e for e in allowed if (headings[0], e.x.tobytes()) not in run.evaluated)
        if not (usable := [entry for entry in foreign if _is_finite(entry.answer, names)]):
            return
        is_scalar = names[0] == "f" and usable[0].answer["f"].size == 1
        entry = min(usable, key=lambda e: e.answer["f"][0]) if is_scalar else usable[-1]

        old, first = (each.answer[names[0]] for each in (entry, usable[0]))
        eps = np.finfo(headings[0].dtype).eps
        rounding = eps**_SAME_DIGITS * abs(old).max() + _ROUNDINGS * eps * abs(first).max()
        new: list[np.ndarray] = []
        for attempt in range(_MOST_CHECKS):
            if np.isfinite(values := next(evaluate([entry.x]))[names[0]]).all():
                new.append(values)
                spread = np.ptp(new, axis=0).max()
                noise = spread * _SPREADS / max(len(new) - 1, 1)
                if abs(np.mean(new, axis=0) - old).max() <= rounding + noise:
                    run.is_checked[key] = True
                    return
            if attempt and (not new or (len(new) > 1 and spread == 0)):
                break  # it is out of order, or has no noise
        worst = np.argmax(abs(values - old))
        raise Refusal(
            f"journal {str(self.path)!r} holds {old[worst]:.17g} for a point at which the function "
            f"now gives {values[worst]:.17g}. A journal belongs to one function: if that, or what "
            "it reads, has changed, pass another file. If it is out of order, run again later."
        )

    def read(self) -> None:
        """Take in the lines that are new. The file is left as it is."""
        with self._lock:
            if (self.path.stat().st_size if self.path.exists() else 0) < self._end:
                # The file has shrunk, so it was replaced.
                self._entries, self._sizes, self._end, self._lines = {}, {}, 0, 0
            if not self.path.exists():
                return
            with self.path.open("rb") as file:
                file.seek(self._end)
                # After a loss of power, a file may end in zeros.
                lines = file.read().rstrip(b"\0").splitlines(keepends=True)
            last = max((k for k, line in enumerate(lines) if line.strip()), default=-1)
            for k, line in enumerate(lines):
                if line.strip():
                    if (parsed := self._parsed(line, is_last=k == last)) is None:
                        break
                    self._keep(*parsed)
                self._end, self._lines = self._end + len(line), self._lines + line.endswith(b"\n")

    def check_sizes(self, variables: int, values: int) -> None:
        for (name, size), line in self._sizes.items():
            if size != (wanted := {"x": variables, "f": values}[name]):
                kind = "variables" if name == "x" else "values"
                raise Refusal(
                    f"journal {str(self.path)!r}, line {line}, has {size} {kind}, and this problem "
                    f"{wanted}. A journal belongs to one function: pass another file."
                )

    def _append(self, heading: Heading, entry: Entry) -> None:
        import filelock  # slow to import

        fields = {
            "format": _FORMAT,
            "x": _spelt(entry.x),
            "dtype": heading.dtype,
            **({"args": heading.args} if heading.args else {}),
            **({"bounds": entry.bounds} if entry.bounds != "" else {}),
            **({"shape": entry.shape} if entry.shape else {}),
        }
        for name, numbers in entry.answer.items():
            fields[name] = (
                _spelt(numbers)[0] if name == "f" and numbers.size == 1 else _spelt(numbers)
            )
        # Without the lock, the line that another process is writing would look cut short.
        with self._lock, filelock.FileLock(f"{self.path.resolve()}.lock"):
            self.read()
            with self.path.open("a+b") as file:
                if file.tell() > self._end:  # drop a last line that a crash has cut short
                    file.truncate(self._end)
                file.seek(max(self._end - 1, 0))
                separator = b"" if file.read(1) in (b"", b"\n") else b"\n"
                file.write(separator + json.dumps(fields, allow_nan=False).encode() + b"\n")
            self.read()

    def _keep(self, heading: Heading, entry: Entry) -> None:
        answer = self.stored(entry.x, [heading]) | entry.answer
        self._entries.setdefault(heading, {})[entry.x.tobytes()] = entry._replace(answer=answer)
        for name, numbers in (("x", entry.x), ("f", entry.answer.get("f"))):
            if numbers is not None:
                self._sizes.setdefault((name, numbers.size), self._lines + 1)

    def _parsed(self, line: bytes, is_last: bool) -> tuple[Heading, Entry] | None:
        """None for a last line that is cut short."""
        text, fault = line.strip().removeprefix(b"\xef\xbb\xbf"), "is no evaluation"
        try:
            fields = json.loads(text)
        except ValueError:
            if is_last and text.startswith(_OPENING[: len(text)]):
                return None
            fields = None
        try:
            if fields["format"] > _FORMAT:
                fault = f"has format {fields['format']}, which needs a later qnjax"
            elif answer := {k: _numbers(fields[k]) for k in ("f", "jac") if k in fields}:
                shape = tuple(map(int, fields.get("shape", ())))
                entry = Entry(_numbers(fields["x"]), answer, shape, fields.get("bounds", ""))
                dtype = str(fields.get("dtype") or _dtype_of_early(entry))
                return Heading(str(fields.get("args", "")), dtype, "dtype" not in fields), entry
        except (KeyError, TypeError, ValueError):
            pass
        raise Refusal(
            f"journal {str(self.path)!r}, line {self._lines + 1}, {fault}: pass a file that "
            "black_box wrote, or a new path."
        )


def _is_finite(answer: Values, names: tuple[str, ...]) -> bool:
    return all(name in answer and np.isfinite(answer[name]).all() for name in names)


def _dtype_of_early(entry: Entry) -> str:
    """A line of round numbers from float64 is taken for float32, which costs one evaluation."""
    numbers = np.concatenate([entry.x, *entry.answer.values()])
    with np.errstate(over="ignore"):
        is_single = np.array_equal(numbers.astype(np.float32), numbers, equal_nan=True)
    return "float32" if is_single else "float64"


def _spelt(numbers: np.ndarray) -> list[Any]:
    return [number if np.isfinite(number) else str(number) for number in numbers.tolist()]


def _numbers(spelt: Any) -> np.ndarray:
    return np.array([float(number) for number in (spelt if isinstance(spelt, list) else [spelt])])
