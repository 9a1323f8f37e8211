"""Begin and end a phase of an SQP run."""

import jax.numpy as jnp
from jax import Array

from qnjax._check.verdict import Verification
from qnjax._core.driver import RUNAWAY_WHILE_MOVING, Stall, has_run_away
from qnjax._core.linalg import all_, any_, diagonal_matrix, dot, max_abs, norm
from qnjax._core.margins import DISTINCT
from qnjax._core.problem import Box
from qnjax._core.status import RUNNING, Status, first_of, first_status
from qnjax._sqp import decision, verdict, walls
from qnjax._sqp.decision import Facts, Transition
from qnjax._sqp.merit import Merit
from qnjax._sqp.model import SQPPoint, violations
from qnjax._sqp.scaling import corrected_sizes
from qnjax._sqp.search import UNREDUCED
from qnjax._sqp.state import Setting, SQPPhase, SQPState
from qnjax._sqp.verdict import Measures
from qnjax._xla.control_flow import select
from qnjax._xla.scalar_logic import scalar_logic

# A fresh H is scaled by the slope of f, taken as at least 0.1% of the slope at the start, so that a
# restart near the minimum does not take a huge first step.
LEAST_SLOPE = 1e-3
# The k-th restoration ends when the violation has shrunk by a factor of 0.1ᵏ. So the first ones
# return to optimising early, which keeps the run in its basin.
_RESTORED = 0.1
# At the start, no variable's size is raised above 1. Each later phase may raise it by a factor of
# 100, unless the constraints have proved nonlinear in that variable (`is_curved`).
_GROWTH = 100
# Finite differences resolve a slope well below the noise of the values, so steps that predict less
# than that noise still help, and correct an H that is too small. A noisy run ends after 3 of them.
_IDLE_IN_NOISE = 3
# A run may restart 3 times and begin 24 phases, so that one that cycles comes to an end.
_MOST_RESTARTS, _MOST_PHASES = 3, 24


def begin(setting: Setting, state: SQPState, point: SQPPoint) -> SQPState:
    is_first, is_restoring = state.phases == 0, state.phase != SQPPhase.OPTIMISE
    size = state.size(point.x)
    ceiling = jnp.maximum(1, jnp.where(is_first | state.is_curved, 0, _GROWTH * size))
    size = corrected_sizes(point, setting.sides, size, ceiling, setting.eps)
    state = state._replace(least_size=jnp.minimum(size, setting.box.upper - setting.box.lower))
    size, v = state.size(point.x), violations(setting.sides, point.c)
    slope = norm(size * point.g)
    first_slope = jnp.where(
        state.first_slope == 0, jnp.where(slope > 0, slope, 1), state.first_slope
    )
    # After a check, the measured curvature replaces the slope at x0, which may have been far away.
    scaled = jnp.where(is_restoring, size, walls.scaled_sizes(setting, state, point.x, size))
    measured = slope + dot(state.check.curvature.diagonal, scaled * scaled)
    first_slope = jnp.where(
        state.is_checking & ~is_restoring & (measured > 0), measured, first_slope
    )

    units = jnp.where(state.phase == SQPPhase.POLISH, 1, setting.units(state, point))
    merit = Merit.of(point.f, v, is_restoring, units)
    least = jnp.minimum(merit.latest, merit.at(point.f, state.best.violations))
    restorations = state.restorations + (state.phase == SQPPhase.RESTORE).astype(slope.dtype)
    height = jnp.maximum(slope, LEAST_SLOPE * first_slope)
    decrease = jnp.minimum(merit.latest, max_abs(point.reach(size) / units * v / units))
    height = jnp.where(
        is_restoring,
        LEAST_SLOPE * jnp.maximum(decrease, setting.eps**2 * merit.latest) + setting.eps**4,
        height,
    )
    factor, is_given = diagonal_matrix(scaled / jnp.sqrt(height)), jnp.asarray(False)
    if setting.problem.hess_inv0 is not None:
        given = _given_factor(setting)
        is_given = is_first & all_(jnp.isfinite(given).ravel())
        factor = jnp.where(is_given, given, factor)
    return state._replace(
        point=point,
        factor=factor,
        is_fresh=~is_given,
        funnel=v,
        merit=merit,
        phases=state.phases + 1,
        goal=jnp.where(state.phase == SQPPhase.RESTORE, least * _RESTORED ** (2 * restorations), 0),
        restorations=restorations,
        first_slope=first_slope,
        first_f=jnp.where(is_first, point.f, state.first_f),
        idle=Stall.none(),
        is_checking=jnp.asarray(False),
    )


def _given_factor(setting: Setting) -> Array:
    H, moves = setting.problem.hess_inv0, setting.first_size > 0
    H = H.todense() if hasattr(H, "todense") else H
    H = jnp.where(moves[:, None] & moves[None], H, diagonal_matrix(jnp.ones_like(H[0])))
    return jnp.where(moves[:, None], jnp.linalg.cholesky(H), 0)


