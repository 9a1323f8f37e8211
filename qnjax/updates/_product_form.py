"""The optimally conditioned SR1 update of a factor C, where H = CCᵀ."""

import jax.numpy as jnp
from jax import Array

from qnjax._linalg import computed_once, dot, norm, outer, times


def ocssr1_update(C: Array, s_hat: Array, y_hat: Array, g_hat: Array) -> tuple[Array, Array]:
    """Return C₊, and the new gradient in its frame, C₊ᵀg₊.

    The arguments are in the frame of the old C: ŝ = C⁻¹s, ŷ = Cᵀy and ĝ = Cᵀg₊. With
    w = ŝ/θ − ŷ, C₊ = √θ·C(I + κwwᵀ), where κ makes (I + κwwᵀ)² = I + wwᵀ/wᵀŷ (Sun 1994, eq. 3.19).
    A pair without positive curvature, or with a NaN, leaves both as they are.
    """
    root, v = ocssr1_factors(s_hat, y_hat)
    return root * (C + outer(times(C, v), v)), root * (g_hat + dot(v, g_hat) * v)


def ocssr1_factors(s_hat: Array, y_hat: Array) -> tuple[Array, Array]:
    """The number √θ and the vector v of C₊ = √θ·C(I + vvᵀ)."""
    eps = float(jnp.finfo(s_hat.dtype).eps)
    # The update depends on the pair only up to a common factor. This one avoids underflow.
    length = norm(s_hat)
    s, y = s_hat / length, y_hat / length
    a, b = dot(y, y), dot(s, y)
    applies = b > max(1e-8, 10 * eps) * jnp.sqrt(a)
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
    v = computed_once(jnp.where(applies & ~is_parallel, jnp.sqrt(kappa) * w, 0))
    return root, v
