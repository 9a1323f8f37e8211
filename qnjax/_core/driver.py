"""The loop that every method runs under. It owns the budgets, the monitor and the stall count."""

import abc
import dataclasses
from typing import NamedTuple, Protocol, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from qnjax._core.linalg import any_
from qnjax._core.problem import Problem, Solution
from qnjax._core.result import Trace
from qnjax._core.status import RUNNING, Status, first_status
from qnjax._core.termination import meets_ftol
from qnjax._xla.control_flow import while_loop

# Steps without progress after which a method should test for convergence. Fitted.
STALL_LIMIT = 20


class Counted(Protocol):
    """What the driver reads of a method's state, which is a named tuple."""

    @property
    def status(self) -> Array: ...  # negative until there is a verdict
    @property
    def nit(self) -> Array: ...
    @property
    def nfev(self) -> Array: ...
    @property
    def njev(self) -> Array: ...
    def _replace(self, *, status: Array) -> Self: ...


S = TypeVar("S", bound=Counted)


class Stepper(Protocol[S]):
    """One family of methods, bound to a problem."""

    @property
    def problem(self) -> Problem: ...

    @property
    def step_cost(self) -> int:
        """The evaluations that must be left for a step to begin."""
        ...

    def step(self, state: S) -> S: ...

    def iterate(self, state: S) -> tuple[Array, Array, Array]:
        """x, f and the projected gradient."""
        ...


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver(abc.ABC):
    """A method that brings a step of its own, and so takes no line search."""

    @abc.abstractmethod
    def _solve(self, problem: Problem) -> Solution: ...

    def _check(self, line_search: object, has_bounds: bool) -> None:
        """Raise a ValueError, with the reason, for a combination that cannot work."""
        if line_search is not None:
            raise ValueError(
                f"line_search is given, but {type(self).__name__} has a search of its own: leave "
                "line_search out, or use a gradient method, with jac='3-point' for a black_box."
            )

    def _is_dense(self) -> bool:
        return True


class Stall(NamedTuple):
    """How many steps in a row have made no progress."""

    steps: Array

    @classmethod
    def none(cls) -> "Stall":
        return cls(jnp.zeros((), jnp.int32))

    def after(self, has_progressed: Array) -> "Stall":
        return Stall(jnp.where(has_progressed, 0, self.steps + 1))

    @property
    def is_long(self) -> Array:
        return self.steps >= STALL_LIMIT


def initial_status(x: Array, f: Array, *cases: tuple[Array, Status]) -> Array:
    """The status at x0. A method adds the `cases` that only it can judge."""
    return first_status(
        (any_(~jnp.isfinite(x)), Status.NONFINITE_START),
        (~jnp.isfinite(f), Status.NONFINITE_VALUE),
        *cases,
    )


def exceeds_budget(problem: Problem, nfev: Array, evaluations: int | Array) -> Array:
    """Whether so many more evaluations would exceed `maxfev`."""
    return nfev > problem.maxfev - evaluations


def empty_trace(problem: Problem) -> Trace | None:
    return None if problem.monitor is None else problem.monitor.start(problem.x0)


def take_step(stepper: Stepper[S], old: S, trace: Trace | None = None) -> tuple[S, Trace | None]:
    """One step. A verdict outranks the callback's wish to stop, and that outranks the budgets."""
    problem, new = stepper.problem, stepper.step(old)
    (old_x, old_f, _), (x, f, g) = stepper.iterate(old), stepper.iterate(new)
    has_moved, stop = new.nit > old.nit, jnp.asarray(False)
    if problem.monitor is not None:
        is_new = has_moved | (old.njev == 0)
        trace, stop = problem.monitor.observe(trace, is_new, new.nit, x, f, g, x - old_x)
    status = first_status(
        (new.status >= 0, new.status),
        (has_moved & meets_ftol(problem, old_f, f), Status.SUCCESS),
        (stop, Status.STOPPED),
        (new.nit >= problem.maxiter, Status.MAX_ITERATIONS),
        (exceeds_budget(problem, new.nfev, stepper.step_cost), Status.MAX_EVALUATIONS),
        otherwise=new.status,
    )
    return new._replace(status=status), trace


def drive(stepper: Stepper[S], state: S, trace: Trace | None) -> tuple[S, Trace | None]:
    """Take steps while the status is RUNNING."""
    return while_loop(
        lambda carry: carry[0].status == RUNNING,
        lambda carry: take_step(stepper, *carry),
        (state, trace),
    )
