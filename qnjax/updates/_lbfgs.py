"""L-BFGS: the inverse Hessian as the last few steps."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax._core.linalg import dot, matvec, set_row, vecmat, where_once, zero_rows
from qnjax._core.problem import InverseHessian
from qnjax.line_search import LineSearch, StrongWolfe
from qnjax.updates._base import Method, Step
from qnjax.updates._bfgs import CAUTIOUS_C1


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
    _inverse: Array  # R⁻¹, where R holds sᵢᵀyⱼ for each pair i that is no newer than j
    _next_row: Array
    _scale: Array  # γ: the pairs update this multiple of I

    def __matmul__(self, v: Array) -> Array:
        """Hv = r + SᵀR⁻ᵀ(diag(R)a − Yr), with a = R⁻¹Sv and r = γ(v − Yᵀa).

        This is the compact form (Byrd, Nocedal & Schnabel 1994, eq. 2.6). It has the value of the
        two-loop recursion, in four passes over the pairs that do not wait for one row at a time.
        """
        v = jnp.asarray(v, self._s.dtype)
        if v.ndim == 2:
            return jax.vmap(self.__matmul__, in_axes=1, out_axes=1)(v)
        a = matvec(self._inverse, matvec(self._s, v))
        r = self._scale * (v - vecmat(a, self._y))
        b = vecmat(self._sy * a - matvec(self._y, r), self._inverse)
        return r + vecmat(b, self._s)

    def todense(self) -> Array:
        """The n × n matrix."""
        if self._scale.ndim > 0:
            return jax.vmap(LimitedMemoryInverseHessian.todense)(self)
        return self @ jnp.eye(self._s.shape[-1], dtype=self._s.dtype)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LBFGS(Method):
    """BFGS applied to (sᵀy/yᵀy)·I with the last few pairs (s, y) (Liu & Nocedal 1989).

    Attributes:
        memory: How many pairs to keep. Each takes 2n numbers.

    Example:
        >>> method = qnjax.LBFGS(memory=5)
        >>> wood = problems.get("wood", n=4)
        >>> qnjax.minimize(wood.fun, wood.x0, method=method).x.round(2).tolist()
        [1.0, 1.0, 1.0, 1.0]
    """

    memory: int = 10

    def __post_init__(self) -> None:
        if not isinstance(self.memory, int) or self.memory < 1:
            raise ValueError(f"memory={self.memory!r} keeps no pair: pass a positive integer.")

    def default_line_search(self) -> LineSearch:
        return StrongWolfe(c1=CAUTIOUS_C1, avoid_plateaus=True)

    def start(
        self, x: Array, g: Array, diagonal: Array
    ) -> tuple[LimitedMemoryInverseHessian, Array]:
        rows = zero_rows(self.memory, x)
        inverse, first = jnp.zeros((self.memory,) * 2, x.dtype), jnp.zeros((), jnp.int32)
        # The diagonal shapes the first step alone: a few pairs could never mend a wrong one.
        H = LimitedMemoryInverseHessian(
            _s=rows,
            _y=rows,
            _sy=inverse[0],
            _inverse=inverse,
            _next_row=first,
            _scale=diagonal.min(),
        )
        return H, -diagonal * g

    def update(
        self, state: LimitedMemoryInverseHessian, step: Step
    ) -> tuple[LimitedMemoryInverseHessian, Array]:
        s, y, row = step.s, step.y, state._next_row
        steps, is_new = set_row(state._s, row, s), lax.iota(row.dtype, self.memory) == row
        column = matvec(steps, y)
        sy = column[row]
        scale = sy / dot(y, state._scale * y)
        curved = (scale > 0) & (scale < jnp.inf) & (1 / sy < jnp.inf)
        # R is triangular, so the inverse without the oldest pair is the rest of the inverse.
        rest = jnp.where(is_new[:, None] | is_new[None, :], 0, state._inverse)
        # A pair without curvature gets a row and a column of zeros, and has no effect.
        new = where_once(curved, jnp.where(is_new, 1, -matvec(rest, column)) / sy, 0)
        H = LimitedMemoryInverseHessian(
            _s=steps,
            _y=set_row(state._y, row, y),
            _sy=jnp.where(is_new, sy, state._sy),
            _inverse=jnp.where(is_new[None, :], new[:, None], rest),
            _next_row=(row + 1) % self.memory,
            _scale=jnp.where(curved, scale, 1) * state._scale,
        )
        return H, H @ -step.g

    def inverse_hessian(self, state: LimitedMemoryInverseHessian) -> LimitedMemoryInverseHessian:
        return state

    def _precondition(self, state: LimitedMemoryInverseHessian, v: Array) -> Array:
        return state @ v

    def _diagonal(self, state: LimitedMemoryInverseHessian) -> Array:
        return state._scale

    def _resume(self, hess_inv: InverseHessian, x: Array) -> LimitedMemoryInverseHessian:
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
