"""One step of the Levenberg-Marquardt method, which asks for the residuals at one point."""

import dataclasses
import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._check.check import Check
from qnjax._check.convergence import Progress
from qnjax._core.driver import (
    Needs,
    Solver,
    TwoPartStep,
    exceeds_budget,
    initial_status,
    meets_tolerance,
)
from qnjax._core.exchange import Answer, Derivatives, Hessian, Request
from qnjax._core.linalg import all_, any_, max_abs, norm
from qnjax._core.margins import CLEAR, DISTINCT, GOOD_DIGITS, INWARDS, SUFFICIENT_DECREASE
from qnjax._core.problem import Box, Solution, StepProblem
from qnjax._core.status import RUNNING, Status, first_of, first_status
from qnjax._least_squares import checking, trust_region, verdict
from qnjax._least_squares.kink import Kink
from qnjax._least_squares.model import LeastSquaresPoint
from qnjax._least_squares.state import LeastSquaresState
from qnjax._least_squares.trial import TrialOutcome
from qnjax._least_squares.trust_region import FAIR, GOOD, Proposal
from qnjax._least_squares.verdict import Halt, RoundingError
from qnjax._xla.control_flow import cond, select
from qnjax._xla.phases import rarely

# Geodesic corrections begin after 10 trials. Earlier, they tend to jump out of the start's basin.
_PLAIN_TRIALS = 10
# A failed trial is tested for a kink only if it predicted less than 1% of the EDM, the decrease
# that the undamped step predicts. The test costs a Jacobian, which smooth problems should be
# spared.
_SUSPECT = 0.01
# In a search for a root, a variable is scaled by at most 1,000 times the length of its column.
_MOST_SHRINKING = 1e3


@dataclasses.dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(Solver):
    """Its tolerances are those of SciPy's `least_squares`, which may end a run sooner."""

    ftol: float = 0
    xtol: float = 0
    gtol: float = 0
    seeks_root: bool = False  # the end is judged again, and only zero residuals are a success

    _needs = Needs.RESIDUALS

    def _stepper(self, problem: StepProblem) -> "LeastSquaresStepper":
        return LeastSquaresStepper(problem, self)

    def _allows_padding(self) -> bool:
        return True


class TrialAction(enum.IntEnum):
    PROBE = 0  # the trial belongs to the check
    ACCEPT = 1
    FOLLOW_KINK = 2  # it failed at a kink, along which the next step runs
    CORRECT = 3  # try it again with a geodesic correction
    BACK_OFF = 4  # f or J is not finite there
    REJECT = 5


class _LeastSquaresHandover(NamedTuple):
    tried: LeastSquaresPoint
    decrease: Array  # of f, at that point
    halts: Array
    succeeds: Array  # by the model alone


