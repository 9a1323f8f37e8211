"""Bounds at which f or a constraint is singular, as log x, x·log x and √x are at zero.

Near such a *wall* the curvature grows as 1/clearance, which no quadratic model follows. So once a
run has met one, its steps stop short of the bounds, H is scaled with each variable's clearance
(affine scaling, after Dikin 1967), and the check tests the closest variables by their slopes alone.
"""

import jax.numpy as jnp
from jax import Array

from qnjax._core.linalg import any_, dot, first_true, sum_, vecmat
from qnjax._core.margins import CLEAR, DISTINCT, INWARDS, SIGNIFICANT
from qnjax._core.problem import Box
from qnjax._sqp.model import SQPPoint
from qnjax._sqp.state import NO_VARIABLE, Setting, SQPState

# A step covers at most 95% of the way to a bound. Fitted.
_LEAST_GAP = 0.05
# The slopes at the ends of a step imply the true rise of a parabola, and 2 times that of a quartic.
# Beyond 3 times, nearly all the curvature lies at the very end.
_SINGULAR = 3
# A probe rises by up to ε^−⅓ rounding errors, and finds a parabola only well within the clearance.
# So a variable counts as too close if its clearance is worth less than ε^−⅔ of them.
_CLOSE = 2 / 3
# Over a doubled clearance, a singular function departs from a parabola by 11% or more.
_SMOOTH = 0.05


def short_of_bounds(setting: Setting, x: Array) -> Box:
    inset = setting.box.inset(0, setting.problem.x0_size)
    near = (jnp.where(jnp.isinf(end), end, end + _LEAST_GAP * (x - end)) for end in setting.box)
    return Box(*map(inset.clip, near))


def clearance(box: Box, x: Array) -> Array:
    """Close to the distance from the nearer bound, and smooth where both are as near."""
    return 1 / (1 / (x - box.lower) + 1 / (box.upper - x))


def nearer_bound(box: Box, x: Array) -> Array:
    return jnp.where(x - box.lower < box.upper - x, box.lower, box.upper)


def may_be_met(setting: Setting, state: SQPState, x: Array) -> Array:
    lands = any_((clearance(setting.box, x) == 0) & (x != state.point.x))
    return lands & ~state.merit.is_restoring & ~state.avoids_bounds


def is_met(setting: Setting, state: SQPState, trial: SQPPoint) -> Array:
    """Whether the trial has landed on a bound at which the Lagrangian turns up abruptly."""
    old, s = state.point, trial.x - state.point.x
    before, after = _slopes(state, old), _slopes(state, trial)
    implied = (after - before) * s / 2
    is_thrown_back = (clearance(setting.box, trial.x) == 0) & (s * after > 0)
    is_abrupt = sum_(implied) > _SINGULAR * jnp.abs(_rise(state, trial)) + CLEAR * state.noise
    is_by_a_bound = dot(is_thrown_back.astype(s.dtype), implied) > sum_(implied) / 2
    return is_abrupt & is_by_a_bound


def way_out(setting: Setting, state: SQPState) -> Array:
    """A point clear of the bounds, if a search has failed on the steep side of a wall; else x."""
    x, d = state.point.x, state.way.d
    inside = setting.box.inset(INWARDS, setting.problem.x0_size).clip(x)
    promised = jnp.abs(state.point.g * d)
    from_walls = jnp.where((inside - x) * d > 0, promised, 0)
    is_steep = sum_(promised - from_walls) * CLEAR < sum_(from_walls)
    return jnp.where(is_steep & ~state.merit.is_restoring, inside, x)


def rescaling(setting: Setting, state: SQPState, x: Array) -> tuple[Array, Array]:
    """For a step to x: the factors on the change of gradient, and then on the rows of L.

    With a curvature k/clearance, a step that multiplies the clearance by r changes the slope by
    k·ln r. The update is made where the step began, and needs the k·(r − 1) of a parabola there.
    """
    r = clearance(setting.box, x) / clearance(setting.box, state.point.x)
    r = jnp.where(state.avoids_bounds & (r > 0) & (r < jnp.inf), r, 1)
    return jnp.where(jnp.abs(r - 1) > setting.eps**0.5, (r - 1) / jnp.log(r), 1), jnp.sqrt(r)


