"""Sun's Algorithm 3.1, NGOCSSR1."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from qnjax._core.checks import check_number
from qnjax._core.driver import Stall, exceeds_budget
from qnjax._core.linalg import all_, any_, dot, matvec, row_norms
from qnjax._core.problem import Monitor, Problem, Solution
from qnjax._core.status import RUNNING, Status, first_status
from qnjax._core.termination import (
    RUNAWAY_WHILE_MOVING,
    has_run_away,
    meets_tolerance,
    rounding_error,
)
from qnjax._objective.sampling import Sampler
from qnjax._run.loop import drive, empty_trace, finished
from qnjax._xla.control_flow import cond, select, while_loop
from qnjax.derivative_free._adaptive import solve_adaptively
from qnjax.derivative_free._base import HANDED_OVER, State, ValueMethod, ValueStepper, first_state
from qnjax.derivative_free._frame import Frame
from qnjax.derivative_free._line_search import ARMIJO_C1, Sample
from qnjax.derivative_free._probing import Prober
from qnjax.updates._ocssr1 import ocssr1_factors

_DOUBLE_EPS = 2.0**-52
# Sun's interval of the differences in float64 (eq. 4.2), and the tolerance of the paper's stop.
_INTERVAL, _F_TOLERANCE = 1e-8, 1e-10


@dataclasses.dataclass(frozen=True, kw_only=True)
class NGOCSSR1(ValueMethod):
    """The OCSSR1 update with central differences along the columns cⱼ of C, where H = CCᵀ.

    ĝⱼ = (f(x + hⱼcⱼ) − f(x − hⱼcⱼ)) / 2hⱼ,  d = −Cĝ  (Sun 1994, Algorithm 3.1)

    The search halves the step from 1 until f falls enough. For real work, `DerivativeFree` needs
    fewer evaluations and copes with noise and bounds.

    Attributes:
        f_min: The minimum, for the paper's stop: |f − f_min| < 1e-10·max(1, |f|). Without it,
            once Sun's iteration makes no more headway, `DerivativeFree` checks the point, goes on
            if it is no minimum, and gives the status.
        printed_interval: Use hⱼ = 1e-8·‖cⱼ‖, as printed. The default, 1e-8/‖cⱼ‖, comes closer to
            the paper's table. Below float64, 1e-8 grows as the square root of the rounding error.

    Examples:
        >>> method = qnjax.NGOCSSR1(f_min=0.0)
        >>> result = qnjax.minimize(lambda x: jnp.sum((x - 3) ** 2), jnp.zeros(2), method=method)
        >>> bool(result.success), bool(jnp.allclose(result.x, 3, atol=1e-3))
        (True, True)
    """

    f_min: float | None = None
    printed_interval: bool = False

    def __post_init__(self) -> None:
        if self.f_min is not None:
            check_number("f_min", self.f_min)

    def _check(self, line_search: object, has_bounds: bool) -> None:
        super()._check(line_search, has_bounds)
        if has_bounds:
            raise ValueError(
                "bounds is given, but NGOCSSR1 needs room on both sides of x for its differences: "
                "use method='derivative-free'."
            )

    def _solve(self, problem: Problem, sampler: Sampler, monitor: Monitor | None) -> Solution:
        state = first_state(problem, sampler, sides=2)._replace(control=Stall.none())
        f_start = state.point.f
        stepper = _Stepper(self, problem, sampler, f_start)
        state, trace = drive(stepper, stepper.step, monitor, state, empty_trace(monitor, problem))
        if self.f_min is not None:
            return finished(stepper, state, trace)
        goes_on = state.status == HANDED_OVER
        frame = select(goes_on, Frame.along_axes(jnp.ones_like(problem.x0)), state.frame)
        state = state._replace(frame=frame, status=jnp.where(goes_on, RUNNING, state.status))
        return solve_adaptively(problem, sampler, monitor, state, trace, f_start)


class _Stepper(ValueStepper):
    def __init__(
        self, method: NGOCSSR1, problem: Problem, sampler: Sampler, f_start: Array
    ) -> None:
        super().__init__(problem, sampler, f_start, sides=2)
        self.method = method

    def step(self, old: State[Stall]) -> State[Stall]:
        problem, sampler, tolerances, f_min = (
            self.problem,
            self.sampler,
            self.tolerances,
            self.method.f_min,
        )
        frame, is_start, cost = old.frame, old.njev == 0, 2 * self.n
        spare = jnp.minimum(problem.maxfev - old.nfev - cost, problem.max_trials)
        point, length, trials = _halve(sampler, old.point, frame, jnp.where(is_start, 0, spare))
        x, f, has_moved = point.x, point.f, length > 0

        lengths = row_norms(frame.columns.T)
        h = _INTERVAL * (tolerances.eps / _DOUBLE_EPS) ** 0.5
        intervals = h * lengths if self.method.printed_interval else h / lengths
        prober = Prober(
            sampler,
            x,
            f,
            f_size=jnp.full_like(f, jnp.inf),
            frame=frame,
            near=jnp.zeros(x.shape, bool),
            intervals=intervals,
        )

        def difference() -> tuple[Array, Array]:
            probes = prober.probe(2)
            return probes.slope_and_curvature[0], ~any_(probes.largest_change == 0)

        is_new = is_start | has_moved
        slope, responds = cond(is_new, difference, lambda: (frame.slope, jnp.asarray(False)))
        root, v = ocssr1_factors(-length * frame.slope, slope - frame.slope)
        frame = frame._replace(slope=slope).sheared(v, v).scaled(jnp.full_like(x, root))

        has_updated = (root != 1) | any_(v != 0)
        has_decreased = old.point.f - f > rounding_error(tolerances.precision, f)
        nonfinite, gradients = any_(~jnp.isfinite(slope)), is_new.astype(jnp.int32)
        is_stuck, nfev = ~is_new | nonfinite, old.nfev + trials + cost * gradients
        is_small = meets_tolerance(problem, frame.gradient)
        ran_away = has_run_away(problem, tolerances.f_start, x, f, RUNAWAY_WHILE_MOVING)
        has_progressed = has_updated & has_decreased
        if f_min is None:
            negligible = tolerances.precision.value * jnp.abs(f) + tolerances.floor(f)
            is_stuck |= dot(frame.slope, frame.slope) <= negligible
            is_stuck |= old.control.is_long & ~has_progressed
            status = first_status((is_stuck | is_small | ran_away, HANDED_OVER))
        else:
            near = max(_F_TOLERANCE, 4 * tolerances.precision.value) * jnp.maximum(jnp.abs(f), 1)
            is_spent = exceeds_budget(problem, nfev, self.step_cost)
            status = first_status(
                ((jnp.abs(f - f_min) < near) | (is_small & responds), Status.SUCCESS),
                (ran_away, Status.UNBOUNDED),
                (is_start & nonfinite, Status.NONFINITE_GRADIENT),
                (is_stuck & ~is_spent, Status.LINE_SEARCH_FAILED),
            )
        return old._replace(
            point=point,
            frame=frame,
            control=old.control.after(has_progressed),
            status=status,
            nit=old.nit + has_moved.astype(jnp.int32),
            nfev=nfev,
            njev=old.njev + gradients,
        )


def _halve(
    sampler: Sampler, start: Sample, frame: Frame, most: Array
) -> tuple[Sample, Array, Array]:
    """The first of x + d, x + d/2, … to meet Sun's 3.10, its step or else 0, and the trials."""
    d, descent = -matvec(frame.columns, frame.slope), dot(frame.slope, frame.slope)

    def point_at(length: Array) -> Array:
        return sampler.admissible(start.x + length * d)

    def going(carry: tuple[Sample, Array, Array, Array]) -> Array:
        _, length, trials, is_found = carry
        return ~is_found & (trials < most) & any_(point_at(length) != start.x)

    def trial(carry: tuple[Sample, Array, Array, Array]) -> tuple[Sample, Array, Array, Array]:
        _, length, trials, _ = carry
        x = point_at(length)
        f, aux = sampler.objective.value(x)
        is_found = (f < start.f) & (f <= start.f - ARMIJO_C1 * length * descent)
        is_found &= jnp.isfinite(f) & all_(jnp.isfinite(x))
        point = select(is_found, Sample(x, f, aux), start)
        return point, jnp.where(is_found, length, length / 2), trials + 1, is_found

    carry = (start, jnp.ones_like(start.f), jnp.zeros((), jnp.int32), jnp.asarray(False))
    point, length, trials, is_found = while_loop(going, trial, carry)
    return point, jnp.where(is_found, length, 0), trials
