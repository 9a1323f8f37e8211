"""The evaluations of a `Stepwise`: check each as it is told, and replay them to the solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from qnjax._core.host_arrays import masked_as_nan
from qnjax._core.pytree import Layout
from qnjax._objective.partition import Partition


class StoredEvaluation(NamedTuple):
    """The answer at one point, in float64. A derivative is None unless `jac` is True."""

    x: np.ndarray
    f: float
    g: np.ndarray | None = None
    c: np.ndarray | None = None
    rows: np.ndarray | None = None  # the Jacobian of c, with a row for each variable


class Unanswered(BaseException):
    """The solver wants these points. Its step is taken again once they are known."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points


class Diverged(BaseException):
    """The solver wants other points than those that were stored."""


class EvaluationLookup:
    """Looks up evaluations. `steps()` counts the solver's completed steps, which used theirs up."""

    def __init__(self, evaluations: list[StoredEvaluation], steps: Callable[[], int]) -> None:
        self._evaluations, self._steps = evaluations, steps
        # `_first` indexes the first evaluation of the current step, and `_next` the next unread
        # one.
        self._step, self._first, self._next = 0, 0, 0

    def rewind(self) -> None:
        """Go back to the beginning of the step that was left unanswered."""
        self._next = self._first

    def objective(self, points: np.ndarray) -> tuple[Any, Any]:
        found = self._taken(points)
        return np.array([e.f for e in found]), _stacked([e.g for e in found])

    def constraints(self, points: np.ndarray) -> tuple[Any, Any]:
        """The constraints at points where the objective has been read, as a rule in this step."""
        known = {e.x.tobytes(): e for e in self._evaluations[self._first : self._next]}
        if not known.keys() >= {x.tobytes() for x in points}:
            known = {e.x.tobytes(): e for e in self._evaluations[: self._next]}
        found = [known[x.tobytes()] for x in points]
        return _stacked([e.c for e in found]), _stacked([e.rows for e in found])

    def _taken(self, points: np.ndarray) -> list[StoredEvaluation]:
        if self._steps() != self._step:
            self._step, self._first = self._steps(), self._next
        found = self._evaluations[self._next : self._next + len(points)]
        if any(e.x.tobytes() != x.tobytes() for e, x in zip(found, points, strict=False)):
            raise Diverged
        if len(found) < len(points):
            raise Unanswered(np.array(points[len(found) :]))
        self._next += len(points)
        return found


def _stacked(arrays: list[Any]) -> np.ndarray | None:
    return None if arrays[0] is None else np.stack(arrays)


class AnswerFormat(NamedTuple):
    """The expected form of the answer for one point."""

    has_jac: bool
    has_constraints: bool
    rows: int | None  # the number of constraints, if that is known yet
    partition: Partition
    layout: Layout
    places: np.ndarray  # the indices of the variables among all the numbers of x0
    count: int  # type: ignore[assignment]  # of those numbers

    @property
    def spelling(self) -> str:
        names = ["f", *["g"] * self.has_jac]
        names += ["c", *["J"] * self.has_jac] * self.has_constraints
        return f"({', '.join(names)})" if len(names) > 1 else "one real number"

    def read(self, x: np.ndarray, answer: Any, name: str) -> StoredEvaluation:
        """Parse one answer. A lone NaN stands for a failed simulation, whatever the form."""
        length = (1 + self.has_jac) * (1 + self.has_constraints)
        is_sequence = isinstance(answer, tuple | list) or getattr(answer, "ndim", 0) == 1
        is_whole = is_sequence and len(answer) == length > 1
        parts = iter(answer if is_whole else [answer])
        f = self._numbers(next(parts), 1, name, "f")[0]
        if length > 1 and not is_whole and not np.isnan(f):
            raise ValueError(f"{name} is {answer!r}: tell {self.spelling}, or NaN for a failure.")
        g = c = rows = None
        if self.has_jac:
            g = self._gradient(next(parts, np.nan), name)
        if self.has_constraints:
            c = self._numbers(next(parts, np.nan), self.rows, name, "c")
        if c is not None and self.has_jac:
            rows = self._numbers(matrix := next(parts, np.nan), c.size * self.count, name, "J")
            if np.ndim(matrix) == 2 and np.shape(matrix)[0] != c.size:
                raise ValueError(f"{name} has a J of shape {np.shape(matrix)}: give c a row each.")
            rows = rows.reshape(c.size, self.count)[:, self.places].T
        return StoredEvaluation(x, float(f), g, c, rows)

    def _numbers(self, part: Any, size: int | None, name: str, symbol: str) -> np.ndarray:
        try:
            array = masked_as_nan(part)
        except ValueError:  # ragged
            array = np.asarray(None)
        if array.dtype.kind in "iuf":
            if array.ndim == 0 and np.isnan(array):
                return np.full(size or 1, np.nan)
            if array.size == (size or max(array.size, 1)):
                return array.astype(np.float64).ravel()
        wanted = "one real number" if size == 1 else f"{size or 'some'} real numbers"
        raise ValueError(
            f"{name} has {part!r} for {symbol}, which must be {wanted}: tell {self.spelling} for "
            "each point, or NaN for a failure."
        )

    def _gradient(self, gradient: Any, name: str) -> np.ndarray:
        if gradient is np.ma.masked or (isinstance(gradient, float) and np.isnan(gradient)):
            return np.full(self.layout.size, np.nan)
        try:
            leaves = self.partition.of_variables(self.partition.structure.flatten_up_to(gradient))
            leaves = [
                masked_as_nan(a).astype(d, casting="same_kind")
                for a, d in zip(leaves, self.layout.dtypes, strict=True)
            ]
        except (TypeError, ValueError):
            leaves = []
        if tuple(leaf.shape for leaf in leaves) != self.layout.shapes:
            raise ValueError(
                f"{name} has {gradient!r} for g: give a gradient that is laid out as x0."
            )
        return np.asarray(self.layout.flatten(jax.tree.leaves(leaves), gradient=True))
