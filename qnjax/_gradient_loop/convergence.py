"""When to stop, and with what verdict.

`gain` is the decrease that the model still predicts, ½gᵀHg. The loop calls for a review when the
gain is negligible, a search fails, or nothing has improved for long. A review ends the run if the
gradient leaves no doubt, or if nothing was won since the last review. Otherwise the method starts
afresh, because an H that has become too small also predicts no gain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.driver import Stall
from qnjax._core.linalg import any_, dot, max_abs, sum_
from qnjax._core.problem import Precision, Problem
from qnjax._core.status import RUNNING, Status, first_status
from qnjax._core.termination import RUNAWAY_WHEN_HALTED, has_run_away, rounding_error
from qnjax.line_search import Line, Trial

_PATIENT_REVIEWS = 3
_NO_WALL, _DISTANT_WALL, _CLOSE_WALL = 0, 1, 2


class Progress(NamedTuple):
    f_start: Array
    f_record: Array
    gain_record: Array  # the least gain since f last set a record
    stall: Stall  # iterations since either record
    f_reviewed: Array
    reviews: Array
    was_settled: Array  # at the last review
    wall: Array  # the nearest since the last review: _NO_WALL, _DISTANT_WALL or _CLOSE_WALL


def begin(f: Array) -> Progress:
    zero, inf = jnp.zeros((), jnp.int32), jnp.full_like(f, jnp.inf)
    return Progress(f, f, inf, Stall.none(), f, zero, jnp.asarray(False), zero)


def allowed_rise(precision: Precision, progress: Progress, f: Array, noise: Array) -> Array:
    """Steps that rise within the noise must not add up to a point worse than x0."""
    return jnp.clip(progress.f_start - f + 4 * precision.value * jnp.abs(f), 0, noise)


def shown_noise(precision: Precision, progress: Progress, line: Line, trial: Trial) -> Array:
    """A slight rise that the slopes cannot explain is noise, as when large terms of f cancel."""
    f, rise = line.value, trial.value - line.value
    unexplained = rise > 4 * trial.step * jnp.maximum(-line.slope, jnp.abs(trial.slope))
    size = jnp.maximum(jnp.abs(f), jnp.minimum(progress.f_start - f, 1))
    is_noise = unexplained & (rise <= max(precision.value**0.5, precision.coarsest**0.8) * size)
    return jnp.where(is_noise, allowed_rise(precision, progress, f, 2 * rise), 0)


def measurable_sizes(problem: Problem, x: Array, f: Array, g: Array) -> Array:
    """How far each variable must move for f to show it. A restart tries at least that."""
    precision = problem.objective.precision
    farthest = jnp.maximum(max_abs(x), problem.x0_size) * precision.coarsest**-0.5
    return jnp.where(
        g == 0, 0, jnp.minimum(100 * rounding_error(precision, f) / jnp.abs(g), farthest)
    )


def _negligible_gain(
    precision: Precision, progress: Progress, x: Array, f: Array, g: Array
) -> Array:
    # Taking the smaller of |f| and its fall keeps a constant added to f from loosening the test.
    fall = jnp.maximum(progress.f_start - f, 0)
    from_value = 0.01 * precision.value * jnp.minimum(jnp.abs(f), fall)
    from_x = sum_(jnp.asarray(precision.x, x.dtype) * jnp.abs(g * x))
    # Without a floor, a minimum with f = 0 at x = 0 would be chased until underflow.
    return from_value + from_x + precision.value**2 * jnp.minimum(fall, 1)


def least_worthwhile(
    precision: Precision, progress: Progress, x: Array, f: Array, g: Array
) -> Array:
    """A fall of f that is less than this does not count as progress."""
    return 10 * (rounding_error(precision, f) + _negligible_gain(precision, progress, x, f, g))


def after_rejection(
    precision: Precision, progress: Progress, x: Array, f: Array, trial_x: Array, trial_f: Array
) -> Progress:
    """Note a trial that fell into a hole or hit a penalty wall."""
    size = jnp.maximum(jnp.maximum(jnp.abs(f), progress.f_start - f), 1)
    is_wall = ~(trial_f - f < 1e6 * size)
    is_close = ~any_(jnp.abs(trial_x - x) > precision.coarsest**0.5 * jnp.abs(x))
    wall = first_status((~is_wall, _NO_WALL), (is_close, _CLOSE_WALL), otherwise=_DISTANT_WALL)
    return progress._replace(wall=jnp.maximum(progress.wall, wall))


def after_step(
    problem: Problem, progress: Progress, x: Array, f: Array, g: Array, gain: Array
) -> tuple[Progress, Array]:
    """Return the new progress, and whether a review is due."""
    precision = problem.objective.precision
    lower = f < progress.f_record - rounding_error(precision, f)
    improved = (gain >= 0) & (lower | (gain < 0.5 * progress.gain_record))
    progress = progress._replace(
        f_record=jnp.where(lower, f, progress.f_record),
        gain_record=jnp.where(improved, gain, progress.gain_record),
        stall=progress.stall.after(improved),
    )
    least = 0 if problem.tol is not None else _negligible_gain(precision, progress, x, f, g)
    return progress, ~((gain > least) & (gain < jnp.inf)) | progress.stall.is_long


def review(
    problem: Problem, progress: Progress, x: Array, f: Array, g: Array, gain: Array
) -> tuple[Progress, Array]:
    """Return the new progress, and the verdict or RUNNING."""
    precision = problem.objective.precision
    eps, fall = precision.coarsest, jnp.maximum(progress.f_start - f, 0)
    negligible = _negligible_gain(precision, progress, x, f, g)
    gain = jnp.where(gain >= 0, gain, jnp.inf)

    # A convex f cannot fall by more than `reach` within a distance of the size of x. But a
    # variable that has not moved may belong on a far larger scale.
    size = jnp.maximum(max_abs(x), problem.x0_size)
    reach = sum_(jnp.abs(g)) * size
    unexplored = any_((jnp.abs(x - problem.x0) < 1e-4 * size) & (g != 0))
    small_gradient = (reach <= eps**0.4 * jnp.minimum(jnp.abs(f), fall)) & ~unexplored
    if problem.hess_inv0 is not None:
        # A warm start moves little and falls little, and a restart would throw its H away.
        small_gradient = reach <= eps**0.4 * jnp.abs(f)
    ran_away = has_run_away(problem, progress.f_start, x, f, RUNAWAY_WHEN_HALTED) & (
        reach > 0.01 * jnp.abs(f)
    )
    # The rounding of a large variable can hide what a small one still has to gain.
    at_zero = (jnp.maximum(jnp.abs(f), eps * reach) <= 100 * negligible) & ~ran_away
    certain = (reach == 0) | ((gain <= negligible) & (small_gradient | at_zero))
    if problem.tol is not None:
        certain = jnp.asarray(False)

    # When no step succeeds, half the digits are all that can be asked.
    sizes = jnp.maximum(jnp.abs(x), jnp.minimum(jnp.abs(problem.x0), 1))
    loose = min(eps**0.5, 0.03) * (jnp.abs(f) + dot(jnp.abs(g), sizes)) + negligible
    settled = jnp.minimum(gain, progress.gain_record) <= loose
    settled |= jnp.abs(f) <= eps**2 * fall
    worthwhile = least_worthwhile(precision, progress, x, f, g)
    worthwhile += jnp.where(progress.reviews >= _PATIENT_REVIEWS, eps**2 * fall, 0)
    stuck = (progress.reviews > 0) & (progress.f_reviewed - f <= worthwhile)

    at_minimum = Status.SUCCESS if problem.tol is None else Status.TOLERANCE_UNREACHABLE
    status = first_status(
        (certain, Status.SUCCESS),
        (~stuck, RUNNING),
        (ran_away, Status.UNBOUNDED),
        (progress.wall == _CLOSE_WALL, Status.BLOCKED),
        (settled | progress.was_settled, at_minimum),
        (progress.wall == _DISTANT_WALL, Status.BLOCKED),
        otherwise=Status.LINE_SEARCH_FAILED,
    )
    fresh = begin(f)._replace(f_start=progress.f_start, reviews=progress.reviews + 1)
    return fresh._replace(was_settled=settled), status
