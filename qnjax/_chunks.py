"""Run chunks of starts from Python, which can show progress and keep what Ctrl-C leaves."""

import collections
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qnjax._minimize import as_result
from qnjax._result import Result
from qnjax._spreading import Plan, count_of, solve_all, winner
from qnjax._task import Task


class Collector:
    """The results so far. They are written in place on the host, so memory holds them once."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.finished = 0
        self.best: Any = None
        self._all: Any = None

    def add(self, results: Result, winners: Result) -> None:
        if self._all is None:
            self._all = jax.tree.map(
                lambda leaf: np.empty((self.count, *leaf.shape[1:]), leaf.dtype), results
            )
        end = min(self.finished + count_of(results), self.count)
        for whole, part in zip(jax.tree.leaves(self._all), jax.tree.leaves(results), strict=True):
            whole[self.finished : end] = part[: end - self.finished]
        if self.best is not None:
            winners = jax.tree.map(lambda a, b: np.concatenate([a[None], b]), self.best, winners)
        index = winner(np.asarray(winners.success), np.asarray(winners.fun))
        self.best, self.finished = jax.tree.map(lambda leaf: leaf[index, ...], winners), end

    def hand_over(self) -> tuple[Result, Result]:
        """The best result and all of them, as JAX arrays."""
        leaves, structure = jax.tree.flatten(self._all)
        self._all = None
        for i in range(len(leaves)):  # each is freed before the next is copied
            leaves[i] = jax.device_put(leaves[i][: self.finished]).block_until_ready()
        return jax.device_put(self.best), jax.tree.unflatten(structure, leaves)


def run_chunks(
    task: Task, plan: Plan, starts: Any, given: Any, collector: Collector, progress: bool
) -> None:
    chunks = _solved_chunks(task, plan, starts, given)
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


def _solved_chunks(task: Task, plan: Plan, starts: Any, given: Any) -> Iterator[Any]:
    if isinstance(plan.mesh, Mesh) and not plan.mesh.is_multi_process:
        given = jax.device_put(given, NamedSharding(plan.mesh, PartitionSpec()))
    elif plan.mesh is None:
        given = jax.device_put(given)
    starts, count, size = jax.device_get(starts), count_of(starts), plan.lanes * plan.devices
    # With a second chunk queued, a device that finishes early has work. Python in the objective
    # would go on being called after an interrupt.
    ahead = 0 if task.calls_python else 1
    queue: collections.deque[Any] = collections.deque()
    for begin in range(0, count, size):
        rows = np.arange(begin, begin + size)
        chunk = jax.tree.map(functools.partial(np.take, indices=rows, axis=0, mode="clip"), starts)
        queue.append(_solve_chunk(task, plan, chunk, given, rows < count))
        if len(queue) > ahead:
            yield _on_host(queue.popleft())
    yield from map(_on_host, queue)


def _on_host(results: Any) -> Any:
    # Unlike the copy, the wait can be interrupted.
    return jax.tree.map(np.asarray, jax.block_until_ready(results))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve_chunk(task: Task, plan: Plan, starts: Any, given: Any, is_real: Array) -> Any:
    as_results = jax.vmap(functools.partial(as_result, task))
    results = tuple(map(as_results, solve_all(task, plan, starts, given, is_real)))
    if plan.mesh is None or jax.process_count() == 1:
        return results
    return jax.lax.with_sharding_constraint(results, NamedSharding(plan.mesh, PartitionSpec()))
