"""Broyden's class of updates: any fixed member, DFP, and the self-scaled choice."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from qnjax._core.checks import check_number
from qnjax._core.linalg import dot
from qnjax._gradient_loop.state import Step
from qnjax.line_search import LineSearch, StrongWolfe
from qnjax.updates._low_rank import Correction, LowRankMethod, Secant

Weight = Array | float

# The usual c2 of the Wolfe conditions for BFGS, and for methods that need a nearly exact search.
_LOOSE_C2, _EXACT_C2 = 0.9, 0.1


def weighted_broyden(secant: Secant, mu: Weight, tau: Weight, rho: Weight) -> Correction:
    """H₊ = μ(H − HyyᵀH/a) + τ·a·RRᵀ + ρ·ssᵀ/b, with a = yᵀHy, b = sᵀy and R = s/b − Hy/a.

    Skipped unless b > 0.
    """
    s, Hy, a, b = secant.s, secant.Hy, secant.yHy, secant.sy
    terms = [(-mu / a, Hy), (tau / a, a / b * s - Hy), (rho / b, s)]
    return Correction(mu, terms, applies=(a > 0) & (b > 0))


def broyden_class(secant: Secant, scale: Weight, phi: Weight) -> Correction:
    """The member φ, applied to `scale`·H (Oren & Luenberger 1974). φ = 1 is BFGS and 0 is DFP."""
    return weighted_broyden(secant, scale, scale * phi, 1.0)


def _misalignment(secant: Secant) -> Array:
    """sᵀH⁻¹s·yᵀHy/(sᵀy)² − 1, which is zero when Hy is parallel to s, and otherwise positive."""
    excess = (secant.sBs / secant.sy) * (secant.yHy / secant.sy) - 1
    return jnp.maximum(excess, jnp.finfo(excess.dtype).eps)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Broyden(LowRankMethod):
    """H₊ = H − HyyᵀH/a + ssᵀ/b + φ·a·RRᵀ, with a = yᵀHy, b = sᵀy, R = s/b − Hy/a (Broyden 1967).

    The first update scales H to the curvature along the first step.

    Attributes:
        phi: φ: 0 is DFP and 1 is BFGS. A negative value is raised, at each step, as far as it
            takes to keep H positive definite. Members below 1 are slow to repair an H that is
            too small, so they get a more exact search.
        sizing: For φ < 1, after a step too short for the method's own line search, multiply H by
            sᵀH⁻¹s/sᵀy before the update if that is above 1. Without it, DFP stalls under a loose
            line search.

    Examples:
        >>> method = qnjax.Broyden(phi=0.8)
        >>> wood = problems.get("wood", n=4)
        >>> qnjax.minimize(wood.fun, wood.x0, method=method).x.round(2).tolist()
        [1.0, 1.0, 1.0, 1.0]
    """

    phi: float = 0.5
    sizing: bool = True

    def __post_init__(self) -> None:
        check_number("phi", self.phi)

    def default_line_search(self) -> LineSearch:
        return StrongWolfe(c2=self._tolerated_slope())

    def _may_rescale(self, step: Step) -> Array:
        if not self.sizing or self.phi >= 1:
            return step.is_first
        slope_left = dot(step.g, step.d) / step.slope
        # sᵀH⁻¹s/sᵀy is t/(1 − slope_left). The first update sizes H by that same factor.
        is_small = (slope_left > self._tolerated_slope()) & (step.t > 1 - slope_left)
        return step.is_first | is_small

    def _tolerated_slope(self) -> float:
        return min(max(_LOOSE_C2 * self.phi, _EXACT_C2), _LOOSE_C2)

    def _correction(self, secant: Secant) -> Correction:
        scale = jnp.where(secant.is_first, secant.sBs / secant.sy, 1)
        # H₊ is singular at φ = −1/misalignment, so φ goes at most half way there.
        phi = self.phi if self.phi >= 0 else jnp.maximum(self.phi, -0.5 / _misalignment(secant))
        return broyden_class(secant, scale, phi)


@dataclasses.dataclass(frozen=True, kw_only=True)
class DFP(Broyden):
    """H₊ = H − HyyᵀH/yᵀHy + ssᵀ/sᵀy (Davidon 1959; Fletcher & Powell 1963).

    Attributes:
        sizing: As for `Broyden`.

    Examples:
        >>> method = qnjax.DFP()
        >>> rosenbrock = problems.get("rosenbrock", n=2)
        >>> qnjax.minimize(rosenbrock.fun, rosenbrock.x0, method=method).x.round(2).tolist()
        [1.0, 1.0]
    """

    phi: float = dataclasses.field(default=0.0, init=False, repr=False)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SelfScaledBroyden(LowRankMethod):
    """The member φ = (1 − θ)/σ of `Broyden`, applied to H/τ, with θ and τ chosen at each step.

    With b = sᵀH⁻¹s/sᵀy, h = yᵀHy/sᵀy, a = bh − 1 and ρ = min(1, h(1 − √(a/(1 + a)))), θ is the
    SR1 value 1/b − 1 clipped to [(ρ − 1)/a, 1/ρ], and σ = 1 + aθ. With p = σ^(1/(1 − n)),
    τ = min(1, 1/b)·min(p, 1/θ) if θ > 0, and min(min(1, 1/b)·p, σ) otherwise (Al-Baali 1998).

    Examples:
        >>> method = qnjax.SelfScaledBroyden()
        >>> cubic = problems.get("cubic", n=2)
        >>> qnjax.minimize(cubic.fun, cubic.x0, method=method).x.round(2).tolist()
        [1.0, 1.0]
    """

    def _allows_padding(self) -> bool:
        return False  # τ depends on n

    def _correction(self, secant: Secant) -> Correction:
        b, h, a = secant.sBs / secant.sy, secant.yHy / secant.sy, _misalignment(secant)
        # 1 − √(a/(1 + a)), written without cancellation.
        rho = jnp.minimum(1, h / ((1 + a) * (1 + jnp.sqrt(a / (1 + a)))))
        sigma_sr1 = 1 + a * (1 / b - 1)
        theta = jnp.clip(1 / b - 1, (rho - 1) / a, 1 / rho)
        sigma = jnp.clip(sigma_sr1, rho, 1 + a / rho)
        growth, power = jnp.minimum(1, 1 / b), sigma ** (-1 / max(secant.s.size - 1, 1))
        tau = jnp.where(
            theta > 0, growth * jnp.minimum(power, 1 / theta), jnp.minimum(growth * power, sigma)
        )
        # The size of the first H is arbitrary, so it may shrink too.
        scale = jnp.where(secant.is_first, b, 1 / tau)
        return broyden_class(secant, scale, jnp.where(secant.is_first, 1, (1 - theta) / sigma))
