"""The few vector operations of the loop, in the form that XLA compiles best.

Sums of products fuse with their neighbours, and keep full precision on accelerators, where `@`
rounds its inputs by default.
"""

import jax.numpy as jnp
from jax import Array


def dot(u: Array, v: Array) -> Array:
    return jnp.sum(u * v)


def symmetric_times(matrix: Array, v: Array) -> Array:
    # Adding up scaled rows vectorises; a sum along each row does not.
    return jnp.sum(matrix * v[:, None], axis=0)


def outer(u: Array, v: Array) -> Array:
    return u[:, None] * v[None, :]


def max_abs(v: Array) -> Array:
    return jnp.max(jnp.abs(v))


def norm(v: Array) -> Array:
    """The Euclidean norm, safe from overflow and underflow of the squares."""
    largest = max_abs(v)
    unit = v / jnp.where(largest > 0, largest, 1)
    return largest * jnp.sqrt(dot(unit, unit))


def diagonal_matrix(diagonal: Array) -> Array:
    index = jnp.arange(diagonal.size)
    return jnp.where(index[:, None] == index[None, :], diagonal[None, :], 0)
