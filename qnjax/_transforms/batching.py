"""The rule for `vmap`: a solve is traced once, and its lanes are run as suits the device."""

from collections.abc import Callable

from qnjax._core.problem import Solution
from qnjax._solve.task import Inputs, Task
from qnjax._xla.lanes import Schedule, batchable


def solve_batchable(task: Task, inputs: Inputs) -> Solution:
    """`task.solve`, with our rule for any depth of `vmap`."""
    return traced_solver(task, inputs)(inputs)


def traced_solver(task: Task, example: Inputs) -> Callable[[Inputs], Solution]:
    """`solve_batchable` for inputs like `example`. It may be called inside a later `shard_map`."""
    if task.objective.needs_plain_loop:
        return task.solve
    # In lockstep, lanes that have ended would go on calling Python.
    batching = "sequential" if task.calls_python else task.batching
    return batchable(task.solve, example, example.x0, Schedule(batching, task.fast_sincos))
