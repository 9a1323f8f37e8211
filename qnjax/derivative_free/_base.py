"""What the derivative-free methods share: their state, their requests, and their start.

One iteration takes several steps of the driver: the trials of a line search, perhaps a measurement
of the noise, and the differences for a gradient. The driver sees a new iterate, and new counts,
only when an iteration has ended.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.driver import Needs, Solver, initial_status
from qnjax._core.exchange import Answer, Points
from qnjax._core.problem import Solution, StepProblem
from qnjax._core.status import first_status
from qnjax._objective.noise import OFFSETS
from qnjax.derivative_free._frame import Frame
from qnjax.derivative_free._space import SampledPoint, Space
from qnjax.derivative_free._tolerances import Tolerances


@dataclasses.dataclass(frozen=True, kw_only=True)
class ValueMethod(Solver):
    """A method that uses no derivative."""

    _needs = Needs.VALUES

    def _most_points(self, n: int) -> int:
        return max(point_counts(n))


def point_counts(n: int) -> tuple[int, ...]:
    """The numbers of points that one step may ask for."""
    return 1, len(OFFSETS), n, 2 * n


class ValuePhase(enum.IntEnum):
    """The values that a step waits for. From `SEARCHED` on, the stages within one step."""

    START = 0
    TRIAL = 1  # of a line search: x + length·line
    NOISE = 2  # x + t·line for six values of t
    PROBES = 3  # x + offset·column, on one side or both
    PAIRS = 4  # the sum of two such moves, along columns whose indices differ by `distance`
    SEARCHED = 5
    MEASURED = 6
    PROBED = 7


class ValueState(NamedTuple):
    point: SampledPoint
    frame: Frame
    f_start: Array
    moves: Array
    evaluations: Array
    # The request:
    phase: Array
    wanted: Array  # how many points
    line: Array
    length: Array
    offsets: Array  # along each column, with a row for each side
    distance: Array
    # What each method keeps from one step to the next, or None:
    adaptive: Any
    sun: Any
    # What the driver sees, as of the last completed iteration:
    iterate: SampledPoint
    iterate_frame: Frame  # its slope is that at `iterate`
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    edm: Array
    degenerate: Array

    def asking(self, phase: ValuePhase | Array, wanted: int | Array = 0) -> "ValueState":
        return self._replace(
            phase=jnp.asarray(phase, jnp.int32), wanted=jnp.asarray(wanted, jnp.int32)
        )

    def after_iteration(self, status: Array) -> "ValueState":
        return self._replace(
            iterate=self.point,
            iterate_frame=self.frame,
            status=status,
            nit=self.moves,
            nfev=self.evaluations,
        )


class ValueStepper:
    def __init__(self, problem: StepProblem, sides: int) -> None:
        self.problem, self.space = problem, Space(problem)
        self.step_cost = 1 + sides * self.space.n

    def begin(self) -> ValueState:
        """Start with a factor of `hess_inv0` as the frame, or else with the coordinate axes."""
        problem, x = self.problem, self.problem.x0
        zero, count = jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32)
        point, frame = (
            SampledPoint(x, zero, problem.aux_zeros),
            Frame.along_axes(jnp.ones_like(x)),
        )
        if (matrix := problem.hess_inv0) is not None:
            frame = frame.replaced_by_factor_of(matrix)
        frame = frame._replace(slope=self.space.only_variables(jnp.full_like(x, jnp.nan)))
        return ValueState(
            point=point,
            frame=frame,
            f_start=zero,
            moves=count,
            evaluations=count,
            phase=count + ValuePhase.START.value,
            wanted=count + 1,
            line=jnp.zeros_like(x),
            length=zero,
            offsets=jnp.zeros((2, x.size), x.dtype),
            distance=count,
            adaptive=None,
            sun=None,
            iterate=point,
            iterate_frame=frame,
            status=first_status(),
            nit=count,
            nfev=count,
            njev=count,
            edm=zero + jnp.nan,
            degenerate=jnp.asarray(False),
        )

    def request(self, state: ValueState) -> Points:
        space, x, columns = self.space, state.point.x, state.frame.columns
        is_pair = state.phase == ValuePhase.PAIRS

        def point(k: Array) -> Array:
            multiple = jnp.asarray(OFFSETS, x.dtype)[jnp.minimum(k, len(OFFSETS) - 1)]
            t = jnp.where(state.phase == ValuePhase.NOISE, multiple, state.length)
            own = k % space.n
            other = (own + state.distance) % space.n
            # For even n, each pair at distance n/2 comes up twice, and is probed once on each side.
            side = jnp.where(is_pair, other < own, k >= space.n).astype(jnp.int32)
            probe = x + state.offsets[side, own] * columns[:, own]
            probe = jnp.where(
                is_pair, probe + state.offsets[side, other] * columns[:, other], probe
            )
            is_probe = is_pair | (state.phase == ValuePhase.PROBES)
            return space.admissible(jnp.where(is_probe, probe, x + t * state.line))

        return Points(point, state.wanted, point_counts(space.width))

    def reads(self, old: ValueState, answer: Answer, new: ValueState) -> tuple[Array, int]:
        return jnp.asarray(False), 0

    def iterate(self, state: ValueState) -> tuple[Array, Array, Array]:
        x, f, _ = state.iterate
        return x, f, self.problem.projected_gradient(x, state.iterate_frame.gradient)

    def is_checking(self, state: ValueState) -> Array:
        """Always False: this family's convergence check begins and ends within an iteration."""
        return jnp.asarray(False)

    def solution(self, state: ValueState) -> Solution:
        return Solution(
            **state.iterate._asdict(),
            g=state.iterate_frame.gradient,
            hess_inv=state.iterate_frame.inverse_hessian,
            status=state.status,
            nit=state.nit,
            nfev=state.evaluations,
            njev=state.njev,
            edm=state.edm,
            degenerate=state.degenerate,
        )

    def tolerances(self, state: ValueState) -> Tolerances:
        return Tolerances(self.problem, self.space, state.f_start)

    def at_start(self, state: ValueState, answer: Answer) -> ValueState:
        point = SampledPoint(self.problem.x0, answer.f, answer.aux)
        status = initial_status(point.x, point.f)
        return state._replace(point=point, iterate=point, f_start=point.f, status=status)
