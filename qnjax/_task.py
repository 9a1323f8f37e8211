"""One minimisation, split into what is compiled in (`Task`) and what is passed (`Inputs`)."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._objective import DIFFERENCES, Constants, TracedObjective
from qnjax._problem import Box, Problem, Solution
from qnjax._scaling import overall_size
from qnjax._status import Status
from qnjax._stopping import first_status
from qnjax._watching import Watch
from qnjax.derivative_free import ValueMethod
from qnjax.derivative_free._differences import with_differences
from qnjax.line_search import LineSearch
from qnjax.loop._gradient_check import check_gradient
from qnjax.loop._trip import solve
from qnjax.updates import Method


class Inputs(NamedTuple):
    x0: Array
    constants: Constants
    box: Box | None
    tol: Array | None
    maxiter: Array
    maxfev: Array
    hess_inv0: Any
    ftol: Array | None


@dataclasses.dataclass(frozen=True)
class Task:
    objective: TracedObjective
    method: Method | ValueMethod
    line_search: LineSearch | None
    norm: float
    max_trials: int
    watch: Watch | None
    batching: str

    @property
    def calls_python(self) -> bool:
        return self.objective.calls_python or (self.watch is not None and self.watch.calls_python)

    def solve(self, inputs: Inputs) -> Solution:
        """Solve from one start."""
        x0, box, maxiter = inputs.x0, inputs.box, inputs.maxiter
        if box is not None:
            is_valid = jnp.all(
                (box.lower <= box.upper) & jnp.isfinite(box.clip(jnp.zeros_like(x0)))
            )
            x0, maxiter = jnp.where(is_valid, box.clip(x0), x0), jnp.where(is_valid, maxiter, 0)
            box = Box(jnp.where(is_valid, box.lower, x0), jnp.where(is_valid, box.upper, x0))

        objective = self.objective.bind(inputs.constants)
        if self.objective.mode in DIFFERENCES and isinstance(self.method, Method):
            objective = with_differences(objective, self.objective.mode, x0, box)
        problem = Problem(
            objective,
            x0,
            overall_size(x0),
            box,
            inputs.tol,
            self.norm,
            maxiter,
            inputs.maxfev,
            self.max_trials,
            inputs.hess_inv0,
            self.watch,
            inputs.ftol,
        )
        if isinstance(self.method, ValueMethod):
            solution = self.method._solve(problem, self.line_search)
        else:
            assert self.line_search is not None
            solution = solve(problem, self.method, self.line_search)
            if self.objective.gradient_is_given:
                solution = check_gradient(problem, solution)

        if self.watch is not None:
            self.watch.finish(solution.nit)
        if box is not None:
            status = first_status((~is_valid, Status.INVALID_BOUNDS), otherwise=solution.status)
            solution = solution._replace(status=status)
        return solution
