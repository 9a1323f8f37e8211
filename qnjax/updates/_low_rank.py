"""The kernel that the dense updates share: H₊ = τH + Σ cₖvₖvₖᵀ."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._linalg import combination, computed_once, dot, padded, plus_squares
from qnjax.updates._base import DenseMethod, Step


class Secant(NamedTuple):
    """The products that the formulas are written in. B is H⁻¹."""

    s: Array
    Hy: Array
    yHy: Array
    sy: Array
    sBs: Array
    is_first: Array


class Correction(NamedTuple):
    """H₊ = scale·H + Σ c·vvᵀ over the pairs (c, v) of `terms`; H₊ = H unless `applies`."""

    scale: Array | float
    terms: Sequence[tuple[Array, Array]]
    applies: Array


def correct(H: Array, correction: Correction, g: Array, Hg: Array) -> tuple[Array, Array]:
    """Return H₊, in one pass over H, and H₊g, in O(n). The rows of H may be padded."""
    scale, terms, applies = correction
    corrected = sum((c * dot(v, g) * v for c, v in terms), start=scale * Hg)

    # Sharing each weight between both factors keeps H symmetric to the last bit. Otherwise
    # self-scaling would multiply the asymmetry at each step, and no update would remove it.
    squares = []
    for c, v in terms:
        row = jnp.where(applies, jnp.sqrt(abs(c)) * v, 0)
        squares += [jnp.where(c < 0, -1, 1).astype(H.dtype), padded(row, H.shape[1])]
    H = plus_squares(jnp.where(applies, scale, 1) * H, *squares)
    return H, computed_once(jnp.where(applies, corrected, Hg))


@dataclasses.dataclass(frozen=True, kw_only=True)
class LowRankMethod(DenseMethod):
    """A method with d = −Hg whose iteration reads H twice and writes it once."""

    @abc.abstractmethod
    def _correction(self, secant: Secant) -> Correction: ...

    def next_inverse_hessian(self, H: Array, step: Step) -> Array:
        return self.update(H, step)[0]

    def start(self, x: Array, g: Array, diagonal: Array) -> tuple[Array, Array]:
        H, d = super().start(x, g, diagonal)
        return self._resume(H, x), d

    def inverse_hessian(self, state: Array) -> Array:
        return state[..., : state.shape[-2]]

    def _resume(self, hess_inv: Any, x: Array) -> Array:
        # A CPU updates four entries of a row at once, if none is left over.
        return padded(super()._resume(hess_inv, x), x.size + (-x.size % 4 if x.size > 2 else 0))

    def update(self, state: Array, step: Step) -> tuple[Array, Array]:
        H, s, y = state, step.s, step.y
        Hg = combination(step.g, H)[: len(H)]
        # Bounds mask the gradients, and then d is not −H times the old one.
        Hy = Hg + step.d if step.free is None else combination(y, H)[: len(H)]
        sBs = -step.t * step.t * step.slope
        secant = Secant(s, Hy, dot(y, Hy), dot(s, y), sBs, step.is_first)
        H, Hg = correct(H, self._correction(secant), step.g, Hg)
        return H, -Hg
