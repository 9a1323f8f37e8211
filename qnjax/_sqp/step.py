"""The step of the SQP method, which asks for the objective and the constraints at one point."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.driver import Needs, Solver, TwoPartStep, exceeds_budget, initial_status
from qnjax._core.exchange import Answer, Hessian, Request
from qnjax._core.linalg import all_, dot, max_abs, norm
from qnjax._core.margins import CLEAR, DISTINCT
from qnjax._core.problem import Solution, StepProblem
from qnjax._core.status import RUNNING, Status
from qnjax._sqp import checking, phases, search, walls
from qnjax._sqp.decision import Transition
from qnjax._sqp.model import SQPPoint, Subproblem, violations
from qnjax._sqp.state import NO_VARIABLE, Setting, SQPState
from qnjax._sqp.verdict import Measures
from qnjax._xla.control_flow import cond, select

# The constants here are fitted.
# A step changes no variable by more than 4 times its size, since the model means little beyond.
_LONGEST_STEP = 4
# The run is stuck after 12 backtracks in one line search, or 6 iterations without progress.
_MOST_TRIALS, _MOST_IDLE = 12, 6
# Far from feasibility the merit may be unbounded below, so a *funnel* limits the violations of a
# trial. Its width is twice the violation plus `Setting.units` × 0.1ᵏ, after k restarts. Within a
# phase it is widened only at iterates whose violations are at most 10% of that width.
_FUNNEL, _WIDENS = 0.1, 0.1


@dataclasses.dataclass(frozen=True, kw_only=True)
class SQP(Solver):
    """Sequential quadratic programming, with a BFGS model of the Lagrangian."""

    _needs = Needs.CONSTRAINTS

    def _stepper(self, problem: StepProblem) -> "SQPStepper":
        return SQPStepper(problem)

    def _allows_padding(self) -> bool:
        return True


class _SQPHandover(NamedTuple):
    tried: SQPPoint
    is_probe: Array
    transition: Array
    status: Array


class SQPStepper(TwoPartStep[SQPState]):
    def __init__(self, problem: StepProblem) -> None:
        self.setting = Setting.of(problem)
        self.problem, self.sides = self.setting.problem, self.setting.sides
        self.eps, self.step_cost = self.setting.eps, 1 + problem.values_per_derivative

    def begin(self) -> SQPState:
        return self.setting.blank_state()

    def is_checking(self, state: SQPState) -> Array:
        return state.is_checking

    def solution(self, state: SQPState) -> Solution:
        best, way, seen = state.best, state.way, state.check.verification
        is_measured = state.is_checking & ~state.merit.is_restoring
        # A variable at an active bound is reported exactly on it, and not a rounding error away.
        is_near = jnp.abs(way.end - best.x) <= CLEAR * self.eps * state.size(best.x)
        x = jnp.where(is_measured & is_near & (way.bound_multipliers != 0), way.end, best.x)
        is_on_bound = state.is_on_bound & is_measured & (state.status == Status.SUCCESS)
        return Solution(
            x=jnp.where(is_on_bound, walls.nearer_bound(self.setting.box, x), x),
            f=best.f,
            g=best.g,
            aux=best.aux,
            hess_inv=jnp.dot(state.factor, state.factor.T, precision="highest"),
            status=state.status,
            nit=state.nit,
            nfev=state.nfev,
            njev=state.njev,
            edm=jnp.where(is_measured, seen.edm, jnp.nan),
            degenerate=is_measured & seen.is_degenerate,
            multipliers=best.multipliers,
            violation=max_abs(best.violations),
        )

    def iterate(self, state: SQPState) -> tuple[Array, Array, Array]:
        point = state.point
        return point.x, point.f, state.way.lagrangian_gradient(point.g, point)

    def request(self, state: SQPState) -> Request:
        return Request(self.problem.representable(state.trial), anchor=state.point.anchor)

    def reads(self, old: SQPState, answer: Answer, new: SQPState) -> tuple[Array, int]:
        return new.njev > old.njev, 0

    def blank_handover(self, state: SQPState) -> _SQPHandover:
        return _SQPHandover(state.point, jnp.asarray(False), state.status, state.status)

    def common_part(self, state: SQPState, answer: Answer) -> tuple[SQPState, Array, _SQPHandover]:
        assert answer.c is not None
        x, is_start = answer.x, state.is_starting
        f, c, v = answer.f, answer.c, violations(self.sides, answer.c)
        is_finite, merit = jnp.isfinite(f) & all_(jnp.isfinite(c + v)), state.merit.at(f, v)
        affords = ~exceeds_budget(self.problem, state.nfev, self.step_cost)
        is_probe = state.is_checking & ~is_start
        is_good = is_start | is_probe | search.is_acceptable(state, merit, v)
        may_be_wall = walls.may_be_met(self.setting, state, x) & ~is_start & ~is_probe
        # Differences are too dear for a trial that is rejected in any case.
        is_wanted = is_good if self.problem.is_differenced else is_good | may_be_wall
        is_wanted &= is_finite & affords

        def derivatives() -> tuple[SQPPoint, Array]:
            moves, known = self.setting.first_size > 0, answer.derivatives()
            assert known.constraint_rows is not None
            g, rows = jnp.where(moves, known.g, 0), jnp.where(moves[None], known.constraint_rows, 0)
            anchor = None if known.noise is None else known.anchor
            cost = jnp.asarray(self.step_cost - 1 + known.extra_values, jnp.int32)
            return SQPPoint(x, f, answer.aux, g, c, rows, known.noise, anchor), cost

        unknown = state.point._replace(x=x, f=f, aux=answer.aux, g=jnp.full_like(x, jnp.nan), c=c)
        point, cost = cond(is_wanted, derivatives, lambda: (unknown, jnp.zeros_like(state.nfev)))
        g, rows = point.g, point.jacobian
        is_usable = all_(jnp.isfinite(g)) & all_(jnp.isfinite(rows).ravel())
        is_usable &= ~(may_be_wall & walls.is_met(self.setting, state, point))
        is_barrier, is_first = ~is_usable & (is_wanted | ~is_finite), state.phases == 0
        is_accepted = is_usable & is_good
        best = state.best._replace(x=x, f=f, g=g, aux=answer.aux, violations=v)
        state = state._replace(
            best=select(is_first, best, state.best),
            met_barrier=state.met_barrier | is_barrier,
            nfev=state.nfev + 1 + cost,
            njev=state.njev + is_wanted.astype(jnp.int32),
        )
        has_failed = ~is_accepted & ((state.trials >= _MOST_TRIALS) | all_(x == state.point.x))
        status = initial_status(
            x,
            jnp.where(is_finite, f, jnp.nan),
            (~affords, Status.MAX_EVALUATIONS),
            (is_barrier, Status.NONFINITE_GRADIENT),
        )

        def iterate() -> tuple[SQPState, Array, Array]:
            return self._plan(self._move(state, point, is_accepted), is_start, has_failed)

        def retreat() -> tuple[SQPState, Array, Array]:
            shown = jnp.where(is_barrier, jnp.nan, merit)
            new = search.retreat(self.setting, state, x, shown, status)
            return new, jnp.int32(Transition.CONTINUE), new.status

        state, transition, status = cond(
            is_probe,
            lambda: (state, jnp.int32(Transition.CONTINUE), state.status),
            lambda: cond(is_accepted | (has_failed & ~is_start), iterate, retreat),
        )
        is_due = is_probe | (transition != Transition.CONTINUE)
        return state, is_due, _SQPHandover(point, is_probe, transition, status)

    def rare_part(
        self, state: SQPState, handover: _SQPHandover, hessian: Hessian | None
    ) -> SQPState:
        is_sounding = state.sounded != NO_VARIABLE
        outcome = cond(
            handover.is_probe & ~is_sounding,
            lambda: checking.read_probe(self.setting, state, handover.tried),
            lambda: (state, handover.transition, handover.status),
        )
        sounded = walls.after_sounding(self.setting, state, handover.tried)
        outcome = select(is_sounding, (sounded, jnp.int32(Transition.CHECK), state.status), outcome)
        return cond(
            outcome[1] == Transition.CONTINUE, lambda: outcome[0], lambda: self._turn(*outcome)
        )

    def _turn(self, state: SQPState, transition: Array, status: Array) -> SQPState:
        """Follow any transition but CONTINUE."""
        variable, trial = walls.next_sounding(self.setting, state)
        is_check = transition == Transition.CHECK
        sounds = is_check & (variable != NO_VARIABLE)
        begins, is_new = is_check & ~sounds, is_check & (state.sounded == NO_VARIABLE)
        aims = begins | (transition == Transition.PROBE)
        state = state._replace(
            trial=jnp.where(sounds, trial, state.trial),
            sounded=jnp.where(sounds, variable, NO_VARIABLE),
            is_checking=state.is_checking | sounds,
            is_at_wall=state.is_at_wall & ~is_new,
            is_on_bound=state.is_on_bound & ~is_new,
        )
        state, status = cond(
            aims, lambda: checking.aim_probe(self.setting, state, begins), lambda: (state, status)
        )
        return select(
            (aims | sounds) & (status == RUNNING),
            state,
            phases.follow(self.setting, state, transition, status),
        )

    def _move(self, state: SQPState, point: SQPPoint, is_accepted: Array) -> SQPState:
        return cond(
            state.is_starting,
            lambda: phases.begin(self.setting, state, point),
            lambda: cond(
                is_accepted, lambda: search.accept(self.setting, state, point), lambda: state
            ),
        )

    def _plan(
        self, state: SQPState, is_start: Array, has_failed: Array
    ) -> tuple[SQPState, Array, Array]:
        """Choose the next direction. Also return the `Transition` and the status."""
        point, is_restoring, size = state.point, state.merit.is_restoring, state.size(state.point.x)
        box = select(
            state.avoids_bounds, walls.short_of_bounds(self.setting, point.x), self.setting.box
        )
        g = jnp.where(is_restoring, 0, point.g)
        units = jnp.where(is_restoring, state.merit.units, self.setting.units(state, point))
        force = jnp.maximum(norm(size * point.g), phases.LEAST_SLOPE * state.first_slope)
        subproblem = Subproblem(
            point, g, state.factor, self.sides, box, _LONGEST_STEP * size, self.eps
        )
        way = subproblem.direction(units, force, is_restoring, state.way)
        merit = state.merit.along(way)
        measures = Measures.of(point, way, self.sides, size, state.first_slope, self.eps)
        rounding = dot(jnp.abs(way.multipliers), point.rounding(self.eps))
        rounding += self.eps**0.5 * merit.latest
        t = jnp.minimum(1, _LONGEST_STEP / max_abs(jnp.where(size > 0, way.d / size, 0)))
        slope = merit.slope(g, way)
        widens = all_(merit.violations[0] <= _WIDENS * state.funnel) | is_start
        width = merit.violations[0] + units * _FUNNEL ** state.restarts.astype(t.dtype)
        state = state._replace(
            funnel=jnp.where(
                widens, jnp.maximum(state.funnel, width + merit.violations[0]), state.funnel
            ),
            refuge=jnp.where(measures.is_nearly_feasible, point.x, state.refuge),
            way=way,
            merit=merit,
            slope=jnp.minimum(slope, 0),
            rounding=jnp.where(is_restoring, rounding, measures.rounding),
            noise=jnp.where(is_restoring, rounding, measures.noise),
            t=t,
            trial=jnp.where(t < 1, box.clip(point.x + t * way.d), way.end),
            trials=jnp.zeros_like(state.trials),
            is_starting=jnp.asarray(False),
        )
        is_stuck = has_failed | (state.idle.steps >= _MOST_IDLE) | ~all_(jnp.isfinite(way.d))
        is_stuck |= all_(state.trial == point.x) | (slope > DISTINCT * state.noise)
        transition, status = phases.after_plan(
            self.setting, state, measures, box, is_start, is_stuck
        )
        is_answer = (transition == Transition.CHECK) & ~is_restoring
        is_answer |= (status == Status.SUCCESS) | (status == Status.UNBOUNDED)
        is_answer |= (status == Status.NOISE_LIMIT) & measures.is_nearly_feasible
        return self._keep_best(state, is_answer), transition, status

    def _keep_best(self, state: SQPState, is_answer: Array) -> SQPState:
        """Keep the point of least merit, with penalties at least twice the largest multipliers."""
        best, merit = state.best, state.merit
        now = jnp.where(merit.is_restoring, 0, jnp.abs(state.way.multipliers))
        price = jnp.fmax(state.largest_multipliers, now)
        strict = merit._replace(penalties=jnp.maximum(merit.penalties, 2 * price))
        is_lower = strict.latest <= strict.at(best.f, best.violations) + state.noise
        best = select(is_lower | is_answer, state.outcome(), best)
        return state._replace(best=best, largest_multipliers=price)
