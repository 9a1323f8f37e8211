"""Osborne and Sun's method, with gradients."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from qnjax._linalg import diagonal_matrix, dot, times
from qnjax.updates._base import Method, Step, as_dense, identity_start
from qnjax.updates._product_form import ocssr1_update


@dataclasses.dataclass(frozen=True, kw_only=True)
class OCSSR1(Method):
    """SR1 applied to θH: H₊ = θH + vvᵀ/vᵀy, with v = s − θHy (Osborne & Sun 1988).

    θ = 1 if sᵀy > yᵀHy. Otherwise θ = c/b − √(c²/b² − c/a), with a = yᵀHy, b = sᵀy and c = sᵀH⁻¹s,
    which gives H⁻¹H₊ its least condition number. The state is a factor C of H = CCᵀ, so H stays
    positive definite whatever the rounding.

    Attributes:
        as_published: Start from C = I, as Sun (1994) does.

    Example:
        >>> bool(qnjax.minimize(jnp.cosh, 1.0, method=qnjax.OCSSR1()).success)
        True
    """

    as_published: bool = False

    def start(self, x: Array, g: Array, diagonal: Array) -> tuple[Array, Array]:
        return diagonal_matrix(jnp.sqrt(diagonal)), -diagonal * g

    def update(self, state: Array, step: Step) -> tuple[Array, Array]:
        g_hat, y_hat = times(state.T, step.g), times(state.T, step.y)
        s_hat = step.t * (y_hat - g_hat)
        if step.free is not None:
            # A bound that bends the step leaves C⁻¹s unknown, and then the pair is dropped.
            sy = dot(step.s, step.y)
            y_hat = jnp.where(jnp.abs(dot(s_hat, y_hat) - sy) <= 0.1 * sy, y_hat, 0)
        C, g_hat = ocssr1_update(state, s_hat, y_hat, g_hat)
        return C, -times(C, g_hat)

    def inverse_hessian(self, state: Array) -> Array:
        return times(state, state.T)

    def _first_diagonal(self, g: Array, unit_free: Array) -> tuple[Array, Array]:
        return identity_start(g) if self.as_published else super()._first_diagonal(g, unit_free)

    def _resume(self, hess_inv: Any, x: Array) -> Array:
        H = as_dense(hess_inv)
        C = jnp.linalg.cholesky(H)
        return jnp.where(jnp.isfinite(C).all(), C, jnp.eye(x.size, dtype=x.dtype))

    def _is_dense(self) -> bool:
        return True
