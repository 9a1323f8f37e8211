"""Solve from many starts in one program: a share for each device, taken a chunk at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, PartitionSpec

from qnjax._batched.placement import Placement, lanes_in_a_chunk
from qnjax._batched.rows import count_of
from qnjax._core.problem import Box, PyTree, Solution
from qnjax._core.status import Status
from qnjax._solve.problem import Problem
from qnjax._transforms.batching import traced_solver
from qnjax._xla.control_flow import select, vary, varying_axes
from qnjax._xla.inspection import TYPICAL_TRIPS, numbers_written

# Above 128 MiB, the inverse Hessians of the losing starts would outweigh the rest of the result.
_MOST_BYTES_OF_HESS_INV = 2**27
# A value with its gradient costs about as much as 3 values.
_VALUES_IN_A_GRADIENT = 3
# The work of one step, in the measure of `numbers_written`: about 10 copies of H and 700 scalars.
_COPIES_IN_A_STEP, _SCALARS_IN_A_STEP = 10, 700


@dataclasses.dataclass(frozen=True)
class Plan(Placement):
    keeps_hess_inv: bool  # of every start; the winner's is always kept


def plan_chunks(
    problem: Problem,
    count: int,
    mesh: Mesh | AbstractMesh | None,
    lanes: int | None,
    in_python: bool,
) -> Plan:
    n, itemsize = problem.objective.layout.size, problem.objective.layout.dtype.itemsize
    rows = problem.method._hess_inv_rows(n)
    hess_inv_bytes = rows * n * itemsize
    work = None
    if in_python:
        evaluation = _VALUES_IN_A_GRADIENT * numbers_written(problem.objective.fun)
        work = TYPICAL_TRIPS * (evaluation + _COPIES_IN_A_STEP * rows * n + _SCALARS_IN_A_STEP)
    held = hess_inv_bytes + 2 * n * itemsize
    lanes = lanes_in_a_chunk(
        lanes, count, mesh, bytes_of_a_lane=held, work=work, is_serial=problem.is_serial
    )
    return Plan(mesh, lanes, keeps_hess_inv=count * hess_inv_bytes <= _MOST_BYTES_OF_HESS_INV)


T = TypeVar("T")


class LaneStart(NamedTuple):
    variables: PyTree
    held: list[Array]


class _Own(NamedTuple):
    """The inputs that differ from start to start."""

    x0: Array
    held: list[Array]
    box: Box | None  # only if the masks of `fixed` make the bounds differ between starts


def from_start(problem: Problem, start: LaneStart) -> Problem:
    return problem.with_held(start.held).replace(start=start.variables).flattened()


def solve_all(
    problem: Problem, plan: Plan, starts: LaneStart, is_real: Array | None = None
) -> tuple[Solution, Solution]:
    """The solution from each start, and the best of each device. The devices never communicate.

    Starts that only pad a chunk are False in `is_real`, and cost one evaluation.
    """
    first = from_start(problem, lane(starts, 0))
    solver = traced_solver(first)

    def own(start: LaneStart) -> _Own:
        flat = from_start(problem, start)
        return _Own(flat.x0, start.held, None if problem.masks is None else flat.box)

    def on_one_device(starts: _Own, shared: Any, is_real: Array | None) -> Any:
        return _solve_in_chunks(solver, plan, starts, first.replace(**shared), is_real)

    points, is_real = _filled_up(jax.vmap(own)(starts), is_real, plan.devices)
    solutions, winners = plan.on_each_device(on_one_device)(points, first.arrays, is_real)
    return _first(count_of(starts), solutions), winners


def _solve_in_chunks(
    solver: Callable[[Problem], Solution],
    plan: Plan,
    starts: _Own,
    shared: Problem,
    is_real: Array | None,
) -> tuple[Solution, Solution]:
    def solve_one(start: _Own, is_real: Array | None) -> Solution:
        maxiter = shared.maxiter if is_real is None else jnp.where(is_real, shared.maxiter, 0)
        own = shared.replace(x0=start.x0, box=start.box or shared.box, maxiter=maxiter)
        return solver(own.with_held(start.held))

    @jax.jit  # so that it is traced once, though both `eval_shape` and the scan call it
    def solve_chunk(chunk: Any) -> tuple[Solution, Solution]:
        solutions = jax.vmap(solve_one)(*chunk)
        best = best_of(solutions)
        return solutions if plan.keeps_hess_inv else solutions._replace(hess_inv=None), best

    count = count_of(starts)
    chunks = -(-count // plan.lanes)
    if chunks == 1:
        solutions, best = solve_chunk((starts, is_real))
    else:
        filled = _filled_up(starts, is_real, chunks)
        stacked = jax.tree.map(lambda leaf: leaf.reshape(chunks, -1, *leaf.shape[1:]), filled)
        solutions, best = _scan_keeping_best(solve_chunk, stacked)
        lanes = count_of(filled)
        solutions = jax.tree.map(lambda leaf: leaf.reshape(lanes, *leaf.shape[2:]), solutions)
    return _first(count, solutions), jax.tree.map(lambda leaf: leaf[None], best)


def _scan_keeping_best(solve_chunk: Any, chunks: Any) -> tuple[Solution, Solution]:
    def step(best: Solution, numbered: Any) -> tuple[Solution, Solution]:
        number, chunk = numbered
        solutions, new = solve_chunk(chunk)
        pair = [(each.status == Status.SUCCESS, each.f, each.violation) for each in (best, new)]
        is_better = winner(*jax.tree.map(lambda *both: jnp.stack(both), *pair)) == 1
        return select((number == 0) | is_better, new, best), solutions

    shapes = jax.eval_shape(solve_chunk, lane(chunks, 0))[1]
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    numbered = (jnp.arange(count_of(chunks)), chunks)
    best, solutions = lax.scan(step, vary(blank, varying_axes(chunks)), numbered)
    return solutions, best


def winner(success: Any, value: Any, violation: Any) -> Any:
    """The index of the lowest success. Without one, the lowest of the least infeasible."""
    xp = np if isinstance(value, np.ndarray) else jnp
    competes = success | (~success.any() & ~xp.isnan(value))
    if violation is not None:
        violation = xp.where(competes & ~xp.isnan(violation), violation, np.inf)
        competes = success | (competes & ~success.any() & (violation == violation.min()))
    return xp.argmin(xp.where(competes, value, np.inf))


def best_of(solutions: Solution) -> Solution:
    return lane(solutions, winner_of(solutions))


def winner_of(solutions: Solution) -> Array:
    return winner(solutions.status == Status.SUCCESS, solutions.f, solutions.violation)


def lane(batch: T, index: int | Array) -> T:
    def pick(leaf: Array) -> Array:
        sharding = jax.typeof(leaf).sharding
        if sharding.spec[0] is None:
            return leaf[index]
        unsplit = sharding.update(spec=PartitionSpec(None, *sharding.spec[1:]))
        return leaf.at[jnp.asarray(index)[None]].get(out_sharding=unsplit)[0]

    return jax.tree.map(pick, batch)


def _first(count: int, batch: T) -> T:
    return batch if count_of(batch) == count else jax.tree.map(lambda leaf: leaf[:count], batch)


def _filled_up(starts: _Own, is_real: Array | None, divisor: int) -> tuple[_Own, Array | None]:
    """Pad with copies of the last start, which cannot beat it, to a multiple of `divisor`."""
    missing = -count_of(starts) % divisor
    if not missing:
        return starts, is_real

    def filled(rows: Array) -> Array:
        return jnp.concatenate([rows, jnp.broadcast_to(rows[-1:], (missing, *rows.shape[1:]))])

    is_real = jnp.ones(count_of(starts), bool) if is_real is None else is_real
    return jax.tree.map(filled, starts), jnp.pad(is_real, (0, missing))
