"""The solver's vector and matrix operations, in the forms that XLA compiles best.

Each has the value of its plain formula. XLA fuses a cheap operation into every reader of its
result, and so repeats it; `optimization_barrier` has it computed once.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.lax import optimization_barrier
from jax.sharding import PartitionSpec

from qnjax._xla.namespace import is_on_host

Operation = Callable[..., Array]

# Up to this length, calling the matrix routine costs more than it saves. Measured.
_LARGEST_INLINE_PRODUCT = 12
# Longer vectors are better reduced one at a time, in vector instructions. Measured.
_MOST_STACKED = 32
# The float64 entries of one AVX register. A row with entries left over is not vectorised.
VECTOR_WIDTH = 4
# A vector split into up to 100 parts runs fastest if each part fuses with its readers. More parts
# are split in groups of 32, which keeps the time to compile linear. Measured.
_MOST_PLAIN_PARTS, _PARTS_IN_A_GROUP = 100, 32


def _replaceable(function: Operation) -> Operation:
    """Trace `function` as one named call, which `cpu_rules` can swap for a CPU's form of it."""
    function.__name__ = f"qnjax.{function.__name__}"  # no function of a user has a dot in its name
    return jax.jit(function)


def _on_host(plain: Callable[..., Any]) -> Callable[[Operation], Operation]:
    """Decorate a function so that `plain` is called instead when its inputs are NumPy's."""

    def decorate(function: Operation) -> Operation:
        @functools.wraps(function)
        def either(*arrays: Array) -> Array:
            if isinstance(arrays[0], np.ndarray) and isinstance(arrays[-1], np.ndarray):
                return plain(*arrays)  # none takes more than two, and this test is quicker
            return plain(*arrays) if is_on_host(*arrays) else function(*arrays)

        return either

    return decorate


@_on_host(lambda v: np.add.reduce(v, None))
@_replaceable
def sum_(v: Array) -> Array:
    return jnp.sum(v)


@_on_host(lambda mask: np.logical_or.reduce(mask, None))
@_replaceable
def any_(mask: Array) -> Array:
    return jnp.any(mask)


@_on_host(lambda v: np.maximum.reduce(abs(v), None))
@_replaceable
def max_abs(v: Array) -> Array:
    return jnp.max(lax.abs(v))


def each_sum(*vectors: Array) -> list[Array]:
    """The sum of each vector. Short ones share a fusion."""
    if vectors[0].size > _MOST_STACKED:
        return list(map(sum_, vectors))
    return list(jnp.sum(jnp.stack(vectors), axis=1))


def each_max_abs(*vectors: Array) -> list[Array]:
    if vectors[0].size > _MOST_STACKED:
        return list(map(max_abs, vectors))
    return list(jnp.max(lax.abs(jnp.stack(vectors)), axis=1))


def where_once(condition: Array, if_true: Array, if_false: Array | float) -> Array:
    """`jnp.where`, for a result that several operations read."""
    return optimization_barrier(jnp.where(condition, if_true, if_false))


def with_row(matrix: Array, is_first: Array, row: Array) -> Array:
    """A matrix of two rows, with `row` in place of the first or else of the second."""
    return where_once(optimization_barrier(is_first) == jnp.array([[True], [False]]), row, matrix)


@_on_host(np.matmul)
def matvec(matrix: Array, v: Array) -> Array:
    if v.ndim == 1 and v.size <= _LARGEST_INLINE_PRODUCT:
        return jnp.sum(matrix * v[None, :], axis=1)
    sharding = jax.typeof(v).sharding
    whole = sharding.update(spec=PartitionSpec()) if any(sharding.spec) else None
    return jnp.dot(matrix, v, precision="highest", out_sharding=whole)


@_on_host(np.matmul)
def vecmat(v: Array, matrix: Array) -> Array:
    if matrix.shape[1] <= _LARGEST_INLINE_PRODUCT:
        return optimization_barrier(jnp.sum(matrix * v[:, None], axis=0))
    return optimization_barrier(jnp.dot(v, matrix, precision="highest"))


