"""Tests of whether a method can make no more progress.

They rest on the method's own H, which knows nothing of a direction that the run has not explored.
So none of them reports success: that is left to `check`.

A *barrier*, here and elsewhere in qnjax, is a region where f is NaN, inf or a huge penalty value.
It has nothing to do with interior-point methods.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.driver import (
    RUNAWAY_WHEN_HALTED,
    Stall,
    has_run_away,
    rounding_error,
)
from qnjax._core.linalg import any_, sum_
from qnjax._core.margins import DISTINCT
from qnjax._core.problem import Precision, StepProblem

# A typical rounding error is 10% of its bound, since most are far smaller or cancel. Fitted.
TYPICAL_ROUNDING = 0.1
# Without a floor on the decrease that counts, a minimum with f = 0 at x = 0 would be chased until
# underflow. The floor is ε², but at least 1e-24, which gives such an x to twelve decimals.
_LEAST_FLOOR = 1e-24
# A step makes progress if it gains 1% of the decrease that is still predicted. Fitted.
LEAST_PROGRESS = 0.01
# A rise of a million times the size of f, or of its decrease so far, is taken for a penalty, such
# as the 1e10 that a model returns outside its domain. It then counts as a barrier. Fitted.
_PENALTY = 1e6
# The relative tolerance of `is_settled` is √ε, but at most 3%, which matters in half precision.
_LOOSEST = 0.03
# Far from x0, f is still falling if doubling x would change it by 1% to first order. Fitted.
_STILL_FALLING = 0.01
# A run that crawls along a barrier ends after 20 restarts, since one that can get past it seldom
# needs more. Fitted.
_MANY_RESTARTS = 20

# A barrier is close if the trial that met it changed no variable by more than √ε of its value.
NO_BARRIER, DISTANT_BARRIER, CLOSE_BARRIER = 0, 1, 2


class Progress(NamedTuple):
    f_start: Array
    f_record: Array  # f at its last significant decrease
    least_predicted: Array  # the predicted decrease at the last iteration that made progress
    stall: Stall  # iterations since f set a record or the predicted decrease halved
    f_restarted: Array  # at the last restart
    restarts: Array
    was_settled: Array  # `is_settled` at the last restart
    barrier: Array  # the nearest kind of barrier met since the last restart

    @classmethod
    def begin(cls, f: Array) -> "Progress":
        zero = jnp.zeros((), jnp.int32)
        return cls(
            f_start=f,
            f_record=f,
            least_predicted=jnp.full_like(f, jnp.inf),
            stall=Stall.none(),
            f_restarted=f,
            restarts=zero,
            was_settled=jnp.asarray(False),
            barrier=zero,
        )

    def decrease(self, f: Array) -> Array:
        return jnp.maximum(self.f_start - f, 0)

    def after_step(self, precision: Precision, f: Array, predicted: Array) -> "Progress":
        is_record = f < self.f_record - jnp.maximum(
            rounding_error(precision, f), LEAST_PROGRESS * predicted
        )
        has_progressed = (predicted >= 0) & (is_record | (predicted < self.least_predicted / 2))
        return self._replace(
            f_record=jnp.where(is_record, f, self.f_record),
            least_predicted=jnp.where(has_progressed, predicted, self.least_predicted),
            stall=self.stall.after(has_progressed),
        )

    def after_restart(self, f: Array, is_settled: Array) -> "Progress":
        return Progress.begin(f)._replace(
            f_start=self.f_start, restarts=self.restarts + 1, was_settled=is_settled
        )


def x_rounding(precision: Precision, x: Array, g: Array) -> Array:
    """Σε|gᵢxᵢ|: a bound on how f changes when x is rounded."""
    return sum_(jnp.asarray(precision.x, x.dtype) * jnp.abs(g * x))


def resolution(precision: Precision, progress: Progress, f: Array, x_rounding: Array) -> Array:
    """0.1·`x_rounding` + ε²·min(f₀ − f, 1). The second term is a floor."""
    floor = max(precision.value**2, _LEAST_FLOOR) * jnp.minimum(progress.decrease(f), 1)
    return TYPICAL_ROUNDING * x_rounding + floor


def negligible_decrease(
    precision: Precision, progress: Progress, f: Array, x_rounding: Array
) -> Array:
    """0.1ε·min(|f|, f₀ − f) + `resolution`. The min keeps an offset in f from inflating it."""
    size = jnp.minimum(jnp.abs(f), progress.decrease(f))
    return TYPICAL_ROUNDING * precision.value * size + resolution(
        precision, progress, f, x_rounding
    )


def is_barrier(progress: Progress, f: Array, trial_f: Array, explained: Array) -> Array:
    """Whether a trial's value is NaN, inf or a penalty.

    `explained` is the change of f that the slopes at the two ends of the step account for. A
    constant penalty has no slope, and so is recognised in any unit of f. A steep penalty explains
    its own rise, so `explained` is capped at 1, and such a penalty is recognised only if it exceeds
    `_PENALTY`.
    """
    usual = jnp.maximum(jnp.maximum(jnp.abs(f), progress.f_start - f), jnp.fmin(explained, 1))
    return ~(trial_f - f <= _PENALTY * usual)


def allowed_rise(precision: Precision, progress: Progress, f: Array, noise: Array) -> Array:
    """How far a step may raise f: by `noise`, but never to more than rounding above f(x0)."""
    return jnp.clip(progress.f_start - f + 4 * precision.value * jnp.abs(f), 0, noise)


def after_rejection(
    precision: Precision, progress: Progress, x: Array, trial_x: Array, is_barrier: Array
) -> Progress:
    """Note a trial that met a barrier."""
    is_close = ~any_(jnp.abs(trial_x - x) > precision.coarsest**0.5 * jnp.abs(x))
    kind = jnp.where(is_close, CLOSE_BARRIER, DISTANT_BARRIER)
    kind = jnp.where(is_barrier, kind, NO_BARRIER).astype(jnp.int32)
    return progress._replace(barrier=jnp.maximum(progress.barrier, kind))


def is_settled(
    precision: Precision, progress: Progress, f: Array, reach: Array, predicted: Array
) -> Array:
    """Whether ½gᵀHg has been below √ε·(|f| + `reach`), where `reach` is ‖g‖₁‖x‖∞."""
    loose = min(precision.coarsest**0.5, _LOOSEST) * (jnp.abs(f) + reach)
    least = jnp.minimum(jnp.where(predicted >= 0, predicted, jnp.inf), progress.least_predicted)
    return least <= loose + resolution(precision, progress, f, jnp.zeros_like(f))


def is_fruitless(progress: Progress, f: Array, noise: Array) -> Array:
    """Whether f has fallen by no more than its noise since the last restart."""
    return (progress.restarts > 0) & (progress.f_restarted - f <= DISTINCT * noise)


def is_sliding(
    problem: StepProblem, progress: Progress, x_size: Array, f: Array, x_rounding: Array
) -> Array:
    """Whether f seems unbounded: x has grown until rounding halts it, and f is still falling."""
    is_steep = x_rounding > _STILL_FALLING * problem.precision.value * jnp.abs(f)
    return is_steep & has_run_away(problem, progress.f_start, x_size, f, RUNAWAY_WHEN_HALTED)


def is_crawling(progress: Progress, f: Array) -> Array:
    """Whether restart after restart meets a barrier, and gains little along it."""
    is_slow = progress.f_restarted - f <= LEAST_PROGRESS * progress.decrease(f)
    return is_slow & (progress.barrier != NO_BARRIER) & (progress.restarts >= _MANY_RESTARTS)
