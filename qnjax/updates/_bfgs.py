"""BFGS, plain and self-scaled."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from qnjax._gradient_loop.initial_hessian import identity_start
from qnjax.line_search import LineSearch, WeakWolfe
from qnjax.updates._low_rank import Correction, LowRankMethod, Secant

# The Armijo constant is 0.05 and not the usual 1e-4, since a step that achieves less than 5% of the
# decrease that the slope predicts has often crossed into another basin. Fitted.
CAUTIOUS_C1 = 0.05


def cautious_first_trial(decrease: Array, slope: Array) -> Array:
    """The first step length, for an H that tends to be too large (after Nocedal & Wright, 3.60).

    It is 1, or if shorter the step to the minimum of a parabola that falls by twice the last
    decrease.
    """
    return jnp.minimum(1, 4 * decrease / -slope)


def bfgs_correction(secant: Secant, scale: Array | float) -> Correction:
    """The update of `BFGS`, applied to τH, where τ is `scale`. Skipped unless sᵀy > 0.

    With a = yᵀHy, b = sᵀy and k = τ/(b + τa), completing the square leaves two terms:
    H₊ = τH − τk·HyyᵀH + (1 + τa/b)/b · (s − kbHy)(s − kbHy)ᵀ.
    """
    s, Hy, a, b = secant.s, secant.Hy, secant.yHy, secant.sy
    k, reciprocal = scale / (b + scale * a), 1 / b
    terms = [(-scale * k, Hy), ((1 + scale * a * reciprocal) * reciprocal, s - k * b * Hy)]
    return Correction(scale, terms, applies=(a > 0) & (b > 0))


@dataclasses.dataclass(frozen=True, kw_only=True)
class BFGS(LowRankMethod):
    """H₊ = (I − syᵀ/sᵀy) H (I − ysᵀ/sᵀy) + ssᵀ/sᵀy, from H = I (Nocedal & Wright, eq. 6.17).

    Attributes:
        initial_scaling: Multiply H by sᵀy/yᵀHy before the first update (their eq. 6.20).

    Examples:
        >>> method = qnjax.BFGS(initial_scaling=False)
        >>> rosenbrock = problems.get("rosenbrock", n=2)
        >>> qnjax.minimize(rosenbrock.fun, rosenbrock.x0, method=method).x.round(2).tolist()
        [1.0, 1.0]
    """

    initial_scaling: bool = True

    def _first_diagonal(self, g: Array, unit_free: Array) -> tuple[Array, Array]:
        return identity_start(g)

    def _keeps_to_span(self) -> bool:
        return self.initial_scaling  # without it this is the papers' BFGS, with all its faults

    def _correction(self, secant: Secant) -> Correction:
        scale = jnp.where(secant.is_first & self.initial_scaling, secant.sy / secant.yHy, 1)
        return bfgs_correction(secant, scale)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SelfScaledBFGS(LowRankMethod):
    """BFGS applied to τH, with τ = max(1, √(sᵀH⁻¹s / yᵀHy)).

    The root is the geometric mean of the two factors of Oren & Luenberger (1974). BFGS is quick to
    shrink an H that is too large and slow to grow one that is too small, so τ only ever grows it.
    The first H is diagonal and follows the sizes of the entries of x0.

    Examples:
        >>> method = qnjax.SelfScaledBFGS()
        >>> cubic = problems.get("cubic", n=2)
        >>> qnjax.minimize(cubic.fun, cubic.x0, method=method).x.round(2).tolist()
        [1.0, 1.0]
    """

    def default_line_search(self) -> LineSearch:
        return WeakWolfe(c1=CAUTIOUS_C1, avoid_plateaus=True)

    def _first_trial(self, decrease: Array, slope: Array) -> Array:
        return cautious_first_trial(decrease, slope)

    def _correction(self, secant: Secant) -> Correction:
        scale = jnp.sqrt(jnp.maximum(1, secant.sBs / secant.yHy))
        return bfgs_correction(secant, scale)

    def _follows_kinks(self) -> bool:
        return not any(map(self._is_overridden, ("update", "next_inverse_hessian")))
