"""The life cycle that every method goes through, whichever runner takes its steps.

A run *iterates* until its method halts, then *checks* the point for a minimum, and is then *done*.
A check that finds a lower point sends the run back to iterating. Each family of methods has its own
check, whose findings stay private until it ends: the status is `RUNNING` meanwhile. So a budget or
a callback that cuts a check short gives its own status, and never a success.
"""

import abc
import dataclasses
import enum
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from qnjax._core.exchange import Answer, Hessian, Points, Request
from qnjax._core.linalg import all_, any_, norm
from qnjax._core.problem import Precision, Solution, StepProblem
from qnjax._core.status import Status, first_status
from qnjax._xla.control_flow import cond
from qnjax._xla.namespace import namespace

# Steps without progress after which a method should test for convergence. Fitted.
STALL_LIMIT = 20
# f counts as unbounded once x has grown by a factor of ε⁻² while the run still moves, or of ε^−0.75
# if rounding has halted it. Fitted.
RUNAWAY_WHILE_MOVING, RUNAWAY_WHEN_HALTED = 2, 0.75
# The error of f is taken as ε^0.8·|f|: about 24ε|f| in float32, and 1350ε|f| in float64. Fitted.
ROUNDING_ERROR_POWER = 0.8


class Counted(Protocol):
    """What the driver reads of a method's state, which is a named tuple."""

    @property
    def status(self) -> Array: ...  # negative until the run is done
    @property
    def nit(self) -> Array: ...
    @property
    def nfev(self) -> Array: ...
    @property
    def njev(self) -> Array: ...
    def _replace(self, *, status: Array) -> Self: ...


S = TypeVar("S", bound=Counted)


class Stepper(Protocol[S]):
    """A family of methods, bound to a problem. A step requests points and is given their values."""

    @property
    def problem(self) -> StepProblem: ...

    @property
    def step_cost(self) -> int | Array:
        """The evaluations that must be left for a step to begin."""
        ...

    def iterate(self, state: S) -> tuple[Array, Array, Array]:
        """x, f and the projected gradient."""
        ...

    def is_checking(self, state: S) -> Array: ...

    def solution(self, state: S) -> Solution:
        """The best point so far, with the status and the counts of `state`."""
        ...

    def begin(self) -> S: ...

    def request(self, state: S) -> Request | Points: ...

    def step(self, state: S, answer: Answer) -> S: ...

    def reads(self, old: S, answer: Answer, new: S) -> tuple[Array, Array | int]:
        """Whether the step from `old` to `new` used derivatives, and how many Hessians it used."""
        ...


class TwoPartStep(abc.ABC, Generic[S]):
    """A step whose common part iterates, and whose rare part starts, checks and restarts.

    The loop runner repeats the common part in an inner loop. Under `vmap`, a batch therefore
    iterates until every lane (one problem of the batch) has halted, and only then pays for the
    check.
    """

    @abc.abstractmethod
    def common_part(self, state: S, answer: Answer) -> tuple[S, Array, Any]:
        """The new state, whether the rare part must follow, and what to hand over to it."""

    @abc.abstractmethod
    def rare_part(self, state: S, handover: Any, hessian: Hessian | None) -> S: ...

    @abc.abstractmethod
    def blank_handover(self, state: S) -> Any:
        """A placeholder with the shapes and dtypes of a handover."""

    def step(self, state: S, answer: Answer) -> S:
        state, is_due, handover = self.common_part(state, answer)
        return cond(is_due, lambda: self.rare_part(state, handover, answer.hessian), lambda: state)


class Needs(enum.Enum):
    """What is wanted of the user's functions."""

    VALUES = enum.auto()  # f alone
    GRADIENT = enum.auto()  # f and its gradient
    CONSTRAINTS = enum.auto()  # those, and the constraints with their Jacobian
    RESIDUALS = enum.auto()  # rescaled under a robust loss, so that f is half their sum of squares
    RAW_RESIDUALS = enum.auto()  # the user's own, for the errors of a finished fit


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver(abc.ABC):
    """What the runners and the entry points know of any method. None of it is public."""

    _needs: ClassVar[Needs]
    _reads_hessian: ClassVar[bool] = False
    _needs_exact_hessian: ClassVar[bool] = False  # so it cannot serve a function in Python

    @abc.abstractmethod
    def _stepper(self, problem: StepProblem) -> Stepper[Any]: ...

    def _line_search(self) -> Any:
        """The search to use when `minimize` is given none."""
        return None

    def _check(self, line_search: Any, has_bounds: bool) -> None:
        """Raise a ValueError, with the reason, for a combination that cannot work."""
        if line_search is not None:
            raise ValueError(
                f"line_search is given, but {type(self).__name__} has a search of its own: leave "
                "line_search out, or use a gradient method, with jac='3-point' for a black_box."
            )

    def _is_dense(self) -> bool:
        return True

    def _hess_inv_rows(self, n: int) -> int:
        """About how many vectors `Result.hess_inv` holds."""
        return n if self._is_dense() else 1

    def _allows_padding(self) -> bool:
        """Whether it takes the same steps when x is padded with entries fixed by equal bounds."""
        return False

    def _always_reads_derivatives(self, problem: StepProblem) -> bool:
        return False

    def _most_points(self, n: int) -> int:
        """The most points that one step asks for, or 0 if it asks for one with its derivatives."""
        return 0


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
    """The status at x0. `cases` are further (condition, status) pairs, particular to a method."""
    return first_status(
        (any_(~jnp.isfinite(x)), Status.NONFINITE_START),
        (~jnp.isfinite(f), Status.NONFINITE_VALUE),
        *cases,
    )


