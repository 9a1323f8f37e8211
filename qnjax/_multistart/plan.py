"""How many starts a device takes at a time, and what is kept of each."""

import dataclasses

from jax.sharding import AbstractMesh, Mesh

from qnjax._batched.placement import Placement, default_lanes, share_of
from qnjax._solve.task import Task
from qnjax._xla.inspection import TYPICAL_TRIPS, numbers_written
from qnjax.updates import Method

# Above this, the inverse Hessians of the losing starts would outweigh the rest of the result.
_MOST_BYTES_OF_HESS_INV = 2**27
# A value with its gradient costs about so many values, and an update so many passes over H.
_PASSES = 3


@dataclasses.dataclass(frozen=True)
class Plan(Placement):
    keeps_hess_inv: bool  # of every start; the winner's is always kept


def plan_chunks(
    task: Task, count: int, mesh: Mesh | AbstractMesh | None, lanes: int | None, in_python: bool
) -> Plan:
    n, itemsize = task.objective.layout.size, task.objective.layout.dtype.itemsize
    rows = task.method._hess_inv_rows(n) if isinstance(task.method, Method) else n
    hess_inv_bytes = rows * n * itemsize
    if lanes is None and in_python and task.is_serial:
        lanes = 1  # nothing is gained by more, and an interrupt loses least
    work = None
    if in_python:
        work = TYPICAL_TRIPS * _PASSES * (numbers_written(task.objective.fun) + rows * n)
    lanes = lanes or default_lanes(count, mesh, hess_inv_bytes + 2 * n * itemsize, work)
    keeps_hess_inv = count * hess_inv_bytes <= _MOST_BYTES_OF_HESS_INV
    return Plan(mesh, min(lanes, share_of(count, mesh)), keeps_hess_inv)