@_on_host(np.matmul)
def matmul(a: Array, b: Array) -> Array:
    if len(b) <= _LARGEST_INLINE_PRODUCT:
        return optimization_barrier(jnp.sum(a[:, :, None] * b[None], axis=1))
    return jnp.dot(a, b, precision="highest")


def padded(array: Array, width: int) -> Array:
    """`array`, with zeros that fill its last axis up to `width`."""
    if array.shape[-1] == width:
        return array
    edges = [(0, 0, 0)] * (array.ndim - 1) + [(0, width - array.shape[-1], 0)]
    return lax.pad(array, jnp.zeros((), array.dtype), edges)


def aligned(H: Array) -> Array:
    """A symmetric matrix as the loop stores it, for `symmetric_matvec` and `add_low_rank`."""
    n = len(H)
    return padded(H, n + (-n % VECTOR_WIDTH if n > 2 else 0))


def unaligned(H: Array) -> Array:
    return H[..., : H.shape[-2]]


def symmetric_matvec(H: Array, v: Array) -> Array:
    """Hv, for a symmetric H that may be `aligned`."""
    return vecmat(v, H)[: len(H)]


def add_low_rank(H: Array, terms: Sequence[tuple[Array, Array]]) -> Array:
    """H + Σ sign·vvᵀ over the pairs (sign, v), for a symmetric H that may be `aligned`."""
    return plus_squares(H, *(part for sign, v in terms for part in (sign, padded(v, H.shape[1]))))


@_replaceable
def plus_squares(H: Array, *terms: Array) -> Array:
    """`add_low_rank`, where `terms` is sign, v, sign, v, … and each v is as long as a row of H."""
    for sign, v in zip(terms[::2], optimization_barrier(terms[1::2]), strict=True):
        H += (sign * v[: len(H)])[:, None] * v[None, :]
    return H


def zero_rows(count: int, like: Array) -> Array:
    """Storage for `count` vectors, each split across devices as `like` is."""
    # `zeros_like` would forget the mesh of a vector that is not split.
    return jnp.broadcast_to(jnp.where(like > like, like, 0), (count, like.size))


def set_row(rows: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, index, axis=0)


def split(vector: Array, sizes: Sequence[int]) -> list[Array]:
    """`lax.split`, in a form whose time to compile grows only as the number of parts."""
    if is_on_host(vector):
        ends = itertools.accumulate(sizes)
        return [vector[end - size : end] for size, end in zip(sizes, ends, strict=True)]
    if len(sizes) <= _MOST_PLAIN_PARTS or vector.size < 2:
        return list(lax.split(vector, sizes))
    # LLVM's time to compile one kernel is quadratic in its size. XLA never makes one kernel of a
    # loop that sorts, so this sort of two numbers, which changes no value, prevents that.
    low, high = lax.sort((vector[:2] > 0).astype(jnp.int32))
    vector = jnp.where(low <= high, vector, 0)
    groups = [sizes[k : k + _PARTS_IN_A_GROUP] for k in range(0, len(sizes), _PARTS_IN_A_GROUP)]
    pieces = optimization_barrier(lax.split(optimization_barrier(vector), list(map(sum, groups))))
    parts = (lax.split(piece, group) for piece, group in zip(pieces, groups, strict=True))
    return optimization_barrier([part for group in parts for part in group])


@_on_host(np.concatenate)
def join(parts: Sequence[Array]) -> Array:
    """The inverse of `split`."""
    if len(parts) <= _MOST_PLAIN_PARTS:
        return jnp.concatenate(parts)
    starts, parts = range(0, len(parts), _PARTS_IN_A_GROUP), optimization_barrier(parts)
    pieces = [jnp.concatenate(parts[k : k + _PARTS_IN_A_GROUP]) for k in starts]
    return optimization_barrier(jnp.concatenate(optimization_barrier(pieces)))


def rounded(values: Array, dtype: Any) -> Array:
    """`values`, rounded to the precision of `dtype` and kept in their own."""
    if is_on_host(values):
        return values.astype(dtype).astype(values.dtype)
    # XLA may drop a cast there and back, but not this.
    return lax.reduce_precision(values, jnp.finfo(dtype).nexp, jnp.finfo(dtype).nmant)
