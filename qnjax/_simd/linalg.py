"""Small factorisations and solves, in loops over the columns. Leading axes are a batch."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def over_batch(function: Any, *arrays: Array, rank: int = 2) -> Any:
    """`function` of the last `rank` axes, mapped over all the others."""
    for _ in range(arrays[0].ndim - rank):
        function = jax.vmap(function)
    return function(*arrays)


def cholesky(matrix: Array) -> Array:
    """From the lower triangle. That of a matrix which is not positive definite becomes NaN."""

    def factor(a: Array) -> Array:
        rows = jnp.arange(len(a), dtype=np.int32)

        def column(lower: Array, k: Array) -> tuple[Array, Array]:
            rest = a[:, k] - lower @ lower[k].conj()
            root = jnp.sqrt(rest[k].real)
            new = jnp.where(rows > k, rest / root, jnp.where(rows == k, root, 0))
            return lax.dynamic_update_index_in_dim(lower, new, k, 1), root > 0

        lower, is_positive = lax.scan(column, jnp.zeros_like(a), rows)
        return jnp.where(is_positive.all() | (rows[:, None] < rows[None]), lower, np.nan)

    return over_batch(factor, matrix)


def triangular_solve(
    matrix: Array,
    right: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Array:
    is_transposed = transpose_a == left_side

    def solve(a: Array, b: Array) -> Array:
        a, b = a.T if is_transposed else a, b if left_side else b.T
        a, rows = a.conj() if conjugate_a else a, jnp.arange(len(a), dtype=np.int32)
        is_forward = lower != is_transposed

        def substitute(x: Array, k: Array) -> tuple[Array, None]:
            # The other triangle may hold anything, NaN too.
            row = b[k] - jnp.where(rows < k if is_forward else rows > k, a[k], 0) @ x
            row = row if unit_diagonal else row / a[k, k]
            return lax.dynamic_update_index_in_dim(x, row, k, 0), None

        x = lax.scan(substitute, jnp.zeros_like(b), rows, reverse=not is_forward)[0]
        return x if left_side else x.T

    return over_batch(solve, matrix, right)


def lu(matrix: Array) -> list[Array]:
    """With partial pivoting, as LAPACK's: the two factors in one, the pivots, the permutation."""

    def factor(a: Array) -> list[Array]:
        rows, columns = (jnp.arange(size, dtype=np.int32) for size in a.shape)

        def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
            a, order = carry
            sizes = jnp.where(rows >= k, abs(a[:, k].real) + abs(a[:, k].imag), -1)
            pivot = lax.argmax(sizes, 0, np.int32)
            swap = jnp.where(rows == k, pivot, jnp.where(rows == pivot, k, rows))
            a, order = a[swap], order[swap]
            shares = (a[:, k] / jnp.where(a[k, k] == 0, 1, a[k, k]))[:, None]
            rest = jnp.where(columns > k, a - shares * a[k], jnp.where(columns == k, shares, a))
            return (jnp.where(rows[:, None] > k, rest, a), order), pivot

        (a, order), pivots = lax.scan(eliminate, (a, rows), rows[: min(a.shape)])
        return [a, pivots, order]

    return over_batch(factor, matrix)
