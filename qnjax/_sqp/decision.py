"""Whether a phase of a run ends, and what follows. All of this reads and gives scalars alone.

A run that cannot get feasible while it lowers f *restores* feasibility first. And since the
conditions of first order hold at a saddle too, a run that halts makes a *tour*: it starts again
from nearby, and goes on if that leads lower. The constants here are fitted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.status import RUNNING, Status, first_status
from qnjax._sqp.state import Phase, State
from qnjax._sqp.verdict import BY_GRADIENTS, ROUNDINGS, Measures

# An iteration that leaves this share of the violation makes no progress towards feasibility.
UNREDUCED = 0.9
_MOST_RESTARTS, _MOST_PHASES, _MOST_TOURS = 3, 24, 6
# If so many tours have each led lower, the next success is taken for a sign of cramped steps.
_TOURS_IN_VAIN = 2
# A tour starts this share of each variable away, times ε^⅛ if it is from a success. From an
# infeasible point a far tour follows a near one.
_TOUR_FROM_SUCCESS, _NEAR_TOUR, _FAR_TOUR = 0.3, 0.1, 3
# It ends when it has come back to this share of that, or after so many evaluations.
_RETURNED, _LONGEST_TOUR, _LONGEST_INFEASIBLE_TOUR = 0.05, 10, 25
# A tour that ends as low and this share of its distance away shows a valley.
_APART = 0.25


class Facts(NamedTuple):
    measures: Measures
    is_start: Array
    is_stuck: Array
    meets_tolerance: Array | None
    ftol: Array | None
    runs_away: Array
    is_vertex: Array
    lags: Array  # a variable has not come nearer to its optimum
    has_refuge: Array
    previous_f: Array
    merit: Array
    violation: Array  # the largest, in the units of the gradients
    promised_violation: Array
    distance: Array  # of the next trial from the best point, as a share of the variables


class Decision(NamedTuple):
    ends_phase: Array
    status: Array  # of the run
    verdict: Array  # on the best point
    keeps_point: Array  # as the best
    edm: Array
    is_flat: Array
    phase: Array
    restarts: Array
    retreats: Array  # to the last feasible point
    enlarges: Array  # the variables that lag
    tours: Array
    tour_distance: Array
    has_gone_far: Array


def decide(state: State, facts: Facts) -> Decision:
    measures, best, is_restoring = facts.measures, state.best, state.merit.is_restoring
    options = zip(_while_restoring(state, facts), _while_optimising(state, facts), strict=True)
    status, changes, phase = (jnp.where(is_restoring, *pair) for pair in options)
    may_restart, near = state.restarts < _MOST_RESTARTS, _TOUR_FROM_SUCCESS * measures.eps**0.125

    # The constraints are consistent if a point has met them.
    has_strayed = (status == Status.INFEASIBLE) & facts.has_refuge
    retreats = has_strayed & may_restart
    # Steps may be lost in rounding only because the start was tiny.
    is_cramped = facts.is_stuck & (measures.predicted <= ROUNDINGS**2 * measures.noise)
    is_cramped = jnp.where(status == Status.SUCCESS, state.tours >= _TOURS_IN_VAIN, is_cramped)
    widens = is_cramped & facts.lags & may_restart & ~is_restoring & ~state.is_on_tour
    # A tour that ends apart from its start goes on while the gradients show a way back.
    is_apart = (best.status == Status.SUCCESS) & (facts.distance > _APART * near)
    is_sloping = measures.along_constraints > BY_GRADIENTS * measures.noise
    is_sloping &= measures.stationarity > ROUNDINGS * measures.eps
    status = first_status(
        (retreats | widens | (is_apart & is_sloping & (status == Status.SUCCESS)), RUNNING),
        (has_strayed | (changes & (state.phases >= _MOST_PHASES)), Status.LINE_SEARCH_FAILED),
        otherwise=status,
    )
    halts, succeeds = status != RUNNING, status == Status.SUCCESS

    is_back = facts.distance <= _RETURNED * near
    longest = jnp.where(is_restoring, _LONGEST_INFEASIBLE_TOUR, _LONGEST_TOUR)
    is_over = state.is_on_tour & (halts | is_back | (state.tour_length >= longest))
    is_level = jnp.abs(state.point.f - best.f) <= ROUNDINGS**2 * measures.noise
    enlarges = widens | (is_over & (best.status == Status.SUCCESS) & facts.lags & may_restart)
    # Two minima may lie apart only because the first was not exact.
    is_twin = succeeds & is_apart & is_level & ~enlarges
    refines = is_twin & ~best.is_precise
    goes_farther = is_over & (best.status == Status.INFEASIBLE) & ~state.has_gone_far

    is_certain = facts.is_vertex & (measures.predicted <= ROUNDINGS * measures.rounding)
    is_default_rule = facts.meets_tolerance is None and facts.ftol is None
    is_in_doubt = (succeeds & ~is_certain & is_default_rule) | (status == Status.INFEASIBLE)
    tours = ((is_in_doubt & ~state.is_on_tour) | refines) & (state.tours < _MOST_TOURS)
    tours |= goes_farther
    verdict = first_status((enlarges, RUNNING), (state.is_on_tour, best.status), otherwise=status)
    distance = jnp.where(goes_farther, _FAR_TOUR, jnp.where(is_restoring, _NEAR_TOUR, near))
    restarts = (changes & (phase == state.phase)) | retreats | enlarges
    return Decision(
        ends_phase=halts | changes | is_over | retreats | enlarges,
        status=first_status(((is_over | halts) & ~tours, verdict)),
        verdict=verdict,
        keeps_point=((succeeds | (status == Status.UNBOUNDED)) & ~state.is_on_tour) | refines,
        edm=jnp.where(succeeds, measures.predicted / 2, jnp.nan),
        is_flat=is_twin & best.is_precise,
        phase=first_status(
            (retreats | enlarges, Phase.OPTIMISE),
            (goes_farther, Phase.POLISH),
            (tours, state.phase),
            otherwise=phase,
        ),
        restarts=state.restarts + restarts.astype(jnp.int32),
        retreats=retreats,
        enlarges=enlarges,
        tours=tours,
        tour_distance=distance.astype(facts.distance.dtype),
        has_gone_far=state.has_gone_far | goes_farther,
    )


def _while_optimising(state: State, facts: Facts) -> tuple[Array, Array, Array]:
    """The status, whether another phase is to begin, and which."""
    measures, is_stuck, f = facts.measures, facts.is_stuck, state.point.f
    is_acceptable = is_stuck & measures.is_acceptable
    succeeds = facts.meets_tolerance
    if succeeds is None:
        succeeds = measures.has_converged | is_acceptable
    if facts.ftol is not None:
        change = jnp.maximum(jnp.abs(f - facts.previous_f), measures.predicted)
        is_small = change < facts.ftol * jnp.maximum(jnp.abs(f), 1)
        succeeds |= is_small & ~facts.is_start & measures.is_nearly_feasible

    is_hopeless = state.way.is_relaxed & (facts.promised_violation > UNREDUCED * facts.violation)
    is_lost = is_stuck | facts.runs_away | (is_hopeless & (state.idle.steps > 0))
    restores = is_lost & ~measures.is_nearly_feasible
    may_restart = ~state.is_fresh & (state.restarts < _MOST_RESTARTS)
    changes = (restores | (is_stuck & may_restart & ~is_acceptable)) & ~succeeds
    status = first_status(
        (succeeds, Status.SUCCESS),
        (changes | ~(is_stuck | facts.runs_away), RUNNING),
        (facts.runs_away, Status.UNBOUNDED),
        (is_acceptable, Status.TOLERANCE_UNREACHABLE),
        (state.met_barrier, Status.BLOCKED),
        otherwise=Status.LINE_SEARCH_FAILED,
    )
    return status, changes, first_status((restores, Phase.RESTORE), otherwise=Phase.OPTIMISE)


def _while_restoring(state: State, facts: Facts) -> tuple[Array, Array, Array]:
    is_least = facts.is_stuck | ((-state.slope <= ROUNDINGS * state.noise) & (state.t == 1))
    is_restored = (facts.merit <= state.goal) | facts.measures.is_feasible
    is_restored |= is_least & facts.measures.is_nearly_feasible
    changes = is_restored | (is_least & (state.phase == Phase.RESTORE))
    status = first_status((is_least & ~changes, Status.INFEASIBLE))
    return status, changes, first_status((is_restored, Phase.OPTIMISE), otherwise=Phase.POLISH)
