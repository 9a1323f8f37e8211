"""The few vector operations of the loop."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

T = TypeVar("T")

# Up to here, calling the matrix routine costs more than it saves.
_LARGEST_INLINE_PRODUCT = 12


def _replaceable(function: Callable[..., Array]) -> Callable[..., Array]:
    """Trace `function` as one named call, which `_rewriting` can swap for a CPU's form of it."""
    function.__name__ = f"qnjax_{function.__name__}"
    return jax.jit(function)


@_replaceable
def total(v: Array) -> Array:
    return jnp.sum(v)


@_replaceable
def anywhere(mask: Array) -> Array:
    return jnp.any(mask)


@_replaceable
def max_abs(v: Array) -> Array:
    return jnp.max(lax.abs(v))


def dot(u: Array, v: Array) -> Array:
    # Unlike `@`, this fuses with its neighbours, and accelerators do not round its inputs.
    return total(u * v)


def norm(v: Array) -> Array:
    """The Euclidean norm, safe from overflow and underflow of the squares."""
    largest = max_abs(v)
    unit = v / jnp.where(largest > 0, largest, 1)
    return largest * jnp.sqrt(dot(unit, unit))


def times(matrix: Array, v: Array) -> Array:
    if v.ndim == 1 and v.size <= _LARGEST_INLINE_PRODUCT:
        return jnp.sum(matrix * v[None, :], axis=1)
    split = jax.typeof(v).sharding
    whole = split.update(spec=PartitionSpec()) if any(split.spec) else None
    return jnp.dot(matrix, v, precision="highest", out_sharding=whole)


def combination(weights: Array, rows: Array) -> Array:
    """The sum of the rows, each times its weight."""
    if rows.shape[1] <= _LARGEST_INLINE_PRODUCT:
        return computed_once(jnp.sum(rows * weights[:, None], axis=0))
    return computed_once(jnp.dot(weights, rows, precision="highest"))


def outer(u: Array, v: Array) -> Array:
    return u[:, None] * v[None, :]


@_replaceable
def plus_squares(H: Array, *terms: Array) -> Array:
    """H + Σ sign·vvᵀ, where `terms` is sign, v, sign, v, … Each v is padded as H's rows are."""
    for sign, v in zip(terms[::2], computed_once(terms[1::2]), strict=True):
        H += outer(sign * v[: len(H)], v)
    return H


def diagonal_matrix(diagonal: Array) -> Array:
    index = jnp.arange(diagonal.size)
    return jnp.where(index[:, None] == index[None, :], diagonal[None, :], 0)


def padded(array: Array, width: int) -> Array:
    """`array`, with zeros that fill its last axis up to `width`."""
    if array.shape[-1] == width:
        return array
    edges = [(0, 0, 0)] * (array.ndim - 1) + [(0, width - array.shape[-1], 0)]
    return lax.pad(array, jnp.zeros((), array.dtype), edges)


def computed_once(values: T) -> T:
    """Keep XLA from computing these again inside each operation that reads them."""
    return lax.optimization_barrier(values)