def scaled_sizes(setting: Setting, state: SQPState, x: Array, size: Array) -> Array:
    """For a fresh H: as if each variable had come to x from a clearance of its size."""
    share = clearance(setting.box, x) / size
    return size * jnp.sqrt(jnp.where(state.avoids_bounds & (share > 0) & (share < 1), share, 1))


def next_sounding(setting: Setting, state: SQPState) -> tuple[Array, Array]:
    """The next variable that is too close to a wall for a probe, or `NO_VARIABLE`, and its trial.

    That moves it alone. Its clearance is doubled, or raised as far as a minimum can lie that is no
    distinct gain. One that presses on its bound, and has all but reached it, is put on that bound.
    """
    (lower, upper), x, terms = setting.box, state.point.x, state.terms
    room, numbers = clearance(setting.box, x), jnp.arange(x.size, dtype=jnp.int32)
    limit = _least_clearance(setting, state)
    is_close = (room <= limit) & (terms > 0) & (numbers > state.sounded)
    is_close &= state.avoids_bounds & ~state.merit.is_restoring
    variable = jnp.where(any_(is_close), first_true(is_close).astype(jnp.int32), NO_VARIABLE)
    bound, slopes = nearer_bound(setting.box, x), _slopes(state, state.point)
    worth = 2 * DISTINCT * state.rounding / jnp.abs(slopes)
    step = jnp.minimum(jnp.maximum(room, jnp.minimum(worth, limit)), (upper - lower) / 4)
    has_arrived = (slopes * (x - bound) > 0) & (terms * room <= CLEAR * state.rounding)
    has_arrived &= jnp.abs(slopes) * room <= DISTINCT * state.rounding
    trial = jnp.where(has_arrived, bound, x + jnp.where(bound == lower, step, -step))
    return variable, jnp.where(numbers == variable, trial, x)


def after_sounding(setting: Setting, state: SQPState, sounded: SQPPoint) -> SQPState:
    """The variable that has moved is settled if its minimum is enclosed, with nothing to gain."""
    x, s = state.point.x, sounded.x - state.point.x
    inwards = jnp.sign(x - nearer_bound(setting.box, x)) * (s != 0).astype(s.dtype)
    here, there = (inwards * _slopes(state, point) for point in (state.point, sounded))
    gain = jnp.where(there > here, here * here * jnp.abs(s) / (2 * (there - here)), jnp.inf)
    gain = jnp.fmin(gain, jnp.where(here >= 0, here * clearance(setting.box, x), jnp.inf))
    implied = dot(there - here, inwards * s) / 2
    mismatch = jnp.abs(_rise(state, sounded) - implied) + SIGNIFICANT * state.noise
    is_parabola = mismatch < _SMOOTH * implied  # the probes then cope, and see its couplings too
    is_enclosed = ~is_parabola & (there > 0) & (gain <= DISTINCT * state.noise)
    has_arrived = inwards * s < 0
    return state._replace(
        is_at_wall=state.is_at_wall | is_enclosed | has_arrived,
        is_on_bound=state.is_on_bound | (has_arrived & (there > 0) & (there < jnp.inf)),
    )


def factor_for_probes(setting: Setting, state: SQPState) -> Array:
    """L, as if no variable were too close. A smooth one would otherwise hide from the probes."""
    share = _least_clearance(setting, state) / clearance(setting.box, state.point.x)
    is_raised = state.avoids_bounds & ~state.is_at_wall & (share > 1) & (share < jnp.inf)
    return jnp.sqrt(jnp.where(is_raised, share, 1))[:, None] * state.factor


def _least_clearance(setting: Setting, state: SQPState) -> Array:
    return setting.eps**-_CLOSE * state.rounding / state.terms


def _slopes(state: SQPState, point: SQPPoint) -> Array:
    return point.g - vecmat(state.way.multipliers, point.jacobian)


def _rise(state: SQPState, trial: SQPPoint) -> Array:
    """How far the Lagrangian lies above its tangent."""
    old = state.point
    change = trial.f - old.f - dot(state.way.multipliers, trial.c - old.c)
    return change - dot(_slopes(state, old), trial.x - old.x)
