"""The kernel that the dense updates share: H₊ = τH + Σ cₖvₖvₖᵀ."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._linalg import computed_once, dot, outer, times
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
    """Return H₊, in one pass over H, and H₊g, in O(n)."""
    scale = jnp.where(correction.applies, correction.scale, 1)
    # Sharing each weight between both factors keeps H symmetric to the last bit. Otherwise
    # self-scaling would multiply the asymmetry at each step, and no update would remove it.
    vectors = [jnp.where(correction.applies, jnp.sqrt(abs(c)) * v, 0) for c, v in correction.terms]
    H, Hg = scale * H, scale * Hg
    for (weight, _), v in zip(correction.terms, computed_once(vectors), strict=True):
        signed = jnp.where(weight < 0, -1, 1).astype(v.dtype) * v
        H, Hg = H + outer(signed, v), Hg + signed * dot(v, g)
    return H, computed_once(Hg)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LowRankMethod(DenseMethod):
    """A method with d = −Hg whose iteration reads H twice and writes it once."""

    @abc.abstractmethod
    def _correction(self, secant: Secant) -> Correction: ...

    def next_inverse_hessian(self, H: Array, step: Step) -> Array:
        return self.update(H, step)[0]

    def update(self, state: Array, step: Step) -> tuple[Array, Array]:
        H, s, y = state, step.s, step.y
        Hg = times(H, step.g)
        # Bounds mask the gradients, and then d is not −H times the old one.
        Hy = Hg + step.d if step.free is None else times(H, y)
        sBs = -step.t * step.t * step.slope
        secant = Secant(s, Hy, dot(y, Hy), dot(s, y), sBs, step.is_first)
        H, Hg = correct(H, self._correction(secant), step.g, Hg)
        return H, -Hg
