"""Jump to the best point of a journal once a run stops retracing the evaluations stored in it.

A run identical to the one that wrote the journal requests all of its points again. With another
method, release or processor, the run departs from them at some point, and would otherwise have to
find the best of them anew.
"""

import functools
from typing import Any

import numpy as np

from qnjax._objective.black_box import value_dtype
from qnjax._objective.digests import flat
from qnjax._objective.journal import Heading, Journal
from qnjax._objective.python_functions import Source, leaves_at
from qnjax._solve.problem import Problem
from qnjax._xla.eager import running_from_python


class BetterStart(BaseException):
    """Restart the run from `x`. Not an `Exception`, which would be taken for a user's error."""

    def __init__(self, x: Any) -> None:
        self.x = x


class Replay:
    """Watches a run from the journal's first point, and raises `BetterStart` if it strays.

    Once the run has reached the best stored value, it is left alone.
    """

    def __init__(self, journal: Journal, problem: Problem, args: Any) -> None:
        self._journal, self._args = journal, args
        self._leaves_at = functools.partial(leaves_at, problem.objective, problem.constants.held)
        with running_from_python():
            self._box = problem.flattened().box
        self._best: tuple[np.ndarray, float] | None = None
        self._headings: list[Heading] = []  # known from the first request on

    def watching(self, source: Source) -> Source:
        def watched(rows: np.ndarray) -> tuple[Any, Any]:
            if not self._headings:
                dtype = value_dtype(self._leaves_at(rows)).name
                self._headings = self._journal.headings(self._args, dtype)
                self._best = self._best_stored(rows[0])
            if self._best is not None:
                answers = [self._journal.stored(x, self._headings) for x in self._whole(rows)]
                if any(answer["f"][0] <= self._best[1] for answer in answers if "f" in answer):
                    self._best = None
                elif not all(answers):
                    (x, _), self._best = self._best, None
                    raise BetterStart(x.astype(rows.dtype))
            return source(rows)

        return watched

    def _whole(self, rows: np.ndarray) -> list[np.ndarray]:
        return list(map(flat, zip(*self._leaves_at(rows), strict=True)))

    def _best_stored(self, x0: np.ndarray) -> tuple[np.ndarray, float] | None:
        """The lowest stored point that lies within this run's bounds and has its fixed values."""
        entries = [e for e in self._journal.entries(self._headings) if "f" in e.answer]
        start, zeros, ones = self._whole(np.stack([x0, np.zeros_like(x0), np.ones_like(x0)]))
        firsts = (*entries[:1], *self._journal.entries()[:1])
        if not entries or not any(np.array_equal(first.x, start) for first in firsts):
            return None
        is_variable = zeros != ones
        every, values = (
            np.stack([e.x for e in entries]),
            np.array([e.answer["f"][0] for e in entries]),
        )
        counts = np.isfinite(values) & np.all((every == start)[:, ~is_variable], axis=1)
        points: Any = every[:, is_variable]
        if self._box is not None:
            counts &= np.all(self._box.clip(points) == points, axis=1)
        best = np.where(counts, values, np.inf).argmin()
        return (points[best], values[best]) if counts[best] else None
