"""Begin and end a phase of an SQP run. The constants here are fitted."""

import jax.numpy as jnp
from jax import Array

from qnjax._core.driver import Stall
from qnjax._core.linalg import all_, any_, diagonal_matrix, max_abs, norm
from qnjax._core.problem import Box
from qnjax._core.status import Status
from qnjax._core.termination import RUNAWAY_WHILE_MOVING, has_run_away
from qnjax._sqp import verdict
from qnjax._sqp.decision import Facts, decide
from qnjax._sqp.merit import Merit
from qnjax._sqp.model import Point, violations
from qnjax._sqp.state import Phase, Setting, State
from qnjax._sqp.verdict import ROUNDINGS, Measures
from qnjax._xla.control_flow import cond, select
from qnjax._xla.scalar_logic import scalar_logic

# A fresh H takes the slope of f to be at least this share of what it was at the start.
LEAST_SLOPE = 1e-3
# The k-th restoration ends when the violation has shrunk by the k-th power of this.
_RESTORED = 0.1
# A variable lags if its part of the Lagrangian's gradient has kept this share of its largest
# terms. Its size was then misjudged, and grows by this factor.
_LAGGING, _GROWTH = 0.1, 100
# A variable below this share of its size may be on its way to zero, so its moves count for less.
_AS_ZERO = 0.1


def begin(setting: Setting, state: State, point: Point) -> State:
    size, v = state.size(point.x), violations(setting.sides, point.c)
    is_first, is_restoring = state.phases == 0, state.phase != Phase.OPTIMISE
    is_checking = state.best.status == Status.SUCCESS
    slope = norm(size * point.g)
    first_slope = jnp.where(is_first, jnp.where(slope > 0, slope, 1), state.first_slope)
    local = norm(jnp.where(size > 0, point.x * point.g, 0))
    first_slope = jnp.where(is_checking & (local > 0), local, first_slope)

    units = jnp.where(state.phase == Phase.POLISH, 1, setting.units(state, point))
    merit = Merit.of(point.f, v, is_restoring, units)
    least = jnp.minimum(merit.latest, merit.at(point.f, state.best.violations))
    restorations = state.restorations + (state.phase == Phase.RESTORE).astype(slope.dtype)
    height = jnp.maximum(slope, LEAST_SLOPE * first_slope)
    decrease = jnp.minimum(merit.latest, max_abs(point.reach(size) / units * v / units))
    height = jnp.where(
        is_restoring,
        LEAST_SLOPE * jnp.maximum(decrease, setting.eps**2 * merit.latest) + setting.eps**4,
        height,
    )
    factor = diagonal_matrix(size / jnp.sqrt(height))
    keeps = is_checking & ~is_restoring & (state.tour_length == 1)
    factor = jnp.where(keeps, state.factor, factor)
    if setting.problem.hess_inv0 is not None:
        given = _given_factor(setting)
        resumes = is_first & all_(jnp.isfinite(given).ravel())
        factor, keeps = jnp.where(resumes, given, factor), keeps | resumes
    return state._replace(
        point=point,
        factor=factor,
        is_fresh=~keeps,
        funnel=v,
        merit=merit,
        phases=state.phases + 1,
        goal=least * _RESTORED ** (2 * restorations),
        restorations=restorations,
        first_slope=first_slope,
        first_f=jnp.where(is_first, point.f, state.first_f),
        idle=Stall.none(),
    )


def _given_factor(setting: Setting) -> Array:
    H, moves = setting.problem.hess_inv0, setting.first_size > 0
    H = H.todense() if hasattr(H, "todense") else H
    H = jnp.where(moves[:, None] & moves[None], H, diagonal_matrix(jnp.ones_like(H[0])))
    return jnp.where(moves[:, None], jnp.linalg.cholesky(H), 0)


def _tour_units(setting: Setting, state: State, centre: Array, is_later_tour: Array) -> Array:
    """After one tour, the size of a start that was far away has had its use."""
    size = state.size(state.point.x)
    is_own = (
        (state.least_size == setting.first_size)
        & is_later_tour
        & ~state.merit.is_restoring
        & (jnp.abs(centre) > ROUNDINGS**2 * setting.eps * size)
    )
    return jnp.where(is_own, jnp.abs(centre), size)


def end_if_due(
    setting: Setting, state: State, measures: Measures, box: Box, is_start: Array, is_stuck: Array
) -> State:
    problem, point, way, best = setting.problem, state.point, state.way, state.best
    size, merit, units = state.size(point.x), state.merit, setting.units(state, point)
    lags = jnp.abs(best.residual) > _LAGGING * state.terms
    tour_units = jnp.maximum(_tour_units(setting, state, best.x, state.tours > 1), _AS_ZERO * size)
    facts = Facts(
        lags=any_(lags),
        has_refuge=jnp.isfinite(state.refuge[0]),
        measures=measures,
        is_start=is_start,
        is_stuck=is_stuck,
        meets_tolerance=None
        if problem.tol is None
        else verdict.meets_tolerance(point, way, setting.sides, box, problem.tol),
        ftol=setting.ftol,
        runs_away=has_run_away(problem, state.first_f, point.x, point.f, RUNAWAY_WHILE_MOVING),
        is_vertex=verdict.is_vertex(point, way, size, setting.eps),
        previous_f=merit.values[1],
        merit=merit.latest,
        violation=max_abs(merit.violations[0] / units),
        promised_violation=max_abs(way.remaining / units),
        distance=max_abs(jnp.where(size > 0, (state.trial - best.x) / tour_units, 0)),
    )
    decision = scalar_logic(lambda: decide(state, facts))

    def turn() -> State:
        here = state.outcome()._replace(edm=decision.edm)
        kept = select(decision.keeps_point, here, best)
        kept = kept._replace(status=decision.verdict, degenerate=decision.is_flat)
        move = decision.tour_distance * _tour_units(setting, state, kept.x, state.tours > 0)
        start = jnp.where(decision.tours, verdict.nearby(kept.x, box, move), point.x)
        start = jnp.where(decision.retreats, state.refuge, start)
        grows = decision.enlarges & lags
        return state._replace(
            trial=jnp.where(decision.enlarges, kept.x, start),
            least_size=jnp.where(
                grows, jnp.minimum(_GROWTH * size, box.upper - box.lower), state.least_size
            ),
            trials=jnp.full_like(state.trials, -1),
            phase=decision.phase,
            restarts=decision.restarts,
            best=kept,
            tours=state.tours + decision.tours.astype(jnp.int32),
            tour_length=jnp.where(decision.tours, 0, state.tour_length),
            has_gone_far=decision.has_gone_far,
            status=decision.status,
        )

    return cond(decision.ends_phase, turn, lambda: state)
