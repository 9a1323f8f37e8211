"""The few vector operations of the loop, in the form that XLA compiles best."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

# XLA's CPU compiler splits a longer reduction into three kernels.
_LONGEST_PLAIN_REDUCTION = 32
# Up to here, calling the matrix routine costs more than it saves.
_LARGEST_INLINE_PRODUCT = 12


def _folded(v: Array, combine: Callable[[Array, Array], Array]) -> Array:
    """`v`, or a shorter vector with the same reduction. Zero must be neutral for `combine`."""
    count = -(-v.size // _LONGEST_PLAIN_REDUCTION)
    if not 1 < count <= 8:
        return v
    width = -(-v.size // count)
    if count * width > v.size:
        v = lax.pad(v, jnp.zeros((), v.dtype), [(0, count * width - v.size, 0)])
    return functools.reduce(combine, lax.split(v, [width] * count))


def total(v: Array) -> Array:
    return jnp.sum(_folded(v, lax.add))


def anywhere(mask: Array) -> Array:
    return jnp.any(_folded(mask, lax.bitwise_or))


def dot(u: Array, v: Array) -> Array:
    # Unlike `@`, this fuses with its neighbours, and accelerators do not round its inputs.
    return total(u * v)


def times(matrix: Array, v: Array) -> Array:
    if v.ndim == 1 and v.size <= _LARGEST_INLINE_PRODUCT:
        return jnp.sum(matrix * v[None, :], axis=1)
    return jnp.dot(matrix, v, precision="highest")


def outer(u: Array, v: Array) -> Array:
    return u[:, None] * v[None, :]


def max_abs(v: Array) -> Array:
    return jnp.max(_folded(lax.abs(v), lax.max))


def norm(v: Array) -> Array:
    """The Euclidean norm, safe from overflow and underflow of the squares."""
    largest = max_abs(v)
    unit = v / jnp.where(largest > 0, largest, 1)
    return largest * jnp.sqrt(dot(unit, unit))


def diagonal_matrix(diagonal: Array) -> Array:
    index = jnp.arange(diagonal.size)
    return jnp.where(index[:, None] == index[None, :], diagonal[None, :], 0)


def computed_once(values: T) -> T:
    """Keep XLA from computing these again inside each operation that reads them."""
    return lax.optimization_barrier(values)
