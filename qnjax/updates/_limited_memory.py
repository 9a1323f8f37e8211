"""L-BFGS: the inverse Hessian as the last few steps."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax._control import while_loop
from qnjax._linalg import dot
from qnjax.line_search import LineSearch, StrongWolfe
from qnjax.updates._base import Method, Step


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LimitedMemoryInverseHessian:
    """The `hess_inv` of L-BFGS. It offers `H @ v` and `todense()`, and serves as `hess_inv0`.

    Example:
        >>> result = qnjax.minimize(lambda x: x @ x, jnp.ones(3), method="l-bfgs")
        >>> result.hess_inv.todense().shape
        (3, 3)
    """

    _s: Array  # a ring of steps, one in each row
    _y: Array
    _sy: Array
    _count: Array  # pairs stored since the start
    _scale: Array  # the pairs update this multiple of I

    def __matmul__(self, v: Array) -> Array:
        """The two-loop recursion (Nocedal & Wright, algorithm 7.4)."""
        v = jnp.asarray(v, self._s.dtype)
        if v.ndim == 2:
            return jax.vmap(self.__matmul__, in_axes=1, out_axes=1)(v)
        memory = self._sy.size
        oldest = jnp.maximum(self._count - memory, 0)

        def backward(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            age, v, weights = carry
            row = (age - 1) % memory
            weight = dot(self._s[row], v) / self._sy[row]
            return age - 1, v - weight * self._y[row], _set_row(weights, row, weight)

        def forward(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            age, v = carry
            row = age % memory
            return age + 1, v + (weights[row] - dot(self._y[row], v) / self._sy[row]) * self._s[row]

        start = (self._count, v, jnp.zeros_like(self._sy))
        _, v, weights = while_loop(lambda carry: carry[0] > oldest, backward, start)
        _, v = while_loop(lambda carry: carry[0] < self._count, forward, (oldest, self._scale * v))
        return v

    def todense(self) -> Array:
        """The n × n matrix."""
        if self._scale.ndim > 0:
            return jax.vmap(LimitedMemoryInverseHessian.todense)(self)
        return self @ jnp.eye(self._s.shape[-1], dtype=self._s.dtype)


def _set_row(rows: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, index, axis=0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LBFGS(Method):
    """BFGS applied to (sᵀy/yᵀy)·I with the last few pairs (s, y) (Liu & Nocedal 1989).

    Attributes:
        memory: How many pairs to keep. Each takes 2n numbers.

    Example:
        >>> bool(qnjax.minimize(jnp.cosh, 1.0, method=qnjax.LBFGS(memory=5)).success)
        True
    """

    memory: int = 10

    def __post_init__(self) -> None:
        if not isinstance(self.memory, int) or self.memory < 1:
            raise ValueError(f"memory={self.memory!r} keeps no pair: pass a positive integer.")

    def default_line_search(self) -> LineSearch:
        return StrongWolfe(c1=0.05)

    def start(
        self, x: Array, g: Array, diagonal: Array
    ) -> tuple[LimitedMemoryInverseHessian, Array]:
        rows = jnp.broadcast_to(jnp.zeros_like(x), (self.memory, x.size))
        sy, count = jnp.zeros(self.memory, x.dtype), jnp.zeros((), jnp.int32)
        # The diagonal shapes the first step alone: a few pairs could never mend a wrong one.
        return LimitedMemoryInverseHessian(rows, rows, sy, count, diagonal.min()), -diagonal * g

    def update(
        self, state: LimitedMemoryInverseHessian, step: Step
    ) -> tuple[LimitedMemoryInverseHessian, Array]:
        s, y, row = step.s, step.y, state._count % self.memory
        sy = dot(s, y)
        scale = sy / dot(y, state._scale * y)
        curved = (scale > 0) & (scale < jnp.inf)
        # A pair without curvature is stored with sᵀy = inf, so that it has no effect.
        H = LimitedMemoryInverseHessian(
            _set_row(state._s, row, s),
            _set_row(state._y, row, y),
            _set_row(state._sy, row, jnp.where(curved, sy, jnp.inf)),
            state._count + 1,
            jnp.where(curved, scale, 1) * state._scale,
        )
        return H, H @ -step.g

    def inverse_hessian(self, state: LimitedMemoryInverseHessian) -> LimitedMemoryInverseHessian:
        return state

    def _resume(self, hess_inv: Any, x: Array) -> LimitedMemoryInverseHessian:
        if not isinstance(hess_inv, LimitedMemoryInverseHessian):
            raise ValueError(
                "hess_inv0 is a matrix, which L-BFGS cannot store: pass the hess_inv of an "
                "L-BFGS result, or use a dense method such as 'self-scaled-bfgs'."
            )
        if hess_inv._sy.size != self.memory:
            raise ValueError(
                f"hess_inv0 holds {hess_inv._sy.size} pairs and the method {self.memory}: "
                f"use method=qnjax.LBFGS(memory={hess_inv._sy.size})."
            )
        return hess_inv
