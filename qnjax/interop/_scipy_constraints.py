"""The constraints that SciPy passes on, whose functions are plain Python."""

import types
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qnjax._objective.black_box import black_box
from qnjax._objective.constraints import Constraint


class PythonConstraint(NamedTuple):
    given: Constraint
    size: int

    @classmethod
    def of(cls, given: Constraint, x0: np.ndarray, bounds: Any) -> "PythonConstraint":
        """A function is called once, at the start, for its number of values."""
        if given.fun is None:
            return cls(given, len(given.matrix))
        if bounds is not None:
            x0 = np.clip(x0, *((bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds))
        return cls(given, np.size(given.fun(x0.copy(), *given.args)))

    def values(self, x: np.ndarray) -> np.ndarray:
        assert self.given.fun is not None
        return np.asarray(self.given.fun(x, *self.given.args), float).reshape(self.size)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        rows = self.given.jac(x, *self.given.args)
        rows = rows.toarray() if hasattr(rows, "toarray") else rows
        return np.asarray(rows, float).reshape(self.size, x.size)

    def form(self, stand_in: Callable[[bool], Callable[..., Any]]) -> Any:
        """For `minimize`. `stand_in(is_jacobian)` runs the method of that name on the host."""
        sides = {"lb": self.given.lower, "ub": self.given.upper}
        if self.given.fun is None:
            return types.SimpleNamespace(A=self.given.matrix, **sides)
        jac = stand_in(True) if callable(self.given.jac) else None
        return types.SimpleNamespace(
            fun=black_box(stand_in(False), shape=(self.size,)), jac=jac, **sides
        )
