"""What a solver is given and what it returns, all in flat real vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array


class Precision(NamedTuple):
    """Relative rounding errors, known when the solver is traced."""

    value: float
    x: float | np.ndarray  # one for each variable if the dtypes differ

    @property
    def coarsest(self) -> float:
        return max(self.value, float(np.max(self.x)))


class Box(NamedTuple):
    lower: Array
    upper: Array

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def blocks(self, x: Array, direction: Array) -> Array:
        """Which variables a bound keeps from moving along `direction`."""
        return ((x <= self.lower) & (direction <= 0)) | ((x >= self.upper) & (direction >= 0))


class Evaluation(NamedTuple):
    value: Array
    aux: Any
    gradient: Callable[[], Array]  # computed only if called


class Objective(NamedTuple):
    """The function to minimise. All its arrays but `aux` have the dtype of x."""

    value: Callable[[Array], tuple[Array, Any]]  # (f, aux), with no differentiation
    evaluate: Callable[[Array], Evaluation]
    representable: Callable[[Array], Array]  # rounds x to the dtypes of the user's parameters
    aux_zeros: Any
    precision: Precision
    values_per_gradient: int = 0  # above zero for differences
    gradient_is_free: bool = False  # it comes with each value, wanted or not
    # For differences: (x, f, spare) ↦ (gradient, how many of `spare` further values it took).
    mended_gradient: Callable[[Array, Array, Array], tuple[Array, Array]] | None = None


class Watcher(Protocol):
    """Sees each iterate. Its memory is part of the loop's carry."""

    def start(self, x: Array) -> Any: ...

    def observe(
        self, memory: Any, is_new: Array, nit: Array, x: Array, f: Array, g: Array, step: Array
    ) -> tuple[Any, Array]:
        """Return the new memory, and whether to stop. Does nothing unless `is_new`."""
        ...


class Problem(NamedTuple):
    objective: Objective
    x0: Array  # inside the box
    x0_size: Array  # its largest entry in size, or 1 if all are zero
    box: Box | None
    tol: Array | None
    norm: float  # the order of the norm that `tol` bounds
    maxiter: Array
    maxfev: Array
    max_trials: int  # of one line search
    hess_inv0: Any
    watcher: Watcher | None
    ftol: Array | None = None  # also stop when a step lowers f by less than this share


class Solution(NamedTuple):
    x: Array
    f: Array
    g: Array
    aux: Any
    hess_inv: Any
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    memory: Any  # the watcher's
