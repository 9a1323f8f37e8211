"""Sun's Algorithm 3.1, NGOCSSR1."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.checks import check_number
from qnjax._core.driver import (
    RUNAWAY_WHILE_MOVING,
    Stall,
    exceeds_budget,
    has_run_away,
    meets_tolerance,
    rounding_error,
)
from qnjax._core.exchange import Answer
from qnjax._core.linalg import all_, any_, dot, matvec, row_norms
from qnjax._core.problem import StepProblem
from qnjax._core.status import Status, first_status
from qnjax._xla.control_flow import cond, select
from qnjax.derivative_free._adaptive import AdaptiveStepper
from qnjax.derivative_free._base import ValueMethod, ValuePhase, ValueState, ValueStepper
from qnjax.derivative_free._frame import Frame
from qnjax.derivative_free._line_search import ARMIJO_C1
from qnjax.derivative_free._probing import Probes
from qnjax.derivative_free._space import SampledPoint
from qnjax.updates._ocssr1 import ocssr1_factors

_DOUBLE_EPS = 2.0**-52
# Sun's difference interval in float64 (eq. 4.2), and the tolerance of the paper's stopping rule.
_INTERVAL, _F_TOLERANCE = 1e-8, 1e-10


@dataclasses.dataclass(frozen=True, kw_only=True)
class NGOCSSR1(ValueMethod):
    """The OCSSR1 update with central differences along the columns cⱼ of C, where H = CCᵀ.

    ĝⱼ = (f(x + hⱼcⱼ) − f(x − hⱼcⱼ)) / 2hⱼ,  d = −Cĝ  (Sun 1994, Algorithm 3.1)

    The search halves the step from 1 until f falls enough. For real work, `DerivativeFree` needs
    fewer evaluations and copes with noise and bounds.

    Attributes:
        f_min: The minimum of f, for the paper's stopping rule |f − f_min| < 1e-10·max(1, |f|).
            Without it, `DerivativeFree` takes over once Sun's iteration stalls: it checks the
            point, continues if that is no minimum, and gives the status.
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

    def _stepper(self, problem: StepProblem) -> "_SunStepper":
        return _SunStepper(self, problem)


class _Sun(NamedTuple):
    stall: Stall
    trials: Array  # of this search
    has_handed_over: Array


