"""An inverse Hessian that is stored as a diagonal and the pairs (s, y) that update it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax._core.host_arrays import like_its_result
from qnjax._core.linalg import matvec, set_row, vecmat, where_once, zero_rows
from qnjax._core.problem import InverseHessian


class Block(NamedTuple):
    """Pairs, one in each row, in the compact form (Byrd, Nocedal & Schnabel 1994, eq. 2.6).

    If they update H₀, then Hv = r + SᵀR⁻ᵀ(diag(R)a − Yr), with a = R⁻¹Sv and r = H₀(v − Yᵀa). That
    is the two-loop recursion as four matrix-vector products, with no sequential loop over pairs.
    """

    s: Array
    y: Array
    sy: Array
    inverse: Array  # R⁻¹, where R holds sᵢᵀyⱼ for each pair i that is no newer than j

    def first_loop(self, v: Array) -> tuple[Array, Array]:
        """a, and v − Yᵀa."""
        a = matvec(self.inverse, matvec(self.s, v))
        return a, v - vecmat(a, self.y)

    def second_loop(self, a: Array, r: Array) -> Array:
        return r + vecmat(vecmat(self.sy * a - matvec(self.y, r), self.inverse), self.s)

    def with_newest(self, row: Array, y: Array, is_curved: Array) -> "Block":
        """Update R⁻¹, after the newest pair has replaced the oldest in `row`."""
        is_new, column = lax.iota(row.dtype, len(self.sy)) == row, matvec(self.s, y)
        # R is triangular, so dropping the oldest pair only drops its row and column of R⁻¹.
        rest = jnp.where(is_new[:, None] | is_new[None, :], 0, self.inverse)
        # A pair without curvature gets a row and a column of zeros, and has no effect.
        new = where_once(is_curved, jnp.where(is_new, 1, -matvec(rest, column)) / column[row], 0)
        return self._replace(
            sy=jnp.where(is_new, column[row], self.sy),
            inverse=jnp.where(is_new[None, :], new[:, None], rest),
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LimitedMemoryInverseHessian:
    """The `hess_inv` of L-BFGS. It offers `H @ v` and `todense()`, and serves as `hess_inv0`.

    Examples:
        >>> result = qnjax.minimize(lambda x: x @ x, jnp.ones(3), method="l-bfgs")
        >>> result.hess_inv.todense().shape
        (3, 3)
    """

    _s: Array  # the first four fields are a `Block`, whose rows form a ring buffer
    _y: Array
    _sy: Array
    _inverse: Array
    _next_row: Array
    _scale: Array  # the diagonal of H₀, or one number for all of it

    @like_its_result
    def __matmul__(self, v: Array) -> Array:
        """Hv, for a vector or a matrix v."""
        v = jnp.asarray(v, self._s.dtype)
        if v.ndim == 2:
            return jax.vmap(self.__matmul__, in_axes=1, out_axes=1)(v)
        a, rest = block_of(self).first_loop(v)
        return block_of(self).second_loop(a, self._scale * rest)

    @like_its_result
    def todense(self) -> Array:
        """The n × n matrix."""
        if self._sy.ndim > 1:
            return jax.vmap(LimitedMemoryInverseHessian.todense)(self)
        return self @ jnp.eye(self._s.shape[-1], dtype=self._s.dtype)

    def _of_first(self, n: int) -> "LimitedMemoryInverseHessian":
        """Without the variables that only pad a problem."""
        scale = self._scale[:n] if self._scale.ndim else self._scale
        return dataclasses.replace(self, _s=self._s[:, :n], _y=self._y[:, :n], _scale=scale)


def block_of(H: LimitedMemoryInverseHessian) -> Block:
    return Block(s=H._s, y=H._y, sy=H._sy, inverse=H._inverse)


def without_pairs(memory: int, x: Array, scale: Array) -> LimitedMemoryInverseHessian:
    rows, inverse = zero_rows(memory, x), jnp.zeros((memory, memory), x.dtype)
    return LimitedMemoryInverseHessian(
        _s=rows,
        _y=rows,
        _sy=inverse[0],
        _inverse=inverse,
        _next_row=jnp.zeros((), jnp.int32),
        _scale=scale,
    )


def with_pair(
    H: LimitedMemoryInverseHessian, s: Array, y: Array, is_curved: Array
) -> LimitedMemoryInverseHessian:
    row = H._next_row
    block = block_of(H)._replace(s=set_row(H._s, row, s), y=set_row(H._y, row, y))
    block = block.with_newest(row, y, is_curved)
    return LimitedMemoryInverseHessian(*block, _next_row=(row + 1) % len(H._sy), _scale=H._scale)


def check_memory(memory: object) -> None:
    if not isinstance(memory, int) or memory < 1:
        raise ValueError(f"memory={memory!r} keeps no pair: pass a positive integer.")


def checked_pairs(
    hess_inv0: InverseHessian, memory: int, method: str
) -> LimitedMemoryInverseHessian:
    if not isinstance(hess_inv0, LimitedMemoryInverseHessian):
        raise ValueError(
            "hess_inv0 is a matrix, which L-BFGS cannot store: pass the hess_inv of an "
            "L-BFGS result, or use a dense method such as 'self-scaled-bfgs'."
        )
    if hess_inv0._sy.size != memory:
        raise ValueError(
            f"hess_inv0 holds {hess_inv0._sy.size} pairs and the method {memory}: "
            f"use method=qnjax.{method}(memory={hess_inv0._sy.size})."
        )
    return hess_inv0
