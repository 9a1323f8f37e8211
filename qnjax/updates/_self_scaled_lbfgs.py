"""L-BFGS that learns the units of the variables, and keeps as many pairs as pay."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax._core.linalg import diagonal_matrix, dot, each_sum, sum_
from qnjax._core.problem import InverseHessian
from qnjax._xla.control_flow import select
from qnjax.line_search import LineSearch, WeakWolfe
from qnjax.updates._base import Method, Step
from qnjax.updates._bfgs import CAUTIOUS_C1, cautious_first_trial
from qnjax.updates._history import History
from qnjax.updates._pairs import (
    LimitedMemoryInverseHessian,
    block_of,
    check_memory,
    checked_pairs,
    with_pair,
    without_pairs,
)

# The fewest pairs that are kept, and the number that a result holds, since a batch keeps them all.
USUAL_MEMORY = 10
# Raw features need every pair until the run ends, which can take 2n steps. But pairs·n² may not
# exceed the last number: for large n, only a share of n that nobody can afford would help. Fitted.
_PAIRS_PER_VARIABLE, _MOST_PAIRS, _MOST_PAIRS_TIMES_N_SQUARED = 2, 1024, 2**31
# Larger blocks spend more on empty rows, and smaller ones on the loop. Measured.
_BLOCK_SIZE = 16
# The sums forget pairs that are older than this many steps, plus this share of the run. Fitted.
_HORIZON, _HORIZON_GROWTH = 10, 0.25
# The second scale of Oren and Luenberger is taken where it exceeds the first so many times. Fitted.
_ILL_CONDITIONED = 4


class Units(NamedTuple):
    """A diagonal E = √(Σs²/Σy²), by element, over recent pairs that are scaled to sᵀy = 1.

    That is the E which minimises Σ(sᵀE⁻¹s + yᵀEy), and it is exact for a diagonal Hessian.
    """

    steps: Array  # Σs²
    changes: Array  # Σy²
    score: Array  # positive if E has foretold the pairs better than a multiple of I

    @classmethod
    def like(cls, diagonal: Array, score: Array) -> "Units":
        """Sums that weigh as much as one pair, and give this diagonal."""
        return cls(diagonal / diagonal.size, 1 / (diagonal * diagonal.size), score)

    @property
    def diagonal(self) -> Array:
        return jnp.sqrt(self.steps) * lax.rsqrt(self.changes)

    def after(self, s2: Array, y2: Array, pairs: Array) -> "Units":
        E, weight = self.diagonal, 1 / (_HORIZON + _HORIZON_GROWTH * pairs.astype(s2.dtype))
        # Each product below is 1/cos² of the angle between s and y, in one system of units.
        ss, yy, sEs, yEy = each_sum(s2, y2, s2 / E, y2 * E)
        gain = jnp.log((ss / sEs) * (yy / yEy))
        tiny = jnp.finfo(s2.dtype).tiny
        return Units(
            steps=jnp.maximum((1 - weight) * self.steps + s2, tiny),
            changes=jnp.maximum((1 - weight) * self.changes + y2, tiny),
            score=self.score + weight * jnp.where(jnp.isfinite(gain), gain - self.score, 0),
        )


class Memory(NamedTuple):
    history: History
    units: Units
    diagonal: Array  # of H₀


@dataclasses.dataclass(frozen=True, kw_only=True)
class SelfScaledLBFGS(Method):
    """BFGS applied to γD with the last pairs (s, y), where γ = max(sᵀy/yᵀDy, ¼·sᵀD⁻¹s/sᵀy).

    D is the diagonal √(Σs²/Σy²) over recent pairs, or I while that foretells the pairs better.
    The two terms of γ are the factors of Oren & Luenberger (1974). They differ where the problem is
    ill-conditioned, and the larger then keeps the unexplored directions in play.

    Attributes:
        memory: How many pairs to keep. Each takes 2n numbers. None keeps about 2n up to 512
            variables, 1024 up to 1448, and then fewer, down to 10 from 14,000 variables. A step
            pays only for the pairs that exist by then, and `hess_inv` holds the last 10.

    Example:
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

    def start(self, x: Array, g: Array, diagonal: Array) -> tuple[Memory, Array]:
        units = Units.like(diagonal, jnp.zeros((), x.dtype))
        return Memory(self._empty_history(x), units, diagonal), -diagonal * g

    def update(self, state: Memory, step: Step) -> tuple[Memory, Array]:
        sy = dot(step.s, step.y)
        s2, y2 = (jnp.square(v * lax.rsqrt(sy)) for v in (step.s, step.y))
        # The first diagonal shaped one step. It is a guess, which a few pairs could not mend.
        level = Units.like(jnp.ones_like(s2) / sum_(y2), state.units.score)
        units = select(state.history.pairs == 0, level, state.units)
        units = units.after(s2, y2, state.history.pairs + 1)
        D = jnp.where(units.score > 0, units.diagonal, 1)
        yDy, sDs = each_sum(y2 * D, s2 / D)
        scale = jnp.maximum(1 / yDy, sDs / _ILL_CONDITIONED)
        is_curved = (scale > 0) & (scale < jnp.inf) & (yDy < jnp.inf) & (1 / sy < jnp.inf)
        units, diagonal = select(is_curved, (units, scale * D), (state.units, state.diagonal))
        history = state.history.with_pair(step.s, step.y, is_curved)
        return Memory(history, units, diagonal), history.times(diagonal, -step.g)

    def inverse_hessian(self, state: Memory) -> LimitedMemoryInverseHessian:
        history, memory = state.history, self.memory or USUAL_MEMORY
        if history.capacity == memory:
            next_row = history.pairs % memory
            return LimitedMemoryInverseHessian(*history.rows, next_row, state.diagonal)
        return history.replayed(
            memory, with_pair, without_pairs(memory, state.diagonal, state.diagonal)
        )

    def _first_trial(self, decrease: Array, slope: Array) -> Array:
        return cautious_first_trial(decrease, slope)

    def _precondition(self, state: Memory, v: Array) -> Array:
        return state.history.times(state.diagonal, v)

    def _diagonal(self, state: Memory) -> Array:
        return state.diagonal

    def _hess_inv_rows(self, n: int) -> int:
        return 2 * (self.memory or USUAL_MEMORY) + 1

    def _resume(self, hess_inv: InverseHessian, x: Array) -> Memory:
        memory = self.memory or USUAL_MEMORY
        pairs = checked_pairs(hess_inv, memory, type(self).__name__)
        history, empty = History(block_of(pairs), pairs._next_row + memory), self._empty_history(x)
        if empty.capacity != memory:
            history = history.replayed(memory, History.with_pair, empty)
        diagonal = pairs._scale * jnp.ones_like(x)
        return Memory(history, Units.like(diagonal, jnp.zeros((), x.dtype)), diagonal)

    def _empty_history(self, x: Array) -> History:
        n = x.size
        affordable = min(_PAIRS_PER_VARIABLE * n, _MOST_PAIRS, _MOST_PAIRS_TIMES_N_SQUARED // n**2)
        if self.memory is not None or affordable <= 2 * _BLOCK_SIZE:
            return History.empty(1, self.memory or max(affordable, USUAL_MEMORY), x)
        return History.empty(-(-affordable // _BLOCK_SIZE), _BLOCK_SIZE, x)


@dataclasses.dataclass(frozen=True, kw_only=True)
class WithDenseResult(SelfScaledLBFGS):
    """Stands in for a dense method where rounding would cost H its positive definiteness."""

    def inverse_hessian(self, state: Memory) -> Array:  # type: ignore[override]
        identity = diagonal_matrix(jnp.ones_like(state.diagonal))
        H = jax.vmap(lambda v: self._precondition(state, v))(identity)
        return (H + H.T) / 2

    def _hess_inv_rows(self, n: int) -> int:
        return n
