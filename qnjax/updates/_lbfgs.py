"""L-BFGS as the textbooks have it."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from qnjax._core.linalg import dot
from qnjax._core.problem import InverseHessian
from qnjax._gradient_loop.method import Method
from qnjax._gradient_loop.state import Step
from qnjax.line_search import LineSearch, StrongWolfe
from qnjax.updates._bfgs import CAUTIOUS_C1
from qnjax.updates._pairs import (
    LimitedMemoryInverseHessian,
    check_memory,
    checked_pairs,
    with_pair,
    without_pairs,
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LBFGS(Method):
    """BFGS applied to (sᵀy/yᵀy)·I with the last few pairs (s, y) (Liu & Nocedal 1989).

    This is the textbook method. The name "l-bfgs" stands for `SelfScaledLBFGS`.

    Attributes:
        memory: How many pairs to keep. Each takes 2n numbers.

    Examples:
        >>> method = qnjax.LBFGS(memory=5)
        >>> wood = problems.get("wood", n=4)
        >>> qnjax.minimize(wood.fun, wood.x0, method=method).x.round(2).tolist()
        [1.0, 1.0, 1.0, 1.0]
    """

    memory: int = 10

    def __post_init__(self) -> None:
        check_memory(self.memory)

    def default_line_search(self) -> LineSearch:
        return StrongWolfe(c1=CAUTIOUS_C1, avoid_plateaus=True)

    def start(
        self, x: Array, g: Array, diagonal: Array
    ) -> tuple[LimitedMemoryInverseHessian, Array]:
        # The diagonal scales only the first step, since a few pairs could never correct a wrong
        # one.
        return without_pairs(self.memory, x, diagonal.min()), -diagonal * g

    def update(
        self, state: LimitedMemoryInverseHessian, step: Step
    ) -> tuple[LimitedMemoryInverseHessian, Array]:
        scale = dot(step.s, step.y) / dot(step.y, state._scale * step.y)
        is_curved = (scale > 0) & (scale < jnp.inf) & (1 / dot(step.s, step.y) < jnp.inf)
        H = with_pair(state, step.s, step.y, is_curved)
        H = dataclasses.replace(H, _scale=jnp.where(is_curved, scale, 1) * state._scale)
        return H, H @ -step.g

    def inverse_hessian(self, state: LimitedMemoryInverseHessian) -> LimitedMemoryInverseHessian:
        # The scalar is expanded to a diagonal, so that both L-BFGS methods return the same shapes.
        return dataclasses.replace(state, _scale=state._scale * jnp.ones_like(state._s[0]))

    def _precondition(self, state: LimitedMemoryInverseHessian, v: Array) -> Array:
        return state @ v

    def _diagonal(self, state: LimitedMemoryInverseHessian) -> Array:
        return state._scale

    def _hess_inv_rows(self, n: int) -> int:
        return 2 * self.memory + 1

    def _resume(self, hess_inv: InverseHessian, x: Array) -> LimitedMemoryInverseHessian:
        pairs = checked_pairs(hess_inv, self.memory, type(self).__name__)
        return dataclasses.replace(pairs, _scale=jnp.max(pairs._scale))
