"""Where the derivative-free methods may evaluate f, and which entries of x are variables."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.problem import PyTree, StepProblem
from qnjax._objective.sampling import Domain


class SampledPoint(NamedTuple):
    x: Array
    f: Array
    aux: PyTree


class Space:
    """Entries of x past the first n are padding: equal bounds fix them, and none is probed."""

    def __init__(self, problem: StepProblem) -> None:
        domain = Domain(problem.representable, problem.box)
        self.box, self.admissible, self.room = problem.box, domain.admissible, domain.room
        self.n, self.width, self.eps = problem.size, problem.x0.size, problem.precision.value
        self.real_n = self.n if isinstance(self.n, int) else self.n.astype(problem.x0.dtype)
        self.only_variables = problem.without_padding

    def by_column(self, changes: Array, sides: int) -> Array:
        """Reshape the changes of f, which come n for each side, into a row for each side."""
        if isinstance(self.n, int):
            return changes[: sides * self.n].reshape(sides, self.n)
        index = jnp.arange(self.width, dtype=jnp.int32)
        return jnp.stack(
            [self.only_variables(changes[side * self.n + index]) for side in range(sides)]
        )
