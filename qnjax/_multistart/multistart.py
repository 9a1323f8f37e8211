"""`multistart`: check the arguments, plan the chunks and the devices, and build the result."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from qnjax._api.arguments import problem_of
from qnjax._api.minimize import minimize
from qnjax._api.numpy_calls import in_precision, is_numpy_start
from qnjax._api.running import as_result, with_whole_x
from qnjax._batched.chunks import ChunkedRun, ChunkFunction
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
from qnjax._multistart.chunks import (
    LaneStart,
    Plan,
    best_of,
    from_start,
    lane,
    plan_chunks,
    solve_all,
    winner,
    winner_of,
)
from qnjax._multistart.minima import MultistartResult
from qnjax._objective.partition import Partition, partition
from qnjax._solve.problem import Problem, compiled_for_each_problem
from qnjax._transforms.implicit_diff import with_derivative, without_derivative
from qnjax._xla.cache import kept_for_each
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
        problem = problem_of(fun, whole.merge(*lane(lanes, 0)), args, **settings)
        return functools.partial(_searched, problem, lanes, chunk_size, devices)

    return in_precision(prepared, is_numpy_start(starts))()


def _searched(
    problem: Problem,
    starts: LaneStart,
    chunk_size: int | None,
    devices: Sequence[Any] | None,
) -> MultistartResult:
    first, problem = problem.start, problem.replace(start=None)
    starts = starts._replace(variables=vary(starts.variables, varying_axes(first)))
    problem, progress = _without_progress(problem)
    chunk_size = None if chunk_size is None else positive_integer("chunk_size", chunk_size)

    mesh = existing_mesh((starts, problem.arrays))
    is_placed = is_placed_by_user(mesh)
    is_concrete = not is_traced((first, starts, problem.arrays))
    in_python = is_concrete and not (
        is_placed or is_split(starts) or is_debugging() or problem.objective.needs_plain_loop
    )
    in_python &= mesh.empty or devices is not None  # the host cannot place chunks on a bare mesh
    if is_placed and devices is not None:
        raise ValueError(
            "devices is given, but shard_map or explicit mesh axes already say where the starts "
            "run: leave devices out."
        )
    spread_over = None if is_placed else choose_mesh(devices, problem.calls_python, mesh)
    warn_of_deadlock(spread_over)
    count = count_of(starts)
    plan = plan_chunks(problem, count, spread_over, chunk_size, in_python)
    if mesh.explicit_axes:  # chunks would cut across the shards
        plan = dataclasses.replace(plan, lanes=count)
    complete = functools.partial(_with_whole_x, problem, starts)
    if in_python:
        return _search_from_python(problem, plan, starts, progress, complete)
    if progress:
        warn(
            "options['progress'] has no effect when multistart is traced or debugged, or its "
            "starts are sharded: call it outside jit, with starts on one device.",
            UserWarning,
        )
    return complete(_search(problem, plan, starts))


def _with_whole_x(
    problem: Problem, starts: LaneStart, search: MultistartResult
) -> MultistartResult:
    held, own = [leaf[: len(search.all.fun)] for leaf in starts.held], []
    if held:
        own = lane(held, winner(search.all.success, search.all.fun, search.all.constr_violation))
    return MultistartResult(
        with_whole_x(problem.with_held(own), search.best),
        with_whole_x(problem.with_held(held), search.all),
    )


@functools.partial(compiled_for_each_problem, static=1)
def _search(problem: Problem, plan: Plan, starts: LaneStart) -> MultistartResult:
    plain = problem.replace(**without_derivative(problem.arrays))
    solutions, winners = solve_all(plain, plan, without_derivative(starts))
    # A solution's derivative depends on its start only through the values of the fixed variables.
    is_own = bool(starts.held) or problem.masks is not None

    # The winner is differentiated separately, so that the NaN of a failed start cannot reach it.
    def finish(start: LaneStart, solution: Solution) -> Result:
        return as_result(problem, with_derivative(from_start(problem, start), solution))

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


def _without_progress(problem: Problem) -> tuple[Problem, bool]:
    """Remove the progress bar from the single runs, and return whether there was one."""
    if problem.monitor is None or not problem.monitor.progress:
        return problem, False
    monitor = dataclasses.replace(problem.monitor, progress=False)
    is_needed = monitor.calls_python or monitor.trace_length
    return problem.replace(monitor=monitor if is_needed else None), True


def _search_from_python(
    problem: Problem,
    plan: Plan,
    starts: LaneStart,
    progress: bool,
    complete: Callable[[MultistartResult], MultistartResult],
) -> MultistartResult:
    """Run the chunks as `batched` runs a batch, and keep the best so far."""

    def finish(results: Result, best: Result) -> MultistartResult:
        return complete(MultistartResult(best, results))

    return ChunkedRun(_chunk_solver(problem.key, plan), starts, problem.arrays).to_the_end(
        "multistart", "starts", progress, finish, _best_of, lambda best: {"best": float(best.fun)}
    )


def _best_of(best: Result | None, winners: Result) -> Result:
    """The best among the best so far and a chunk's `winners`, of which each device has one."""
    if best is not None:
        winners = jax.tree.map(lambda a, b: np.concatenate([a[None], b]), best, winners)
    index = winner(winners.success, winners.fun, winners.constr_violation)
    return jax.tree.map(lambda leaf: leaf[index, ...], winners)


@kept_for_each
def _chunk_solver(problem: Problem, plan: Plan) -> ChunkFunction:
    def solve(starts: LaneStart, shared: Any, is_real: Array) -> Any:
        as_results = jax.vmap(functools.partial(as_result, problem))
        return tuple(map(as_results, solve_all(problem.replace(**shared), plan, starts, is_real)))

    return ChunkFunction(solve, plan, problem.is_serial)
