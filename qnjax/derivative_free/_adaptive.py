"""The method "derivative-free".

Most gradients are forward differences. Central ones, which also give each column's curvature, are
taken now and then, after trouble, and near the end.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.driver import exceeds_budget
from qnjax._core.linalg import GOLDEN_ANGLE, all_, any_, matvec, max_abs, norm, row_norms
from qnjax._core.problem import Monitor, Problem, Solution
from qnjax._core.result import Trace
from qnjax._core.termination import ROUNDING_ERROR_POWER, meets_tolerance
from qnjax._objective.sampling import Sampler
from qnjax._run.loop import drive, empty_trace, finished
from qnjax._xla.control_flow import cond, select
from qnjax.derivative_free import _model as model
from qnjax.derivative_free import _tuning as tuning
from qnjax.derivative_free._base import State, ValueMethod, ValueStepper, first_state
from qnjax.derivative_free._convergence import Progress, TerminationTests, verdict
from qnjax.derivative_free._frame import Frame, relative_lengths
from qnjax.derivative_free._line_search import (
    Direction,
    SearchLimits,
    SearchOutcome,
    model_step,
    search_values,
)
from qnjax.derivative_free._model import ColumnEstimates
from qnjax.derivative_free._noise import Noise, measure_noise
from qnjax.derivative_free._probing import Prober, Probes, hessian_cost
from qnjax.derivative_free._tolerances import GOOD_DIGITS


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

    def _solve(self, problem: Problem, sampler: Sampler, monitor: Monitor | None) -> Solution:
        state, trace = first_state(problem, sampler, sides=1), empty_trace(monitor, problem)
        return solve_adaptively(problem, sampler, monitor, state, trace, state.point.f)


class Control(NamedTuple):
    """What one step leaves for the next."""

    direction: Direction
    noise: Noise
    progress: Progress
    is_start: Array
    searches: Array
    verifies: Array
    suspects_noise: Array
    was_central: Array
    central_steps: Array  # so many more gradients are central
    repeats: Array  # gradients in a row at this point

    @property
    def slope_norm(self) -> Array:
        """‖ĝ‖, over the columns that can move."""
        return jnp.sqrt(jnp.maximum(-self.direction.slope, 0))


class GradientEstimate(NamedTuple):
    probes: Probes
    columns: ColumnEstimates
    lowest: Direction  # to the lowest probe
    error: Array  # of each entry of the gradient
    rescaling: Array  # of each column; far from 1, the frame was wrong
    is_central: Array
    is_whole: Array  # the budget allowed all that a verification needs


def solve_adaptively(
    problem: Problem,
    sampler: Sampler,
    monitor: Monitor | None,
    state: State[Any],
    trace: Trace | None,
    f_start: Array,
) -> Solution:
    """Go on from `state`, of whose frame only the directions are used."""
    zero, count, no = jnp.zeros_like(f_start), jnp.zeros((), jnp.int32), jnp.asarray(False)
    control = Control(
        direction=Direction(jnp.zeros_like(problem.x0), jnp.zeros_like(problem.x0), zero, zero),
        noise=Noise(level=zero, size=zero, is_relative=no),
        progress=Progress.begin(state.point.f),
        is_start=~no,
        searches=no,
        verifies=no,
        suspects_noise=no,
        was_central=no,
        central_steps=count,
        repeats=count,
    )
    stepper, state = _Stepper(problem, sampler, f_start, sides=1), state._replace(control=control)
    return finished(stepper, *drive(stepper, stepper.step, monitor, state, trace))


class _Stepper(ValueStepper):
    def step(self, state: State[Control]) -> State[Control]:
        tolerances, control, f_before = self.tolerances, state.control, state.point.f
        state, found = self._search(state)
        f, failed = state.point.f, control.searches & (found.length == 0)
        worthwhile = tuning.WORTHWHILE * (
            tolerances.value_error(control.noise, f) + tolerances.floor(f)
        )
        worthwhile += tolerances.precision.value**ROUNDING_ERROR_POWER * tolerances.range(f)
        is_asked = control.verifies | (failed & control.was_central)
        progress, verifies = control.progress.after(f, worthwhile, is_asked)
        central_steps = jnp.where(
            failed | verifies,
            tuning.CENTRAL_AFTER_TROUBLE,
            jnp.maximum(control.central_steps - 1, 0),
        )
        control = control._replace(
            progress=progress, verifies=verifies, central_steps=central_steps
        )
        state = state._replace(control=control)

        has_struggled = (found.trials > tuning.SUSPECT_TRIALS) & (
            found.length < tuning.SUSPECT_LENGTH
        )
        measures = failed | verifies
        measures |= control.is_start & (self.n >= tuning.SMALLEST_MEASURED_AT_START)
        measures |= (control.suspects_noise | has_struggled) & control.noise.is_stale(f)
        state, rise = cond(
            measures, lambda: self._measure_noise(state), lambda: (state, jnp.ones_like(f))
        )
        restarts = ~(rise < tuning.RESTARTING_RISE) & (control.was_central | verifies)
        restarts |= verifies & (progress.fruitless == tuning.RESTARTING_VERIFICATION)
        restarts |= ~jnp.isfinite(control.direction.predicted_decrease)
        state, estimate = self._difference(state, restarts, f_before - f)
        return self._judge(state, estimate, found, rise)

    def _error(self, state: State[Control], control: Control) -> Array:
        x_rounding = self.tolerances.x_rounding(state.point.x, state.frame)
        return self.tolerances.error(control.noise, state.point.f, x_rounding, control.slope_norm)

    def _search(self, state: State[Control]) -> tuple[State[Control], SearchOutcome]:
        (x, f, _), control, tolerances = state.point, state.control, self.tolerances
        direction, error, slack = control.direction, self._error(state, control), jnp.zeros_like(f)
        if self.problem.tol is not None:
            # The gradient can still fall when f no longer shows it.
            rounding = tuning.ROUNDINGS_OF_SLACK * tolerances.precision.value * jnp.abs(f)
            is_unmeasurable = direction.predicted_decrease < tuning.WORTHWHILE * error
            slack = jnp.where(is_unmeasurable, jnp.minimum(rounding, tolerances.f_start - f), 0)
        reach = max_abs(direction.d / tolerances.extent(x))
        backtracks = jnp.where(
            control.was_central, tuning.BACKTRACKS_IF_CENTRAL, tuning.BACKTRACKS_IF_FORWARD
        )
        limits = SearchLimits(
            first=jnp.minimum(jnp.where(state.nit == 0, 1 / reach, tuning.LONGEST_STEP / reach), 1),
            error=error,
            slack=slack,
            backtracks=backtracks.astype(jnp.int32),
            trials=jnp.where(control.searches, self.problem.maxfev - state.nfev - self.n, 0),
        )
        found = search_values(self.sampler, state.point, direction, limits)

        has_moved = found.length > 0
        clipped = found.point.x - (x + found.length * direction.d)
        step = found.length * direction.step + matvec(state.frame.inverse, clipped)
        frame = state.frame._replace(step=jnp.where(has_moved, step, 0))
        nit, nfev = state.nit + has_moved.astype(jnp.int32), state.nfev + found.trials
        return state._replace(point=found.point, frame=frame, nit=nit, nfev=nfev), found

    def _measure_noise(self, state: State[Control]) -> tuple[State[Control], Array]:
        """Also return the factor by which the error of f has risen."""
        (x, f, _), control, tolerances = state.point, state.control, self.tolerances
        error = self._error(state, control)
        weights = jnp.cos(1 + GOLDEN_ANGLE * jnp.arange(self.n, dtype=x.dtype))
        length = jnp.maximum(2 * jnp.sqrt(error), tuning.CENTRAL_SHARE * control.slope_norm)
        spacing = length * matvec(state.frame.columns, weights / norm(weights))
        fine = tolerances.eps**tuning.NOISE_SPACING_POWER * tolerances.size(x)
        spacing = spacing / jnp.maximum(max_abs(spacing / fine), 1)
        spacing = jnp.where(control.is_start, fine * weights, spacing)
        spare = self.problem.maxfev - state.nfev - 2 * self.n
        level, used = measure_noise(
            self.sampler, x, f, tolerances.span(f), spacing, tolerances.extent(x), spare
        )
        noise = select(jnp.isfinite(level), control.noise.revised(level, f), control.noise)
        state = state._replace(control=control._replace(noise=noise), nfev=state.nfev + used)
        return state, self._error(state, state.control) / error

    def _interval(self, control: Control, f: Array, error: Array, is_central: Array) -> Array:
        """One for all columns, since they have unit curvature.

        2√error balances the error of a forward difference against its truncation, and a cube root
        that of a central one (Nocedal & Wright, section 8.1).
        """
        share = self.tolerances.relative_error(control.noise, f, self.tolerances.range(f))
        margin = jnp.clip(share ** (-1 / 6), *tuning.CENTRAL_MARGIN)
        slope, root = control.slope_norm / self.n**0.5, jnp.sqrt(error)
        balanced = jnp.cbrt(error) * jnp.cbrt(control.slope_norm)
        central = jnp.maximum(jnp.maximum(margin * root, balanced), tuning.CENTRAL_SHARE * slope)
        is_narrow = control.verifies & (control.progress.fruitless == tuning.NARROW_VERIFICATION)
        central = jnp.where(is_narrow, tuning.CENTRAL_MARGIN[0] * root, central)
        return jnp.where(is_central, central, jnp.maximum(2 * root, tuning.FORWARD_SHARE * slope))

    def _difference(
        self, state: State[Control], restarts: Array, decrease: Array
    ) -> tuple[State[Control], GradientEstimate]:
        problem, tolerances, n = self.problem, self.tolerances, self.n
        (x, f, _), control = state.point, state.control
        is_fresh = restarts | control.is_start

        def fresh() -> tuple[Frame, Array]:
            frame = select(restarts, Frame.along_axes(tolerances.size(x)), state.frame)
            # The fourth root is the best interval for a second difference.
            share = tolerances.relative_error(control.noise, f, jnp.abs(f)) ** 0.25
            share = jnp.maximum(share, tuning.LEAST_FIRST_INTERVAL)
            frame = frame.scaled(share / relative_lengths(frame, tolerances.size(x)))
            return frame, tolerances.value_error(control.noise, f) + tolerances.tiny

        frame, error = cond(is_fresh, fresh, lambda: (state.frame, self._error(state, control)))
        is_central = is_fresh | ~control.searches | (control.central_steps > 0)
        is_central |= state.nit % tuning.CENTRAL_EVERY == 0
        is_central |= control.slope_norm < tuning.CENTRAL_BELOW_SLOPE * jnp.sqrt(n * error)
        is_central &= ~exceeds_budget(problem, state.nfev, 2 * n)
        interval = jnp.where(is_fresh, 1, self._interval(control, f, error, is_central))
        # A point where f failed will fail again, so no two gradients at one x share their points.
        interval *= 1 + tuning.JITTER * (control.progress.fruitless + control.repeats).astype(
            x.dtype
        )
        prober = Prober.at(
            self.sampler, x, f, tolerances.span(f), frame, interval, tolerances.extent(x)
        )
        probes = cond(is_central, lambda: prober.probe(2), lambda: prober.probe(1))
        nfev = state.nfev + n + n * is_central.astype(jnp.int32)

        columns = ColumnEstimates.of(probes, prober, error, is_central & ~is_fresh)
        is_cold = control.is_start & (state.njev == 0) & (problem.hess_inv0 is None)
        later = model.later_factors(columns, prober, is_central, control.repeats)
        first = model.first_factors(columns, is_cold & (problem.x0 != 0))
        factors = jnp.where(is_fresh, first, later)
        unknown = jnp.where(columns.below_noise, jnp.inf, jnp.ones_like(x))
        rescaling = jnp.where(is_fresh, unknown, later)

        cost = min(hessian_cost(n), jnp.iinfo(jnp.int32).max)
        wants_hessian = control.verifies & (cost <= jnp.maximum(nfev, tuning.CHEAP_HESSIAN))
        wants_hessian |= is_cold & (n <= tuning.LARGEST_FIRST_HESSIAN)
        takes_hessian = wants_hessian & is_central & ~exceeds_budget(problem, nfev, cost)
        frame, more = cond(
            takes_hessian,
            lambda: model.newton_frame(prober, probes, columns, factors),
            lambda: (
                model.updated(prober.frame, columns, factors, decrease, error, is_central),
                jnp.ones_like(x),
            ),
        )
        nfev += cost * takes_hessian.astype(jnp.int32)

        d, change = probes.lowest(prober.frame)
        estimate = GradientEstimate(
            probes=probes,
            columns=columns,
            lowest=Direction(d, matvec(frame.inverse, d), change, -change),
            error=row_norms(prober.frame.inverse.T * columns.slope_error[None, :]),
            rescaling=rescaling * more,
            is_central=is_central,
            is_whole=is_central & (takes_hessian | ~wants_hessian),
        )
        return state._replace(frame=frame, nfev=nfev, njev=state.njev + 1), estimate

    def _judge(
        self, state: State[Control], estimate: GradientEstimate, found: SearchOutcome, rise: Array
    ) -> State[Control]:
        problem, tolerances, control = self.problem, self.tolerances, state.control
        (x, f, g), columns, is_central = self.iterate(state), estimate.columns, estimate.is_central
        closed = columns.has_barrier | (columns.is_active & (found.length == 0))
        direction = model_step(self.sampler, x, state.frame, closed)
        predicted, by_probe = direction.predicted_decrease, estimate.lowest.predicted_decrease
        error, floor = (
            self._error(state, control._replace(direction=direction)),
            tolerances.floor(f),
        )
        is_small_step = tolerances.is_small_step(x, direction.d)
        has_lower_probe = by_probe > tuning.LOWER_PROBE * error + floor
        if problem.tol is None:
            is_stationary = (predicted <= error) | ((predicted <= floor) & is_small_step)
        else:
            is_stationary = predicted <= tuning.STATIONARY_WITH_TOL * error
        is_stationary &= ~has_lower_probe

        least, most = tuning.CALIBRATED
        is_stable = estimate.rescaling < most  # False for NaN
        is_calibrated = is_central & all_(is_stable)
        has_signal = ~columns.below_noise & (columns.slope_error > 0)
        signal_is_below_noise = any_(columns.below_noise) & ~any_(has_signal)
        # A column below the noise that still grows has not been measured yet.
        is_resolved = all_(~columns.nonfinite & (~columns.below_noise | is_stable))
        tolerable = tolerances.eps**GOOD_DIGITS * tolerances.range(f)
        tolerable = tolerable + tuning.NEARLY_STATIONARY * error + floor

        largest_g = jnp.abs(g) + jnp.where(
            columns.is_active & ~columns.below_noise, 0, estimate.error
        )
        is_trusted = is_resolved & is_central & ~signal_is_below_noise
        is_at_zero = (is_stationary & is_small_step) | (
            control.verifies & (f == 0) & ~has_lower_probe
        )
        is_at_zero &= jnp.abs(f) < tuning.WORTHWHILE * floor
        is_confirmed = is_calibrated & ~any_(estimate.rescaling < least) & (rise < most)
        tests = TerminationTests(
            meets_tolerance=is_trusted & meets_tolerance(problem, largest_g),
            is_at_zero=is_central & is_at_zero & (problem.tol is None),
            is_verification=control.verifies & estimate.is_whole,
            is_stationary=is_stationary & is_confirmed,
            is_nearly_stationary=is_resolved & (predicted <= tolerable),
            has_lower_probe=has_lower_probe,
            is_noisy=~(control.noise.at(f) <= tolerances.arithmetic_noise(x, f, state.frame)),
            signal_is_below_noise=signal_is_below_noise,
            is_blocked=any_(columns.has_barrier) | (found.met_nonfinite & (found.length == 0)),
            met_minus_inf=found.met_minus_inf,
        )
        status = verdict(problem, tolerances.f_start, state.point, control.progress, tests)

        repeats = ~is_central & (
            is_stationary | any_(columns.nonfinite) | meets_tolerance(problem, g)
        )
        repeats |= is_stationary & ~is_calibrated & (control.repeats < tuning.MOST_REPEATS)
        distrusts_model = control.verifies & (control.progress.fruitless > 1)
        takes_probe = has_lower_probe & ((by_probe > predicted) | distrusts_model)
        has_collapsed = any_(estimate.rescaling <= 1 / model.MOST_RESCALING)
        control = control._replace(
            direction=select(takes_probe, estimate.lowest, direction),
            is_start=jnp.asarray(False),
            searches=~repeats & ~is_stationary,
            verifies=~repeats & is_stationary,
            suspects_noise=any_(estimate.probes.changes[0] == 0) | has_collapsed,
            was_central=is_central,
            repeats=jnp.where(repeats, control.repeats + 1, 0),
        )
        is_measured = is_central & (status >= 0)
        is_flat = (columns.below_noise | ~is_stable) & ~columns.is_active
        return state._replace(
            control=control,
            status=status,
            edm=jnp.where(is_measured, predicted, jnp.nan),
            degenerate=is_measured & any_(is_flat),
        )
