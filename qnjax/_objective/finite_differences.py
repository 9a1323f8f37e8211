"""Gradients by differences along the coordinates, for any gradient method."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnjax._core.linalg import all_, any_, first_true, overall_size
from qnjax._core.problem import Box, Evaluation, Objective
from qnjax._objective.sampling import Sampler, offsets_within, parabola, without_penalties
from qnjax._xla.control_flow import select, while_loop

# A change of f below this many roundings says too little of the slope.
_LEAST_ROUNDINGS = 100
# Each retry widens the interval by ε to this power, until it is this share of the variable's size.
# After so many retries it jumps to √ε of that size at least. All three are fitted.
_WIDENING_POWER, _WIDEST_SHARE, _SLOW_RETRIES = -0.125, 1 / 8, 3


def with_differences(objective: Objective, scheme: str, x0: Array, box: Box | None) -> Objective:
    """The objective with its gradient taken by "2-point" or "3-point" differences."""
    differences = _Differences(Sampler(objective, x0, box), x0, sides=int(scheme[0]) - 1)

    def evaluate(x: Array) -> Evaluation:
        f, aux = objective.value(x)
        return Evaluation(f, aux, lambda: differences.first_attempt(x, f).slope)

    resolution = differences.eps / differences.relative_interval
    return objective._replace(
        evaluate=evaluate,
        precision=objective.precision._replace(x=resolution),
        values_per_gradient=differences.sides * x0.size,
        refined_gradient=differences.refined,
    )


def difference_sizes(x: Array, x0: Array) -> Array:
    """The size of each variable, of which the interval of a difference is a share."""
    typical = jnp.minimum(jnp.where(x0 == 0, overall_size(x0), jnp.abs(x0)), 1)
    return jnp.maximum(jnp.abs(x), typical)


class _Attempt(NamedTuple):
    """For each variable."""

    interval: Array
    slope: Array
    change: Array  # the largest finite change of f
    is_single: Array  # all its values fit float32


class _Differences:
    def __init__(self, sampler: Sampler, x0: Array, sides: int) -> None:
        self.sampler, self.x0, self.sides = sampler, x0, sides
        precision = sampler.objective.precision
        self.eps = np.maximum(precision.value, precision.x)
        self.relative_interval = self.eps ** (1 / (1 + sides))

    def first_attempt(self, x: Array, f: Array) -> _Attempt:
        """One value for each variable and side, in one batch."""
        interval = jnp.asarray(self.relative_interval, x.dtype) * difference_sizes(x, self.x0)
        targets = self._targets(x, interval, self.sides)
        index = jnp.tile(jnp.arange(x.size), self.sides)
        values = self._values(x, index, targets.ravel()).reshape(targets.shape)
        return _attempt_from(interval, targets - x[None], values, f)

    def refined(self, x: Array, f: Array, spare: Array) -> tuple[Array, Array]:
        """The gradient, and how many of `spare` further evaluations went into refining it.

        A variable whose slope is NaN, or lost in rounding, is differenced again on both sides and
        over a wider interval. If `spare` runs out first, its slope is NaN.
        """
        first, eps = self.first_attempt(x, f), jnp.asarray(self.eps, x.dtype)
        below, above = self.sampler.room(x)
        size = jnp.maximum(jnp.maximum(jnp.abs(x), jnp.abs(self.x0)), 1)
        widest = jnp.minimum(size, jnp.maximum(below, above))
        # If all its values fit float32, the function computes in float32 whatever its dtype.
        is_single = all_(first.is_single) & any_(first.change > 0)
        rounding = jnp.maximum(eps, is_single.astype(x.dtype) * float(np.finfo(np.float32).eps))

        def is_flat(attempt: _Attempt) -> Array:
            is_lost = attempt.change <= _LEAST_ROUNDINGS * rounding * jnp.abs(f)
            return (
                is_lost & jnp.isfinite(attempt.slope) & (attempt.interval < _WIDEST_SHARE * widest)
            )

        def retry(carry: tuple[_Attempt, Array, Array, Array]) -> tuple:
            old, pending, tries, used = carry
            j = first_true(pending)
            is_j, is_lost = jnp.arange(x.size) == j, ~jnp.isfinite(old.slope)
            wider = old.interval * eps**_WIDENING_POWER
            # A variable that is tiny by accident would take long to get there.
            wider = jnp.maximum(wider, jnp.where(tries >= _SLOW_RETRIES, eps**0.5 * size, 0))
            interval = jnp.where(is_lost, old.interval, jnp.minimum(wider, widest))
            targets = self._targets(x, interval, 2)
            values = self._values(x, jnp.stack([j, j]), targets[:, j])
            new = _attempt_from(interval, targets - x[None], values[:, None], f)
            is_better = is_j & jnp.isfinite(new.slope)
            pending = jnp.where(is_j, is_flat(new), pending)
            return (
                select(is_better, new, old),
                pending,
                jnp.where(pending[j], tries + 1, 0),
                used + 2,
            )

        pending = is_flat(first) | (~jnp.isfinite(first.slope) & (self.sides == 1))
        zero = jnp.zeros((), jnp.int32)
        last, pending, _, used = while_loop(
            lambda carry: any_(carry[1]) & (carry[3] + 2 <= spare),
            retry,
            (first, pending, zero, zero),
        )
        return jnp.where(pending, jnp.nan, last.slope), used

    def _targets(self, x: Array, interval: Array, sides: int) -> Array:
        """The values that each variable takes, a row for each side."""
        offsets = offsets_within(interval, *self.sampler.room(x), sides)
        return jnp.stack([self.sampler.admissible(x + offset) for offset in offsets])

    def _values(self, x: Array, index: Array, targets: Array) -> Array:
        def point(item: tuple[Array, Array]) -> Array:
            return jnp.where(jnp.arange(x.size) == item[0], item[1], x)

        return self.sampler.values(point, (index, targets))


def _attempt_from(interval: Array, offsets: Array, values: Array, f: Array) -> _Attempt:
    changes = jnp.broadcast_to(values - f, offsets.shape)
    # A forward difference has no other side to compare with, and is then taken again on both.
    other_side = changes[::-1] if len(changes) > 1 else jnp.where(f == 0, jnp.inf, 0 * changes)
    changes = without_penalties(changes, other_side, jnp.abs(f))
    slope, _ = parabola(offsets[0], changes[0], offsets[-1], changes[-1])
    change = jnp.max(jnp.where(jnp.isfinite(changes), jnp.abs(changes), 0), axis=0)
    single = jnp.finfo(jnp.float32)
    fits = jnp.all(lax.reduce_precision(values, single.nexp, single.nmant) == values, axis=0)
    return _Attempt(interval, slope, change, jnp.broadcast_to(fits, slope.shape))
