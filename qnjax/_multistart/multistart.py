"""`multistart`: check the arguments, plan the chunks and the devices, and build the result."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from qnjax._api.arguments import Operands, as_result, prepare, with_whole_x
from qnjax._api.minimize import minimize
from qnjax._api.numpy_calls import in_precision, is_numpy_start
from qnjax._batched.placement import (
    check_devices,
    choose_mesh,
    existing_mesh,
    is_placed_by_user,
    is_split,
    warn_of_deadlock,
)
from qnjax._batched.rows import count_of
from qnjax._core.checks import is_traced, positive_integer, unknown_name, warn
from qnjax._core.problem import PyTree, Solution
from qnjax._core.result import Result
from qnjax._multistart.compiled import (
    LaneStart,
    best_of,
    inputs_from,
    lane,
    solve_all,
    winner,
    winner_of,
)
from qnjax._multistart.eager import search_in_chunks
from qnjax._multistart.minima import MultistartResult
from qnjax._multistart.plan import Plan, plan_chunks
from qnjax._objective.partition import Partition, partition
from qnjax._solve.task import Task
from qnjax._transforms.implicit_diff import with_derivative, without_derivative
from qnjax._xla.cache import compiled_for_each
from qnjax._xla.control_flow import vary, varying_axes
from qnjax._xla.eager import is_debugging


def multistart(
    fun: Callable[..., Any],
    starts: PyTree,
    args: tuple[Any, ...] = (),
    *,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    **settings: Any,
) -> MultistartResult:
    """Run `minimize` from many starts, on all cores and devices, or under `jit`, `vmap`, `grad`.

    Args:
        fun: The objective: `fun(x, *args)` is a real scalar.
        starts: A pytree like one start, each leaf with a leading axis over the starts.
            `starts_in_box` draws them as JAX's arrays. NumPy's float64 are solved as by `minimize`.
        args: A tuple of further arguments for `fun`. Each device gets a copy.
        chunk_size: The most starts that a core or a device takes at a time. Lower it to save
            memory, or for finer progress.
        devices: The devices to use. None is those of the mesh that the inputs are sharded on,
            if any; one if `fun` or `callback` runs Python; and otherwise `jax.devices()`. After
            `jax.distributed.initialize`, every process makes the same call.
        **settings: The keywords of `minimize`, shared by all starts. Outside `jit`,
            `options={"progress": True}` shows a bar of the finished starts.

    Returns:
        A `MultistartResult`.

    Raises:
        KeyboardInterrupt: On Ctrl-C outside `jit`. Its attribute `result` is the
            `MultistartResult` of the finished starts, which are the first ones, or None.

    Examples:
        >>> def bumpy(x):
        ...     return jnp.sum((x - 1) ** 2 - 3 * jnp.cos(3 * (x - 1)))
        >>> search = qnjax.multistart(bumpy, qnjax.starts_in_box([-5, -5], [5, 5], 128))
        >>> bool(jnp.allclose(search.best.x, 1, atol=1e-3))
        True
    """
    _check_keywords(settings)
    check_devices(devices)

    def prepared() -> Callable[[], MultistartResult]:
        whole, lanes = _checked_starts(starts, settings.get("fixed"))
        traced = prepare(fun, whole.merge(*lane(lanes, 0)), args, **settings)
        return functools.partial(_searched, *traced, lanes, chunk_size, devices)

    return in_precision(prepared, is_numpy_start(starts))()


def _searched(
    task: Task,
    first: PyTree,
    operands: Operands,
    starts: LaneStart,
    chunk_size: int | None,
    devices: Sequence[Any] | None,
) -> MultistartResult:
    starts = starts._replace(variables=vary(starts.variables, varying_axes(first)))
    task, progress = _without_progress(task)
    chunk_size = None if chunk_size is None else positive_integer("chunk_size", chunk_size)

    mesh = existing_mesh((starts, operands))
    is_placed = is_placed_by_user(mesh)
    is_concrete = not is_traced((first, starts, operands))
    in_python = is_concrete and not (
        is_placed or is_split(starts) or is_debugging() or task.objective.needs_plain_loop
    )
    in_python &= mesh.empty or devices is not None  # the host cannot place chunks on a bare mesh
    if is_placed and devices is not None:
        raise ValueError(
            "devices is given, but shard_map or explicit mesh axes already say where the starts "
            "run: leave devices out."
        )
    spread_over = None if is_placed else choose_mesh(devices, task.calls_python, mesh)
    warn_of_deadlock(spread_over)
    count = count_of(starts)
    plan = plan_chunks(task, count, spread_over, chunk_size, in_python)
    if mesh.explicit_axes:  # chunks would cut across the shards
        plan = dataclasses.replace(plan, lanes=count)
    complete = functools.partial(_with_whole_x, task, starts, operands)
    if in_python:
        return search_in_chunks(task, plan, starts, operands, progress, complete)
    if progress:
        warn(
            "options['progress'] has no effect when multistart is traced or debugged, or its "
            "starts are sharded: call it outside jit, with starts on one device.",
            UserWarning,
        )
    return complete(_search(task, plan, starts, operands))


def _with_whole_x(
    task: Task, starts: LaneStart, operands: Operands, search: MultistartResult
) -> MultistartResult:
    held, own = [leaf[: len(search.all.fun)] for leaf in starts.held], []
    if held:
        own = lane(held, winner(search.all.success, search.all.fun, search.all.constr_violation))
    return MultistartResult(
        with_whole_x(task, search.best, own, operands.masks),
        with_whole_x(task, search.all, held, operands.masks),
    )


@functools.partial(compiled_for_each, static=2)
def _search(task: Task, plan: Plan, starts: LaneStart, operands: Operands) -> MultistartResult:
    solutions, winners = solve_all(task, plan, *without_derivative((starts, operands)))
    # A solution's derivative depends on its start only through the values of the fixed variables.
    is_own = bool(starts.held) or operands.masks is not None

    # The winner is differentiated separately, so that the NaN of a failed start cannot reach it.
    def finish(start: LaneStart, solution: Solution) -> Result:
        inputs = inputs_from(task, start, operands)
        return as_result(task, with_derivative(task, inputs, solution))

    best = lane(starts, winner_of(solutions) if is_own else 0)
    each = jax.vmap(finish, (0 if is_own else None, 0))(starts if is_own else best, solutions)
    return MultistartResult(finish(best, best_of(winners)), each)


def _check_keywords(settings: dict[str, Any]) -> None:
    parameters = inspect.signature(minimize).parameters.values()
    known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    for name in settings:
        if name in ("progress", "batching", "trace"):
            raise TypeError(f"{name} is an option, not a keyword: write options={{{name!r}: ...}}.")
        if name not in known:
            raise TypeError(*unknown_name("keyword", name, [*known, "chunk_size", "devices"]).args)


def _checked_starts(starts: PyTree, fixed: Any) -> tuple[Partition, LaneStart]:
    whole, (variables, held, _) = partition(starts, fixed, "starts")
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves((variables, held))}
    if len(lengths) > 1 or () in lengths:
        shapes = jax.tree.map(np.shape, whole.merge(variables, held))
        raise ValueError(
            f"starts has shape {shapes}: give every array in it a leading axis with one entry for "
            "each start. For one start, use minimize."
        )
    return whole, LaneStart(variables, held)


def _without_progress(task: Task) -> tuple[Task, bool]:
    """Remove the progress bar from the single runs, and return whether there was one."""
    if task.monitor is None or not task.monitor.progress:
        return task, False
    monitor = dataclasses.replace(task.monitor, progress=False)
    is_needed = monitor.calls_python or monitor.trace_length
    return dataclasses.replace(task, monitor=monitor if is_needed else None), True