class _SunStepper(ValueStepper):
    def __init__(self, method: NGOCSSR1, problem: StepProblem) -> None:
        super().__init__(problem, sides=2)
        self.method = method
        self.successor = AdaptiveStepper(problem, sides=1) if method.f_min is None else None

    def begin(self) -> ValueState:
        state = super().begin() if self.successor is None else self.successor.begin()
        return state._replace(sun=_Sun(Stall.none(), state.nit, jnp.asarray(False)))

    def step(self, state: ValueState, answer: Answer) -> ValueState:
        if (successor := self.successor) is None:
            return self._told(state, answer)
        told = cond(
            state.sun.has_handed_over,
            lambda: successor.told(state, answer),
            lambda: self._told(state, answer),
        )
        return successor.planned(told)

    def _told(self, state: ValueState, answer: Answer) -> ValueState:
        """Take in the values. The line search halves the step until Sun's condition 3.10 holds."""
        assert answer.values is not None
        state = state._replace(evaluations=state.evaluations + state.wanted)
        start, is_start, is_trial = (
            state.point,
            state.phase == ValuePhase.START,
            state.phase == ValuePhase.TRIAL,
        )
        least = ARMIJO_C1 * state.length * dot(state.frame.slope, state.frame.slope)
        is_found = (
            is_trial & (state.wanted > 0) & (answer.f < start.f) & (answer.f <= start.f - least)
        )
        is_found &= jnp.isfinite(answer.f) & all_(jnp.isfinite(answer.x))
        changes = self.space.by_column(answer.values - start.f, 2)

        def moved() -> ValueState:
            point, moves = SampledPoint(answer.x, answer.f, answer.aux), state.moves + 1
            found = state._replace(point=point, moves=moves)
            return self._asking_for_probes(select(is_start, self.at_start(state, answer), found))

        def searched() -> ValueState:
            return cond(
                is_trial & (state.wanted > 0),
                lambda: self._asking_for_trial(state, state.length / 2, state.sun.trials + 1),
                lambda: self._end_iteration(state, Probes(state.offsets, changes), ~is_trial),
            )

        return cond(is_start | is_found, moved, searched)

    def _asking_for_trial(self, state: ValueState, length: Array, trials: Array) -> ValueState:
        """Ask for the next trial of the line search, or for no point if the search has failed."""
        x, n = state.point.x, self.space.n
        goes_on = ~exceeds_budget(self.problem, state.evaluations, 1 + 2 * n)
        goes_on &= trials < self.problem.max_trials
        goes_on &= any_(self.space.admissible(x + length * state.line) != x)
        state = state._replace(length=length, sun=state.sun._replace(trials=trials))
        return state.asking(ValuePhase.TRIAL, goes_on.astype(jnp.int32))

    def _asking_for_probes(self, state: ValueState) -> ValueState:
        lengths = row_norms(state.frame.columns.T)
        h = _INTERVAL * (self.tolerances(state).eps / _DOUBLE_EPS) ** 0.5
        intervals = h * lengths if self.method.printed_interval else h / lengths
        offsets = jnp.stack([intervals, -intervals])
        return state._replace(offsets=offsets).asking(ValuePhase.PROBES, 2 * self.space.n)

    def _end_iteration(self, state: ValueState, probes: Probes, is_new: Array) -> ValueState:
        """Update and test for convergence. The `probes` are valid only if `is_new` is true."""
        problem, tolerances, f_min = self.problem, self.tolerances(state), self.method.f_min
        (x, f, _), frame, is_start = state.point, state.frame, state.njev == 0
        slope = jnp.where(is_new, probes.slope_and_curvature[0], frame.slope)
        length = jnp.where(is_new, state.length, 0)
        root, v = ocssr1_factors(-length * frame.slope, slope - frame.slope)
        frame = frame._replace(slope=slope).sheared(v, v).scaled(jnp.full_like(x, root))

        has_decreased = state.iterate.f - f > rounding_error(tolerances.precision, f)
        has_progressed = ((root != 1) | any_(v != 0)) & has_decreased
        nonfinite, is_small = any_(~jnp.isfinite(slope)), meets_tolerance(problem, frame.gradient)
        is_stuck, stall = ~is_new | nonfinite, state.sun.stall
        ran_away = has_run_away(problem, state.f_start, x, f, RUNAWAY_WHILE_MOVING)
        status = first_status()
        if f_min is not None:
            near = max(_F_TOLERANCE, 4 * tolerances.precision.value) * jnp.maximum(jnp.abs(f), 1)
            is_spent = exceeds_budget(problem, state.evaluations, self.step_cost)
            responds = is_new & ~any_(probes.largest_change == 0)
            status = first_status(
                ((jnp.abs(f - f_min) < near) | (is_small & responds), Status.SUCCESS),
                (ran_away, Status.UNBOUNDED),
                (is_start & nonfinite, Status.NONFINITE_GRADIENT),
                (is_stuck & ~is_spent, Status.LINE_SEARCH_FAILED),
            )
        state = state._replace(
            frame=frame,
            line=-matvec(frame.columns, frame.slope),
            sun=state.sun._replace(stall=stall.after(has_progressed)),
            njev=state.njev + is_new.astype(jnp.int32),
        ).after_iteration(status)
        searching = self._asking_for_trial(state, jnp.ones_like(f), jnp.zeros_like(state.nit))
        if self.successor is None:
            return searching

        negligible = tolerances.precision.value * jnp.abs(f) + tolerances.floor(f)
        is_stuck |= (dot(frame.slope, frame.slope) <= negligible) | (
            stall.is_long & ~has_progressed
        )
        state = state._replace(
            frame=Frame.along_axes(jnp.ones_like(x)),
            sun=state.sun._replace(has_handed_over=jnp.asarray(True)),
        )
        return select(is_stuck | is_small | ran_away, self.successor.taking_over(state), searching)
