"""The rule for `vmap`: a solve is traced once, and its lanes are run as suits the device."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import Array

from qnjax._core.problem import Solution
from qnjax._objective.traced import Constants, TracedObjective
from qnjax._solve.task import Inputs, Task
from qnjax._xla.inspection import can_be_vmapped, reads_at_unknown_index
from qnjax._xla.lanes import Schedule, batchable
from qnjax._xla.lanewise import lanewise
from qnjax._xla.meshes import is_on_a_mesh
from qnjax._xla.namespace import is_on_host

In = TypeVar("In")
Out = TypeVar("Out")


def solve_batchable(task: Task, inputs: Inputs) -> Solution:
    """`task.solve`, with our rule for any depth of `vmap`."""
    solution = traced_solver(task, inputs)(inputs)
    _show_indices_to_checkify(task, inputs.constants, solution.x)
    return solution


def _show_indices_to_checkify(task: Task, constants: Constants, x: Array) -> None:
    """Evaluate the user's functions at x, for `checkify` alone to see.

    Its index checks cannot look inside our rule for `vmap`. Nothing reads these values, so without
    `checkify` JAX removes the evaluation before it compiles.
    """
    objective = task.objective
    if not any(map(reads_at_unknown_index, objective.programs)) or objective.needs_plain_loop:
        return

    def evaluate(given: tuple[Constants, Array]) -> None:
        constants, x = given
        objective.call(constants, x)
        for each, data in zip(objective.constraints, constants.constraints, strict=True):
            each.fun(data.fun, (constants.held, objective.layout.unflatten(x)))

    given = constants, x
    if not task.is_serial and not is_on_a_mesh(given) and can_be_vmapped(evaluate, given):
        evaluate(given)


def traced_solver(task: Task, example: Inputs) -> Callable[[Inputs], Solution]:
    """`solve_batchable` for inputs like `example`. It may be called inside a later `shard_map`."""
    return as_lanes(task, task.solve, example, example.x0)


def as_lanes(
    task: Task, function: Callable[[In], Out], example: In, x0: Array
) -> Callable[[In], Out]:
    """Any `function` that solves `task`, with that rule. It has no derivative."""
    if task.objective.needs_plain_loop:
        return function
    # In lockstep, lanes that have ended would go on calling Python.
    batching = "sequential" if task.is_serial else task.batching
    return batchable(function, example, x0, Schedule(batching, task.calls_python))


def lane_by_lane(
    objective: TracedObjective, function: Callable[..., Out], x: Array, *others: Any
) -> Out:
    """`function(x, *others)`, which evaluates the objective, in bounded memory under `vmap`."""
    if is_on_host(x) or objective.needs_plain_loop:
        return function(x, *others)
    return lanewise(function, x, *others)
