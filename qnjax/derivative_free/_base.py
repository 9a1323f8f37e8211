"""What the methods on values share: their interface, their state and their start."""

import abc
import dataclasses
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from qnjax._core.driver import Solver, exceeds_budget, initial_status
from qnjax._core.problem import Monitor, Problem, Solution
from qnjax._core.status import Status
from qnjax._objective.sampling import Sampler
from qnjax.derivative_free._frame import Frame
from qnjax.derivative_free._line_search import Sample
from qnjax.derivative_free._tolerances import Tolerances

C = TypeVar("C")

# A status of our own: one method is done, and another goes on from there.
HANDED_OVER = -2


@dataclasses.dataclass(frozen=True, kw_only=True)
class ValueMethod(Solver, abc.ABC):
    """A method that uses no derivative. Its steps call the objective, so it has its own loop."""

    @abc.abstractmethod
    def _solve(self, problem: Problem, sampler: Sampler, monitor: Monitor | None) -> Solution: ...


class State(NamedTuple, Generic[C]):
    point: Sample
    frame: Frame  # its slope is that at `point`
    control: C  # what the method keeps from one step to the next
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    edm: Array
    degenerate: Array


class ValueStepper:
    """A step is a search, if there is a direction to try, and a gradient by differences."""

    def __init__(self, problem: Problem, sampler: Sampler, f_start: Array, sides: int) -> None:
        self.problem, self.n = problem, problem.x0.size
        self.step_cost = 1 + sides * self.n
        self.sampler = sampler
        self.tolerances = Tolerances(problem, f_start)

    def iterate(self, state: State[Any]) -> tuple[Array, Array, Array]:
        x, f, _ = state.point
        return x, f, self.problem.projected_gradient(x, state.frame.gradient)

    def is_checking(self, state: State[Any]) -> Array:
        """Never between two steps: a check begins and ends within one."""
        return jnp.asarray(False)

    def solution(self, state: State[Any]) -> Solution:
        return Solution(
            **state.point._asdict(),
            g=state.frame.gradient,
            hess_inv=state.frame.inverse_hessian,
            status=state.status,
            nit=state.nit,
            nfev=state.nfev,
            njev=state.njev,
            edm=state.edm,
            degenerate=state.degenerate,
        )


def first_state(problem: Problem, sampler: Sampler, sides: int) -> State[Any]:
    """Evaluate x0. The frame is a factor of `hess_inv0`, or else lies along the axes."""
    x, zero = problem.x0, jnp.zeros((), jnp.int32)
    f, aux = sampler.objective.value(x)
    frame = Frame.along_axes(jnp.ones_like(x))
    if problem.hess_inv0 is not None:
        frame = frame.replaced_by_factor_of(problem.hess_inv0)
    lacks_budget = exceeds_budget(problem, zero + 1, sides * x.size)
    return State(
        point=Sample(x, f, aux),
        frame=frame._replace(slope=jnp.full_like(x, jnp.nan)),
        control=None,
        status=initial_status(x, f, (lacks_budget, Status.MAX_EVALUATIONS)),
        nit=zero,
        nfev=zero + 1,
        njev=zero,
        edm=jnp.full_like(f, jnp.nan),
        degenerate=jnp.asarray(False),
    )
