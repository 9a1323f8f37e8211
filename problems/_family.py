"""A problem, and the family that gives one for each allowed size."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

Formula = Callable[[jax.Array], jax.Array]


class Problem(NamedTuple):
    """A test function at one size.

    Attributes:
        name: The function's name.
        n: The number of variables.
        fun: A JAX function from a vector to a scalar of the same dtype. It is the same object
            for every size and start, so `jax.jit` compiles it once for each size.
        x0: The start, in float64.
        f_min: The lowest value known, or None where none is known at this size. A descent from
            `x0` can end in a higher, local minimum.
        source: Where the function and the start come from.

    Examples:
        >>> import problems
        >>> problem = problems.get("rosenbrock")
        >>> problem.x0.tolist(), problem.f_min
        ([-1.2, 1.0], 0.0)
    """

    name: str
    n: int
    fun: Callable[[ArrayLike], jax.Array]
    x0: np.ndarray
    f_min: float | None
    source: str


@dataclass(frozen=True)
class Sizes:
    """The multiples of `step` from `smallest` to `largest`, which None leaves open."""

    default: int
    smallest: int = 1
    largest: int | None = None
    step: int = 1

    def __contains__(self, n: int) -> bool:
        return n >= self.smallest and n % self.step == 0 and n <= (self.largest or n)

    def __str__(self) -> str:
        if self.smallest == self.largest:
            return f"n = {self.smallest}"
        first = ", ".join(str(self.smallest + k * self.step) for k in range(3))
        return f"n = {first}, ..." + (f", {self.largest}" if self.largest else "")


def exactly(n: int) -> Sizes:
    return Sizes(n, smallest=n, largest=n)


def blocks_of(width: int, default: int | None = None) -> Sizes:
    return Sizes(default or width, smallest=width, step=width)


@dataclass(frozen=True)
class Family:
    """A formula with its sizes, start, minimum and source.

    `start` is a pattern to repeat or a function of n; `f_min` is a number or a function of n.
    """

    name: str
    formula: Formula
    sizes: Sizes
    start: Sequence[float] | Callable[[int], np.ndarray]
    source: str
    f_min: float | Callable[[int], float | None] = 0.0

    def at(self, n: int) -> Problem:
        if n not in self.sizes:
            raise ValueError(f"n={n} is not a size of {self.name!r}: choose {self.sizes}.")
        x0 = self.start(n) if callable(self.start) else np.resize(self.start, n)
        f_min = self.f_min(n) if callable(self.f_min) else self.f_min
        return Problem(self.name, n, self.fun, x0.astype(np.float64), f_min, self.source)

    @functools.cached_property
    def fun(self) -> Callable[[ArrayLike], jax.Array]:
        @functools.wraps(self.formula)
        def checked(x: ArrayLike) -> jax.Array:
            x = jnp.asarray(x)
            if x.ndim != 1 or x.size not in self.sizes:
                raise ValueError(
                    f"x has shape {x.shape}, but {self.name!r} takes a vector with {self.sizes}; "
                    "use jax.vmap for a batch."
                )
            # The formulas cast their data to x's dtype, which integers would truncate.
            return self.formula(x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float))

        return checked
