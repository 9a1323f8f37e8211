"""QR factors of a Jacobian, and the damped linear least-squares problem on them.

The normal equations lose half the digits, so they are used only where J is well conditioned. For
few variables the factorisations are loops of plain operations and not LAPACK calls, so that a whole
solve can be compiled as one kernel.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax._core.arrow import Matrix
from qnjax._core.linalg import (
    all_,
    diagonal_matrix,
    diagonal_of,
    matvec,
    row_norms,
    set_row,
    vecmat,
)
from qnjax._xla.control_flow import vary, varying_axes
from qnjax._xla.phases import rarely

# Above 24 variables, LAPACK is quicker than the loops. Measured.
_MOST_VARIABLES_IN_A_LOOP = 24
# A column counts as linearly dependent if its part orthogonal to the others is within 8 times its
# rounding error.
DEPENDENT = 8
# Up to eight variables, JᵀJ is tried first. It takes a quarter of the time of Gram-Schmidt.
_MOST_VARIABLES_FOR_NORMAL_EQUATIONS = 8


class Factors(NamedTuple):
    """J = QR·diag(lengths)."""

    lengths: Array
    columns: Array  # of R
    c: Array  # Qᵀr


def quick_factors(jacobian: Array, r: Array, g: Array, error: float, size: Any = None) -> Factors:
    """Cholesky of JᵀJ if each relative pivot exceeds ε^⅓, else `orthogonal_factors`. g is Jᵀr."""
    n, limits = len(jacobian), jnp.finfo(r.dtype)
    if n > _MOST_VARIABLES_FOR_NORMAL_EQUATIONS:
        return orthogonal_factors(jacobian, r, error, size)
    gram = jnp.stack([*(matvec(jacobian, column) for column in jacobian), g])
    squares = diagonal_of(gram[:n])

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, factor = carry
        row = jnp.where(jnp.arange(n + 1) >= k, rest[:, k] * lax.rsqrt(rest[k, k]), 0)
        return rest - row[:, None] * row[None, :n], set_row(factor, k, row)

    start = gram, jnp.zeros((n, n + 1), r.dtype)
    _, factor = lax.fori_loop(0, n, eliminate, vary(start, varying_axes(start)))
    least = max(float(limits.eps) ** (1 / 3), (DEPENDENT * error) ** 2)
    is_clear = (diagonal_of(factor) ** 2 > least * squares) & (squares > limits.tiny / limits.eps)
    lengths = jnp.sqrt(squares)
    quick = Factors(lengths, factor[:, :n].T / lengths[:, None], factor[:, n])
    return rarely(~all_(is_clear), lambda: orthogonal_factors(jacobian, r, error), quick)


def orthogonal_factors(jacobian: Array, r: Array, error: float, size: Any = None) -> Factors:
    lengths = row_norms(jacobian)
    unit = jacobian / jnp.where(lengths > 0, lengths, 1)[:, None]
    return Factors(lengths, *compressed(unit, r, error, size))


def compressed(columns: Array, r: Array, error: float, size: Any = None) -> tuple[Array, Array]:
    """Qᵀ times each column and times r, where Q spans the columns, which have length 1 or 0.

    A direction that stems only from the `error` of the columns is left out, since the model would
    otherwise predict a false decrease along it. Any columns after the first `size` are padding.
    """
    n, least = len(columns), DEPENDENT * error
    if n > _MOST_VARIABLES_IN_A_LOOP:
        top = jnp.linalg.qr(jnp.concatenate([columns, r[None]]).T, mode="r")[:n]
        top = jnp.pad(top, ((0, n - len(top)), (0, 0)))
        # Zero columns do no harm at the end, where padding is. The SVD costs ten times the QR.
        is_zero, pivots = ~jnp.any(columns != 0, axis=1), abs(diagonal_of(top))
        is_padding = lax.cummin(is_zero.astype(int), reverse=True) > 0
        return rarely(
            ~all_((pivots > least**0.5) | is_padding),
            lambda: _without_dependent(top, least),
            (top[:, :n].T, jnp.where(is_padding, 0, top[:, n])),
        )

    def gram_schmidt(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, factor = carry
        products = matvec(rest, rest[k])
        inverse = _inverse_root(products[k], least**2)
        row = jnp.where(jnp.arange(n + 1) >= k, products * inverse, 0)
        return rest - (row * inverse)[:, None] * rest[k][None], set_row(factor, k, row)

    start = jnp.concatenate([columns, r[None]]), jnp.zeros((n, n + 1), r.dtype)
    count = _count(n, size)
    _, factor = lax.fori_loop(0, count, gram_schmidt, vary(start, varying_axes(start)))
    return factor[:, :n].T, factor[:, n]


def _without_dependent(top: Array, least: float) -> tuple[Array, Array]:
    left, singular, right = jnp.linalg.svd(top[:, :-1])
    is_kept = singular > least * singular[0]
    projections = jnp.where(is_kept, vecmat(top[:, -1], left), 0)
    return right.T * jnp.where(is_kept, singular, 0)[None], projections


def _count(width: int, size: Any) -> Any:
    """The trips of a loop over the variables. Those for padding would change nothing."""
    return width if size is None or isinstance(size, int) else size.astype(int)


def _inverse_root(square: Array, least: float) -> Array:
    """1/√square above `least` and 0 below, with no NaN in its derivative."""
    return jnp.where(square > least, lax.rsqrt(jnp.where(square > least, square, 1)), 0)


class ModelMinimum(NamedTuple):
    z: Array
    root: Matrix  # T, with TᵀT the inverse of the Hessian over the free variables
    is_convex: Array


def minimum(
    columns: Array,
    c: Array,
    damping: Array,
    secant: Array,
    free: Array,
    start: Array,
    size: Any = None,
) -> ModelMinimum:
    """Minimise ½‖c + Rz‖² + ½zᵀ(damping·I + secant)z over the `free` entries of z.

    The others keep their `start`. R has these `columns`, of which any after `size` are padding.
    """
    n, ones = len(c), free.astype(c.dtype)
    extra, axes = secant + diagonal_matrix(jnp.full_like(c, damping)), diagonal_matrix(ones)
    images, residual = columns * ones[:, None], c + vecmat(start, columns)
    if n > _MOST_VARIABLES_IN_A_LOOP:
        stacked = jnp.concatenate([images.T, diagonal_matrix(jnp.where(free, damping**0.5, 1))])
        q, upper = jnp.linalg.qr(stacked)
        root = jax.scipy.linalg.solve_triangular(upper, axes, trans="T")
        with jax.default_matmul_precision("highest"):
            lower = jnp.linalg.cholesky(jnp.eye(n, dtype=c.dtype) + root @ secant @ root.T)
        slopes = vecmat(residual, q[:n]) + matvec(root, matvec(extra, start))
        solved = jax.scipy.linalg.solve_triangular(lower, jnp.c_[root, slopes], lower=True)
        z = start - vecmat(solved[:, n], solved[:, :n])
        return ModelMinimum(z, solved[:, :n], all_(jnp.isfinite(z)))

    # Gram-Schmidt in the inner product of the Hessian. A row is Rv followed by v.
    def conjugate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, is_convex = carry
        row = rows[k]
        products = matvec(rows, jnp.concatenate([row[:n], matvec(extra, row[n:])]))
        inverse = _inverse_root(products[k], 0)
        order = jnp.arange(n + 1)
        taken = jnp.where(order > k, products * inverse * inverse, 0)[:, None] * row[None]
        rows = jnp.where((order == k)[:, None], inverse * row[None], rows - taken)
        return rows, is_convex & ((products[k] > 0) | ~free[k])

    rows = jnp.block([[images, axes], [residual[None], start[None]]])
    # A bare True would lie on no mesh, which `vmap` over an explicit axis refuses.
    first = (rows, jnp.ones_like(free[0]))
    rows, is_convex = lax.fori_loop(
        0, _count(n, size), conjugate, vary(first, varying_axes((rows, extra)))
    )
    return ModelMinimum(rows[n, n:], rows[:n, n:], is_convex)
