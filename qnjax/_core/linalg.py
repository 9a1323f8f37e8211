"""Vector arithmetic. The operations that are tuned for XLA are offered here too."""

import jax.numpy as jnp
from jax import Array

from qnjax._xla.kernels import (
    add_low_rank,
    aligned,
    any_,
    each_max_abs,
    each_sum,
    matmul,
    matvec,
    max_abs,
    rounded,
    set_row,
    sum_,
    symmetric_matvec,
    unaligned,
    vecmat,
    where_once,
    with_row,
    zero_rows,
)
from qnjax._xla.namespace import namespace

__all__ = [
    "add_low_rank",
    "aligned",
    "any_",
    "each_max_abs",
    "each_sum",
    "matmul",
    "matvec",
    "max_abs",
    "rounded",
    "set_row",
    "sum_",
    "symmetric_matvec",
    "unaligned",
    "vecmat",
    "where_once",
    "with_row",
    "zero_rows",
]

# About 2π/φ². The cosines of its multiples never repeat, and so match no symmetry of a problem.
GOLDEN_ANGLE = 2.4


def all_(mask: Array) -> Array:
    return ~any_(~mask)


def dot(u: Array, v: Array) -> Array:
    # Unlike `@`, this fuses with its neighbours, and accelerators do not round its inputs.
    return sum_(u * v)


def norm(v: Array) -> Array:
    """The Euclidean norm, safe from overflow and underflow of the squares."""
    xp = namespace(v)
    largest = max_abs(v)
    unit = v / xp.where(largest > 0, largest, 1)
    return largest * xp.sqrt(dot(unit, unit))


def outer(u: Array, v: Array) -> Array:
    return u[:, None] * v[None, :]


def diagonal_matrix(diagonal: Array) -> Array:
    index = jnp.arange(diagonal.size)
    return jnp.where(index[:, None] == index[None, :], diagonal[None, :], 0)


def first_true(mask: Array) -> Array:
    """The index of the first true entry. Unlike argmax, this compiles into the loop's kernel."""
    xp = namespace(mask)
    return xp.min(xp.where(mask, xp.arange(mask.size), mask.size - 1))


def unit_vector(index: Array, like: Array) -> Array:
    return (jnp.arange(like.size) == index).astype(like.dtype)


def row_norms(matrix: Array) -> Array:
    xp = namespace(matrix)
    largest = xp.max(abs(matrix), axis=1)
    unit = matrix / xp.where(largest > 0, largest, 1)[:, None]
    return largest * xp.sqrt(xp.where(largest == 0, 1, xp.sum(unit * unit, axis=1)))


def overall_size(x: Array) -> Array:
    """max|x|, and 1 for a vector of zeros."""
    largest = max_abs(x)
    return namespace(x).where(largest > 0, largest, 1)


def typical_x(x0: Array) -> Array:
    """The size of each variable as its start suggests: |x0|, and 1 for a zero."""
    return namespace(x0).where(x0 == 0, 1, abs(x0))


def diagonal_of(matrix: Array) -> Array:
    """Unlike `jnp.diagonal`, this needs no gather. The matrix may be `aligned`."""
    return matrix.ravel()[:: matrix.shape[1] + 1]


def power_of_two(v: Array) -> Array:
    """The largest power of two ≤ |v|, which scales without rounding. It is 1 for 0, inf and NaN."""
    xp = namespace(v)
    limits, size = jnp.finfo(v.dtype), xp.asarray(abs(v))
    exponent = size.view(f"int{limits.bits}") >> limits.nmant << limits.nmant
    return xp.where((size >= limits.tiny) & (size < xp.inf), xp.asarray(exponent).view(v.dtype), 1)
