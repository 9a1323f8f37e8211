"""The symmetric rank-one update."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from qnjax._core.linalg import dot, matvec, sum_
from qnjax._gradient_loop.state import Step
from qnjax.updates._base import DenseMethod
from qnjax.updates._low_rank import Correction, correct


@dataclasses.dataclass(frozen=True, kw_only=True)
class SR1(DenseMethod):
    """H₊ = H + vvᵀ/vᵀy, with v = s − Hy (Nocedal & Wright, eq. 6.25).

    The update is skipped when vᵀy is lost in rounding. H may become indefinite, and where −Hg
    then points uphill the search runs the other way. On a quadratic, n independent steps give
    the exact inverse Hessian, whatever their lengths.

    Examples:
        >>> method = qnjax.SR1()
        >>> rosenbrock = problems.get("rosenbrock", n=2)
        >>> qnjax.minimize(rosenbrock.fun, rosenbrock.x0, method=method).x.round(2).tolist()
        [1.0, 1.0]
    """

    def next_inverse_hessian(self, H: Array, step: Step) -> Array:
        return _updated(H, step)[0]

    def update(self, state: Array, step: Step) -> tuple[Array, Array]:
        if self._is_overridden("next_inverse_hessian"):
            H = self.next_inverse_hessian(state, step)
            Hg = matvec(H, step.g)
        else:
            H, Hg = _updated(state, step)
        return H, jnp.where(dot(step.g, Hg) < 0, Hg, -Hg)


def _updated(H: Array, step: Step) -> tuple[Array, Array]:
    """H₊ and H₊g."""
    v = step.s - matvec(H, step.y)
    vy = dot(v, step.y)
    # Unlike the usual bound ‖v‖‖y‖, this one does not depend on the units of the variables.
    applies = jnp.abs(vy) > float(jnp.finfo(vy.dtype).eps) ** 0.5 * sum_(jnp.abs(v * step.y))
    return correct(H, Correction(1.0, [(1 / vy, v)], applies), step.g, matvec(H, step.g))
