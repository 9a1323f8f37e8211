"""The method "derivative-free".

Most gradients are forward differences. Central differences cost twice as much, but also give the
curvature along each column of the frame (see `_frame`). They are taken at regular intervals, after
a failed line search, and near the minimum.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from qnjax._core.driver import ROUNDING_ERROR_POWER, exceeds_budget
from qnjax._core.exchange import Answer
from qnjax._core.linalg import GOLDEN_ANGLE, all_, any_, matvec, max_abs, norm
from qnjax._core.problem import StepProblem
from qnjax._objective.noise import SPACING_POWER, WIDENING
from qnjax._xla.control_flow import cond, select
from qnjax.derivative_free import _judging as judging
from qnjax.derivative_free import _noise as noise
from qnjax.derivative_free import _tuning as tuning
from qnjax.derivative_free._base import ValueMethod, ValuePhase, ValueState, ValueStepper
from qnjax.derivative_free._frame import Frame, relative_lengths
from qnjax.derivative_free._iteration import Iteration
from qnjax.derivative_free._line_search import SearchLimits, SearchOutcome, after_trial
from qnjax.derivative_free._probing import Prober, read_probes, with_pairs
from qnjax.derivative_free._space import SampledPoint


@dataclasses.dataclass(frozen=True, kw_only=True)
class DerivativeFree(ValueMethod):
    """A quasi-Newton method that needs values alone, and adapts to their scale and noise.

    As in `NGOCSSR1`, f is differenced along the columns of a factor C of the inverse Hessian. Here
    the columns are kept at unit curvature, the intervals follow the measured error of f, and the
    update is BFGS. It takes `bounds`. Where noise hides all further progress, the status is
    `Status.NOISE_LIMIT`.

    Examples:
        >>> def rounded(x):
        ...     return jnp.round(jnp.sum((x - 3) ** 2), 4)
        >>> result = qnjax.minimize(rounded, jnp.zeros(2), method="derivative-free")
        >>> bool(jnp.allclose(result.x, 3, atol=0.02))
        True
    """

    def _stepper(self, problem: StepProblem) -> "AdaptiveStepper":
        return AdaptiveStepper(problem, sides=1)

    def _allows_padding(self) -> bool:
        return True


class AdaptiveStepper(ValueStepper):
    def begin(self) -> ValueState:
        state = super().begin()
        return state._replace(adaptive=Iteration.first(state.point))

    def step(self, state: ValueState, answer: Answer) -> ValueState:
        return self.planned(self.told(state, answer))

    def taking_over(self, state: ValueState) -> ValueState:
        """Prepare the first iteration. Only the directions of the frame's columns are used."""
        return state._replace(adaptive=Iteration.first(state.point)).asking(ValuePhase.SEARCHED)

    def told(self, state: ValueState, answer: Answer) -> ValueState:
        """Take in the values that were asked for."""
        assert answer.values is not None
        asked, changes = state.phase, answer.values - state.point.f
        state = state._replace(evaluations=state.evaluations + state.wanted)
        readers: dict[ValuePhase, Callable[[ValueState], ValueState]] = {
            ValuePhase.START: lambda state: self.taking_over(self.at_start(state, answer)),
            ValuePhase.TRIAL: lambda state: self._read_trial(
                state, SampledPoint(answer.x, answer.f, answer.aux)
            ),
            ValuePhase.NOISE: lambda state: self._read_noise(state, changes[: noise.COST]),
            ValuePhase.PROBES: lambda state: self._read_probes(
                state, self.space.by_column(changes, 2)
            ),
            ValuePhase.PAIRS: lambda state: self._read_pairs(
                state, self.space.by_column(changes, 1)[0]
            ),
        }
        for phase, read in readers.items():
            state = _when(asked == phase, read, state)
        return state

    def planned(self, state: ValueState) -> ValueState:
        """Run the stages that need no new function values, up to the next request for some."""
        state = _when(state.phase == ValuePhase.PROBED, self._end_iteration, state)
        state = _when(state.phase == ValuePhase.SEARCHED, self._end_search, state)
        return _when(state.phase == ValuePhase.MEASURED, self._plan_probes, state)

    def _error(self, state: ValueState) -> Array:
        work, control = state.adaptive, state.adaptive.control
        given = (control.noise, state.point.f, work.x_rounding, control.slope_norm)
        return self.tolerances(state).error(*given)

    def _end_iteration(self, state: ValueState) -> ValueState:
        """Update the model, test for convergence, and set up the next line search."""
        tolerances = self.tolerances(state)
        state = judging.judged(self.problem, tolerances, *judging.learnt(self.problem, state))
        (x, f, _), control = state.point, state.adaptive.control
        direction, error, slack = control.direction, self._error(state), jnp.zeros_like(f)
        if self.problem.tol is not None:
            # The gradient can still fall towards `tol` when rounding hides the decrease of f, so
            # the line search may then accept a rise of a few rounding errors.
            rounding = tuning.ROUNDINGS_OF_SLACK * tolerances.precision.value * jnp.abs(f)
            is_unmeasurable = direction.predicted_decrease < tuning.WORTHWHILE * error
            slack = jnp.where(is_unmeasurable, jnp.minimum(rounding, state.f_start - f), 0)
        reach = max_abs(direction.d / tolerances.extent(x))
        backtracks = jnp.where(
            control.was_central, tuning.BACKTRACKS_IF_CENTRAL, tuning.BACKTRACKS_IF_FORWARD
        )
        limits = SearchLimits(
            first=jnp.minimum(jnp.where(state.nit == 0, 1 / reach, tuning.LONGEST_STEP / reach), 1),
            error=error,
            slack=slack,
            backtracks=backtracks.astype(jnp.int32),
            trials=self.problem.maxfev - state.evaluations - self.space.n,
        )
        searches = control.searches & (limits.trials > 0)
        searches &= all_(jnp.isfinite(direction.d)) & any_(direction.d != 0)
        state = _noting(state, limits=limits, found=SearchOutcome.nothing(state.point))
        state = state._replace(line=direction.d, length=limits.first)
        return state.asking(jnp.where(searches, ValuePhase.TRIAL, ValuePhase.SEARCHED), 1)

    def _read_trial(self, state: ValueState, trial: SampledPoint) -> ValueState:
        work = state.adaptive
        search = (state.point, work.control.direction, work.limits, work.found, state.length)
        found, length, goes_on = after_trial(self.space, *search, trial)
        state = _noting(state, found=found)._replace(length=length)
        return state.asking(jnp.where(goes_on, ValuePhase.TRIAL, ValuePhase.SEARCHED), 1)

    def _end_search(self, state: ValueState) -> ValueState:
        """Move to the line search's best point, and decide whether to measure the noise."""
        tolerances, control, found = (
            self.tolerances(state),
            state.adaptive.control,
            state.adaptive.found,
        )
        (x, f, _), direction, has_moved = found.point, control.direction, found.length > 0
        clipped = x - (state.point.x + found.length * direction.d)
        step = found.length * direction.step + matvec(state.frame.inverse, clipped)
        failed = control.searches & ~has_moved
        worthwhile = tolerances.value_error(control.noise, f) + tolerances.floor(f)
        worthwhile *= tuning.WORTHWHILE
        worthwhile += tolerances.precision.value**ROUNDING_ERROR_POWER * tolerances.range(f)
        is_asked = control.verifies | (failed & control.was_central)
        progress, verifies = control.progress.after(f, worthwhile, is_asked)
        central_steps = jnp.where(
            failed | verifies,
            tuning.CENTRAL_AFTER_TROUBLE,
            jnp.maximum(control.central_steps - 1, 0),
        )
        state = _noting(
            state,
            control=control._replace(
                progress=progress, verifies=verifies, central_steps=central_steps
            ),
            decrease=state.point.f - f,
            x_rounding=tolerances.x_rounding(x, state.frame),
            level=jnp.full_like(f, jnp.nan),
        )._replace(
            point=found.point,
            frame=state.frame._replace(step=jnp.where(has_moved, step, 0)),
            moves=state.moves + has_moved.astype(jnp.int32),
        )
        has_struggled = (found.trials > tuning.SUSPECT_TRIALS) & (
            found.length < tuning.SUSPECT_LENGTH
        )
        measures = failed | verifies
        measures |= control.is_start & (self.space.n >= tuning.SMALLEST_MEASURED_AT_START)
        measures |= (control.suspects_noise | has_struggled) & control.noise.is_stale(f)
        return cond(
            measures, lambda: self._plan_noise(state), lambda: state.asking(ValuePhase.MEASURED)
        )

    def _plan_noise(self, state: ValueState) -> ValueState:
        x, control, tolerances = state.point.x, state.adaptive.control, self.tolerances(state)
        weights = jnp.cos(1 + GOLDEN_ANGLE * jnp.arange(x.size, dtype=x.dtype))
        weights = self.space.only_variables(weights)
        length = jnp.maximum(
            2 * jnp.sqrt(self._error(state)), tuning.CENTRAL_SHARE * control.slope_norm
        )
        spacing = length * matvec(state.frame.columns, weights / norm(weights))
        fine = tolerances.eps**SPACING_POWER * tolerances.size(x)
        spacing = spacing / jnp.maximum(max_abs(spacing / fine), 1)
        return self._asking_for_noise(state, jnp.where(control.is_start, fine * weights, spacing))

    def _asking_for_noise(
        self, state: ValueState, spacing: Array, is_wanted: Any = True
    ) -> ValueState:
        is_wanted &= ~exceeds_budget(self.problem, state.evaluations, 2 * self.space.n + noise.COST)
        state = state._replace(line=noise.within_bounds(self.space, state.point.x, spacing))
        return state.asking(jnp.where(is_wanted, ValuePhase.NOISE, ValuePhase.MEASURED), noise.COST)

    def _read_noise(self, state: ValueState, changes: Array) -> ValueState:
        (x, f, _), tolerances = state.point, self.tolerances(state)
        level, again = noise.read_noise(
            changes, tolerances.span(f), state.line, tolerances.extent(x)
        )
        state = _noting(state, level=jnp.where(jnp.isfinite(level), level, state.adaptive.level))
        return self._asking_for_noise(state, state.line * WIDENING, again)

    def _plan_probes(self, state: ValueState) -> ValueState:
        (x, f, _), work, tolerances, n = (
            state.point,
            state.adaptive,
            self.tolerances(state),
            self.space.n,
        )
        control, before, is_measured = work.control, self._error(state), jnp.isfinite(work.level)
        control = control._replace(
            noise=select(is_measured, control.noise.revised(work.level, f), control.noise)
        )
        state = _noting(state, control=control)
        error = self._error(state)
        rise = jnp.where(is_measured, error / before, 1)
        restarts = ~(rise < tuning.RESTARTING_RISE) & (control.was_central | control.verifies)
        restarts |= control.verifies & (
            control.progress.fruitless == tuning.RESTARTING_VERIFICATION
        )
        restarts |= ~jnp.isfinite(control.direction.predicted_decrease)
        is_fresh = restarts | control.is_start

        def fresh() -> tuple[Frame, Array]:
            frame = select(restarts, Frame.along_axes(tolerances.size(x)), state.frame)
            # A second difference is most accurate at the fourth root of f's relative error.
            share = tolerances.relative_error(control.noise, f, jnp.abs(f)) ** 0.25
            share = jnp.maximum(share, tuning.LEAST_FIRST_INTERVAL)
            frame = frame.scaled(share / relative_lengths(frame, tolerances.size(x)))
            return frame, tolerances.value_error(control.noise, f) + tolerances.tiny

        frame, error = cond(is_fresh, fresh, lambda: (state.frame, error))
        is_central = is_fresh | ~control.searches | (control.central_steps > 0)
        is_central |= state.moves % tuning.CENTRAL_EVERY == 0
        is_central |= control.slope_norm < tuning.CENTRAL_BELOW_SLOPE * jnp.sqrt(
            self.space.real_n * error
        )
        is_central &= ~exceeds_budget(self.problem, state.evaluations, 2 * n)
        interval = jnp.where(is_fresh, 1, self._interval(state, error, is_central))
        # An evaluation that failed would fail again at the same point, so each further gradient at
        # one x uses a slightly longer interval.
        gradients = control.progress.fruitless + control.repeats
        interval *= 1 + tuning.JITTER * gradients.astype(x.dtype)
        prober, frame = Prober.at(self.space, x, frame, interval, tolerances.extent(x))
        state = _noting(
            state, rise=rise, error=error, is_fresh=is_fresh, is_central=is_central, prober=prober
        )._replace(frame=frame, offsets=prober.offsets(is_central))
        return state.asking(ValuePhase.PROBES, jnp.where(is_central, 2 * n, n))

    def _interval(self, state: ValueState, error: Array, is_central: Array) -> Array:
        """The difference interval, which all columns share since each has unit curvature.

        For a forward difference, 2√error balances the error of f against the truncation error. For
        a central difference, a cube root does (Nocedal & Wright, section 8.1).
        """
        tolerances, control, f = self.tolerances(state), state.adaptive.control, state.point.f
        share = tolerances.relative_error(control.noise, f, tolerances.range(f))
        margin = jnp.clip(share ** (-1 / 6), *tuning.CENTRAL_MARGIN)
        slope, root = control.slope_norm / self.space.real_n**0.5, jnp.sqrt(error)
        balanced = jnp.cbrt(error) * jnp.cbrt(control.slope_norm)
        central = jnp.maximum(jnp.maximum(margin * root, balanced), tuning.CENTRAL_SHARE * slope)
        is_narrow = control.verifies & (control.progress.fruitless == tuning.NARROW_VERIFICATION)
        central = jnp.where(is_narrow, tuning.CENTRAL_MARGIN[0] * root, central)
        return jnp.where(is_central, central, jnp.maximum(2 * root, tuning.FORWARD_SHARE * slope))

    def _read_probes(self, state: ValueState, changes: Array) -> ValueState:
        """Store the differences, and decide whether to measure the full Hessian too."""
        work, n, span = state.adaptive, self.space.n, self.tolerances(state).span(state.point.f)
        cost, spent = n * (n // 2), state.evaluations
        wants = work.control.verifies & (cost <= jnp.maximum(spent, tuning.CHEAP_HESSIAN))
        wants |= judging.is_cold(self.problem, state) & (n <= tuning.LARGEST_FIRST_HESSIAN)
        takes = wants & work.is_central & ~exceeds_budget(self.problem, spent, cost)
        state = _noting(
            state,
            probes=read_probes(state.offsets, changes, work.is_central, state.frame.slope, span),
            mixed=jnp.zeros_like(work.mixed),
            takes_hessian=takes,
            is_whole=work.is_central & (takes | ~wants),
        )
        return self._asking_for_pairs(state, jnp.ones_like(state.distance))

    def _asking_for_pairs(self, state: ValueState, distance: Array) -> ValueState:
        goes_on = state.adaptive.takes_hessian & (distance <= self.space.n // 2)
        phase = jnp.where(goes_on, ValuePhase.PAIRS, ValuePhase.PROBED)
        return state._replace(distance=distance).asking(phase, self.space.n)

    def _read_pairs(self, state: ValueState, changes: Array) -> ValueState:
        work, span = state.adaptive, self.tolerances(state).span(state.point.f)
        mixed = with_pairs(self.space, work.mixed, work.probes, state.distance, changes, span)
        return self._asking_for_pairs(_noting(state, mixed=mixed), state.distance + 1)


def _when(
    condition: Array, stage: Callable[[ValueState], ValueState], state: ValueState
) -> ValueState:
    return cond(condition, lambda: stage(state), lambda: state)


def _noting(state: ValueState, **fields: Any) -> ValueState:
    return state._replace(adaptive=state.adaptive._replace(**fields))