class LeastSquaresStepper(TwoPartStep[LeastSquaresState]):
    def __init__(self, problem: StepProblem, method: LevenbergMarquardt) -> None:
        self.problem, self.method = problem, method
        self.step_cost = 1 + problem.values_per_derivative

    def begin(self) -> LeastSquaresState:
        return LeastSquaresState.blank(self.problem)

    def iterate(self, state: LeastSquaresState) -> tuple[Array, Array, Array]:
        best = self.solution(state)
        return best.x, best.f, self.problem.projected_gradient(best.x, best.g)

    def is_checking(self, state: LeastSquaresState) -> Array:
        return state.is_checking | state.restart.is_active

    def solution(self, state: LeastSquaresState) -> Solution:
        best = select(state.restart.is_active, state.restart.found, self._here(state))
        return best._replace(status=state.status, nit=state.nit, nfev=state.nfev, njev=state.njev)

    def _here(self, state: LeastSquaresState) -> Solution:
        point, unit, status = state.point, state.unit, state.status
        measured = state.check.verification.edm
        edm = jnp.where(state.is_checking & ~jnp.isnan(measured), measured, state.proposal.edm)
        return Solution(
            x=point.x,
            f=point.value,
            g=point.g * unit * unit,
            aux=point.aux,
            hess_inv=verdict.inverse_hessian(state.proposal.root, state.model.scale * unit),
            status=status,
            nit=state.nit,
            nfev=state.nfev,
            njev=state.njev,
            edm=jnp.where(status >= 0, edm * unit * unit, jnp.nan),
            degenerate=state.is_degenerate & (status == Status.SUCCESS),
        )

    def request(self, state: LeastSquaresState) -> Request:
        x = self.problem.representable(state.proposal.x)
        return Request(x, anchor=state.point.anchor)

    def reads(
        self, old: LeastSquaresState, answer: Answer, new: LeastSquaresState
    ) -> tuple[Array, int]:
        return new.njev > old.njev, 0

    def blank_handover(self, state: LeastSquaresState) -> _LeastSquaresHandover:
        no = jnp.asarray(False)
        return _LeastSquaresHandover(
            state.point._replace(anchor=None), state.point.f, halts=no, succeeds=no
        )

    def common_part(
        self, state: LeastSquaresState, answer: Answer
    ) -> tuple[LeastSquaresState, Array, _LeastSquaresHandover]:
        assert answer.misfit is not None
        x, misfit, no = answer.x, answer.misfit, jnp.asarray(False)
        is_start, trial = state.is_starting, TrialOutcome.of(self.problem, state, x, misfit)
        affords = ~exceeds_budget(self.problem, state.nfev, self.step_cost)
        state = state._replace(
            nfev=state.nfev + 1, trials=state.trials + 1, unit=misfit.unit, kink=Kink.none(x)
        )
        if answer.by_group is not None:
            learnt = state.model.after_trial(x - state.point.x, answer.by_group, trial.rounding)
            state = state._replace(model=select(state.is_checking, state.model, learnt))
        target, corrects = self._correction(state, answer, trial)
        state, tried, action = self._classify(state, answer, trial, is_start, corrects, affords)
        state, halts, succeeds = cond(
            action == TrialAction.PROBE,
            lambda: (state, no, no),
            lambda: self._act(action, state, tried, target, trial, is_start, affords),
        )
        is_due = (action == TrialAction.PROBE) | halts | (state.status == Status.SUCCESS)
        tried = tried._replace(anchor=None)  # it is large, and the check does not read it
        return state, is_due, _LeastSquaresHandover(tried, misfit.decrease, halts, succeeds)

    def _correction(
        self, state: LeastSquaresState, answer: Answer, trial: TrialOutcome
    ) -> tuple[Array, Array]:
        """The trial point with a geodesic correction, and whether that is worth trying."""
        bend = answer.bend
        assert bend is not None
        is_late = (state.trials > _PLAIN_TRIALS) & ~state.is_corrected & ~state.is_checking
        is_poor = state.proposal.is_damped & (trial.ratio < GOOD)
        has_other_cause = trial.is_barrier | trial.switches | trial.is_futile
        return rarely(
            is_late & is_poor & ~has_other_cause,
            lambda: trust_region.corrected(state.model, state.proposal, bend()),
            (answer.x, jnp.asarray(False)),
        )

    def _classify(
        self,
        state: LeastSquaresState,
        answer: Answer,
        trial: TrialOutcome,
        is_start: Array,
        corrects: Array,
        affords: Array,
    ) -> tuple[LeastSquaresState, LeastSquaresPoint, Array]:
        """Read the Jacobian if the action depends on it. If that is ACCEPT, the state has moved."""
        assert answer.misfit is not None
        is_probe, misfit = state.is_checking, answer.misfit
        tried = state.point._replace(
            x=answer.x,
            value=answer.f,
            f=misfit.f,
            effective=misfit.effective,
            aux=answer.aux,
            g=jnp.full_like(answer.x, jnp.nan),
        )
        is_good = is_start | (~is_probe & (trial.ratio > SUFFICIENT_DECREASE) & ~corrects)
        reads_jacobian = is_good | is_probe | trial.may_cross_kink
        if self.problem.is_differenced:
            reads_jacobian &= affords & jnp.isfinite(misfit.f)
            state = state._replace(point=select(state.nfev == 1, tried, state.point))

        def with_jacobian() -> tuple[LeastSquaresState, Array, Array]:
            derivatives = answer.derivatives()
            kink = trial.kink(state, derivatives.g)
            may_move = is_good & ~kink.exists
            return self._move(state._replace(kink=kink), tried, derivatives, is_start, may_move)

        new, g, has_moved = cond(
            reads_jacobian, with_jacobian, lambda: (state, tried.g, jnp.asarray(False))
        )
        action = first_of(
            (is_probe, TrialAction.PROBE),
            (has_moved, TrialAction.ACCEPT),
            (new.kink.exists, TrialAction.FOLLOW_KINK),
            (corrects, TrialAction.CORRECT),
            (trial.is_barrier | (is_good & reads_jacobian), TrialAction.BACK_OFF),
            otherwise=TrialAction.REJECT,
        )
        return new, tried._replace(g=g), action

    def _act(
        self,
        action: Array,
        state: LeastSquaresState,
        tried: LeastSquaresPoint,
        target: Array,
        trial: TrialOutcome,
        is_start: Array,
        affords: Array,
    ) -> tuple[LeastSquaresState, Array, Array]:
        """Choose the next trial. Also return whether to halt, and whether with success."""
        is_accepted, backs_off = action == TrialAction.ACCEPT, action == TrialAction.BACK_OFF
        corrects, no = action == TrialAction.CORRECT, jnp.asarray(False)
        trial = trial._replace(is_barrier=backs_off, ratio=jnp.where(backs_off, -1, trial.ratio))
        x, retreats, state = self._next_without_model(state, tried.x, target, is_start, trial)
        of_a_failed_start = initial_status(
            tried.x,
            tried.f,
            (~affords, Status.MAX_EVALUATIONS),
            (~is_accepted, Status.NONFINITE_GRADIENT),
        )
        status = first_status(
            (retreats | is_accepted | ~is_start, RUNNING),
            (state.restart.is_active & affords, state.restart.found.status),
            otherwise=of_a_failed_start,
        )
        state = state._replace(status=status, is_corrected=corrects)
        return cond(
            retreats | corrects | (status != RUNNING),
            lambda: (state._replace(proposal=state.proposal._replace(x=x)), no, no),
            lambda: self._plan(state, trial, is_start, is_accepted),
        )

    def rare_part(
        self, state: LeastSquaresState, handover: _LeastSquaresHandover, hessian: Hessian | None
    ) -> LeastSquaresState:
        tried, decrease, halts, succeeds = handover
        is_probe = state.is_checking
        is_running = state.status == RUNNING  # under `vmap`, a run that has ended comes here too
        outcome = cond(
            halts, lambda: self._halt(state, succeeds), lambda: (state, jnp.asarray(False))
        )
        state, aims = rarely(
            is_probe & is_running,
            lambda: checking.read_probe(self.problem, state, tried, decrease),
            outcome,
        )
        state = rarely(
            aims & is_running, lambda: checking.aim_probe(self.problem, state, ~is_probe), state
        )
        has_ended = (state.status != RUNNING) & (aims | is_probe | (state.status == Status.SUCCESS))
        return cond(has_ended, lambda: self._end(state), lambda: state)

    def _end(self, state: LeastSquaresState) -> LeastSquaresState:
        """Finish, unless a restart is worth trying."""
        if self.problem.tol is not None:
            is_short = (
                (state.status == Status.SUCCESS) & state.is_checking & ~self._meets_tol(state)
            )
            status = first_status((is_short, Status.TOLERANCE_UNREACHABLE), otherwise=state.status)
            return state._replace(status=status)
        restart, status, x = state.restart.after_end(self.problem, self._here(state), state.point.f)
        return state._replace(
            restart=restart,
            status=status,
            proposal=state.proposal._replace(x=x),
            trials=jnp.zeros_like(state.trials),
            is_checking=jnp.asarray(False),
            check=Check.blank(x),
        )

    def _move(
        self,
        state: LeastSquaresState,
        point: LeastSquaresPoint,
        derivatives: Derivatives,
        is_start: Array,
        may_move: Array,
    ) -> tuple[LeastSquaresState, Array, Array]:
        """Accept the point if `may_move` and J is finite. Return the state, g, and whether so."""
        point, old = point._replace(g=derivatives.g, anchor=derivatives.anchor), state.model
        old = old._replace(longest=jnp.where(is_start, 0, old.longest))
        if self.method.seeks_root:  # J vanishes at a double root, and the scale must follow it down
            old = old._replace(longest=jnp.minimum(old.longest, old.lengths * _MOST_SHRINKING))
        model = old.after_move(self.problem, state.point, point, derivatives)
        secant = jnp.where(is_start | ~jnp.isfinite(model.secant), 0, model.secant)
        model = model._replace(secant=secant)
        moves = all_(jnp.isfinite(point.g) & jnp.isfinite(model.lengths))
        moves &= jnp.isfinite(point.f) & may_move
        is_first = is_start & (state.progress.restarts == 0) & ~state.restart.is_active
        point, model = cond(
            moves | is_first, lambda: (point, model), lambda: (state.point, state.model)
        )
        margin, restart = (
            CLEAR * RoundingError.at(self.problem, model, point).rounding,
            state.restart,
        )
        is_away = restart.is_active & ~(point.f < restart.f - margin)
        is_iteration = moves & ~is_away & (restart.is_active | ~is_start)
        state = state._replace(
            point=point,
            model=model,
            restart=restart._replace(is_active=is_away),
            progress=select(is_first, Progress.begin(point.effective), state.progress),
            nit=state.nit + is_iteration.astype(jnp.int32),
            nfev=state.nfev + self.problem.values_per_derivative + derivatives.extra_values,
            njev=state.njev + 1,
        )
        return state, derivatives.g, moves

    def _next_without_model(
        self,
        state: LeastSquaresState,
        x: Array,
        target: Array,
        is_start: Array,
        trial: TrialOutcome,
    ) -> tuple[Array, Array, LeastSquaresState]:
        """The next trial that needs no new model, whether it is a retreat, and the state.

        That trial is `target`, unless x lies on a bound where f or J is not finite. It then
        retreats to a point just inside the box.
        """
        if (box := self.problem.box) is None:
            return target, jnp.asarray(False), state
        inside = box.inset(jnp.where(is_start, INWARDS, 0), self.problem.x0_size).clip(x)
        retreats = trial.is_barrier & any_(jnp.abs(inside - x) > 0) & ~state.avoids_bounds
        state = state._replace(
            avoids_bounds=state.avoids_bounds | retreats,
            trials=jnp.where(retreats & is_start, 0, state.trials),
        )
        return jnp.where(retreats, inside, box.clip(target)), retreats, state

    def _plan(
        self, state: LeastSquaresState, trial: TrialOutcome, is_start: Array, is_accepted: Array
    ) -> tuple[LeastSquaresState, Array, Array]:
        """Choose the next trial from the model. Also return whether to halt, and with success."""
        problem, point, model, old = self.problem, state.point, state.model, state.proposal
        radius = trust_region.next_radius(
            state.radius, old, trial.slope, trial.decrease, trial.ratio
        )
        is_bold = state.restart.has_started_over | self.method.seeks_root
        first = trust_region.first_radius(model, point, is_bold)
        noise = RoundingError.at(problem, model, point)
        kink, has_kink = state.kink, state.kink.exists
        radius = jnp.where(is_start, first, jnp.where(has_kink, jnp.sqrt(2 * old.edm), radius))
        uses_secant = (old.uses_secant != trial.switches) & ~is_start | (problem.groups is not None)
        box = self._box(state)
        proposal = trust_region.propose(model, kink, point, radius, uses_secant, box, problem.size)

        creeps = verdict.only_groups_creep(
            problem, point, proposal.z, proposal.root, trial.decrease
        )
        has_progressed = is_start | (is_accepted & (trial.decrease > noise.rounding) & ~creeps)
        stall = select(has_progressed | is_accepted, state.stall.after(has_progressed), state.stall)
        first_test = _SUSPECT * proposal.edm + jnp.where(proposal.is_damped, noise.rounding, 0)
        kink_test = jnp.where(has_kink, _SUSPECT * trial.predicted, state.kink_test)
        state = state._replace(
            proposal=proposal,
            radius=radius,
            kink_test=jnp.where(is_accepted, first_test, kink_test),
            stall=stall,
        )
        is_within_noise = proposal.edm <= noise.rounding
        is_stuck = ~is_start & (
            (~is_accepted & trial.is_futile & ~has_kink)
            | (trial.is_in_noise & is_within_noise & (proposal.edm >= old.edm / 2))
            | stall.is_long
        )
        if problem.tol is None:
            succeeds = verdict.has_converged(problem, point, proposal.edm, noise)
            # If f is too noisy to confirm a kink, the jump of the gradient may be mere rounding.
            # The run then counts as stuck and not as converged.
            succeeds |= has_kink & is_within_noise & ~trial.is_in_noise
            is_stuck |= has_kink & is_within_noise
        else:
            succeeds = self._meets_tol(state)
        succeeds |= is_accepted & self._meets_users_tolerances(state, old, trial, is_start)
        if self.method.seeks_root:
            # Newton's step fails at such a length only if r is noise, which the judge will measure.
            reach = problem.precision.coarsest**GOOD_DIGITS * abs(point.x) * model.scale
            is_noise = (trial.ratio < GOOD) & ~old.is_damped & all_(abs(old.z) <= reach) & ~is_start
            succeeds |= is_noise | (
                (problem.residual_count == 1) & (point.f <= DISTINCT * noise.floor)
            )
        return state, succeeds | is_stuck | state.restart.gives_up(state.trials), succeeds

    def _halt(self, state: LeastSquaresState, succeeds: Array) -> tuple[LeastSquaresState, Array]:
        """Stop iterating. Also return whether the point needs the second-order check."""
        problem, point, model, proposal = self.problem, state.point, state.model, state.proposal
        noise, has_kink = RoundingError.at(problem, model, point), state.kink.exists
        is_within_noise = proposal.edm <= noise.rounding
        found, restart = (
            Halt.at(problem.replace(box=self._box(state)), model, point, noise),
            state.restart,
        )
        succeeds |= found.is_settled & state.stall.is_long
        checks = ~succeeds
        if problem.tol is None:
            # Prefer the end of a leap that has converged, even if its f is only equal within
            # rounding.
            mends = succeeds & restart.is_leap & (point.f <= restart.f + noise.rounding)
            is_active = restart.is_active & ~mends
            is_deferred = found.is_on_plateau & ~restart.has_started_over & ~is_active
            checks = (found.is_in_doubt & ~has_kink) | ~(succeeds | is_within_noise)
            checks &= ~is_active & ~is_deferred
            restart = restart._replace(
                is_active=is_active,
                landing=jnp.where(succeeds, jnp.nan, found.landing),
                is_on_plateau=is_deferred,
            )
        return state._replace(
            proposal=proposal._replace(root=found.root),
            is_degenerate=found.is_degenerate,
            restart=restart,
            status=first_status((~checks, Status.SUCCESS)),
        ), checks

    def _box(self, state: LeastSquaresState) -> Box | None:
        box = self.problem.box
        return box and select(state.avoids_bounds, box.inset(0, self.problem.x0_size), box)

    def _meets_tol(self, state: LeastSquaresState) -> Array:
        return meets_tolerance(self.problem, self.iterate(state)[2])

    def _meets_users_tolerances(
        self, state: LeastSquaresState, step: Proposal, trial: TrialOutcome, is_start: Array
    ) -> Array:
        method, point, met = self.method, state.point, jnp.asarray(False)
        if method.ftol:
            is_small = trial.decrease < method.ftol * point.effective
            met |= is_small & (trial.ratio > FAIR) & ~is_start
        if method.xtol:
            reach = method.xtol * (method.xtol + norm(point.x))
            met |= (norm(step.z / state.model.scale) < reach) & ~is_start
        if method.gtol:
            met |= max_abs(self.iterate(state)[2]) < method.gtol
        return met
