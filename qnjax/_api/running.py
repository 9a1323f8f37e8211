"""Choose the runner for a call, and make the call's result of the solution."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from qnjax._api.arguments import Operands, flat_inputs
from qnjax._core.checks import is_traced
from qnjax._core.problem import PyTree, Solution
from qnjax._objective.constraints import ConstraintData
from qnjax._solve.task import Inputs, Task
from qnjax._transforms.batching import solve_batchable
from qnjax._transforms.implicit_diff import with_derivative, without_derivative
from qnjax._xla.cache import compiled_for_each
from qnjax._xla.eager import (
    as_host_array,
    computes_at_once_on_a_cpu,
    is_concrete_and_local,
    running_from_python,
)

T = TypeVar("T")


def solved(
    finish: Callable[..., T], task: Task, x0: PyTree, operands: Operands, *settings: Any
) -> T:
    """Solve, and return `finish(task, inputs, solution, *settings)`.

    `finish` must work on NumPy's arrays as on JAX's. It and the `settings` are compiled in.
    """
    solution = None
    if (concrete := concrete_operands(task, x0, operands)) is not None:
        with running_from_python():
            inputs = flat_inputs(task, *concrete)
            solution = task.solve(inputs)
            if not is_traced((x0, operands)):
                return jax.device_put(finish(task, inputs, solution, *settings))
    return _minimize(task, finish, settings, x0, operands, solution)


def concrete_operands(task: Task, x0: PyTree, operands: Operands) -> tuple[PyTree, Operands] | None:
    """Their values, if Python can run the solve. Under a `grad` outside `jit` they are known."""
    if not (computes_at_once_on_a_cpu() and task.can_run_from_python):
        return None
    if is_traced((x0, operands)):
        x0, operands = without_derivative((x0, operands))
    if not is_concrete_and_local((x0, operands)):
        return None
    constants, *others = operands
    # The functions read their constants at each call, so those cross to the device once, now.
    constraints = tuple(
        ConstraintData(_on_device(own.fun), _on_device(own.jac), _on_host(own.sides))
        for own in constants.constraints
    )
    constants = _on_device(constants._replace(constraints=()))._replace(constraints=constraints)
    return _on_host(x0), Operands._make([constants, *_on_host(others)])


def _on_host(tree: T) -> T:
    return jax.tree.map(as_host_array, tree)


def _on_device(tree: T) -> T:
    return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), tree)


@functools.partial(compiled_for_each, static=3)
def _minimize(
    task: Task,
    finish: Callable[..., T],
    settings: tuple[Any, ...],
    x0: PyTree,
    operands: Operands,
    solution: Solution | None,
) -> T:
    """With a `solution` from Python, only its derivative is left to compile."""
    inputs: Inputs = flat_inputs(task, x0, operands)
    if solution is None:
        solution = solve_batchable(task, without_derivative(inputs))
    return finish(task, inputs, with_derivative(task, inputs, solution), *settings)
