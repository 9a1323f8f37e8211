"""A first inverse Hessian that ignores the units of f and of each variable."""

import jax.numpy as jnp
from jax import Array

from qnjax._core.linalg import max_abs, norm, overall_size

# The first step moves x by this share of its size. A whole one would often land on zero.
_FIRST_STEP = 0.5


def unit_free_diagonal(x: Array, g: Array, least: Array | float = 0) -> Array:
    """A multiple of the squared sizes of the variables, none of them below `least`.

    A variable that is small because of its units has a large gradient. One that is small by
    accident has not, and would be frozen by its size: it gets the size at which it matters
    as much as the others, up to that of the largest.
    """
    balanced = max_abs(g * x) / jnp.abs(g)
    largest = overall_size(x)
    sizes = jnp.maximum(jnp.where(balanced > 0, jnp.minimum(balanced, largest), largest), least)
    length = norm(sizes * g)
    return sizes * (_FIRST_STEP * sizes / jnp.where(length > 0, length, 1))


def identity_start(g: Array) -> tuple[Array, Array]:
    """The textbook start: H = I, and a first step no longer than 1."""
    return jnp.ones_like(g), jnp.minimum(1, 1 / norm(g))
