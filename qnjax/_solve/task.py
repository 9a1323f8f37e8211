"""One minimisation, split into what is compiled in (`Task`) and what is passed (`Inputs`)."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qnjax._core.driver import Solver, concluded
from qnjax._core.linalg import all_
from qnjax._core.problem import Box, InverseHessian, Limits, Setup, Solution
from qnjax._core.status import Status, first_status
from qnjax._least_squares.step import LevenbergMarquardt
from qnjax._objective.constraint_values import constraint_eps, sides_of
from qnjax._objective.noisy_differences import KnownNoise
from qnjax._objective.oracle import Oracle
from qnjax._objective.residuals import Anchor
from qnjax._objective.traced import Constants, TracedObjective
from qnjax._run.loop import run_in_a_loop
from qnjax._run.python import Session, run_from_python
from qnjax._solve.gradient_check import check_derivatives
from qnjax._solve.monitor import RunMonitor
from qnjax._solve.recipe import Recipe
from qnjax._sqp.step import SQP
from qnjax._xla.cache import compiled_for_each
from qnjax._xla.control_flow import select
from qnjax._xla.inspection import is_serial
from qnjax._xla.namespace import is_on_host, namespace
from qnjax.derivative_free._base import ValueMethod
from qnjax.line_search import LineSearch
from qnjax.updates import FiniteDifferenceNewton, Method, Newton

# A solve driven from Python allocates new work arrays at each step, where a compiled loop reuses
# them. Above 10,000 variables, or 2²² Jacobian entries, that costs more than compiling the loop:
# with a million variables a run takes twice as long, and 50% more memory.
_MOST_VARIABLES_FROM_PYTHON, _LARGEST_JACOBIAN_FROM_PYTHON = 10_000, 2**22


class Inputs(NamedTuple):
    """The arrays of one solve. If x0 is a NumPy array, Python drives the solve.

    The box, the limits and `hess_inv0` are then NumPy's too.
    """

    x0: Array
    constants: Constants
    box: Box | None
    limits: Limits
    hess_inv0: InverseHessian


@dataclasses.dataclass(frozen=True, kw_only=True)
class Task:
    objective: TracedObjective
    method: Method | Solver
    line_search: LineSearch | None
    norm: float
    max_trials: int
    monitor: RunMonitor | None
    batching: str
    avoids_nan: bool  # `jax_debug_nans` is on, so NaN cannot mark what was not measured

    @property
    def holds_users_objects(self) -> bool:
        return self.calls_python or self.objective.holds_users_objects

    @property
    def calls_python(self) -> bool:
        return self.objective.calls_python or (
            self.monitor is not None and self.monitor.calls_python
        )

    @property
    def is_serial(self) -> bool:
        """Whether two threads should not solve it at once."""
        watches = self.monitor is not None and self.monitor.calls_python
        return watches or any(map(is_serial, self.objective.programs))

    @property
    def can_run_from_python(self) -> bool:
        objective, n = self.objective, self.objective.layout.size
        if objective.needs_plain_loop:
            return False
        rows = objective.residual_count if isinstance(self.method, LevenbergMarquardt) else 1
        return n <= _MOST_VARIABLES_FROM_PYTHON and rows * n <= _LARGEST_JACOBIAN_FROM_PYTHON

    @functools.cached_property
    def recipe(self) -> Recipe:
        objective = self.objective
        return Recipe(
            method=self.method,
            line_search=self.line_search,
            norm=self.norm,
            max_trials=self.max_trials,
            layout=objective.layout.flattened(),
            value_eps=objective.precision.value,
            constraint_eps=constraint_eps(objective),
            difference_sides=objective.difference_sides,
            gradient_is_free=objective.mode == "paired",
        )

    def setup(self, inputs: Inputs) -> Setup:
        """The setup of the step. `inputs.x0` must already lie in the box."""
        objective, x0, xp = self.objective, inputs.x0, namespace(inputs.x0)
        anchor: Any
        count, anchor, aux = None, None, None
        if isinstance(self.method, LevenbergMarquardt):
            count = objective.residual_count
            anchor = Anchor.blank(x0, count)
        rows = sum(each.size for each in objective.constraints)
        is_differenced = any(each.is_opaque and each.jac is None for each in objective.constraints)
        if rows and (is_differenced or objective.difference_sides):
            anchor = KnownNoise.nothing(x0, rows)
        if not is_on_host(x0):
            aux = jax.tree.map(lambda a: xp.zeros(a.shape, a.dtype), objective.fun.output[1])
        return Setup(
            x0=x0,
            box=inputs.box,
            limits=inputs.limits,
            hess_inv0=inputs.hess_inv0,
            size=x0.size,
            sides=sides_of(objective, inputs.constants) if isinstance(self.method, SQP) else None,
            residual_count=count,
            aux_zeros=aux,
            blank_anchor=anchor,
        )

    def oracle(self, inputs: Inputs, session: Session | None = None) -> Oracle:
        form = "residuals" if isinstance(self.method, LevenbergMarquardt) else "scalar"
        form = "value" if isinstance(self.method, ValueMethod) else form
        # Derivatives can be deferred until a trial is accepted. A line search without slopes
        # rejects many trials, so that pays. Other methods reject few, so it pays only if the
        # derivatives call Python.
        may_spare = isinstance(self.method, Method) or self.objective.calls_python
        is_separable = self.objective.mode != "paired" and not self.recipe.always_reads_derivatives
        defers = may_spare and is_separable
        direct = () if session is None else session.direct
        return dataclasses.replace(
            Oracle.of(
                self.objective, inputs.constants, inputs.x0, inputs.box, form, defers, direct
            ),
            refines=isinstance(self.method, Method),
            serves_a_step=True,
            has_constraints=isinstance(self.method, SQP),
            hessian=functools.partial(self._hessian, inputs, session=session),
        )

    def solve(self, inputs: Inputs, session: Session | None = None) -> Solution:
        """Solve from one start."""
        xp, (x0, _, box, limits, _) = namespace(inputs.x0), inputs
        if box is None:
            return self._solve(inputs, session)
        is_valid = all_((box.lower <= box.upper) & xp.isfinite(box.clip(xp.zeros_like(x0))))
        x0 = xp.where(is_valid, box.clip(x0), x0)
        inputs = inputs._replace(
            x0=x0,
            box=select(is_valid, box, Box(x0, x0)),
            limits=limits._replace(maxiter=xp.where(is_valid, limits.maxiter, 0)),
        )
        solution = self._solve(inputs, session)
        status = first_status((~is_valid, Status.INVALID_BOUNDS), otherwise=solution.status)
        return solution._replace(status=status)

    def unfinished(self, inputs: Inputs, session: Session) -> Solution:
        """The best point of an unfinished solve from Python. Before any evaluation, f is NaN."""
        x0 = inputs.x0 if inputs.box is None else inputs.box.clip(inputs.x0)
        nan: Any = np.asarray(np.nan, x0.dtype)
        zero: Any = np.int32(0)
        blank = Solution(x0, nan, nan * x0, None, None, zero, zero, zero, zero, nan, zero > 0)
        found = session.so_far() or blank
        # With constraints the lowest value seen may be infeasible, so it is not used.
        lowest = session.direct[0].lowest if session.direct and session.direct[0] else None
        if lowest is not None and not self.objective.constraints and not found.f <= lowest[1]:
            found = found._replace(x=lowest[0], f=lowest[1], g=nan * x0)
        return concluded(found, zero + Status.STOPPED.value)

    def _solve(self, inputs: Inputs, session: Session | None) -> Solution:
        recipe, setup, oracle = self.recipe, self.setup(inputs), self.oracle(inputs, session)
        monitor = self.monitor and dataclasses.replace(self.monitor, held=inputs.constants.held)
        if is_on_host(inputs.x0):
            solution = run_from_python(recipe, setup, oracle, monitor, session or Session())
        else:
            solution = run_in_a_loop(recipe.stepper(setup), oracle, monitor)
        objective = oracle.objective_values if self.objective.gradient_is_given else None
        constraints = [each for each in oracle.functions[1:] if each.given is not None]
        if objective is not None or constraints:
            solution = check_derivatives(recipe.problem(setup), solution, objective, constraints)
        if monitor is not None:
            monitor.finish(solution.nit)
        return solution

    def _hessian(
        self, inputs: Inputs, x: Array, session: Session | None = None
    ) -> tuple[Array, Array]:
        if is_on_host(x) and not isinstance(self.method, FiniteDifferenceNewton):
            return _compiled_hessian(dataclasses.replace(self, monitor=None), inputs, x)
        assert isinstance(self.method, Newton)
        problem = self.recipe.problem(self.setup(inputs))
        return self.method._hessian(self.oracle(inputs, session).gradient, problem, x)


_compiled_hessian = compiled_for_each(Task._hessian)
