"""Cut chunks from arrays on the host, and write their results in place."""

import math
from typing import Any

import jax
import numpy as np

from qnjax._core.host_arrays import in_native_order

_ALIGNMENT = 64  # bytes: what XLA asks of a buffer that it takes over


def count_of(batch: Any) -> int:
    return len(jax.tree.leaves(batch)[0])


def cut(rows: np.ndarray, begin: int, size: int) -> np.ndarray:
    """`size` rows from `begin`. At the end of the array, the remaining rows repeat as padding."""
    part = rows[begin : begin + size]
    if len(part) < size:
        part = part[np.arange(size) % len(part)]
    return np.ascontiguousarray(in_native_order(part))


def room_for(chunk: Any, count: int) -> np.ndarray:
    """An empty array for `count` rows like the chunk's, aligned for a CPU device to adopt."""
    size = count * math.prod(chunk.shape[1:]) * chunk.dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    aligned = raw[-raw.ctypes.data % _ALIGNMENT :][:size]
    return aligned.view(chunk.dtype).reshape(count, *chunk.shape[1:])


def write(chunk: jax.Array, target: np.ndarray) -> np.ndarray:
    """Write the rows that fit, straight from each device: joining them first takes longer."""
    target = target[: chunk.shape[0]]
    if chunk.is_fully_replicated:
        target[...] = np.asarray(chunk)[: len(target)]
        return target
    for shard in chunk.addressable_shards:
        place = target[shard.index]
        place[...] = np.asarray(shard.data)[: len(place)]
    return target
