"""The first part of a step: name the trial point, and let the line search judge its values."""

import jax.numpy as jnp
from jax import Array

from qnjax._check.convergence import Progress, allowed_rise
from qnjax._core.driver import ROUNDING_ERROR_POWER
from qnjax._core.exchange import Answer
from qnjax._core.linalg import dot
from qnjax._core.problem import Precision, StepProblem
from qnjax._gradient_loop.state import Context, GradientPoint, GradientState
from qnjax._xla.control_flow import cond
from qnjax.line_search import Line, LineSearch, Trial

# A rise of f can be noise only if it is over 4 times what the slopes at the ends of the step
# explain. For a convex f the ratio is at most 1; the rest allows for a step that crosses a bump.
_UNEXPLAINED = 4
# The slope along a line is constant if it changes by less than 10%.
_CONSTANT_SLOPE = 0.1
# At a pole, the last slope of a step implies 10,000 times the change of f that it made. Fitted.
_POLE = 1e4


def trial_point(context: Context, state: GradientState) -> Array:
    x = state.point.x + state.search.step * state.search.d
    x = context.problem.representable(x)
    return x if context.problem.box is None else context.problem.box.clip(x)


def always_reads_gradient(search: LineSearch, is_differenced: bool, gradient_is_free: bool) -> bool:
    return gradient_is_free or (search.uses_slope and not is_differenced)


def read_trial(
    context: Context, state: GradientState, answer: Answer, is_start: Array
) -> tuple[GradientState, GradientPoint, Line, Trial, Array]:
    """Read the values at the trial point, with its gradient if that is of use, and judge them."""
    problem, search = context.problem, state.search
    x, f, aux = answer.x, answer.f, answer.aux
    line, d = _chord(context, state, x)
    value = jnp.where(jnp.isfinite(f), f, jnp.inf)
    trial = Trial(search.step, value, jnp.full_like(f, jnp.nan), search.trials + 1)

    def accepts(trial: Trial) -> Array:
        return search.is_fallback | context.line_search.accepts(search.state, line, trial)

    def gradient() -> tuple[Array, Array]:
        derivatives = answer.derivatives()
        return derivatives.g, jnp.asarray(derivatives.extra_values, jnp.int32)

    uses_slope, cost = context.line_search.uses_slope, problem.values_per_derivative
    if always_reads_gradient(context.line_search, problem.is_differenced, problem.gradient_is_free):
        has_gradient, (g, extra) = jnp.asarray(True), gradient()
    else:
        promising = value <= line.value + line.noise if uses_slope else accepts(trial)
        has_gradient = jnp.isfinite(f) & (is_start | promising | search.is_probe)
        has_gradient &= state.nfev + 1 + cost <= problem.maxfev
        unknown = jnp.full_like(x, jnp.nan), jnp.zeros((), jnp.int32)
        g, extra = cond(has_gradient, gradient, lambda: unknown)

    g = _without_infinite_slopes(problem, x, g)

    # A gradient with NaN or inf in any entry shows in the slope.
    parabola = 2 * (value - line.value) / search.step - line.slope
    slope = jnp.where(has_gradient, dot(g, d), parabola)
    usable = jnp.isfinite(f) & jnp.isfinite(slope)
    if problem.box is not None:
        # A bound just short of a pole, as 1e-12 is for a logarithm, counts as the pole itself.
        # There f may be low, but its slope is so steep that it would ruin H.
        recoil = dot(jnp.where(d == 0, g, 0), x - state.point.x)
        explained = jnp.abs(value - line.value) + jnp.abs(search.step * line.slope) + line.noise
        usable &= ~(recoil > _POLE * explained)
    trial = trial._replace(value=jnp.where(usable, f, jnp.inf))
    if uses_slope:
        trial = trial._replace(slope=jnp.where(usable, slope, jnp.nan))
        shown = shown_noise(problem.precision, state.progress, line, trial)
        line = line._replace(noise=jnp.maximum(line.noise, shown))
    accepted = usable & has_gradient & accepts(trial)
    accepted &= value <= line.value + line.noise

    gradients = has_gradient.astype(jnp.int32)
    nfev = state.nfev + 1 + cost * gradients + extra
    state = state._replace(nfev=nfev, njev=state.njev + gradients)
    return state, GradientPoint(x, f, g, aux), line, trial, accepted


def contradicts_gradient(line: Line, trial: Trial) -> Array:
    """Whether f rose although its slope stayed the same and negative, as no smooth f does."""
    is_constant = jnp.abs(trial.slope - line.slope) < -_CONSTANT_SLOPE * line.slope
    return is_constant & (trial.value > line.value + line.noise)


def shown_noise(precision: Precision, progress: Progress, line: Line, trial: Trial) -> Array:
    """The noise that a trial reveals: a slight rise of f that the slopes cannot explain.

    Such noise arises when large terms of f cancel.
    """
    f, rise = line.value, trial.value - line.value
    unexplained = rise > _UNEXPLAINED * trial.step * jnp.maximum(-line.slope, jnp.abs(trial.slope))
    size = jnp.maximum(jnp.abs(f), jnp.minimum(progress.f_start - f, 1))
    share = max(precision.value**0.5, precision.coarsest**ROUNDING_ERROR_POWER)
    is_noise = unexplained & (rise <= share * size)
    return jnp.where(is_noise, allowed_rise(precision, progress, f, 2 * rise), 0)


def _chord(context: Context, state: GradientState, x: Array) -> tuple[Line, Array]:
    """The line against which to judge the trial at x, and the direction of the path at x.

    Projection onto the bounds bends the path, so the line is the chord from the iterate to x.
    """
    search, box = state.search, context.problem.box
    if box is None:
        return search.line, search.d
    blocked = box.is_active(x, search.d)
    chord = jnp.where(blocked, (x - state.point.x) / search.step, search.d)
    slope = dot(state.point.g, chord)
    line = search.line._replace(slope=jnp.where(slope < 0, slope, search.line.slope))
    return line, jnp.where(blocked, 0, search.d)


def _without_infinite_slopes(problem: StepProblem, x: Array, g: Array) -> Array:
    """Replace an infinite gradient entry at an active bound by the tiniest float of its sign.

    That keeps the variable in the active set, and keeps inf·0 out of every product.
    """
    if problem.box is None:
        return g
    is_steep = jnp.isinf(g) & problem.box.active_set(x, g)
    return jnp.where(is_steep, jnp.sign(g) * jnp.finfo(g.dtype).tiny, g)


def with_infinite_slopes(problem: StepProblem, x: Array, g: Array) -> Array:
    """Undo `_without_infinite_slopes`, for the gradient that the result reports."""
    if problem.box is None:
        return g
    is_steep = (jnp.abs(g) == jnp.finfo(g.dtype).tiny) & problem.box.active_set(x, g)
    return jnp.where(is_steep, jnp.sign(g) * jnp.inf, g)
