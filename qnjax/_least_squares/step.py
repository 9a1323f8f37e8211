"""The step of Levenberg-Marquardt's method, which asks for the residuals at one point."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.driver import Solver, Stall, exceeds_budget, initial_status
from qnjax._core.exchange import Answer, Derivatives, Request
from qnjax._core.linalg import all_, any_, dot, max_abs, norm
from qnjax._core.problem import Box, Problem, Solution
from qnjax._core.status import RUNNING, Status, first_status
from qnjax._core.termination import meets_tolerance
from qnjax._least_squares import trust_region, verdict
from qnjax._least_squares.factors import quick_factors
from qnjax._least_squares.model import Model, Point
from qnjax._least_squares.trust_region import ACCEPTED, FAIR, GOOD, Proposal
from qnjax._least_squares.verdict import CLEAR, TOLERABLE, Noise, Outcome
from qnjax._xla.control_flow import cond, select

# Corrections begin after so many trials. From the first, they jump out of basins. Fitted.
_PLAIN_TRIALS = 10
# The model with S, or without, is dropped if it errs by this share and the other does so much
# better (Dennis, Gay & Welsch 1981).
_MODEL_ERROR, _BETTER = 0.1, 1.5
# A run makes so many tours at most, and gives one up after so many trials without gain. Fitted.
_MOST_TOURS, _LONGEST_TOUR = 3, 25
# A start on a bound that has no finite Jacobian moves in by this share of its size.
_INWARDS = 1e-3


@dataclasses.dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(Solver):
    """Its attributes are the tolerances of SciPy's `least_squares`, which may end a run sooner."""

    ftol: float = 0
    xtol: float = 0
    gtol: float = 0


class _State(NamedTuple):
    point: Point
    model: Model
    proposal: Proposal
    radius: Array
    trials: Array  # since the latest start; 0 while that is the trial
    is_corrected: Array  # the trial is
    noise: Array  # of f, as measured
    met_barrier: Array  # since the last progress
    avoids_bounds: Array  # a point on one was not finite
    stall: Stall
    found: Outcome  # at the lowest halt
    is_on_tour: Array  # from there, and no lower yet
    tours: Array
    may_start_over: Array  # if this tour is in vain
    has_started_over: Array
    status: Array
    nit: Array
    nfev: Array
    njev: Array


class _Trial(NamedTuple):
    decrease: Array
    ratio: Array  # of that to the predicted decrease
    slope: Array
    is_in_noise: Array  # both decreases are
    is_futile: Array  # it predicted nothing
    switches: Array  # the other model did better
    noise: Array  # that it shows
    is_barrier: Array


