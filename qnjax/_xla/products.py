"""Small matrix products, in forms that stay in the loop's kernel and use vector instructions.

Those run along the last axis. Data mostly come with a row for each observation and few columns, so
it pays to transpose them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.lax import optimization_barrier

from qnjax._xla.loop_fusion import LIBRARY_SIZE, can_merge, multiplications, types_of

# An axis of the first length fills the vectors, and one below the second wastes them. Measured.
_LONG, _NARROW = 32, 16
_REAL, _COMPLEX = {"float32", "float64"}, {"complex64", "complex128"}


def product_form(eqn: core.JaxprEqn, changes: Sequence[bool]) -> Callable[..., Array] | None:
    """For a `dot_general`. `changes` says which factors differ between the trips of the loop."""
    types = types_of([*eqn.invars, *eqn.outvars])
    dtypes = {kind.dtype.name for kind in types}
    if len(dtypes) > 1 or not dtypes <= _REAL | _COMPLEX or not all(kind.size for kind in types):
        return None
    contracted, batched = eqn.params["dimension_numbers"]
    ranks = [kind.ndim for kind in types[:2]]
    is_plain = dtypes <= _REAL and len(contracted[0]) == 1 and not batched[0]
    if can_merge(eqn):
        if not is_plain or sorted(ranks) != [1, 2]:
            return None
        side = ranks.index(2)
        rows, columns = types[side].shape
        # The compiler moves the transposition of a constant matrix out of the loop.
        is_constant = any(changes) and not changes[side]
        pays = is_constant and _LONG <= rows < LIBRARY_SIZE and 1 < columns < _NARROW
        return functools.partial(_with_tall_matrix, contracted[side][0]) if pays else None
    if multiplications(eqn) >= LIBRARY_SIZE:
        return None
    # As it stands it would go to a library, and keep the loop from being one kernel.
    if is_plain and ranks == [2, 2] and types[0].shape[contracted[0][0]] >= _LONG:
        return functools.partial(_row_by_row, contracted)
    return functools.partial(_summed_product, contracted, batched)


def _transposed(matrix: Array) -> Array:
    """A copy with the other axis last. The compiler would fold a bare transposition away."""
    return optimization_barrier(optimization_barrier(matrix).T.ravel()).reshape(matrix.shape[::-1])


def _with_tall_matrix(axis: int, a: Array, b: Array) -> Array:
    """The product of a vector with `axis` of a matrix. They come in either order."""
    matrix, vector = (a, b) if a.ndim == 2 else (b, a)
    return _transposed(matrix) @ vector if axis == 0 else vector @ _transposed(matrix)


def _row_by_row(contracted: Any, a: Array, b: Array) -> Array:
    """A product of two matrices over a long axis, as products of one with the rows of the other."""
    pairs = zip((a, b), contracted, strict=True)
    a, b = (_transposed(matrix) if axis == 0 else matrix for matrix, (axis,) in pairs)
    if len(a) <= len(b):
        return lax.map(lambda row: b @ row, a)
    return lax.map(lambda row: a @ row, b).T


def _summed_product(contracted: Any, batched: Any, a: Array, b: Array) -> Array:
    def arranged(array: Array, side: int) -> tuple[Array, int]:
        shared = (*contracted[side], *batched[side])
        own = [axis for axis in range(array.ndim) if axis not in shared]
        return array.transpose(*shared, *own), len(own)

    (a, own_a), (b, own_b) = arranged(a, 0), arranged(b, 1)
    shared = a.ndim - own_a
    a = jnp.expand_dims(a, tuple(range(a.ndim, a.ndim + own_b)))
    b = jnp.expand_dims(b, tuple(range(shared, shared + own_a)))
    return jnp.sum(a * b, axis=tuple(range(len(contracted[0]))))
