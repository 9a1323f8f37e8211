"""The iteration that Al-Bayati's methods share: update H, choose a direction, restart."""

import abc
import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.linalg import diagonal_matrix, dot, matvec
from qnjax._core.problem import InverseHessian
from qnjax._gradient_loop.method import Method
from qnjax._gradient_loop.state import Step
from qnjax.line_search import LineSearch
from qnjax.line_search._armijo import Backtracking
from qnjax.updates._base import as_dense
from qnjax.updates._low_rank import Correction, Secant, correct


class Cycle(NamedTuple):
    H: Array
    diagonal: Array  # of the H that began the cycle
    steps: Array  # since then


@dataclasses.dataclass(frozen=True, kw_only=True)
class RestartedMethod(Method):
    """A method with restarts. Its direction is −H₊g₊, plus (g₊ᵀH₊y/dᵀy)·d if `conjugate`.

    H is reset when the direction is not downhill, and after n conjugate steps. As published it
    starts from I and returns to it. Otherwise it starts from the loop's diagonal, each restart
    rescales that diagonal to the curvature along the last step, and the direction is scaled so that
    the line search can try a unit step first.
    """

    as_published: bool = False
    conjugate: bool = False

    @abc.abstractmethod
    def _correction(self, secant: Secant) -> Correction: ...

    def _must_reset(self, step: Step, correction: Correction) -> Array:
        return ~correction.applies

    def _natural_length(self, secant: Secant) -> Array | float:
        """The multiple of the direction that a search should try first."""
        return 1.0

    def start(self, x: Array, g: Array, diagonal: Array) -> tuple[Cycle, Array]:
        return Cycle(diagonal_matrix(diagonal), diagonal, jnp.zeros((), jnp.int32)), -diagonal * g

    def update(self, state: Cycle, step: Step) -> tuple[Cycle, Array]:
        s, y, g = step.s, step.y, step.g
        Hy, sy = matvec(state.H, y), dot(s, y)
        # The updates here never read sᵀH⁻¹s, which a conjugate direction leaves unknown.
        secant = Secant(
            s=s,
            Hy=Hy,
            yHy=dot(y, Hy),
            sy=sy,
            sBs=jnp.full_like(sy, jnp.nan),
            is_first=state.steps == 0,
        )
        correction = self._correction(secant)
        H, Hg = correct(state.H, correction, g, matvec(state.H, g))

        d, steps, resets = -Hg, state.steps + 1, self._must_reset(step, correction)
        if self.conjugate:
            d += dot(Hg, y) / sy * s
            resets |= steps >= g.size
        if not self.as_published:
            d *= self._natural_length(secant)
        slope = dot(d, g)
        resets |= ~((slope < 0) & (slope > -jnp.inf))

        diagonal = state.diagonal
        if not self.as_published:
            scale = sy / dot(y, diagonal * y)
            diagonal *= jnp.where(resets & (scale > 0) & (scale < jnp.inf), scale, 1)
        H = jnp.where(resets, diagonal_matrix(diagonal), H)
        return Cycle(H, diagonal, jnp.where(resets, 0, steps)), jnp.where(resets, -diagonal * g, d)

    def inverse_hessian(self, state: Cycle) -> Array:
        return state.H

    def _first_diagonal(self, g: Array, unit_free: Array) -> tuple[Array, Array]:
        return jnp.ones_like(g) if self.as_published else unit_free, jnp.ones((), g.dtype)

    def _resume(self, hess_inv: InverseHessian, x: Array) -> Cycle:
        H = as_dense(hess_inv)
        return Cycle(H, jnp.abs(jnp.diagonal(H)), jnp.zeros((), jnp.int32))

    def _check(self, line_search: LineSearch, has_bounds: bool) -> None:
        if self.conjugate and isinstance(line_search, Backtracking):
            raise ValueError(
                f"line_search {type(line_search).__name__} only shortens a step, but the conjugate "
                f"directions of {type(self).__name__} need the minimum along each line: use "
                "line_search='bunday-cubic' or qnjax.StrongWolfe(c2=0.1)."
            )

    def _is_dense(self) -> bool:
        return True

    def _keeps_to_span(self) -> bool:
        return not self.as_published

    def _allows_padding(self) -> bool:
        return not self.conjugate  # a conjugate method restarts after n steps, so n matters