class LeastSquaresStepper:
    def __init__(self, problem: Problem, method: LevenbergMarquardt) -> None:
        assert problem.objective.residuals is not None
        self.problem, self.method, self.residuals = problem, method, problem.objective.residuals
        self.step_cost = 1 + problem.objective.values_per_derivative
        self.precision = problem.objective.precision

    def begin(self) -> _State:
        x0, aux = self.problem.x0, self.problem.objective.aux_zeros
        zero, count, no = jnp.zeros((), x0.dtype), jnp.zeros((), jnp.int32), jnp.asarray(False)
        zeros, model = jnp.zeros_like(x0), Model.blank(x0)
        nothing_found = Outcome(
            x=x0,
            f=zero + jnp.inf,
            g=zeros,
            aux=aux,
            hess_inv=model.columns,
            status=first_status(),
            edm=zero,
            degenerate=no,
        )
        return _State(
            point=Point(x=x0, f=zero, aux=aux, g=zeros, anchor=self.residuals.blank_anchor),
            model=model,
            proposal=Proposal(x0, zeros, model.columns, is_damped=no, uses_secant=no, edm=zero),
            radius=zero,
            trials=count,
            is_corrected=no,
            noise=zero,
            met_barrier=no,
            avoids_bounds=no,
            stall=Stall.none(),
            found=nothing_found,
            is_on_tour=no,
            tours=count,
            may_start_over=no,
            has_started_over=no,
            status=first_status(),
            nit=count,
            nfev=count,
            njev=count,
        )

    def iterate(self, state: _State) -> tuple[Array, Array, Array]:
        at = [(place.x, place.f, place.g) for place in (state.found, state.point)]
        x, f, g = select(state.is_on_tour, *at)
        return x, f, self.problem.projected_gradient(x, g)

    def is_checking(self, state: _State) -> Array:
        return state.is_on_tour

    def solution(self, state: _State) -> Solution:
        point = state.point
        unfinished = Outcome(
            x=point.x,
            f=point.f,
            g=point.g,
            aux=point.aux,
            hess_inv=verdict.inverse_hessian(state.model, state.proposal.root),
            status=state.status,
            edm=jnp.full_like(point.f, jnp.nan),
            degenerate=jnp.asarray(False),
        )
        outcome = select(state.is_on_tour, state.found, unfinished)._replace(status=state.status)
        return Solution(**outcome._asdict(), nit=state.nit, nfev=state.nfev, njev=state.njev)

    def request(self, state: _State) -> Request:
        x = self.problem.objective.representable(state.proposal.x)
        return Request(x, anchor=state.point.anchor)

    def reads(self, old: _State, answer: Answer, new: _State) -> tuple[Array, int]:
        return new.njev > old.njev, 0

    def step(self, state: _State, answer: Answer) -> _State:
        x, f, bend = answer.x, answer.f, answer.bend
        assert bend is not None
        is_start, trial = state.trials == 0, self._judge(state, x, f)
        affords = ~exceeds_budget(self.problem, state.nfev, self.step_cost)
        state = state._replace(nfev=state.nfev + 1, trials=state.trials + 1)

        may_correct = (state.trials > _PLAIN_TRIALS) & ~state.is_corrected & ~trial.is_barrier
        may_correct &= ~trial.switches
        target, corrects = cond(
            may_correct & state.proposal.is_damped & (trial.ratio < GOOD) & ~trial.is_futile,
            lambda: trust_region.corrected(state.model, state.proposal, bend()),
            lambda: (x, jnp.asarray(False)),
        )
        is_wanted = is_start | ((trial.ratio > ACCEPTED) & ~corrects)
        tried = state.point._replace(x=x, f=f, aux=answer.aux)
        if self.problem.objective.is_differenced:
            is_wanted &= affords & jnp.isfinite(f)
            first = tried._replace(g=jnp.full_like(x, jnp.nan))
            state = state._replace(point=select(state.nfev == 1, first, state.point))
        new, is_accepted = cond(
            is_wanted,
            lambda: self._move(state, tried, answer.derivatives(), is_start),
            lambda: (state, jnp.asarray(False)),
        )
        is_barrier = (is_wanted & ~is_accepted) | (trial.is_barrier & ~is_accepted)
        trial = trial._replace(is_barrier=is_barrier, ratio=jnp.where(is_barrier, -1, trial.ratio))
        target, repeats, new = self._next_without_model(new, x, target, corrects, is_start, trial)
        status = initial_status(
            x,
            f,
            (~affords, Status.MAX_EVALUATIONS),
            (~is_accepted, Status.NONFINITE_GRADIENT),
        )
        status = first_status(
            (repeats | is_accepted | ~is_start, RUNNING),
            (new.is_on_tour & affords, new.found.status),
            otherwise=status,
        )
        repeated = new.proposal._replace(x=target)
        new = new._replace(status=status, is_corrected=corrects)
        return cond(
            repeats | (status != RUNNING),
            lambda: new._replace(proposal=repeated),
            lambda: self._plan(new, trial, is_start, is_accepted),
        )

    def _judge(self, state: _State, x: Array, f: Array) -> _Trial:
        point, proposal = state.point, state.proposal
        slope, plain, by_secant = state.model.forecast(proposal.z)
        predicted, other = select(
            proposal.uses_secant, (plain - by_secant, plain), (plain, plain - by_secant)
        )
        decrease, rounding = point.f - f, Noise.at(self.problem, state.model, point).rounding
        is_in_noise = (predicted < rounding) & (jnp.abs(decrease) < rounding)
        error = jnp.abs(decrease - predicted)
        # Over so short a step, neither curvature nor a wrong slope explains such an error.
        is_short = (
            dot(proposal.z, proposal.z) * self.precision.coarsest**1.5 < rounding**2 / point.f
        )
        is_jump = is_short & (error > CLEAR * (jnp.abs(slope) + dot(proposal.z, proposal.z)))
        is_tolerable = error <= TOLERABLE * point.f
        return _Trial(
            decrease=decrease,
            ratio=jnp.where(is_in_noise, 1, jnp.where(predicted > 0, decrease / predicted, -1)),
            slope=slope,
            is_in_noise=is_in_noise,
            is_futile=~(predicted > self.precision.value * point.f / 4) | all_(x == point.x),
            switches=(error > _MODEL_ERROR * predicted + rounding)
            & (_BETTER * jnp.abs(decrease - other) < error)
            & ~state.is_corrected,
            noise=jnp.where(is_jump & is_tolerable, error, 0),
            is_barrier=~jnp.isfinite(f) | (is_jump & ~is_tolerable & (decrease < 0)),
        )

    def _move(
        self, state: _State, point: Point, told: Derivatives, is_start: Array
    ) -> tuple[_State, Array]:
        """Move, if the Jacobian is finite."""
        assert told.jacobian is not None and told.r is not None and told.by_old_jacobian is not None
        point, old = point._replace(g=told.g, anchor=told.anchor), state.model
        old = old._replace(longest=jnp.where(is_start, 0, old.longest))
        model = old.at(quick_factors(told.jacobian, told.r, told.g, self.residuals.jacobian_error))
        secant = model.with_secant_update(state.point, point, told.by_old_jacobian).secant
        model = model._replace(secant=jnp.where(is_start | ~jnp.isfinite(secant), 0, secant))
        is_finite = all_(jnp.isfinite(point.g) & jnp.isfinite(model.lengths))
        is_finite &= jnp.isfinite(point.f)
        point, model = cond(
            is_finite | (is_start & (state.nit + state.tours == 0)),
            lambda: (point, model),
            lambda: (state.point, state.model),
        )
        margin = CLEAR * Noise.at(self.problem, model, point).rounding + state.noise
        is_on_tour = state.is_on_tour & ~(point.f < state.found.f - margin)
        is_iteration = is_finite & ~is_on_tour & (state.is_on_tour | ~is_start)
        return state._replace(
            point=point,
            model=model,
            is_on_tour=is_on_tour,
            nit=state.nit + is_iteration.astype(jnp.int32),
            nfev=state.nfev + self.problem.objective.values_per_derivative,
            njev=state.njev + 1,
        ), is_finite

    def _next_without_model(
        self,
        state: _State,
        x: Array,
        target: Array,
        corrects: Array,
        is_start: Array,
        trial: _Trial,
    ) -> tuple[Array, Array, _State]:
        """The next trial where it is a change to this one, and whether it is."""
        # Variables without a gradient are not the solver's to move, as under `stop_gradient`.
        is_silent = (state.model.lengths == 0) & (x != state.found.x)
        restores = is_start & (state.tours > 0) & ~trial.is_barrier & any_(is_silent)
        target = jnp.where(restores & is_silent, state.found.x, target)
        retreats = jnp.asarray(False)
        if (box := self.problem.box) is not None:
            inside = box.inset(jnp.where(is_start, _INWARDS, 0), self.problem.x0_size).clip(x)
            retreats = trial.is_barrier & any_(jnp.abs(inside - x) > 0) & ~state.avoids_bounds
            target = jnp.where(retreats, inside, box.clip(target))
            state = state._replace(avoids_bounds=state.avoids_bounds | retreats)
        restarts = restores | (retreats & is_start)
        state = state._replace(
            trials=jnp.where(restarts, 0, state.trials), is_on_tour=state.is_on_tour | restores
        )
        return target, corrects | restores | retreats, state

    def _plan(self, state: _State, trial: _Trial, is_start: Array, is_accepted: Array) -> _State:
        """Choose the next trial from the model, or halt."""
        problem, point, model, old = self.problem, state.point, state.model, state.proposal
        radius = trust_region.next_radius(
            state.radius, old, trial.slope, trial.decrease, trial.ratio
        )
        first_radius = trust_region.first_radius(model, point, state.has_started_over)
        radius = jnp.where(is_start, first_radius, radius)
        box = problem.box and select(
            state.avoids_bounds, problem.box.inset(0, problem.x0_size), problem.box
        )
        uses_secant = (old.uses_secant != trial.switches) & ~is_start
        proposal = trust_region.propose(model, point, radius, uses_secant, box)

        noise = Noise.at(problem, model, point)
        has_progressed = is_start | (is_accepted & (trial.decrease > noise.rounding + state.noise))
        has_left = is_start | (has_progressed & (trial.decrease > CLEAR * state.noise))
        counts = has_progressed | is_accepted
        state = state._replace(
            proposal=proposal,
            radius=radius,
            noise=jnp.where(has_left, 0, jnp.maximum(state.noise, trial.noise)),
            met_barrier=(state.met_barrier & ~has_progressed) | trial.is_barrier,
            stall=select(counts, state.stall.after(has_progressed), state.stall),
        )
        is_stuck = ~is_start & (
            (~is_accepted & trial.is_futile)
            | (trial.is_in_noise & (proposal.edm <= noise.rounding) & (proposal.edm >= old.edm / 2))
            | state.stall.is_long
        )
        if problem.tol is None:
            succeeds = verdict.has_converged(problem, point.f, proposal.edm, noise)
        else:
            succeeds = meets_tolerance(problem, problem.projected_gradient(point.x, point.g))
        succeeds |= is_accepted & self._meets_users_tolerances(point, old, model, trial, is_start)
        gives_up = state.is_on_tour & (state.trials >= _LONGEST_TOUR)
        return cond(
            succeeds | is_stuck | gives_up,
            lambda: self._halt(state, succeeds, noise, box),
            lambda: state,
        )

    def _meets_users_tolerances(
        self, point: Point, step: Proposal, model: Model, trial: _Trial, is_start: Array
    ) -> Array:
        method, met = self.method, jnp.asarray(False)
        if method.ftol:
            met |= (trial.decrease < method.ftol * point.f) & (trial.ratio > FAIR) & ~is_start
        if method.xtol:
            reach = method.xtol * (method.xtol + norm(point.x))
            met |= (norm(step.z / model.scale) < reach) & ~is_start
        if method.gtol:
            met |= max_abs(self.problem.projected_gradient(point.x, point.g)) < method.gtol
        return met

    def _halt(self, state: _State, succeeds: Array, rounding: Noise, box: Box | None) -> _State:
        problem, point, model = self.problem._replace(box=box), state.point, state.model
        edm, noise = state.proposal.edm, rounding.rounding + state.noise
        status = verdict.status_when_stuck(problem, model, point, edm, noise, state.met_barrier)
        if problem.tol is not None:
            status = first_status(
                (status == Status.SUCCESS, Status.TOLERANCE_UNREACHABLE), otherwise=status
            )
        status = first_status((succeeds, Status.SUCCESS), otherwise=status)
        outcome, is_in_doubt, start_of_tour = verdict.outcome_at(
            problem, model, point, status, edm, noise, ~succeeds
        )
        is_firm = (state.found.status == Status.SUCCESS) & verdict.has_converged(
            problem, state.found.f, state.found.edm, rounding
        )
        mends = succeeds & ~is_firm & (point.f <= state.found.f + noise)
        found = select(state.is_on_tour & ~mends, state.found, outcome)
        tours = (
            is_in_doubt & ~state.is_on_tour & (state.tours < _MOST_TOURS) & (problem.tol is None)
        )
        starts_over = state.is_on_tour & state.may_start_over & ~state.has_started_over
        return state._replace(
            proposal=state.proposal._replace(x=jnp.where(starts_over, problem.x0, start_of_tour)),
            may_start_over=verdict.is_on_plateau(problem, model, outcome) & ~state.is_on_tour,
            has_started_over=state.has_started_over | starts_over,
            trials=jnp.zeros_like(state.trials),
            found=found,
            is_on_tour=jnp.asarray(True),
            tours=state.tours + 1,
            status=first_status((~tours & ~starts_over, found.status)),
        )
