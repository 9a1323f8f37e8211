"""One minimisation: what every entry point makes of its arguments, and how it is solved."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import field
from typing import Any

import jax
import numpy as np
from jax import Array

from qnjax._core.driver import Needs, Solver, concluded
from qnjax._core.linalg import all_, overall_size
from qnjax._core.problem import (
    LARGEST_COUNT,
    Box,
    InverseHessian,
    PyTree,
    Solution,
    StepProblem,
    replaced,
)
from qnjax._core.status import Status, first_status
from qnjax._gradient_loop.trial import always_reads_gradient
from qnjax._least_squares.step import LevenbergMarquardt
from qnjax._objective.bounds import Bounds, flat_box
from qnjax._objective.constraint_values import constraint_eps, sides_of
from qnjax._objective.noisy_differences import KnownNoise
from qnjax._objective.oracle import Oracle
from qnjax._objective.python_functions import PythonFunction
from qnjax._objective.residuals import Anchor
from qnjax._objective.traced import Constants, TracedObjective
from qnjax._run.loop import run_in_a_loop
from qnjax._run.python import Session, run_from_python
from qnjax._solve.gradient_check import check_derivatives
from qnjax._solve.monitor import RunMonitor
from qnjax._solve.roots import root_by
from qnjax._xla.cache import compiled_for_each
from qnjax._xla.control_flow import select
from qnjax._xla.inspection import is_serial
from qnjax._xla.namespace import is_on_host, namespace
from qnjax.line_search import LineSearch
from qnjax.updates import Newton, SelfScaledBFGS

# A solve driven from Python allocates new work arrays at each step, where a compiled loop reuses
# them. Above 10,000 variables, or 2²² Jacobian entries, that costs more than compiling the loop:
# with a million variables a run takes twice as long, and 50% more memory.
_MOST_VARIABLES_FROM_PYTHON, _LARGEST_JACOBIAN_FROM_PYTHON = 10_000, 2**22
_ARRAYS = (
    *("start", "bounds", "masks", "x0", "box", "constants"),
    *("tol", "ftol", "maxiter", "maxfev", "hess_inv0"),
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Problem:
    """Two problems are equal if they differ only in their `arrays`, and then share a compilation.

    It is no pytree: JAX's caches would keep its structure alive, and so the user's functions.
    """

    objective: TracedObjective
    method: Solver = field(default_factory=SelfScaledBFGS)
    line_search: LineSearch | None = None
    norm: float = math.inf
    max_trials: int = 0
    monitor: RunMonitor | None = None
    batching: str = "auto"
    avoids_nan: bool = False  # `jax_debug_nans` is on, so NaN cannot mark what was not measured
    returns_numpy: bool = field(default=False, compare=False)  # it is a NumPy call's
    # The objective and each constraint, if Python can call it with nothing compiled.
    python_functions: Sequence[PythonFunction | None] = field(default=(), compare=False)

    # The variables and their bounds, laid out as the user's x0, and the entries that are `fixed`.
    start: PyTree = field(compare=False)
    bounds: Bounds | None = field(default=None, compare=False)
    masks: list[Any] | None = field(default=None, compare=False)
    # `flattened` puts these two in the place of `start` and `bounds`. If x0 is a NumPy array,
    # Python drives the solve, and all but the `constants` are NumPy's.
    x0: Any = field(default=None, compare=False)
    box: Box | None = field(default=None, compare=False)
    constants: Constants = field(compare=False)
    tol: Any = field(default=None, compare=False)
    ftol: Any = field(default=None, compare=False)
    maxiter: Any = field(default=None, compare=False)
    maxfev: Any = field(default=None, compare=False)
    hess_inv0: InverseHessian = field(default=None, compare=False)

    def replace(self, **changes: Any) -> "Problem":
        return replaced(self, changes)

    @property
    def arrays(self) -> dict[str, Any]:
        """What passes through JAX's transformations. `replace(**arrays)` puts it back."""
        return {name: getattr(self, name) for name in _ARRAYS}

    @property
    def key(self) -> "Problem":
        """What a cache may keep."""
        return self.replace(python_functions=(), **dict.fromkeys(_ARRAYS))

    def flattened(self) -> "Problem":
        layout = self.objective.layout
        xp, x0 = namespace(self.start), layout.flatten(self.start)
        return self.replace(
            start=None,
            bounds=None,
            x0=x0,
            box=flat_box(self.bounds, self.masks, x0, layout),
            tol=None if self.tol is None else xp.asarray(self.tol, layout.dtype),
            ftol=None if self.ftol is None else xp.asarray(self.ftol, layout.dtype),
            maxiter=_as_count(self.maxiter),
            maxfev=_as_count(self.maxfev),
            hess_inv0=jax.tree.map(
                lambda a: a if a.dtype == np.int32 else a.astype(layout.dtype), self.hess_inv0
            ),
        )

    def with_held(self, held: list[Array]) -> "Problem":
        return self.replace(constants=self.constants._replace(held=held))

    @property
    def holds_users_objects(self) -> bool:
        return self.calls_python or self.objective.holds_users_objects

    @property
    def calls_python(self) -> bool:
        return self._reports_to_python or self.objective.calls_python

    @property
    def is_serial(self) -> bool:
        """Whether two threads should not solve it at once."""
        return self._reports_to_python or any(map(is_serial, self.objective.programs))

    @property
    def _reports_to_python(self) -> bool:
        return self.monitor is not None and self.monitor.calls_python

    @property
    def has_residuals(self) -> bool:
        return self.method._needs is Needs.RESIDUALS

    @property
    def needs_no_device(self) -> bool:
        is_python = bool(self.python_functions) and all(self.python_functions)
        return is_python and self.objective.groups is None

    @property
    def can_run_from_python(self) -> bool:
        objective, n = self.objective, self.objective.layout.size
        if objective.needs_plain_loop or objective.groups is not None:
            return False
        rows = objective.residual_count if self.has_residuals else 1
        return n <= _MOST_VARIABLES_FROM_PYTHON and rows * n <= _LARGEST_JACOBIAN_FROM_PYTHON

    def for_step(self) -> StepProblem:
        """x0 must already lie in the box."""
        objective, x0, needs = self.objective, self.x0, self.method._needs
        anchor: Any
        count, anchor, aux = None, None, None
        if self.has_residuals:
            count = objective.residual_count
            anchor = Anchor.blank(x0, count, objective.groups)
        rows = sum(each.size for each in objective.constraints)
        is_differenced = any(each.is_opaque and each.jac is None for each in objective.constraints)
        if rows and (is_differenced or objective.difference_sides):
            anchor = KnownNoise.nothing(x0, rows)
        if not is_on_host(x0):
            aux = jax.tree.map(jax.numpy.zeros_like, objective.aux_types)
        return StepProblem(
            method=self.method,
            line_search=self.line_search,
            norm=self.norm,
            max_trials=self.max_trials,
            layout=objective.layout.flattened(),
            value_eps=objective.precision.value,
            constraint_eps=constraint_eps(objective),
            difference_sides=objective.difference_sides,
            gradient_is_free=objective.mode == "paired",
            groups=objective.groups,
            follows_gradient=needs in (Needs.GRADIENT, Needs.CONSTRAINTS),
            x0=x0,
            x0_size=overall_size(x0),
            size=x0.size,
            box=self.box,
            tol=self.tol,
            ftol=self.ftol,
            maxiter=self.maxiter,
            maxfev=self.maxfev,
            hess_inv0=self.hess_inv0,
            sides=sides_of(objective, self.constants) if needs is Needs.CONSTRAINTS else None,
            residual_count=count,
            aux_zeros=aux,
            blank_anchor=anchor,
        )

    def oracle(self, needs: Needs | None = None) -> Oracle:
        """For the method's steps, or else for what one `needs` of a finished run."""
        given = self.objective, self.constants, self.x0, self.box
        if needs is not None:
            return Oracle.of(*given, needs, self.python_functions)
        # Derivatives can be deferred until a trial is accepted. A line search without slopes
        # rejects many trials, so that pays. Other methods reject few, so it pays only if the
        # derivatives call Python.
        objective, is_paired = self.objective, self.objective.mode == "paired"
        defers = objective.calls_python and not is_paired
        if self.line_search is not None:
            is_differenced = objective.difference_sides > 0
            defers = not always_reads_gradient(self.line_search, is_differenced, is_paired)
        oracle = Oracle.of(*given, self.method._needs, self.python_functions, defers)
        return oracle._replace(hessian=self._hessian)

    def solve(self, session: Session | None = None) -> Solution:
        """Solve the `flattened` problem. With a `session`, a run can go on after an error."""
        if not (isinstance(self.method, LevenbergMarquardt) and self.method.seeks_root):
            return self._minimum(session)

        def search(x: Array, weights: Any, spent: Array) -> Solution:
            if session is not None:
                session.run = None
            constants = self.constants._replace(weights=weights)
            maxfev = namespace(x).maximum(self.maxfev - spent, 1)
            problem = self.replace(x0=x, constants=constants, maxfev=maxfev)
            return problem._minimum(session)._replace(anchor=None)

        problem = self._inside_box()[0]
        return root_by(search, problem.oracle(Needs.RAW_RESIDUALS), problem.x0)

    def _minimum(self, session: Session | None) -> Solution:
        problem, is_valid = self._inside_box()
        step_problem, oracle = problem.for_step(), problem.oracle()
        monitor = self.monitor and dataclasses.replace(self.monitor, held=self.constants.held)
        if is_on_host(self.x0):
            solution = run_from_python(step_problem, oracle, monitor, session or Session())
        else:
            solution = run_in_a_loop(step_problem, oracle, monitor)
        objective = oracle.objective_values if self.objective.gradient_is_given else None
        constraints = [each for each in oracle.functions[1:] if each.given is not None]
        if objective is not None or constraints:
            solution = check_derivatives(step_problem, solution, objective, constraints)
        if monitor is not None:
            monitor.finish(solution.nit)
        if is_valid is None:
            return solution
        status = first_status((~is_valid, Status.INVALID_BOUNDS), otherwise=solution.status)
        return solution._replace(status=status)

    def _inside_box(self) -> tuple["Problem", Array | None]:
        """With x0 clipped, and whether the box is valid. If not, the run ends at its start."""
        xp, x0, box = namespace(self.x0), self.x0, self.box
        if box is None:
            return self, None
        is_valid = all_((box.lower <= box.upper) & xp.isfinite(box.clip(xp.zeros_like(x0))))
        x0 = xp.where(is_valid, box.clip(x0), x0)
        box, maxiter = select(is_valid, box, Box(x0, x0)), xp.where(is_valid, self.maxiter, 0)
        return self.replace(x0=x0, box=box, maxiter=maxiter), is_valid

    def unfinished(self, session: Session) -> Solution:
        """The best point of an unfinished solve from Python. Before any evaluation, f is NaN."""
        x0 = self.x0 if self.box is None else self.box.clip(self.x0)
        nan: Any = np.asarray(np.nan, x0.dtype)
        zero: Any = np.int32(0)
        blank = Solution(x0, nan, nan * x0, None, None, zero, zero, zero, zero, nan, zero > 0)
        found, function = session.so_far() or blank, next(iter(self.python_functions), None)
        # With constraints the lowest value seen may be infeasible, so it is not used.
        lowest = None if function is None or self.objective.constraints else function.lowest
        if lowest is not None and not found.f <= lowest[1]:
            found = found._replace(x=lowest[0], f=lowest[1], g=nan * x0)
        return concluded(found, zero + Status.STOPPED.value)

    def _hessian(self, x: Array) -> tuple[Array, Array]:
        assert isinstance(self.method, Newton)
        if is_on_host(x) and self.method._needs_exact_hessian:
            return _compiled_hessian(self.replace(monitor=None), x)
        return self.method._hessian(self.oracle().gradient, self.for_step(), x)


def _as_count(budget: Any) -> Array | None:
    """The budget as an int32. A traced one may be too large, and is capped so it cannot wrap."""
    if budget is None:
        return None
    xp = namespace(budget)
    if xp is np and budget.dtype.kind == "i":
        return np.int32(min(int(budget), LARGEST_COUNT))  # type: ignore[return-value]
    budget = xp.asarray(budget)
    is_larger = budget.astype(xp.float32) >= LARGEST_COUNT
    return xp.where(is_larger, LARGEST_COUNT, budget.astype(xp.int32))


def compiled_for_each_problem(function: Callable[..., Any], static: int = 0) -> Callable[..., Any]:
    """Compile `function(problem, ...)` once for all equal problems, and for `static` arguments."""

    @functools.wraps(function)
    def of_arrays(key: Problem, *arguments: Any) -> Any:
        return function(key.replace(**arguments[-1]), *arguments[:-1])

    compiled = compiled_for_each(of_arrays, static=1 + static)
    return lambda problem, *arguments: compiled(problem.key, *arguments, problem.arrays)


_compiled_hessian = compiled_for_each_problem(Problem._hessian)
