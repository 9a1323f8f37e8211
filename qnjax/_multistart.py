"""`multistart`: check the arguments, plan the chunks and the devices, and build the result."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh

from qnjax._chunks import Collector, run_chunks
from qnjax._control import vary, varying_axes
from qnjax._implicit import with_tangent
from qnjax._layout import as_arrays
from qnjax._minima import label_minima, tally
from qnjax._minimize import as_result, flat_inputs, minimize, prepare
from qnjax._names import unknown_name
from qnjax._problem import Solution
from qnjax._result import Result
from qnjax._spreading import Plan, best_of, count_of, lane, mesh_of, solve_all
from qnjax._starts import positive_integer, starts_in_box
from qnjax._task import Inputs, Task

__all__ = ["MultistartResult", "multistart", "starts_in_box"]

_MOST_BYTES_OF_HESS_INV = 2**27
# The most lanes and bytes of a chunk on one device. An accelerator needs width to be busy.
_CPU_CHUNK, _ACCELERATOR_CHUNK = (2**12, 2**24), (2**16, 2**28)
# Outside jit a CPU takes several chunks, so that there is progress to show and to keep. Each costs
# milliseconds, so a run of under a second or so takes fewer. Its work is that of one iteration.
_LEAST_CHUNKS, _LEAST_CHUNKS_IF_SHORT, _WORK_OF_A_SHORT_RUN = 8, 4, 2**23


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class MultistartResult:
    """The outcome of `multistart`: a pytree.

    Attributes:
        best: The `Result` of the lowest start that succeeded. If none did, that of the lowest
            start, and `best.success` is False.
        all: A `Result` with one entry for each start, in their order. Its `hess_inv` is None if
            that would take more than 128 MiB; `best` keeps its own.

    Example:
        >>> search = qnjax.multistart(jnp.cos, jnp.array([2.0, 4.0, jnp.nan]))
        >>> round(float(search.best.fun), 3), search.all.success.tolist()
        (-1.0, [True, True, False])
    """

    best: Result
    all: Result

    def minima(
        self, size: int | None = None, *, xtol: float | None = None, ftol: float = 1e-3
    ) -> tuple[Result, Array]:
        """The distinct minima that starts succeeded at, lowest first, and how often each was found.

        Two starts found the same minimum if each variable differs by at most `xtol` × max(1, |x|)
        and the value by at most `ftol` × max(1, |f|). The work is the number of starts times the
        number of minima, so give `size` when both are large.

        Args:
            size: How many to return; `jit` and `vmap` need it. Entries beyond those found have a
                count of 0, `success` False and NaN for `x` and `fun`. None returns all.
            xtol: None is 0.001 in float64 and 0.01 in lower precision. Pass `inf` to compare values
                alone, when a symmetry gives one minimum many forms.
            ftol: The tolerance for the value.

        Returns:
            A `Result` with one entry for each minimum, and the counts.

        Example:
            >>> def tilted(x):
            ...     return (x**2 - 1) ** 2 + x / 10
            >>> search = qnjax.multistart(tilted, jnp.array([-1.1, -0.9, 1.1]))
            >>> minima, counts = search.minima()
            >>> minima.x.round().tolist(), counts.tolist()
            ([-1.0, 1.0], [2, 1])
        """
        if self.all.fun.ndim != 1:
            raise ValueError(
                "This result holds a batch of searches: map over it, as in "
                "jax.vmap(lambda search: search.minima(5))(searches)."
            )
        size = None if size is None else positive_integer("size", size)
        labels = label_minima(self.all, size, xtol, ftol)
        if size is not None:
            return tally(self.all, labels, size)
        if isinstance(labels, jax.core.Tracer):
            raise TypeError(
                "size is None, but under jit and vmap the number of minima must be fixed: pass "
                "the most to return, as in minima(10)."
            )
        found = int(labels.max()) + 1
        return jax.tree.map(lambda leaf: leaf[:found], tally(self.all, labels, max(found, 1)))

    def __repr__(self) -> str:
        return f"MultistartResult(\nbest={self.best!r},\nall={self.all!r}\n)"


def multistart(
    fun: Callable[..., Any],
    starts: Any,
    args: tuple[Any, ...] = (),
    *,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    **settings: Any,
) -> MultistartResult:
    """Run `minimize` from many starts, on all devices. Works under `jit`, `vmap` and `grad`.

    Args:
        fun: The objective: `fun(x, *args)` is a real scalar.
        starts: A pytree like one start, each leaf with a leading axis over the starts.
            `starts_in_box` draws them.
        args: A tuple of further arguments for `fun`. Each device gets a copy.
        chunk_size: The most starts that a device takes at a time. Lower it to save memory, or for
            finer progress.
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

    Example:
        >>> def bumpy(x):
        ...     return jnp.sum((x - 1) ** 2 - 3 * jnp.cos(3 * (x - 1)))
        >>> search = qnjax.multistart(bumpy, qnjax.starts_in_box([-5, -5], [5, 5], 128))
        >>> bool(jnp.allclose(search.best.x, 1, atol=1e-3))
        True
    """
    _check_keywords(settings)
    starts = _checked_starts(starts)
    task, first, given = prepare(fun, lane(starts, 0), args, **settings)
    starts = vary(starts, varying_axes(first))
    task, progress = _without_progress(task)
    chunk_size = None if chunk_size is None else positive_integer("chunk_size", chunk_size)

    mesh = _existing_mesh((starts, given))
    is_placed_by_user = not mesh.empty and not mesh.are_all_axes_auto
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((first, given)))
    in_python = not (is_traced or is_placed_by_user or _is_split(starts))
    if is_placed_by_user and devices is not None:
        raise ValueError(
            "devices is given, but shard_map or explicit mesh axes already say where the starts "
            "run: leave devices out."
        )
    spread_over = None if is_placed_by_user else _choose_mesh(task, mesh, devices)
    _warn_of_deadlock(spread_over)
    count = count_of(starts)
    plan = _plan(task, count, spread_over, chunk_size, in_python)
    if mesh.explicit_axes:  # chunks would cut across the shards
        plan = dataclasses.replace(plan, lanes=count)
    if in_python:
        return _search_from_python(task, plan, starts, given, progress)
    if progress:
        warnings.warn(
            "options['progress'] has no effect when multistart is traced or its starts are "
            "sharded: call it outside jit, with starts on one device.",
            stacklevel=2,
        )
    return _search(task, plan, starts, given)


def _search_from_python(
    task: Task, plan: Plan, starts: Any, given: Any, progress: bool
) -> MultistartResult:
    collector = Collector(count_of(starts))
    try:
        run_chunks(task, plan, starts, given, collector, progress)
    except KeyboardInterrupt as interrupt:
        finished = MultistartResult(*collector.hand_over()) if collector.finished else None
        interrupt.result = finished  # type: ignore[attr-defined]
        interrupt.add_note(
            f"multistart finished {collector.finished:,} of {collector.count:,} starts. They are "
            "in this exception's `result`: at a prompt, sys.last_value.result."
        )
        raise
    return MultistartResult(*collector.hand_over())


@functools.partial(jax.jit, static_argnums=(0, 1))
def _search(task: Task, plan: Plan, starts: Any, given: Any) -> MultistartResult:
    solutions, winners = solve_all(task, plan, *lax.stop_gradient((starts, given)))
    inputs = flat_inputs(task, lane(starts, 0), given)

    # The winner gets a derivative of its own, which the NaN of a failed start cannot reach.
    def finish(solution: Solution) -> Result:
        return as_result(task, _differentiable(task, inputs, solution))

    return MultistartResult(finish(best_of(winners)), jax.vmap(finish)(solutions))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(task: Task, inputs: Inputs, solution: Solution) -> Solution:
    return solution


def _differentiable_jvp(task: Task, primals: Any, tangents: Any) -> Any:
    return with_tangent(task, primals[0], tangents[0], _differentiable(task, *primals))


_differentiable.defjvp(_differentiable_jvp, symbolic_zeros=True)


def _check_keywords(settings: dict[str, Any]) -> None:
    parameters = inspect.signature(minimize).parameters.values()
    known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    for name in settings:
        if name in ("progress", "batching", "trace"):
            raise TypeError(f"{name} is an option, not a keyword: write options={{{name!r}: ...}}.")
        if name not in known:
            raise TypeError(*unknown_name("keyword", name, [*known, "chunk_size", "devices"]).args)


def _checked_starts(starts: Any) -> Any:
    starts = as_arrays(starts, "starts")
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}
    if len(lengths) > 1 or () in lengths:
        raise ValueError(
            f"starts has shape {jax.tree.map(lambda leaf: leaf.shape, starts)}: give every array "
            "in it a leading axis with one entry for each start. For one start, use minimize."
        )
    return starts


def _without_progress(task: Task) -> tuple[Task, bool]:
    """Take the bar away from the single runs, and say whether there was one."""
    if task.watch is None or not task.watch.progress:
        return task, False
    watch = dataclasses.replace(task.watch, progress=False)
    is_needed = watch.calls_python or watch.trace_length
    return dataclasses.replace(task, watch=watch if is_needed else None), True


def _existing_mesh(inputs: Any) -> AbstractMesh:
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs)]
    context = jax.sharding.get_abstract_mesh()
    return next((mesh for mesh in (context, *meshes) if not mesh.empty), context)


def _is_split(starts: Any) -> bool:
    return any(not leaf.is_fully_replicated for leaf in jax.tree.leaves(starts))


def _choose_mesh(task: Task, existing: AbstractMesh, devices: Any) -> Mesh | AbstractMesh | None:
    if devices is not None:
        is_list = isinstance(devices, Sequence) and all(isinstance(d, jax.Device) for d in devices)
        if not is_list or not 0 < len(set(devices)) == len(devices):
            raise ValueError(
                f"devices is {devices!r}: pass a list of distinct devices, such as "
                "jax.devices()[:2]."
            )
        return mesh_of(devices)
    if not existing.empty:
        return existing
    # Several devices would call the user's Python from several threads at once.
    return None if task.calls_python or jax.device_count() == 1 else mesh_of(jax.devices())


def _warn_of_deadlock(mesh: Mesh | AbstractMesh | None) -> None:
    if mesh is None or jax.process_count() == 1 or jax.default_backend() != "cpu":
        return
    if jax.config.jax_compilation_cache_dir and jax.config.jax_enable_compilation_cache:
        warnings.warn(
            "CPU processes can hang when one loads a program from JAX's persistent cache: call "
            "jax.config.update('jax_enable_compilation_cache', False) first.",
            stacklevel=3,
        )


def _plan(
    task: Task, count: int, mesh: Mesh | AbstractMesh | None, lanes: int | None, in_python: bool
) -> Plan:
    n, itemsize = task.objective.layout.size, task.objective.layout.dtype.itemsize
    rows = n if task.method._is_dense() else 2 * getattr(task.method, "memory", 0) + 1
    hess_inv_bytes = rows * n * itemsize
    share = -(-count // (1 if mesh is None else mesh.size))
    if lanes is None:
        platform = mesh.devices.flat[0].platform if isinstance(mesh, Mesh) else None
        on_cpu = (platform or jax.default_backend()) == "cpu"
        most_lanes, most_bytes = _CPU_CHUNK if on_cpu else _ACCELERATOR_CHUNK
        lanes = max(1, min(most_lanes, most_bytes // (hess_inv_bytes + 2 * n * itemsize)))
        if in_python and task.calls_python:
            lanes = 1  # nothing is gained by more, and no evaluation is spent on filling a chunk
        elif in_python and on_cpu:
            is_short = share * (task.objective.cost + rows * n) < _WORK_OF_A_SHORT_RUN
            chunks = _LEAST_CHUNKS_IF_SHORT if is_short else _LEAST_CHUNKS
            # A power of two, so that similar numbers of starts share a compilation.
            lanes = min(lanes, 2 ** max((share // chunks).bit_length() - 1, 2))
    return Plan(mesh, min(lanes, share), count * hess_inv_bytes <= _MOST_BYTES_OF_HESS_INV)
