"""Which devices take the starts, and how many at a time."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh

from qnjax._solve.task import Task
from qnjax.updates import Method

# Above this, the inverse Hessians of the losing starts would outweigh the rest of the result.
_MOST_BYTES_OF_HESS_INV = 2**27
# The most lanes and bytes of a chunk on one device. An accelerator needs width to be busy.
_CPU_CHUNK, _ACCELERATOR_CHUNK = (2**12, 2**24), (2**16, 2**28)
# Outside jit a CPU takes several chunks, so that there is progress to show and to keep. Each chunk
# costs milliseconds, so a short run takes fewer.
_LEAST_CHUNKS, _LEAST_CHUNKS_IF_SHORT = 8, 4
# A run is short, under a second or so, if one iteration of all its starts reads fewer numbers.
_WORK_OF_A_SHORT_RUN = 2**23


@dataclasses.dataclass(frozen=True)
class Plan:
    mesh: Mesh | AbstractMesh | None  # None leaves the starts where they are
    lanes: int  # the most that a device takes at a time
    keeps_hess_inv: bool  # of every start; the winner's is always kept

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size


def mesh_of(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), ("starts",), axis_types=(jax.sharding.AxisType.Auto,))


def existing_mesh(inputs: Any) -> AbstractMesh:
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs)]
    context = jax.sharding.get_abstract_mesh()
    return next((mesh for mesh in (context, *meshes) if not mesh.empty), context)


def is_split(starts: Any) -> bool:
    return any(not leaf.is_fully_replicated for leaf in jax.tree.leaves(starts))


def choose_mesh(task: Task, existing: AbstractMesh, devices: Any) -> Mesh | AbstractMesh | None:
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


def warn_of_deadlock(mesh: Mesh | AbstractMesh | None) -> None:
    if mesh is None or jax.process_count() == 1 or jax.default_backend() != "cpu":
        return
    if jax.config.jax_compilation_cache_dir and jax.config.jax_enable_compilation_cache:
        warnings.warn(
            "CPU processes can hang when one loads a program from JAX's persistent cache: call "
            "jax.config.update('jax_enable_compilation_cache', False) first.",
            stacklevel=3,
        )


def plan_chunks(
    task: Task, count: int, mesh: Mesh | AbstractMesh | None, lanes: int | None, in_python: bool
) -> Plan:
    n, itemsize = task.objective.layout.size, task.objective.layout.dtype.itemsize
    rows = task.method._hess_inv_rows(n) if isinstance(task.method, Method) else n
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
