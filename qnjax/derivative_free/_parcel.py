"""Carry an array to a callback and back without loss, as a flat array of at most 32-bit entries.

JAX rounds wider entries wherever x64 is off: NumPy's data in such a program, and everything on a
callback's thread, which a `with jax.enable_x64():` does not reach.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnjax._host import from_words, read_words, to_words


def pack(array: Array | np.ndarray) -> Any:
    if not _is_wide(array.dtype):
        return array.reshape(-1)
    if isinstance(array, np.ndarray):
        return np.ascontiguousarray(array).reshape(-1).view(np.uint32)
    if array.dtype.kind == "c":
        array = jnp.stack([array.real, array.imag], axis=-1)
    return to_words(array)


class Parcel(NamedTuple):
    """What a packed array holds. `read` and `write` run on the host, with batch axes in front."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, array: Array | np.ndarray) -> "Parcel":
        return cls(array.shape, array.dtype)

    @property
    def packed(self) -> jax.ShapeDtypeStruct:
        size = math.prod(self.shape)
        if _is_wide(self.dtype):
            return jax.ShapeDtypeStruct((size * self.dtype.itemsize // 4,), np.uint32)
        return jax.ShapeDtypeStruct((size,), self.dtype)

    def unpack(self, packed: Array) -> Array:
        """For floating and complex types."""
        array = from_words(packed) if _is_wide(self.dtype) else packed
        if self.dtype == np.complex128:
            array = lax.complex(array[::2], array[1::2])
        return array.reshape(self.shape)

    def read(self, packed: np.ndarray) -> np.ndarray:
        return read_words(packed, self.dtype).reshape(packed.shape[:-1] + self.shape)

    def write(self, array: np.ndarray, batch: tuple[int, ...]) -> np.ndarray:
        rows = np.ascontiguousarray(array).reshape(*batch, math.prod(self.shape))
        return rows.view(self.packed.dtype)


def _is_wide(dtype: np.dtype) -> bool:
    return dtype.itemsize > (8 if dtype.kind == "c" else 4)