def after_plan(
    setting: Setting,
    state: SQPState,
    measures: Measures,
    box: Box,
    is_start: Array,
    is_stuck: Array,
) -> tuple[Array, Array]:
    """The `Transition` from an iterate whose next step is planned, and the status."""
    problem, point, way, merit = setting.problem, state.point, state.way, state.merit
    units = setting.units(state, point)
    violation, promised = (max_abs(v / units) for v in (merit.violations[0], way.remaining))
    meets_tol = jnp.asarray(False)
    if problem.tol is not None:
        meets_tol = verdict.meets_tolerance(point, way, setting.sides, box, problem)
    runs_away = has_run_away(problem, state.first_f, point.x, point.f, RUNAWAY_WHILE_MOVING)
    latest, previous_f = merit.latest, merit.values[1]

    def decide() -> tuple[Array, Array]:
        meets_ftol = jnp.asarray(False)
        if setting.ftol is not None:
            change = jnp.maximum(jnp.abs(point.f - previous_f), measures.predicted)
            is_small = change < setting.ftol * jnp.maximum(jnp.abs(point.f), 1)
            meets_ftol = is_small & ~is_start & measures.is_nearly_feasible
        facts = Facts(
            is_stuck=is_stuck,
            is_nearly_feasible=measures.is_nearly_feasible,
            may_restart=state.restarts < _MOST_RESTARTS,
            meets_users_rule=meets_tol | meets_ftol,
            has_converged=measures.has_converged,
            is_acceptable=measures.is_acceptable,
            is_complementary=measures.is_complementary,
            is_inconsistent=way.is_relaxed
            & (promised > UNREDUCED * violation)
            & (state.idle.steps > 0),
            runs_away=runs_away,
            met_barrier=state.met_barrier,
            is_restored=(latest <= state.goal) | measures.is_feasible,
            is_stationary=(-state.slope <= DISTINCT * state.noise) & (state.t == 1),
            has_certificate=measures.weighted_violation > latest,
            is_polishing=state.phase == SQPPhase.POLISH,
        )
        if point.noise is not None:
            is_idle = (measures.predicted <= measures.noise) & (state.idle.steps >= _IDLE_IN_NOISE)
            is_spent = (measures.predicted <= DISTINCT * measures.noise) & is_stuck
            is_lost = measures.is_noisy & (is_idle | is_spent)
            facts = facts._replace(is_noisy=measures.is_noisy, is_lost_in_noise=is_lost)
        optimising = decision.while_optimising(facts, problem.tol is not None)
        return select(merit.is_restoring, decision.while_restoring(facts), optimising)

    return scalar_logic(decide)


def follow(setting: Setting, state: SQPState, transition: Array, status: Array) -> SQPState:
    """End the run, or prepare the start of another phase."""
    is_least = state.is_checking & state.merit.is_restoring & (status == Status.SUCCESS)
    onwards = decision.after_least_violation(
        jnp.isfinite(state.refuge[0]), state.restarts < _MOST_RESTARTS
    )
    transition, status = select(is_least, onwards, (transition, status))
    phase = first_of(
        (
            (transition == Transition.OPTIMISE) | (transition == Transition.RETREAT),
            SQPPhase.OPTIMISE,
        ),
        (transition == Transition.POLISH, SQPPhase.POLISH),
        # A lower bound above its upper bound is infeasible for certain, and needs no check.
        (any_(setting.sides.lower > setting.sides.upper), SQPPhase.POLISH),
        (transition == Transition.RESTORE, SQPPhase.RESTORE),
        otherwise=state.phase,
    )
    resumes, retreats = transition == Transition.RESUME, transition == Transition.RETREAT
    is_circling = (status == RUNNING) & (state.phases >= _MOST_PHASES)
    # What the check has learnt of the noise holds only for the function that it was checking.
    blank = Verification.blank(state.noise)
    goes_on = (status == RUNNING) & ~resumes
    # If a fresh H failed before its first update, a restart would fail in the same way. Its step
    # was too long, as at a start where the slope is only rounding error, so `first_slope` is raised
    # to shorten it.
    was_too_long = (transition == Transition.RESTART) & state.is_fresh & ~state.merit.is_restoring
    x = jnp.where(transition == Transition.RESTART, walls.way_out(setting, state), state.point.x)
    leaves_wall = any_(x != state.point.x)
    first_slope = jnp.where(was_too_long, state.first_slope / LEAST_SLOPE**2, state.first_slope)
    status = first_status((is_circling, Status.LINE_SEARCH_FAILED), otherwise=status)
    if state.point.noise is not None:
        is_hidden = (status == Status.LINE_SEARCH_FAILED) & any_(state.point.noise > 0)
        status = first_status((is_hidden, Status.NOISE_LIMIT), otherwise=status)
    return state._replace(
        trial=jnp.where(resumes, state.trial, jnp.where(retreats, state.refuge, x)),
        avoids_bounds=state.avoids_bounds | leaves_wall,
        trials=jnp.zeros_like(state.trials),
        is_starting=jnp.asarray(True),
        phase=phase,
        first_slope=jnp.where(leaves_wall, 0, first_slope),
        restarts=state.restarts + (retreats | (transition == Transition.RESTART)).astype(jnp.int32),
        check=state.check._replace(verification=select(goes_on, blank, state.check.verification)),
        progress=state.progress._replace(
            restarts=jnp.where(phase == state.phase, state.progress.restarts, 0)
        ),
        status=status,
    )
