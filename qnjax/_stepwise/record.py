"""Replay the stored evaluations of a `Stepwise` to the solver, in the order that it asks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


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
