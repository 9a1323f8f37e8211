"""The line search of SQP, and the updates after an accepted step. The constants are fitted."""

import jax.numpy as jnp
from jax import Array

from qnjax._core.linalg import all_, any_, dot, max_abs, norm, vecmat
from qnjax._core.margins import (
    CLEAR,
    DISTINCT,
    INWARDS,
    LONGEST_RETRY,
    SHORTEST_RETRY,
    SUFFICIENT_DECREASE,
)
from qnjax._core.status import Status, first_status
from qnjax._sqp import walls
from qnjax._sqp.model import SQPPoint, updated_factor, violations
from qnjax._sqp.state import Setting, SQPPhase, SQPState
from qnjax._sqp.verdict import BY_GRADIENTS
from qnjax._xla.control_flow import select

# An iteration that leaves over 90% of the violation makes no progress towards feasibility.
UNREDUCED = 0.9
# A polishing step that lowers the merit by under 0.1% counts as no progress. The status is already
# decided by then, and constraints in very different units would keep the phase crawling.
_LEAST_POLISH = 1e-3


def is_acceptable(state: SQPState, merit: Array, v: Array) -> Array:
    allowed = state.merit.ceiling + SUFFICIENT_DECREASE * state.t * state.slope + state.noise
    return (merit <= allowed) & (all_(v <= state.funnel) | state.merit.is_restoring)


def retreat(setting: Setting, state: SQPState, x: Array, merit: Array, status: Array) -> SQPState:
    """Backtrack after a rejected trial, or move off a bound where the values are not finite."""
    is_start = state.is_starting
    boxes = (
        setting.box.inset(INWARDS, setting.problem.x0_size),
        walls.short_of_bounds(setting, state.point.x),
    )
    inside = select(is_start, *boxes).clip(x)
    moves_in = jnp.isnan(merit) & any_(jnp.abs(inside - x) > 0) & ~state.avoids_bounds
    decrease = state.t * state.slope
    share = decrease / (2 * (state.merit.latest + decrease - merit))
    t = state.t * jnp.where(
        share > SHORTEST_RETRY, jnp.minimum(share, LONGEST_RETRY), SHORTEST_RETRY
    )
    t = jnp.where(jnp.isnan(merit), state.t * LONGEST_RETRY**2, t)
    # If a later phase starts at a point that is not finite, move back towards the last iterate.
    old = state.point.x
    falls_back = is_start & (state.phases > 0) & any_(x != old) & (status != Status.MAX_EVALUATIONS)
    shorter = old + jnp.where(is_start, SHORTEST_RETRY * (x - old), t * state.way.d)
    # The slope at the start may have been that of a wall, which says nothing of the scale of f.
    slope = norm(jnp.fmin(state.size(old), walls.clearance(setting.box, old)) * state.point.g)
    return state._replace(
        first_slope=jnp.where(
            moves_in & (slope > 0), jnp.minimum(state.first_slope, slope), state.first_slope
        ),
        t=jnp.where(moves_in, state.t, t),
        trial=jnp.where(moves_in, inside, setting.box.clip(shorter)),
        trials=jnp.where(is_start, 0, state.trials + 1),
        avoids_bounds=state.avoids_bounds | moves_in,
        status=first_status((is_start & ~moves_in & ~falls_back, status)),
    )


def accept(setting: Setting, state: SQPState, point: SQPPoint) -> SQPState:
    old, way = state.point, state.way
    y = jnp.where(state.merit.is_restoring, 0, point.g - old.g)
    y -= vecmat(way.multipliers, point.jacobian - old.jacobian)
    on_change, on_rows = walls.rescaling(setting, state, point.x)
    factor = updated_factor(state.factor, state.t * way.z, on_change * y, state.is_fresh)
    learns = all_(jnp.isfinite(factor).ravel()) & (dot(way.z, way.z) > BY_GRADIENTS * state.noise)
    merit = state.merit.after(point.f, violations(setting.sides, point.c))

    before, after = (max_abs(v / setting.units(state, old)) for v in merit.violations[1::-1])
    is_adrift = (after > UNREDUCED * before) & ((after > setting.eps**0.25) | way.is_relaxed)
    is_adrift &= (state.t < SHORTEST_RETRY) | way.is_relaxed
    has_changed = jnp.abs(point.jacobian - old.jacobian) > jnp.abs(old.jacobian) / 2
    # An entry of the Jacobian also changes when other variables move, so it counts only if this
    # variable's step had at least 1% of the largest effect on that constraint.
    effects = (jnp.abs(point.jacobian) + jnp.abs(old.jacobian)) * jnp.abs(point.x - old.x)[None]
    has_changed &= CLEAR * effects > jnp.max(effects, axis=1, keepdims=True)
    is_idle = -state.t * state.slope <= DISTINCT * state.noise
    least = jnp.where(state.phase == SQPPhase.POLISH, _LEAST_POLISH * merit.latest, state.noise)
    is_idle |= jnp.where(merit.is_restoring, state.merit.latest - merit.latest <= least, is_adrift)
    return state._replace(
        point=point,
        is_curved=state.is_curved | jnp.any(has_changed, axis=0),
        factor=on_rows[:, None] * jnp.where(learns, factor, state.factor),
        is_fresh=state.is_fresh & ~learns,
        merit=merit,
        idle=state.idle.after(~is_idle),
        met_barrier=state.met_barrier & (state.trials > 0),
        nit=state.nit + 1,
    )
