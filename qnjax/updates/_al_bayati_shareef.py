"""The rank-one method of Al-Bayati and Shareef (2005)."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from qnjax._core.linalg import dot
from qnjax._gradient_loop.state import Step
from qnjax.line_search import BundayCubic, LineSearch, StrongWolfe
from qnjax.updates._low_rank import Correction, Secant
from qnjax.updates._restarted import RestartedMethod

# Powell's restart test, for successive gradients that have lost their orthogonality.
_POWELL_RESTART = 0.2


@dataclasses.dataclass(frozen=True, kw_only=True)
class AlBayatiShareef(RestartedMethod):
    """H₊ = H + HyyᵀH/(sᵀy − yᵀHy), the inverse of H⁻¹ − yyᵀ/sᵀy (Al-Bayati & Shareef 2005).

    H₊ meets no secant equation and is often indefinite. Descent comes from resetting H, after n
    steps and whenever the direction is not downhill. So `hess_inv` is no estimate of the inverse
    Hessian.

    Attributes:
        as_published: Start from H = I, reset to it, and search with `BundayCubic`. Otherwise each
            cycle starts from a large diagonal, so that the units of f and x do not matter.
        conjugate: Add (g₊ᵀH₊y/dᵀy)·d to the direction −H₊g₊, as the paper does.
        printed_sign: Subtract the correction, as eq. 2.4 is printed. It does not reproduce the
            paper's table, and needs a further reset when |g₊ᵀg| > 0.2‖g₊‖².

    Examples:
        >>> method = qnjax.AlBayatiShareef()
        >>> rosenbrock = problems.get("rosenbrock", n=2)
        >>> qnjax.minimize(rosenbrock.fun, rosenbrock.x0, method=method).x.round(2).tolist()
        [1.0, 1.0]
    """

    conjugate: bool = True
    printed_sign: bool = False

    def default_line_search(self) -> LineSearch:
        return BundayCubic() if self.as_published else StrongWolfe(c2=0.1)

    def _correction(self, secant: Secant) -> Correction:
        scale = self._enlargement(secant)
        a, b = scale * secant.yHy, secant.sy
        least = float(jnp.finfo(a.dtype).eps) ** 0.5 * jnp.maximum(jnp.abs(a), b)
        weight = (-1 if self.printed_sign else 1) / (b - a)
        applies = (b > 0) & (jnp.abs(b - a) > least)
        return Correction(scale, [(weight, scale * secant.Hy)], applies)

    def _enlargement(self, secant: Secant) -> Array | float:
        """The factor on H before the first update of a cycle.

        The update gives conjugate directions only while yᵀHy ≫ sᵀy, when it projects y out of H.
        With H = I, whether that holds depends on the units. This factor makes yᵀHy/sᵀy equal to
        1/√ε, which ensures it at the price of half the digits.
        """
        if self.as_published:
            return 1.0
        ratio = secant.sy / secant.yHy
        return jnp.where(secant.is_first, ratio * float(jnp.finfo(ratio.dtype).eps) ** -0.5, 1)

    def _natural_length(self, secant: Secant) -> Array:
        return jnp.abs(secant.sy / (self._enlargement(secant) * secant.yHy))

    def _must_reset(self, step: Step, correction: Correction) -> Array:
        if not self.printed_sign:
            return jnp.asarray(False)
        return jnp.abs(dot(step.g, step.g - step.y)) > _POWELL_RESTART * dot(step.g, step.g)