def exceeds_budget(problem: StepProblem, nfev: Array, evaluations: int | Array) -> Array:
    """Whether that many more `evaluations` would exceed `maxfev`."""
    return nfev > problem.maxfev - evaluations


def spare_evaluations(stepper: Stepper[S], state: S) -> Array:
    """What `maxfev` leaves after the next step."""
    return stepper.problem.maxfev - (state.nfev + stepper.step_cost)


class BeforeStep(NamedTuple):
    """What `within_limits` needs to know of the state from which a step began."""

    nit: Array
    f: Array
    is_checking: Array

    @classmethod
    def of(cls, stepper: Stepper[S], state: S) -> "BeforeStep":
        return cls(state.nit, stepper.iterate(state)[1], stepper.is_checking(state))


def within_limits(stepper: Stepper[S], old: BeforeStep, new: S) -> S:
    """`new`, the state one step after `old`, with the status that `ftol` or a budget gives it."""
    problem, has_iterated = stepper.problem, (new.nit > old.nit) & ~old.is_checking
    is_small = meets_ftol(problem, old.f, stepper.iterate(new)[1])
    status = first_status(
        (new.status >= 0, new.status),
        (has_iterated & is_small, Status.SUCCESS),
        ((new.nit >= problem.maxiter) & (new.njev > 0), Status.MAX_ITERATIONS),
        (exceeds_budget(problem, new.nfev, stepper.step_cost), Status.MAX_EVALUATIONS),
        otherwise=new.status,
    )
    return new._replace(status=status)


def whole_step(stepper: Stepper[S], state: S, answer: Answer) -> S:
    return within_limits(stepper, BeforeStep.of(stepper, state), stepper.step(state, answer))


def with_stop(status: Array, stops: Array) -> Array:
    """The status once the callback may have asked to stop.

    A verdict of the method, such as `SUCCESS`, takes precedence over `STOPPED`, and `STOPPED` over
    an exhausted budget.
    """
    has_verdict = (status >= 0) & ~_is_cut_short(status)
    return first_status((stops & ~has_verdict, Status.STOPPED), otherwise=status)


def concluded(solution: Solution, status: Array) -> Solution:
    """The final solution. If the run was cut short, `edm` and `degenerate` are cleared."""
    is_cut = _is_cut_short(status)
    return solution._replace(
        status=status,
        edm=namespace(status, solution.edm).where(is_cut, jnp.nan, solution.edm),
        degenerate=solution.degenerate & ~is_cut,
    )


def _is_cut_short(status: Array) -> Array:
    is_spent = (status == Status.MAX_ITERATIONS) | (status == Status.MAX_EVALUATIONS)
    return is_spent | (status == Status.STOPPED)


def rounding_error(precision: Precision, f: Array) -> Array:
    """A bound on the error of a computed f, where none has been measured."""
    return precision.coarsest**ROUNDING_ERROR_POWER * abs(f)


def meets_tolerance(problem: StepProblem, g: Array) -> Array:
    if problem.tol is None:
        return jnp.asarray(False)
    if problem.norm == jnp.inf:
        return all_(jnp.abs(g) <= problem.tol)
    return (norm(g) if problem.norm == 2 else jnp.linalg.norm(g, problem.norm)) <= problem.tol


def meets_ftol(problem: StepProblem, before: Array, after: Array) -> Array:
    if problem.ftol is None:
        return jnp.asarray(False)
    return before - after < problem.ftol * jnp.maximum(jnp.maximum(abs(before), abs(after)), 1)


def has_run_away(problem: StepProblem, f_start: Array, x: Array, f: Array, power: float) -> Array:
    """Whether some |xᵢ| exceeds ε^−power·max(|x0|, 1), with f below both zero and `f_start`."""
    is_far = jnp.abs(x) > jnp.maximum(problem.x0_size, 1) * float(jnp.finfo(x.dtype).eps) ** -power
    return (any_(is_far) if x.ndim else is_far) & (f < jnp.minimum(f_start, 0))
