"""The symmetric rank-one update."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from qnjax._linalg import dot, times, total
from qnjax.updates._base import DenseMethod, Step
from qnjax.updates._low_rank import Correction, correct


@dataclasses.dataclass(frozen=True, kw_only=True)
class SR1(DenseMethod):
    """H₊ = H + vvᵀ/vᵀy, with v = s − Hy (Nocedal & Wright, eq. 6.25).

    The update is skipped when vᵀy is lost in rounding. H may become indefinite, and where −Hg
    then points uphill the search runs the other way. On a quadratic, n independent steps give
    the exact inverse Hessian, whatever their lengths.

    Example:
        >>> bool(qnjax.minimize(jnp.cosh, 1.0, method=qnjax.SR1()).success)
        True
    """

    def next_inverse_hessian(self, H: Array, step: Step) -> Array:
        return self.update(H, step)[0]

    def update(self, state: Array, step: Step) -> tuple[Array, Array]:
        H, y, g = state, step.y, step.g
        v = step.s - times(H, y)
        vy = dot(v, y)
        # Unlike the usual ‖v‖‖y‖, this bound ignores the units of the variables.
        applies = jnp.abs(vy) > float(jnp.finfo(vy.dtype).eps) ** 0.5 * total(jnp.abs(v * y))
        H, Hg = correct(H, Correction(1.0, [(1 / vy, v)], applies), g, times(H, g))
        return H, jnp.where(dot(g, Hg) < 0, Hg, -Hg)
