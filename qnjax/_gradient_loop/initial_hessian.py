"""An initial inverse Hessian that does not depend on the units of f or of any variable."""

import jax.numpy as jnp
from jax import Array

from qnjax._core.linalg import max_abs, norm, overall_size

# The first step moves x by half its size. A step of its whole size would often land on zero.
_FIRST_STEP = 0.5


def unit_free_diagonal(x: Array, g: Array, least: Array | float = 0) -> Array:
    """The diagonal of H₀: a multiple of the squared sizes of the variables, each at least `least`.

    A variable that is small because of its units has a large gradient. One that is small by
    accident has not, and would hardly move if |xᵢ| were its size. So the size of variable i is
    max|gⱼxⱼ|/|gᵢ|, at which it changes f as much as any other, but no more than the overall size of
    x.
    """
    balanced = max_abs(g * x) / jnp.abs(g)
    largest = overall_size(x)
    sizes = jnp.maximum(jnp.where(balanced > 0, jnp.minimum(balanced, largest), largest), least)
    length = norm(sizes * g)
    return sizes * (_FIRST_STEP * sizes / jnp.where(length > 0, length, 1))


def identity_start(g: Array) -> tuple[Array, Array]:
    """The textbook start: H = I, and a first step no longer than 1."""
    return jnp.ones_like(g), jnp.minimum(1, 1 / norm(g))
