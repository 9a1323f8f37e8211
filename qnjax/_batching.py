"""The rule for `vmap`: how a batch of minimisations is run.

In *lockstep* all lanes take a trip together until the slowest ends, which suits an accelerator.
On a CPU it is faster to run them in *sequence*, each with its data in the cache, as one kernel.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap

from qnjax._kernel import as_one_kernel
from qnjax._problem import Solution
from qnjax._task import Inputs, Task

Solver = Callable[[Inputs], Solution]
Level = tuple[bool, ...]  # which leaves of the inputs one `vmap` batches


def solve(task: Task, inputs: Inputs) -> Solution:
    """`task.solve`, with our rule for any depth of `vmap`."""
    return _batchable(task, levels=())(inputs)


def _batchable(task: Task, levels: tuple[Level, ...]) -> Solver:
    batched = custom_vmap(functools.partial(_run, task, levels))

    @batched.def_vmap
    def one_level_more(size: int, in_batched: list[Any], inputs: Inputs) -> tuple[Solution, Any]:
        level = tuple(jax.tree.leaves(in_batched))
        solution = _batchable(task, (*levels, level))(inputs)
        return solution, jax.tree.map(lambda _: True, solution)

    return batched


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _solve_one(task: Task, inputs: Inputs) -> Solution:
    return task.solve(inputs)


def _run(task: Task, levels: tuple[Level, ...], inputs: Inputs) -> Solution:
    one = functools.partial(_solve_one, task)
    sequential = functools.reduce(_in_sequence, levels, one)
    lockstep = functools.reduce(_in_lockstep, levels, one)
    if task.calls_python:
        # In lockstep, lanes that have ended would go on calling it.
        return sequential(inputs)
    if levels and (task.batching == "lockstep" or (task.batching == "auto" and _may_be_sharded())):
        return lockstep(inputs)
    elsewhere = sequential if task.batching == "sequential" else lockstep
    return lax.platform_dependent(inputs, cpu=as_one_kernel(sequential), default=elsewhere)


def _may_be_sharded() -> bool:
    """A sequence would gather a sharded batch, and a traced array does not say whether it is."""
    return jax.device_count() > 1 and not jax.sharding.get_abstract_mesh().manual_axes


def _in_lockstep(solver: Solver, level: Level) -> Solver:
    def run(inputs: Inputs) -> Solution:
        axes = jax.tree.structure(inputs).unflatten(0 if batched else None for batched in level)
        return jax.vmap(solver, in_axes=(axes,))(inputs)

    return run


def _in_sequence(solver: Solver, level: Level) -> Solver:
    def run(inputs: Inputs) -> Solution:
        leaves, structure = jax.tree.flatten(inputs)

        def one_lane(lane: list[Any]) -> Solution:
            merged = (shared if own is None else own for own, shared in zip(lane, leaves, strict=True))
            return solver(structure.unflatten(merged))

        lanes = [leaf if batched else None for leaf, batched in zip(leaves, level, strict=True)]
        return lax.map(one_lane, lanes)

    return run
