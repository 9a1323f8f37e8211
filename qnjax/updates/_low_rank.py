"""The kernel that the dense updates share: H₊ = τH + Σ cₖvₖvₖᵀ."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.linalg import (
    add_low_rank,
    aligned,
    dot,
    matvec,
    symmetric_matvec,
    unaligned,
    where_once,
)
from qnjax._gradient_loop.state import Step
from qnjax.updates._base import DenseMethod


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
    scale, terms, applies = correction
    corrected = sum((c * dot(v, g) * v for c, v in terms), start=scale * Hg)

    # Writing c·vvᵀ as ±(√|c|·v)(√|c|·v)ᵀ keeps H symmetric to the last bit. Otherwise self-scaling
    # would multiply the asymmetry at each step, and no update would remove it.
    squares = [
        (jnp.where(c < 0, -1, 1).astype(H.dtype), jnp.where(applies, jnp.sqrt(abs(c)) * v, 0))
        for c, v in terms
    ]
    H = add_low_rank(jnp.where(applies, scale, 1) * H, squares)
    return H, where_once(applies, corrected, Hg)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LowRankMethod(DenseMethod):
    """A method with d = −Hg whose iteration reads H twice and writes it once."""

    @abc.abstractmethod
    def _correction(self, secant: Secant) -> Correction: ...

    def next_inverse_hessian(self, H: Array, step: Step) -> Array:
        return self._corrected(H, step, matvec(H, step.g), matvec(H, step.y))[0]

    def update(self, state: Array, step: Step) -> tuple[Array, Array]:
        if self._is_overridden("next_inverse_hessian"):
            return super().update(state, step)
        Hg = symmetric_matvec(state, step.g)
        # d is −H times the old gradient, unless bounds have masked the gradients.
        Hy = Hg + step.d if step.free is None else symmetric_matvec(state, step.y)
        H, Hg = self._corrected(state, step, Hg, Hy)
        return H, -Hg

    def inverse_hessian(self, state: Array) -> Array:
        return unaligned(state)

    def _corrected(self, H: Array, step: Step, Hg: Array, Hy: Array) -> tuple[Array, Array]:
        secant = Secant(
            s=step.s,
            Hy=Hy,
            yHy=dot(step.y, Hy),
            sy=dot(step.s, step.y),
            sBs=-step.t * step.t * step.slope,
            is_first=self._may_rescale(step),
        )
        return correct(H, self._correction(secant), step.g, Hg)

    def _may_rescale(self, step: Step) -> Array:
        """Whether to treat the size of H as arbitrary."""
        return step.is_first

    def _stored(self, state: Array) -> Array:
        hooks = ("update", "next_inverse_hessian", "inverse_hessian")
        return state if any(map(self._is_overridden, hooks)) else aligned(state)
