"""The rank-one method of Al-Bayati and Shareef (2005)."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from qnjax._linalg import dot
from qnjax.line_search import BundayCubic, LineSearch
from qnjax.updates._base import Step
from qnjax.updates._low_rank import Correction, Secant
from qnjax.updates._restarted import RestartedMethod


@dataclasses.dataclass(frozen=True, kw_only=True)
class AlBayatiShareef(RestartedMethod):
    """H₊ = H + HyyᵀH/(sᵀy − yᵀHy), the inverse of H⁻¹ − yyᵀ/sᵀy (Al-Bayati & Shareef 2005).

    H₊ meets no secant equation and is often indefinite. Descent comes from resetting H, after n
    steps and whenever the direction is not downhill.

    Attributes:
        from_identity: Start from H = I and reset to it, as the paper does.
        conjugate: Add (g₊ᵀH₊y/dᵀy)·d to the direction −H₊g₊, as the paper does.
        printed_sign: Subtract the correction, as eq. 2.4 is printed. It does not reproduce the
            paper's table, and needs a further reset when |g₊ᵀg| > 0.2‖g₊‖².

    Example:
        >>> bool(qnjax.minimize(jnp.cosh, 1.0, method=qnjax.AlBayatiShareef()).success)
        True
    """

    conjugate: bool = True
    printed_sign: bool = False

    def default_line_search(self) -> LineSearch:
        return BundayCubic()

    def _correction(self, secant: Secant) -> Correction:
        a, b = secant.yHy, secant.sy
        least = float(jnp.finfo(a.dtype).eps) ** 0.5 * jnp.maximum(jnp.abs(a), b)
        weight = (-1 if self.printed_sign else 1) / (b - a)
        return Correction(1.0, [(weight, secant.Hy)], applies=(b > 0) & (jnp.abs(b - a) > least))

    def _must_reset(self, step: Step, correction: Correction) -> Array:
        if not self.printed_sign:
            return jnp.asarray(False)
        return jnp.abs(dot(step.g, step.g - step.y)) > 0.2 * dot(step.g, step.g)
