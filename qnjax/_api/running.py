"""Choose the runner for a problem, and make the call's result of the solution."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from qnjax._api.resuming import BetterStart
from qnjax._core.checks import is_traced
from qnjax._core.problem import Solution
from qnjax._core.result import Result
from qnjax._core.status import Status
from qnjax._objective.constraint_values import for_each_constraint
from qnjax._objective.partition import Parts
from qnjax._run.python import Session
from qnjax._solve.problem import Problem, compiled_for_each_problem
from qnjax._transforms.batching import solve_batchable
from qnjax._transforms.implicit_diff import with_derivative, without_derivative
from qnjax._xla.eager import (
    as_host_array,
    computes_at_once,
    is_concrete_and_local,
    is_cpu_the_default,
    running_from_python,
)
from qnjax._xla.interrupts import interruptible

T = TypeVar("T")


def solve(problem: Problem, finish: Callable[..., T], *settings: Any) -> T:
    """Solve, and return `finish(flattened problem, solution, *settings)`.

    `finish` must work on NumPy's arrays as on JAX's. It and the `settings` are compiled in.
    """
    solution = None
    if (known := for_python(problem)) is not None:
        with running_from_python():
            flat = known.flattened()
            solution = _from_python(flat)
            if not is_traced(problem.arrays):
                result = finish(flat, solution, *settings)
                return jax.tree.map(_own, result) if flat.returns_numpy else jax.device_put(result)
        solution = solution._replace(anchor=None)
    return _minimize(problem, finish, settings, solution)


def _own(leaf: Any) -> Any:
    """A copy that the caller may write to. A random key stays JAX's."""
    is_key = isinstance(leaf, jax.Array) and not isinstance(leaf.dtype, np.dtype)
    return leaf if is_key else np.array(leaf)[()]


def _from_python(problem: Problem) -> Solution:
    session = Session()
    try:
        with interruptible():
            return problem.solve(session)
    except BetterStart as better:
        return _from_python(problem.replace(x0=better.x))
    except (jax.errors.JaxRuntimeError, KeyboardInterrupt) as error:
        # An interrupt may come while a step is using up the arrays of the state.
        with contextlib.suppress(RuntimeError, ValueError):
            result = with_whole_x(problem, as_result(problem, problem.unfinished(session)))
            error.result = result  # type: ignore[union-attr]
            error.add_note("The best point so far is in this exception's `result`.")
        raise


@functools.partial(compiled_for_each_problem, static=2)
def _minimize(
    problem: Problem,
    finish: Callable[..., T],
    settings: tuple[Any, ...],
    solution: Solution | None,
) -> T:
    """With a `solution` from Python, only its derivative is left to compile."""
    problem = problem.flattened()
    if solution is None:
        solution = solve_batchable(problem.replace(**without_derivative(problem.arrays)))
    return finish(problem, with_derivative(problem, solution), *settings)


def for_python(problem: Problem) -> Problem | None:
    """The problem `on_host`, if Python can run it. Under a `grad` outside `jit`, it can."""
    if not computes_at_once() or not (
        problem.needs_no_device or (is_cpu_the_default() and problem.can_run_from_python)
    ):
        return None
    if is_traced(arrays := problem.arrays):
        problem = problem.replace(**(arrays := without_derivative(arrays)))
    is_known = not is_traced(arrays) if problem.needs_no_device else is_concrete_and_local(arrays)
    return on_host(problem) if is_known else None


def on_host(problem: Problem) -> Problem:
    """With NumPy's arrays, but for those that only the user's functions read."""
    constants = problem.constants
    constraints = tuple(own._replace(sides=_on_host(own.sides)) for own in constants.constraints)
    others = _on_host(problem.arrays | {"constants": None})
    return problem.replace(**others | {"constants": constants._replace(constraints=constraints)})


def _on_host(tree: T) -> T:
    return jax.tree.map(as_host_array, tree)


def as_result(problem: Problem, solution: Solution) -> Result:
    layout = problem.objective.layout
    if problem.avoids_nan:
        marks = (solution.trace, solution.edm)
        trace, edm = jax.tree.map(lambda a: jnp.where(jnp.isnan(a), jnp.inf, a), marks)
        solution = solution._replace(trace=trace, edm=edm)
    multipliers = None
    if problem.objective.constraints and solution.multipliers is not None:
        multipliers = for_each_constraint(problem.objective, solution.multipliers)
    return Result(
        x=layout.unflatten(solution.x),
        fun=solution.f.astype(problem.objective.fun.output[0].dtype),
        jac=layout.unflatten(solution.g, gradient=True),
        hess_inv=solution.hess_inv,
        success=solution.status == Status.SUCCESS,
        status=solution.status,
        nit=solution.nit,
        nfev=solution.nfev,
        njev=solution.njev,
        aux=solution.aux,
        trace=solution.trace,
        edm=solution.edm.astype(problem.objective.fun.output[0].dtype),
        degenerate=solution.degenerate,
        multipliers=multipliers,
        constr_violation=solution.violation,
    )


def with_whole_x(problem: Problem, result: Result) -> Result:
    """Put back the parts of x0 that were held fixed, some of which cannot pass through `jit`."""
    whole, held = problem.objective.partition, problem.constants.held
    return result._replace(
        x=whole.merge(result.x, held),
        jac=whole.merge_gradient(result.jac, Parts(result.x, held, problem.masks)),
    )
