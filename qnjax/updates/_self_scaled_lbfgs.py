"""L-BFGS with a learnt diagonal scaling, and a long memory for ill-conditioned problems."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax._core.linalg import diagonal_matrix, dot, each_sum
from qnjax._core.problem import InverseHessian
from qnjax._gradient_loop.method import Method
from qnjax._gradient_loop.state import Step
from qnjax._xla.control_flow import cond
from qnjax.line_search import LineSearch, WeakWolfe
from qnjax.updates._bfgs import CAUTIOUS_C1, cautious_first_trial
from qnjax.updates._history import BLOCK_SIZE, History
from qnjax.updates._pairs import (
    LimitedMemoryInverseHessian,
    check_memory,
    checked_pairs,
    with_pair,
    without_pairs,
)
from qnjax.updates._units import Units

# By default at least 10 pairs are kept, and `hess_inv` holds just 10, since a batch stores one
# `hess_inv` for each run.
USUAL_MEMORY = 10
# The size of the long memory. A badly scaled problem, such as a regression on raw features, needs
# every pair until the run ends, which can take 2n steps. But each run must first clear the storage,
# so pairs·n is limited to 2¹⁹. And pairs·n² is limited to 2³¹, since for large n only an
# unaffordable number of pairs would help. Fitted.
_PAIRS_PER_VARIABLE, _MOST_NUMBERS, _MOST_PAIRS_TIMES_N_SQUARED = 2, 2**19, 2**31
# A problem counts as ill-conditioned once two measured curvatures differ by a factor of 30,000.
# Below that, more pairs and a larger H₀ cost more than they save. Fitted.
_ILL_CONDITIONED = 3e4
# For such a problem γ is at least a quarter of Oren and Luenberger's larger factor, if there is a
# pair for every 8 variables. With fewer, H forgets the corrections that a large H₀ needs. Fitted.
_SHARE_OF_LARGER_SCALE, _MOST_VARIABLES_PER_PAIR = 0.25, 8


class LBFGSMemory(NamedTuple):
    recent: LimitedMemoryInverseHessian  # its diagonal is H₀ for the history too
    history: History | None
    units: Units
    pairs: Array  # how many have been seen
    stiffest: Array  # the largest yᵀy/sᵀy among them
    softest: Array  # the largest sᵀs/sᵀy

    @classmethod
    def of(cls, recent: LimitedMemoryInverseHessian, history: History | None) -> "LBFGSMemory":
        zero, count = jnp.zeros((), recent._s.dtype), jnp.zeros((), jnp.int32)
        return cls(recent, history, Units.like(recent._scale), count, stiffest=zero, softest=zero)

    @property
    def capacity(self) -> int:
        return len(self.recent._sy) if self.history is None else self.history.capacity

    @property
    def is_ill_conditioned(self) -> Array:
        return self.stiffest * self.softest > _ILL_CONDITIONED

    def times(self, v: Array) -> Array:
        recent, history = self.recent, self.history
        if history is None:
            return recent @ v
        # After a warm start, `recent` holds more pairs than the history does.
        is_longer = self.is_ill_conditioned & (history.pairs > len(recent._sy))
        return cond(is_longer, lambda: history.times(recent._scale, v), lambda: recent @ v)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SelfScaledLBFGS(Method):
    """BFGS applied to γD with the last pairs (s, y), where γ = sᵀy/yᵀDy.

    D is the diagonal √(Σs²/Σy²) over recent pairs if that predicts new pairs clearly better than I
    does, and otherwise I. Once the pairs show the problem to be ill-conditioned, all that are
    stored are used. If the memory is n/8 or more, γ is then at least ¼·sᵀD⁻¹s/sᵀy (after Oren &
    Luenberger 1974), so that steps along unexplored directions do not become too short.

    Attributes:
        memory: How many pairs to keep. Each takes 2n numbers. None keeps about 2n up to 512
            variables, and then fewer: 256 at 2048, and 10 from 12,000 on. It uses
            the last 10 until the problem proves ill-conditioned, and `hess_inv` holds those.

    Examples:
        >>> units = 10 ** jnp.linspace(-2, 2, 200)
        >>> def bowl(x):
        ...     return jnp.sum((units * x - 1) ** 2)
        >>> result = qnjax.minimize(bowl, jnp.zeros(200), method=qnjax.SelfScaledLBFGS())
        >>> bool(jnp.allclose(units * result.x, 1, atol=1e-3))
        True
    """

    memory: int | None = None

    def __post_init__(self) -> None:
        if self.memory is not None:
            check_memory(self.memory)

    def default_line_search(self) -> LineSearch:
        return WeakWolfe(c1=CAUTIOUS_C1, avoid_plateaus=True)

    def start(self, x: Array, g: Array, diagonal: Array) -> tuple[LBFGSMemory, Array]:
        return LBFGSMemory.of(
            without_pairs(self._recent, x, diagonal), self._empty_history(x)
        ), -diagonal * g

    def update(self, state: LBFGSMemory, step: Step) -> tuple[LBFGSMemory, Array]:
        sy = dot(step.s, step.y)
        # Scaled to sᵀy = 1, so that the squares neither overflow nor vanish.
        s2, y2 = (jnp.square(v * lax.rsqrt(sy)) for v in (step.s, step.y))
        ss, yy = each_sum(s2, y2)
        is_curved = (ss > 0) & (yy > 0) & (ss + yy < jnp.inf) & (1 / sy < jnp.inf)
        state = state._replace(
            stiffest=jnp.maximum(state.stiffest, jnp.where(is_curved, yy, 0)),
            softest=jnp.maximum(state.softest, jnp.where(is_curved, ss, 0)),
        )
        units = state.units.after(s2, y2, ss, yy, state.pairs, is_curved)
        yDy, sDs = cond(
            units.is_telling,
            lambda: each_sum(y2 * units.diagonal, s2 / units.diagonal),
            lambda: [yy, ss],
        )
        scale = 1 / yDy
        if s2.size <= _MOST_VARIABLES_PER_PAIR * state.capacity:
            larger = jnp.where(state.is_ill_conditioned, _SHARE_OF_LARGER_SCALE * sDs, 0)
            scale = jnp.maximum(scale, larger)
        diagonal = scale * jnp.where(units.is_telling, units.diagonal, 1)
        diagonal = jnp.where(is_curved & (scale < jnp.inf), diagonal, state.recent._scale)
        recent = with_pair(state.recent, step.s, step.y, is_curved)
        state = state._replace(
            recent=dataclasses.replace(recent, _scale=diagonal),
            history=state.history and state.history.with_pair(step.s, step.y, is_curved),
            units=units,
            pairs=state.pairs + is_curved.astype(jnp.int32),
        )
        return state, state.times(-step.g)

    def inverse_hessian(self, state: LBFGSMemory) -> LimitedMemoryInverseHessian:
        return state.recent

    @property
    def _recent(self) -> int:
        return self.memory or USUAL_MEMORY

    def _restart(
        self, state: LBFGSMemory, x: Array, g: Array, diagonal: Array
    ) -> tuple[LBFGSMemory, Array]:
        # A pair whose part of R⁻¹ is zero has no effect, so s and y need not be cleared.
        inverse = jnp.zeros_like(state.recent._inverse)
        recent = dataclasses.replace(state.recent, _inverse=inverse, _scale=diagonal)
        return LBFGSMemory.of(recent, state.history and state.history.cleared()), -diagonal * g

    def _first_trial(self, decrease: Array, slope: Array) -> Array:
        return cautious_first_trial(decrease, slope)

    def _precondition(self, state: LBFGSMemory, v: Array) -> Array:
        return state.times(v)

    def _diagonal(self, state: LBFGSMemory) -> Array:
        return state.recent._scale

    def _allows_padding(self) -> bool:
        return True  # the width sets the capacity and the weight of the first pair, and no more

    def _hess_inv_rows(self, n: int) -> int:
        return 2 * self._recent + 1

    def _resume(self, hess_inv: InverseHessian, x: Array) -> LBFGSMemory:
        pairs = checked_pairs(hess_inv, self._recent, type(self).__name__)
        recent = dataclasses.replace(pairs, _scale=pairs._scale * jnp.ones_like(x))
        state = LBFGSMemory.of(recent, self._empty_history(x))
        return state._replace(pairs=state.pairs + self._recent)

    def _empty_history(self, x: Array) -> History | None:
        n = x.size
        pairs = min(
            _PAIRS_PER_VARIABLE * n, _MOST_NUMBERS // n, _MOST_PAIRS_TIMES_N_SQUARED // n**2
        )
        return None if self.memory or pairs <= BLOCK_SIZE else History.empty(pairs, x)


@dataclasses.dataclass(frozen=True, kw_only=True)
class WithDenseResult(SelfScaledLBFGS):
    """Stands in for a dense method where rounding would cost H its positive definiteness."""

    def inverse_hessian(self, state: LBFGSMemory) -> Array:  # type: ignore[override]
        identity = diagonal_matrix(jnp.ones_like(state.recent._scale))
        H = jax.vmap(lambda v: self._precondition(state, v))(identity)
        return (H + H.T) / 2

    def _hess_inv_rows(self, n: int) -> int:
        return n
