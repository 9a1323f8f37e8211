"""One minimisation, split into what is compiled in (`Task`) and what is passed (`Inputs`)."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.driver import Solver
from qnjax._core.linalg import overall_size
from qnjax._core.problem import Box, InverseHessian, Problem, Solution
from qnjax._core.status import Status, first_status
from qnjax._gradient_loop.loop import solve_with_gradients
from qnjax._least_squares.step import LevenbergMarquardt
from qnjax._objective.constraint_values import constraints_of
from qnjax._objective.finite_differences import with_differences
from qnjax._objective.residuals import residuals_of
from qnjax._objective.traced import DIFFERENCES, Constants, TracedObjective
from qnjax._solve.gradient_check import check_gradient
from qnjax._solve.monitor import RunMonitor
from qnjax._sqp.step import SQP
from qnjax._xla.control_flow import select
from qnjax._xla.inspection import is_serial
from qnjax.line_search import LineSearch
from qnjax.updates import Method


class Limits(NamedTuple):
    """When to stop. All four may be traced."""

    tol: Array | None
    ftol: Array | None
    maxiter: Array
    maxfev: Array


class Inputs(NamedTuple):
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
    fast_sincos: bool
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

    def problem(self, inputs: Inputs) -> Problem:
        """What the method is given. `inputs.x0` lies in the box."""
        objective = self.objective.bind(inputs.constants)
        if self.objective.mode in DIFFERENCES and isinstance(self.method, Method | SQP):
            objective = with_differences(objective, self.objective.mode, inputs.x0, inputs.box)
        if isinstance(self.method, LevenbergMarquardt):
            residuals = residuals_of(self.objective, inputs.constants, inputs.x0, inputs.box)
            objective = objective._replace(residuals=residuals)
        constraints = None
        if isinstance(self.method, SQP):
            constraints = constraints_of(self.objective, inputs.constants, inputs.x0, inputs.box)
        return Problem(
            constraints=constraints,
            objective=objective,
            x0=inputs.x0,
            x0_size=overall_size(inputs.x0),
            box=inputs.box,
            norm=self.norm,
            max_trials=self.max_trials,
            hess_inv0=inputs.hess_inv0,
            monitor=self.monitor and dataclasses.replace(self.monitor, held=inputs.constants.held),
            **inputs.limits._asdict(),
        )

    def solve(self, inputs: Inputs) -> Solution:
        """Solve from one start."""
        if inputs.box is None:
            return self._solve(self.problem(inputs))
        x0, box, limits = inputs.x0, inputs.box, inputs.limits
        is_valid = jnp.all((box.lower <= box.upper) & jnp.isfinite(box.clip(jnp.zeros_like(x0))))
        x0 = jnp.where(is_valid, box.clip(x0), x0)
        inputs = inputs._replace(
            x0=x0,
            box=select(is_valid, box, Box(x0, x0)),
            limits=limits._replace(maxiter=jnp.where(is_valid, limits.maxiter, 0)),
        )
        solution = self._solve(self.problem(inputs))
        status = first_status((~is_valid, Status.INVALID_BOUNDS), otherwise=solution.status)
        return solution._replace(status=status)

    def _solve(self, problem: Problem) -> Solution:
        if isinstance(self.method, Solver):
            solution = self.method._solve(problem)
        else:
            assert self.line_search is not None
            solution = solve_with_gradients(problem, self.method, self.line_search)
        if self.objective.gradient_is_given:
            solution = check_gradient(problem, solution)
        if self.monitor is not None:
            self.monitor.finish(solution.nit)
        return solution
