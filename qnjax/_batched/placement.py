"""Which devices and threads take the lanes of a batch, and how many at a time."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, PartitionSpec

from qnjax._core.checks import warn
from qnjax._simd.machine import usable_cores

# The most lanes and bytes of a chunk on one device. An accelerator needs many lanes to be busy.
_CPU_CHUNK, _ACCELERATOR_CHUNK = (2**14, 2**24), (2**16, 2**28)
# A CPU gets at least 4 chunks, so that its cores can share them and Ctrl-C keeps some results.
_LEAST_CHUNKS = 4
# Wide chunks leave cores idle at the end, and narrow ones cost time in Python. The total is least
# where a chunk's work, counted in numbers written, is √(2²⁶ × the work of the whole batch). Fitted.
_WORK_OF_A_CALL = 2**26
# A chunk that writes a billion numbers takes 10 to 400 ms. A wider one would gain nothing, and
# leave too few chunks for many cores.
_MOST_WORK = 2**30
# Lanes whose arrays take up to 16 kB usually run in vectors. There the same work is done some 32
# times sooner, and a chunk uses all cores by itself, so a short batch needs only one.
_SMALL_LANE, _SPEED_OF_VECTORS = 2**14, 32


@dataclasses.dataclass(frozen=True)
class Placement:
    mesh: Mesh | AbstractMesh | None  # None leaves the lanes where they are
    lanes: int  # the most that a device takes at a time

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def spans_processes(self) -> bool:
        return isinstance(self.mesh, Mesh) and self.mesh.is_multi_process

    def on_each_device(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Map `function(own, shared, is_real)` over the devices, each with a share of the lanes."""
        if self.mesh is None:
            return function
        split = PartitionSpec(self.mesh.axis_names)
        # `check_vma` is off because code traced outside the map, and the user's own loops, do not
        # declare which values vary between devices.
        return jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=(split, PartitionSpec(), split),
            out_specs=split,
            check_vma=False,
        )

    def lanes_together(self, widest_vmap: float) -> int:
        """The lanes that one `vmap` takes: a divisor of the chunk's, so that it compiles once."""
        most = int(min(self.lanes, widest_vmap)) if _is_cpu(self.mesh) else self.lanes
        return next(size for size in range(most, 0, -1) if self.lanes % size == 0)

    @property
    def threads(self) -> int:
        """How many chunks may run at once."""
        if self.spans_processes:
            return 1  # all must launch them in the same order
        if not _is_cpu(self.mesh):
            return 2  # one runs while the other is copied
        # With a second chunk, a device that finishes early has work.
        return max(usable_cores() // self.devices, min(self.devices, 2))


def lanes_in_a_chunk(
    chunk_size: int | None,
    count: int,
    mesh: Mesh | AbstractMesh | None,
    *,
    bytes_of_a_lane: int,
    work: int | None,
    is_serial: bool,
) -> int:
    """How many lanes a device takes at a time.

    `work` is how many numbers a lane writes, or None if the chunks run within one program. The
    number of cores is left out on purpose: the width of a chunk can change the rounding of the
    results.
    """
    share = -(-count // (1 if mesh is None else mesh.size))
    if chunk_size is not None:
        return min(chunk_size, share)
    if is_serial and work is not None:
        return 1  # serial lanes gain nothing from a wider chunk, and Ctrl-C loses least
    most_lanes, most_bytes = _CPU_CHUNK if _is_cpu(mesh) else _ACCELERATOR_CHUNK
    lanes = max(1, min(share, most_lanes, most_bytes // max(bytes_of_a_lane, 1)))
    if work is None or not _is_cpu(mesh):
        return lanes
    least = _LEAST_CHUNKS
    if bytes_of_a_lane <= _SMALL_LANE and mesh is None:
        work //= _SPEED_OF_VECTORS
        least = 1 if share * work <= _WORK_OF_A_CALL else least
    work_of_a_chunk = min(math.isqrt(share * work * _WORK_OF_A_CALL), _MOST_WORK)
    wanted = min(share // least, work_of_a_chunk // work if work else share)
    # A power of two, so that batches of similar size share a compilation.
    return min(lanes, 2 ** max(wanted.bit_length() - 1, 0))


def existing_mesh(inputs: Any) -> AbstractMesh:
    arrays = (leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array))
    meshes = [jax.typeof(array).sharding.mesh for array in arrays]
    context = jax.sharding.get_abstract_mesh()
    return next((mesh for mesh in (context, *meshes) if not mesh.empty), context)


def is_placed_by_user(mesh: AbstractMesh) -> bool:
    """Whether `shard_map` or explicit axes already say where the lanes run."""
    return not mesh.empty and not mesh.are_all_axes_auto


def is_split(arrays: Any) -> bool:
    leaves = jax.tree.leaves(arrays)
    return any(isinstance(leaf, jax.Array) and not leaf.is_fully_replicated for leaf in leaves)


def check_devices(devices: Any) -> None:
    is_list = isinstance(devices, Sequence) and all(isinstance(d, jax.Device) for d in devices)
    if devices is not None and not (is_list and 0 < len(set(devices)) == len(devices)):
        raise ValueError(
            f"devices is {devices!r}: pass a list of distinct devices, such as jax.devices()[:2]."
        )


def choose_mesh(
    devices: Sequence[Any] | None, needs_one_device: bool, existing: AbstractMesh | None = None
) -> Mesh | AbstractMesh | None:
    """A function `needs_one_device` if it calls Python, or closes over data that is tied to one."""
    if devices is not None:
        return _mesh_of(devices)
    if existing is not None and not existing.empty:
        return existing
    return None if needs_one_device or jax.device_count() == 1 else _mesh_of(jax.devices())


def warn_of_deadlock(mesh: Mesh | AbstractMesh | None) -> None:
    if mesh is None or jax.process_count() == 1 or jax.default_backend() != "cpu":
        return
    if jax.config.jax_compilation_cache_dir and jax.config.jax_enable_compilation_cache:
        warn(
            "CPU processes can hang when one loads a program from JAX's persistent cache: call "
            "jax.config.update('jax_enable_compilation_cache', False) first.",
            UserWarning,
        )


def _mesh_of(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), ("starts",), axis_types=(jax.sharding.AxisType.Auto,))


def _is_cpu(mesh: Mesh | AbstractMesh | None) -> bool:
    if isinstance(mesh, Mesh):
        return mesh.devices.flat[0].platform == "cpu"
    chosen = jax.config.jax_default_device or jax.default_backend()
    return getattr(chosen, "platform", chosen) == "cpu"
