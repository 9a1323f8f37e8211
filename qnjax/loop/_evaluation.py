"""The first part of a trip: evaluate the trial point, and let the line search judge it."""

import jax.numpy as jnp
from jax import Array

from qnjax import _stopping as stopping
from qnjax._control import cond
from qnjax._linalg import dot
from qnjax.line_search import Line, Trial
from qnjax.loop._state import Point, Run, State


def evaluate(run: Run, state: State, is_start: Array) -> tuple[State, Point, Line, Trial, Array]:
    """Evaluate the trial point, with its gradient if that is of use, and judge it."""
    objective, search = run.problem.objective, state.search
    x = _trial_point(run, state)
    f, aux, gradient = objective.evaluate(x)
    line, d = _chord(run, state, x)
    value = jnp.where(jnp.isfinite(f), f, jnp.inf)
    trial = Trial(search.step, value, jnp.full_like(f, jnp.nan), search.trials + 1)

    def accepts(trial: Trial) -> Array:
        return search.is_retreat | run.line_search.accepts(search.state, line, trial)

    uses_slope, cost = run.line_search.uses_slope, objective.values_per_gradient
    extra = jnp.zeros((), jnp.int32)
    if objective.gradient_is_free or (uses_slope and cost == 0):
        has_gradient, g = jnp.asarray(True), gradient()
    else:
        promising = value <= line.value + line.noise if uses_slope else accepts(trial)
        has_gradient = jnp.isfinite(f) & (is_start | promising | search.is_look_back)
        has_gradient &= state.nfev + 1 + cost <= run.problem.maxfev
        spare = run.problem.maxfev - (state.nfev + 1 + cost + run.direction_cost()[0])
        mended = objective.mended_gradient
        g, extra = cond(
            has_gradient,
            lambda: (gradient(), extra) if mended is None else mended(x, f, spare),
            lambda: (jnp.full_like(x, jnp.nan), extra),
        )

    # A gradient with NaN or inf in any entry shows in the slope.
    parabola = 2 * (value - line.value) / search.step - line.slope
    slope = jnp.where(has_gradient, dot(g, d), parabola)
    usable = jnp.isfinite(f) & jnp.isfinite(slope)
    trial = trial._replace(value=jnp.where(usable, f, jnp.inf))
    if uses_slope:
        trial = trial._replace(slope=jnp.where(usable, slope, jnp.nan))
        shown = stopping.shown_noise(objective.precision, state.progress, line, trial)
        line = line._replace(noise=jnp.maximum(line.noise, shown))
    accepted = usable & has_gradient & accepts(trial)
    accepted &= value <= line.value + line.noise

    gradients = has_gradient.astype(jnp.int32)
    nfev = state.nfev + 1 + cost * gradients + extra
    state = state._replace(nfev=nfev, njev=state.njev + gradients)
    return state, Point(x, f, g, aux), line, trial, accepted


def _trial_point(run: Run, state: State) -> Array:
    x = state.point.x + state.search.step * state.search.d
    x = run.problem.objective.representable(x)
    return x if run.problem.box is None else run.problem.box.clip(x)


def _chord(run: Run, state: State, x: Array) -> tuple[Line, Array]:
    """The line to judge the trial at x by, and the path's direction there. Bounds bend it."""
    search, box = state.search, run.problem.box
    if box is None:
        return search.line, search.d
    blocked = box.blocks(x, search.d)
    chord = jnp.where(blocked, (x - state.point.x) / search.step, search.d)
    slope = dot(state.point.g, chord)
    line = search.line._replace(slope=jnp.where(slope < 0, slope, search.line.slope))
    return line, jnp.where(blocked, 0, search.d)
