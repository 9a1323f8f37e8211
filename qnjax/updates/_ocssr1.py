"""Osborne and Sun's optimally conditioned SR1 update of a factor C, where H = CCᵀ."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from qnjax._core.linalg import diagonal_matrix, dot, matvec, norm, outer, where_once
from qnjax._core.problem import InverseHessian
from qnjax._gradient_loop.initial_hessian import identity_start
from qnjax._gradient_loop.method import Method
from qnjax._gradient_loop.state import Step
from qnjax.updates._base import as_dense

# With bounds, a pair is kept only if its sᵀy is within 10% of that of an unclipped step. Fitted.
_BENT_STEP_TOLERANCE = 0.1
# The update is skipped unless the cosine between ŝ and ŷ exceeds max(1e-8, 10ε). This is Sun's ε₁,
# for which the paper gives no value.
_LEAST_COSINE = 1e-8


@dataclasses.dataclass(frozen=True, kw_only=True)
class OCSSR1(Method):
    """SR1 applied to θH: H₊ = θH + vvᵀ/vᵀy, with v = s − θHy (Osborne & Sun 1988).

    θ = 1 if sᵀy > yᵀHy. Otherwise θ = c/b − √(c²/b² − c/a), with a = yᵀHy, b = sᵀy and c = sᵀH⁻¹s,
    which gives H⁻¹H₊ its least condition number. The state is a factor C of H = CCᵀ, so H stays
    positive definite whatever the rounding.

    Attributes:
        as_published: Start from C = I, as Sun (1994) does.

    Examples:
        >>> method = qnjax.OCSSR1()
        >>> wood = problems.get("wood", n=4)
        >>> qnjax.minimize(wood.fun, wood.x0, method=method).x.round(2).tolist()
        [1.0, 1.0, 1.0, 1.0]
    """

    as_published: bool = False

    def start(self, x: Array, g: Array, diagonal: Array) -> tuple[Array, Array]:
        return diagonal_matrix(jnp.sqrt(diagonal)), -diagonal * g

    def update(self, state: Array, step: Step) -> tuple[Array, Array]:
        g_hat, y_hat = matvec(state.T, step.g), matvec(state.T, step.y)
        s_hat = step.t * (y_hat - g_hat)
        if step.free is not None:
            # If a bound has clipped the step, C⁻¹s is unknown, and the pair is dropped.
            sy = dot(step.s, step.y)
            y_hat = jnp.where(
                jnp.abs(dot(s_hat, y_hat) - sy) <= _BENT_STEP_TOLERANCE * sy, y_hat, 0
            )
        C, g_hat = ocssr1_update(state, s_hat, y_hat, g_hat)
        return C, -matvec(C, g_hat)

    def inverse_hessian(self, state: Array) -> Array:
        return matvec(state, state.T)

    def _first_diagonal(self, g: Array, unit_free: Array) -> tuple[Array, Array]:
        return identity_start(g) if self.as_published else super()._first_diagonal(g, unit_free)

    def _resume(self, hess_inv: InverseHessian, x: Array) -> Array:
        H = as_dense(hess_inv)
        C = jnp.linalg.cholesky(H)
        return jnp.where(jnp.isfinite(C).all(), C, jnp.eye(x.size, dtype=x.dtype))

    def _is_dense(self) -> bool:
        return True

    def _keeps_to_span(self) -> bool:
        return not self.as_published


def ocssr1_update(C: Array, s_hat: Array, y_hat: Array, g_hat: Array) -> tuple[Array, Array]:
    """Return C₊, and the new gradient in its coordinates, C₊ᵀg₊.

    The arguments are in the coordinates of the old C: ŝ = C⁻¹s, ŷ = Cᵀy and ĝ = Cᵀg₊. With
    w = ŝ/θ − ŷ, C₊ = √θ·C(I + κwwᵀ), where κ makes (I + κwwᵀ)² = I + wwᵀ/wᵀŷ (Sun 1994, eq. 3.19).
    A pair without positive curvature, or with a NaN, leaves both as they are.
    """
    root, v = ocssr1_factors(s_hat, y_hat)
    return root * (C + outer(matvec(C, v), v)), root * (g_hat + dot(v, g_hat) * v)


def ocssr1_factors(s_hat: Array, y_hat: Array) -> tuple[Array, Array]:
    """The number √θ and the vector v of C₊ = √θ·C(I + vvᵀ)."""
    eps = float(jnp.finfo(s_hat.dtype).eps)
    # A common factor on ŝ and ŷ does not change the update, and this one avoids underflow.
    length = norm(s_hat)
    s, y = s_hat / length, y_hat / length
    a, b = dot(y, y), dot(s, y)
    applies = b > max(_LEAST_COSINE, 10 * eps) * jnp.sqrt(a)
    is_plain = dot(s - y, y) > eps**0.5 * norm(s - y) * jnp.sqrt(a)
    sine = norm(s - b / a * y)
    # Sun's test for a parallel pair depends on the units of x. The angle does not.
    is_parallel = ~is_plain & (sine < 4 * eps**0.5)

    # The smaller root of Sun's eq. 1.6, written without cancellation.
    theta = jnp.where(is_plain, 1, b / a / jnp.where(is_parallel, 1, 1 + sine))
    w = s / theta - y
    wy = jnp.where(is_plain, dot(w, y), a * sine)
    kappa = 1 / ((1 + jnp.sqrt(1 + dot(w, w) / wy)) * wy)

    root = jnp.where(applies, jnp.sqrt(theta), 1)
    v = where_once(applies & ~is_parallel, jnp.sqrt(kappa) * w, 0)
    return root, v
