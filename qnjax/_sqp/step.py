"""The step of the SQP method, which evaluates the objective and the constraints once."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from qnjax._core.driver import Solver, Stall, drive, empty_trace, exceeds_budget, initial_status
from qnjax._core.linalg import all_, any_, diagonal_matrix, dot, max_abs, norm, typical_x, vecmat
from qnjax._core.problem import Box, Problem, Solution
from qnjax._core.status import RUNNING, Status, first_status
from qnjax._core.termination import RUNAWAY_WHILE_MOVING, has_run_away
from qnjax._sqp import verdict
from qnjax._sqp.decision import UNREDUCED, Facts, decide
from qnjax._sqp.merit import Merit
from qnjax._sqp.model import Direction, Point, Subproblem, updated_factor, violations
from qnjax._sqp.state import Best, Phase, State
from qnjax._sqp.verdict import BY_GRADIENTS, ROUNDINGS, Measures
from qnjax._xla.control_flow import cond, select
from qnjax._xla.scalar_logic import scalar_logic

_SUFFICIENT_DECREASE = 1e-4
# The constants from here on are fitted.
# A step changes no variable by more than so many times its size. A shorter one is in this range.
_LONGEST_STEP, _LEAST_SHARE, _MOST_SHARE = 4, 0.1, 0.5
_MOST_TRIALS = 12
# So many iterations in a row without progress end a phase.
_MOST_IDLE = 6
# A fresh H takes the slope of f to be at least this share of what it was at the start.
_LEAST_SLOPE = 1e-3
# The k-th restoration ends when the violation has shrunk by the k-th power of this.
_RESTORED = 0.1
# Far outside the constraints the merit may fall without end. So no violation may exceed what the
# variables can undo, times this for each restart. The limit grows at points well within it.
_FUNNEL, _WIDENS = 0.1, 0.1
# A variable lags if its part of the Lagrangian's gradient has kept this share of its largest
# terms. Its size was then misjudged, and grows by this factor.
_LAGGING, _GROWTH = 0.1, 100
# A start on a bound that has no finite derivatives moves in by this share of its size.
_INWARDS = 1e-3
# A step then leaves this share of the distance to any bound.
_LEAST_GAP = 0.05


@dataclasses.dataclass(frozen=True, kw_only=True)
class SQP(Solver):
    def _solve(self, problem: Problem) -> Solution:
        stepper = _Stepper(problem)
        state, trace = drive(stepper, stepper.begin(), empty_trace(problem))
        best = state.best
        return Solution(
            x=best.x,
            f=best.f,
            g=best.g,
            aux=best.aux,
            hess_inv=jnp.dot(state.factor, state.factor.T, precision="highest"),
            status=jnp.where(best.status == RUNNING, state.status, best.status),
            nit=state.nit,
            nfev=state.nfev,
            njev=state.njev,
            trace=trace,
            edm=best.edm,
            degenerate=best.degenerate,
            multipliers=best.multipliers,
            violation=max_abs(best.violations),
        )


class _Stepper:
    def __init__(self, problem: Problem) -> None:
        assert problem.constraints is not None
        # A step may raise f to get feasible, which the driver's test of `ftol` takes for an end.
        self.problem, self.ftol = problem._replace(ftol=None), problem.ftol
        self.constraints, self.sides = problem.constraints, problem.constraints.sides
        self.eps, x0 = problem.constraints.eps, problem.x0
        self.box = problem.box or Box(jnp.full_like(x0, -jnp.inf), jnp.full_like(x0, jnp.inf))
        self.first_size = jnp.minimum(typical_x(x0), self.box.upper - self.box.lower)
        self.step_cost = 1 + problem.objective.values_per_gradient

    def begin(self) -> State:
        x0, aux, c = (
            self.problem.x0,
            self.problem.objective.aux_zeros,
            jnp.zeros_like(self.sides[0]),
        )
        zero, count, no = jnp.zeros((), x0.dtype), jnp.zeros((), jnp.int32), jnp.asarray(False)
        zeros, nan = jnp.zeros_like(x0), zero + jnp.nan
        return State(
            point=Point(x0, zero, aux, zeros, c, jnp.zeros((c.size, x0.size), x0.dtype)),
            least_size=self.first_size,
            terms=zeros,
            largest_multipliers=c,
            funnel=c,
            refuge=zeros + nan,
            factor=diagonal_matrix(zeros),
            is_fresh=no,
            way=Direction(zeros, zeros, x0, c, zeros, c, no),
            slope=zero,
            noise=zero,
            t=zero,
            trial=x0,
            trials=count - 1,
            merit=Merit.of(zero, c, no, c + 1),
            phase=count,
            phases=count,
            restarts=count,
            goal=zero,
            restorations=zero,
            first_slope=zero,
            first_f=zero,
            idle=Stall.none(),
            met_barrier=no,
            avoids_bounds=no,
            best=Best(x0, zero, zeros, aux, c, c, zeros, first_status(), nan, no, no),
            tours=count,
            tour_length=count,
            has_gone_far=no,
            status=first_status(),
            nit=count,
            nfev=count,
            njev=count,
        )

    def iterate(self, state: State) -> tuple[Array, Array, Array]:
        at = [(place.x, place.f) for place in (state.best, state.point)]
        x, f = select(state.is_on_tour, *at)
        return x, f, state.way.lagrangian_gradient(state.point.g, state.point)

    def step(self, state: State) -> State:
        x, is_start = self.problem.objective.representable(state.trial), state.trials < 0
        evaluation, (c, jacobian) = (
            self.problem.objective.evaluate(x),
            self.constraints.linearize(x),
        )
        f, v = evaluation.value, violations(self.sides, c)
        is_finite, merit = jnp.isfinite(f) & all_(jnp.isfinite(c)), state.merit.at(f, v)
        allowed = state.merit.ceiling + _SUFFICIENT_DECREASE * state.t * state.slope + state.noise
        affords = ~exceeds_budget(self.problem, state.nfev, self.step_cost)
        is_in_funnel = all_(v <= state.funnel) | state.merit.is_restoring
        is_wanted = is_finite & affords & (is_start | ((merit <= allowed) & is_in_funnel))

        def derivatives() -> tuple[Array, Array]:
            moves = self.first_size > 0
            return jnp.where(moves, evaluation.gradient(), 0), jnp.where(moves[None], jacobian(), 0)

        unknown = jnp.full_like(x, jnp.nan), state.point.jacobian
        g, rows = cond(is_wanted, derivatives, lambda: unknown)
        is_accepted = all_(jnp.isfinite(g)) & all_(jnp.isfinite(rows).ravel())
        is_barrier, is_first = ~is_accepted & (is_wanted | ~is_finite), state.phases == 0
        best = state.best._replace(x=x, f=f, g=g, aux=evaluation.aux, violations=v)
        state = state._replace(
            best=select(is_first, best, state.best),
            met_barrier=state.met_barrier | is_barrier,
            tour_length=state.tour_length + 1,
            nfev=state.nfev + 1 + jnp.where(is_wanted, self.step_cost - 1, 0).astype(jnp.int32),
            njev=state.njev + is_wanted.astype(jnp.int32),
        )
        has_failed = ~is_accepted & ((state.trials >= _MOST_TRIALS) | all_(x == state.point.x))
        point = Point(x, f, evaluation.aux, g, c, rows)
        status = initial_status(
            x,
            jnp.where(is_finite, f, jnp.nan),
            (~affords, Status.MAX_EVALUATIONS),
            (is_barrier, Status.NONFINITE_GRADIENT),
        )
        return cond(
            is_accepted | (has_failed & ~is_start),
            lambda: self._plan(self._move(state, point, is_accepted), is_start, has_failed),
            lambda: self._retreat(state, x, jnp.where(is_barrier, jnp.nan, merit), status),
        )

    def _retreat(self, state: State, x: Array, merit: Array, status: Array) -> State:
        """Shorten the step. Or move off a bound, where a function or its slope is not finite."""
        is_start = state.trials < 0
        boxes = self.box.inset(_INWARDS, self.problem.x0_size), self._short_of_bounds(state.point.x)
        inside = select(is_start, *boxes).clip(x)
        moves_in = jnp.isnan(merit) & any_(jnp.abs(inside - x) > 0) & ~state.avoids_bounds
        decrease = state.t * state.slope
        share = decrease / (2 * (state.merit.latest + decrease - merit))
        t = state.t * jnp.where(share > _LEAST_SHARE, jnp.minimum(share, _MOST_SHARE), _LEAST_SHARE)
        t = jnp.where(jnp.isnan(merit), state.t * _MOST_SHARE**2, t)
        return state._replace(
            t=jnp.where(moves_in, state.t, t),
            trial=jnp.where(moves_in, inside, self.box.clip(state.point.x + t * state.way.d)),
            trials=jnp.where(is_start, -1, state.trials + 1),
            avoids_bounds=state.avoids_bounds | moves_in,
            status=first_status((is_start & ~moves_in, status)),
        )

    def _short_of_bounds(self, x: Array) -> Box:
        near = Box(
            *(jnp.where(jnp.isinf(side), side, side + _LEAST_GAP * (x - side)) for side in self.box)
        )
        return Box(*map(self.box.inset(0, self.problem.x0_size).clip, near))

    def _move(self, state: State, point: Point, is_accepted: Array) -> State:
        return cond(
            state.trials < 0,
            lambda: self._start_phase(state, point),
            lambda: cond(is_accepted, lambda: self._learn(state, point), lambda: state),
        )

    def _start_phase(self, state: State, point: Point) -> State:
        size, v = state.size(point.x), violations(self.sides, point.c)
        is_first, is_restoring = state.phases == 0, state.phase != Phase.OPTIMISE
        is_checking = state.best.status == Status.SUCCESS
        slope = norm(size * point.g)
        first_slope = jnp.where(is_first, jnp.where(slope > 0, slope, 1), state.first_slope)
        local = norm(jnp.where(size > 0, point.x * point.g, 0))
        first_slope = jnp.where(is_checking & (local > 0), local, first_slope)

        units = jnp.where(state.phase == Phase.POLISH, 1, self._units(state, point))
        merit = Merit.of(point.f, v, is_restoring, units)
        least = jnp.minimum(merit.latest, merit.at(point.f, state.best.violations))
        restorations = state.restorations + (state.phase == Phase.RESTORE).astype(slope.dtype)
        height = jnp.maximum(slope, _LEAST_SLOPE * first_slope)
        fall = jnp.minimum(merit.latest, max_abs(point.reach(size) / units * v / units))
        height = jnp.where(
            is_restoring,
            _LEAST_SLOPE * jnp.maximum(fall, self.eps**2 * merit.latest) + self.eps**4,
            height,
        )
        factor = diagonal_matrix(size / jnp.sqrt(height))
        keeps = is_checking & ~is_restoring & (state.tour_length == 1)
        factor = jnp.where(keeps, state.factor, factor)
        if self.problem.hess_inv0 is not None:
            given = self._given_factor()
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

    def _given_factor(self) -> Array:
        H, moves = self.problem.hess_inv0, self.first_size > 0
        H = H.todense() if hasattr(H, "todense") else H
        H = jnp.where(moves[:, None] & moves[None], H, diagonal_matrix(jnp.ones_like(H[0])))
        return jnp.where(moves[:, None], jnp.linalg.cholesky(H), 0)

    def _units(self, state: State, point: Point) -> Array:
        units = point.reach(state.size(point.x)) + violations(self.sides, point.c)
        return jnp.where(units > 0, units, 1)

    def _learn(self, state: State, point: Point) -> State:
        old, way = state.point, state.way
        y = jnp.where(state.merit.is_restoring, 0, point.g - old.g)
        y -= vecmat(way.multipliers, point.jacobian - old.jacobian)
        factor = updated_factor(state.factor, state.t * way.z, y, state.is_fresh)
        learns = all_(jnp.isfinite(factor).ravel()) & (
            dot(way.z, way.z) > BY_GRADIENTS * state.noise
        )
        merit = state.merit.after(point.f, violations(self.sides, point.c))

        before, after = (max_abs(v / self._units(state, old)) for v in merit.violations[1::-1])
        is_adrift = (after > UNREDUCED * before) & ((after > self.eps**0.25) | way.is_relaxed)
        is_adrift &= (state.t < _LEAST_SHARE) | way.is_relaxed
        is_idle = (
            -state.t * state.slope <= ROUNDINGS * state.noise
        ) | is_adrift & ~merit.is_restoring
        return state._replace(
            point=point,
            factor=jnp.where(learns, factor, state.factor),
            is_fresh=state.is_fresh & ~learns,
            merit=merit,
            idle=state.idle.after(~is_idle),
            met_barrier=state.met_barrier & (state.trials > 0),
            nit=state.nit + (~state.is_on_tour).astype(jnp.int32),
        )

    def _plan(self, state: State, is_start: Array, has_failed: Array) -> State:
        """Choose the next direction, or end the phase."""
        point, is_restoring, size = state.point, state.merit.is_restoring, state.size(state.point.x)
        box = select(state.avoids_bounds, self._short_of_bounds(point.x), self.box)
        g = jnp.where(is_restoring, 0, point.g)
        units = jnp.where(is_restoring, state.merit.units, self._units(state, point))
        force = jnp.maximum(norm(size * point.g), _LEAST_SLOPE * state.first_slope)
        subproblem = Subproblem(
            point, g, state.factor, self.sides, box, _LONGEST_STEP * size, self.eps
        )
        way = subproblem.direction(units, force, is_restoring)
        merit = state.merit.along(way)
        measures = Measures.of(point, way, self.sides, size, state.first_slope, self.eps)
        rounding = jnp.sqrt(2 * merit.latest) * max_abs(point.rounding(self.eps) / units)
        t = jnp.minimum(1, _LONGEST_STEP / max_abs(jnp.where(size > 0, way.d / size, 0)))
        slope = merit.slope(g, way)
        terms = jnp.abs(g) + vecmat(jnp.abs(way.multipliers), jnp.abs(point.jacobian))
        widens = all_(merit.violations[0] <= _WIDENS * state.funnel) | is_start
        width = merit.violations[0] + units * _FUNNEL ** state.restarts.astype(t.dtype)
        state = state._replace(
            terms=jnp.where(is_restoring, state.terms, jnp.maximum(state.terms, terms)),
            funnel=jnp.where(
                widens, jnp.maximum(state.funnel, width + merit.violations[0]), state.funnel
            ),
            refuge=jnp.where(measures.is_nearly_feasible, point.x, state.refuge),
            way=way,
            merit=merit,
            slope=jnp.minimum(slope, 0),
            noise=jnp.where(is_restoring, rounding + self.eps**0.5 * merit.latest, measures.noise),
            t=t,
            trial=jnp.where(t < 1, box.clip(point.x + t * way.d), way.end),
            trials=jnp.zeros_like(state.trials),
        )
        state = self._keep_best(state, is_start)
        is_stuck = has_failed | (state.idle.steps >= _MOST_IDLE) | ~all_(jnp.isfinite(way.d))
        is_stuck |= all_(state.trial == point.x) | (slope > ROUNDINGS * state.noise)
        return self._decide(state, measures, box, is_start, is_stuck)

    def _keep_best(self, state: State, is_start: Array) -> State:
        """A point that is clearly lower also ends a tour, and with it the verdict."""
        best, merit = state.best, state.merit
        now = jnp.where(merit.is_restoring, 0, jnp.abs(state.way.multipliers))
        state = state._replace(largest_multipliers=jnp.fmax(state.largest_multipliers, now))
        price = jnp.where(state.is_on_tour, jnp.abs(best.multipliers), state.largest_multipliers)
        strict = merit._replace(penalties=jnp.maximum(merit.penalties, 2 * price))
        margin = jnp.where(state.is_on_tour, ROUNDINGS**2 * state.noise, -state.noise)
        is_lower = strict.latest <= strict.at(best.f, best.violations) - margin
        is_lower &= ~(state.is_on_tour & merit.is_restoring & (best.status == Status.SUCCESS))
        return state._replace(best=select(is_lower, self._outcome(state), best))

    def _outcome(self, state: State) -> Best:
        point = state.point
        return Best(
            x=point.x,
            f=point.f,
            g=point.g,
            aux=point.aux,
            violations=state.merit.violations[0],
            multipliers=jnp.where(state.merit.is_restoring, 0, state.way.multipliers),
            residual=state.way.lagrangian_gradient(point.g, point),
            status=first_status(),
            edm=jnp.full_like(point.f, jnp.nan),
            degenerate=jnp.asarray(False),
            is_precise=dot(state.way.z, state.way.z) <= BY_GRADIENTS * state.noise,
        )

    def _decide(
        self, state: State, measures: Measures, box: Box, is_start: Array, is_stuck: Array
    ) -> State:
        problem, point, way, best = self.problem, state.point, state.way, state.best
        size, merit, units = state.size(point.x), state.merit, self._units(state, point)
        lags = jnp.abs(best.residual) > _LAGGING * state.terms
        facts = Facts(
            lags=any_(lags),
            has_refuge=jnp.isfinite(state.refuge[0]),
            measures=measures,
            is_start=is_start,
            is_stuck=is_stuck,
            meets_tolerance=None
            if problem.tol is None
            else verdict.meets_tolerance(point, way, self.sides, box, problem.tol),
            ftol=self.ftol,
            runs_away=has_run_away(problem, state.first_f, point.x, point.f, RUNAWAY_WHILE_MOVING),
            is_vertex=verdict.is_vertex(point, way, size, self.eps),
            previous_f=merit.values[1],
            merit=merit.latest,
            violation=max_abs(merit.violations[0] / units),
            promised_violation=max_abs(way.remaining / units),
            distance=max_abs(jnp.where(size > 0, (state.trial - best.x) / size, 0)),
        )
        decision = scalar_logic(lambda: decide(state, facts))

        def turn() -> State:
            here = self._outcome(state)._replace(edm=decision.edm)
            kept = select(decision.keeps_point, here, best)
            kept = kept._replace(status=decision.verdict, degenerate=decision.is_flat)
            # After one tour, the size of a start that was far away has had its use.
            is_own = (
                (state.least_size == self.first_size)
                & (state.tours > 0)
                & ~merit.is_restoring
                & (jnp.abs(kept.x) > ROUNDINGS**2 * self.eps * size)
            )
            move = decision.tour_distance * jnp.where(is_own, jnp.abs(kept.x), size)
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
