"""Run chunks of starts from Python, which can show progress and keep what Ctrl-C leaves."""

import collections
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qnjax._api.arguments import Operands, as_result
from qnjax._core.problem import PyTree
from qnjax._core.result import Result
from qnjax._multistart.compiled import count_of, solve_all, winner
from qnjax._multistart.plan import Plan
from qnjax._solve.task import Task
from qnjax._xla.cache import compiled_for_each

_ALIGNMENT = 64  # bytes: what XLA asks of a buffer that it takes over


class Collector:
    """The results so far. They are written in place on the host, so memory holds them once."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.finished = 0
        self.best: Any = None
        self._all: Any = None

    def add(self, results: Result, winners: Result) -> None:
        if self._all is None:
            self._all = jax.tree.map(lambda leaf: _room_for(leaf, self.count), results)
        end = min(self.finished + count_of(results), self.count)
        jax.tree.map(lambda whole, part: _copy(part, whole[self.finished :]), self._all, results)
        winners = jax.tree.map(lambda leaf: _copy(leaf, np.empty(leaf.shape, leaf.dtype)), winners)
        if self.best is not None:
            winners = jax.tree.map(lambda a, b: np.concatenate([a[None], b]), self.best, winners)
        index = winner(winners.success, winners.fun, winners.constr_violation)
        self.best, self.finished = jax.tree.map(lambda leaf: leaf[index, ...], winners), end

    def hand_over(self) -> tuple[Result, Result]:
        """The best result and all of them, as JAX arrays."""
        finished = jax.tree.map(lambda leaf: leaf[: self.finished], self._all)
        return jax.device_put((self.best, finished), may_alias=True)


def _room_for(rows: Array, count: int) -> np.ndarray:
    """An empty array for `count` such rows, which a CPU device can take over without a copy."""
    size = count * math.prod(rows.shape[1:]) * rows.dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    aligned = raw[-raw.ctypes.data % _ALIGNMENT :][:size]
    return aligned.view(rows.dtype).reshape(count, *rows.shape[1:])


def _copy(rows: Array, target: np.ndarray) -> np.ndarray:
    """Write the rows that fit, straight from each device: joining them first takes longer."""
    for shard in rows.addressable_shards:
        place = target[: len(rows)][shard.index]
        place[...] = np.asarray(shard.data)[: len(place)]
    return target


def run_chunks(
    task: Task, plan: Plan, starts: PyTree, operands: Operands, collector: Collector, progress: bool
) -> None:
    chunks = _solved_chunks(task, plan, starts, operands)
    if not progress or jax.process_index() > 0:
        for chunk in chunks:
            collector.add(*chunk)
        return
    from tqdm.auto import tqdm

    with tqdm(total=collector.count, desc="multistart", unit=" starts") as bar:
        for chunk in chunks:
            collector.add(*chunk)
            bar.set_postfix(best=float(collector.best.fun), refresh=False)
            bar.update(collector.finished - bar.n)


def _solved_chunks(task: Task, plan: Plan, starts: PyTree, operands: Operands) -> Iterator[Any]:
    if isinstance(plan.mesh, Mesh) and not plan.mesh.is_multi_process:
        operands = jax.device_put(operands, NamedSharding(plan.mesh, PartitionSpec()))
    elif plan.mesh is None:
        operands = jax.device_put(operands)
    starts, count, size = jax.device_get(starts), count_of(starts), plan.lanes * plan.devices
    # With a second chunk queued, a device that finishes early has work. Python in the objective
    # would go on being called after an interrupt.
    ahead = 0 if task.calls_python else 1
    queue: collections.deque[Any] = collections.deque()
    for begin in range(0, count, size):
        rows = np.arange(begin, begin + size)
        chunk = jax.tree.map(functools.partial(np.take, indices=rows, axis=0, mode="clip"), starts)
        queue.append(_solve_chunk(task, plan, chunk, operands, rows < count))
        if len(queue) > ahead:
            yield _when_done(queue.popleft())
    yield from map(_when_done, queue)


def _when_done(results: Any) -> Any:
    # Unlike a copy, this wait can be interrupted.
    return jax.block_until_ready(results)


@functools.partial(compiled_for_each, static=2)
def _solve_chunk(task: Task, plan: Plan, starts: PyTree, operands: Operands, is_real: Array) -> Any:
    as_results = jax.vmap(functools.partial(as_result, task))
    results = tuple(map(as_results, solve_all(task, plan, starts, operands, is_real)))
    if plan.mesh is None or jax.process_count() == 1:
        return results
    return jax.lax.with_sharding_constraint(results, NamedSharding(plan.mesh, PartitionSpec()))
