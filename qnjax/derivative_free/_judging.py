"""End an iteration of the adaptive method: update the model, and test for convergence."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.driver import meets_tolerance
from qnjax._core.linalg import all_, any_, matvec, row_norms
from qnjax._core.margins import GOOD_DIGITS
from qnjax._core.problem import StepProblem
from qnjax._xla.control_flow import cond, select
from qnjax.derivative_free import _model as model
from qnjax.derivative_free import _tuning as tuning
from qnjax.derivative_free._base import ValueState
from qnjax.derivative_free._convergence import TerminationTests, verdict
from qnjax.derivative_free._iteration import Iteration
from qnjax.derivative_free._line_search import FrameDirection, model_step
from qnjax.derivative_free._model import ColumnEstimates
from qnjax.derivative_free._tolerances import Tolerances


class GradientEstimate(NamedTuple):
    columns: ColumnEstimates
    lowest: FrameDirection  # to the lowest probe
    error: Array  # of each entry of the gradient
    rescaling: Array  # the factor on each column; far from 1, the model's curvature was wrong


def is_cold(problem: StepProblem, state: ValueState) -> Array:
    """Whether this is the first gradient, with no curvature known."""
    return state.adaptive.control.is_start & (state.njev == 0) & (problem.hess_inv0 is None)


def learnt(problem: StepProblem, state: ValueState) -> tuple[ValueState, GradientEstimate]:
    work: Iteration = state.adaptive
    old, prober, is_central, ones = (
        state.frame,
        work.prober,
        work.is_central,
        jnp.ones_like(state.line),
    )
    eps = problem.precision.value
    columns = ColumnEstimates.of(work.probes, prober, work.error, eps, is_central & ~work.is_fresh)
    later = model.later_factors(columns, prober, is_central, work.control.repeats)
    first = model.first_factors(columns, is_cold(problem, state) & (problem.x0 != 0))
    factors = jnp.where(work.is_fresh, first, later)
    rescaling = jnp.where(work.is_fresh, jnp.where(columns.below_noise, jnp.inf, ones), later)
    frame, more = cond(
        work.takes_hessian,
        lambda: model.newton_frame(old, prober.near, work.mixed, columns, factors),
        lambda: (model.updated(old, columns, factors, work.decrease, work.error, is_central), ones),
    )
    d, change = work.probes.lowest(old)
    estimate = GradientEstimate(
        columns=columns,
        lowest=FrameDirection(d, matvec(frame.inverse, d), change, -change),
        error=row_norms(old.inverse.T * columns.slope_error[None, :]),
        rescaling=rescaling * more,
    )
    return state._replace(frame=frame, njev=state.njev + 1), estimate


def judged(
    problem: StepProblem, tolerances: Tolerances, state: ValueState, estimate: GradientEstimate
) -> ValueState:
    work: Iteration = state.adaptive
    space, control, found, is_central = tolerances.space, work.control, work.found, work.is_central
    (x, f, _), columns = state.point, estimate.columns
    g = problem.projected_gradient(x, state.frame.gradient)
    closed = columns.has_barrier | (columns.is_active & (found.length == 0))
    direction = model_step(space, x, state.frame, closed)
    predicted, by_probe = direction.predicted_decrease, estimate.lowest.predicted_decrease
    x_rounding, floor = tolerances.x_rounding(x, state.frame), tolerances.floor(f)
    slope_norm = control._replace(direction=direction).slope_norm
    error = tolerances.error(control.noise, f, x_rounding, slope_norm)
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
    # A column whose differences are lost in the noise is unresolved as long as it is still growing.
    is_resolved = all_(~columns.nonfinite & (~columns.below_noise | is_stable))
    tolerable = tolerances.eps**GOOD_DIGITS * tolerances.range(f)
    tolerable = tolerable + tuning.NEARLY_STATIONARY * error + floor

    largest_g = jnp.abs(g) + jnp.where(columns.is_active & ~columns.below_noise, 0, estimate.error)
    is_trusted = is_resolved & is_central & ~signal_is_below_noise
    is_at_zero = (is_stationary & is_small_step) | (control.verifies & (f == 0) & ~has_lower_probe)
    is_at_zero &= jnp.abs(f) < tuning.WORTHWHILE * floor
    is_confirmed = is_calibrated & ~any_(estimate.rescaling < least) & (work.rise < most)
    tests = TerminationTests(
        meets_tolerance=is_trusted & meets_tolerance(problem, largest_g),
        is_at_zero=is_central & is_at_zero & (problem.tol is None),
        is_verification=control.verifies & work.is_whole,
        is_stationary=is_stationary & is_confirmed,
        is_nearly_stationary=is_resolved & (predicted <= tolerable),
        has_lower_probe=has_lower_probe,
        is_noisy=~(
            control.noise.at(f) <= tolerances.arithmetic_noise(x, f, state.frame, x_rounding)
        ),
        signal_is_below_noise=signal_is_below_noise,
        is_blocked=any_(columns.has_barrier) | (found.met_nonfinite & (found.length == 0)),
        met_minus_inf=found.met_minus_inf,
    )
    status = verdict(problem, tolerances.f_start, state.point, control.progress, tests)

    repeats = ~is_central & (is_stationary | any_(columns.nonfinite) | meets_tolerance(problem, g))
    repeats |= is_stationary & ~is_calibrated & (control.repeats < tuning.MOST_REPEATS)
    distrusts_model = control.verifies & (control.progress.fruitless > 1)
    takes_probe = has_lower_probe & ((by_probe > predicted) | distrusts_model)
    has_collapsed = any_(estimate.rescaling <= 1 / model.MOST_RESCALING)
    control = control._replace(
        direction=select(takes_probe, estimate.lowest, direction),
        is_start=jnp.asarray(False),
        searches=~repeats & ~is_stationary,
        verifies=~repeats & is_stationary,
        suspects_noise=any_(space.only_variables(work.probes.changes[0] == 0)) | has_collapsed,
        was_central=is_central,
        repeats=jnp.where(repeats, control.repeats + 1, 0),
    )
    is_measured = is_central & (status >= 0)
    is_flat = (columns.below_noise | ~is_stable) & ~columns.is_active
    return state.after_iteration(status)._replace(
        adaptive=work._replace(control=control, x_rounding=x_rounding),
        edm=jnp.where(is_measured, predicted, jnp.nan),
        degenerate=is_measured & any_(is_flat),
    )
