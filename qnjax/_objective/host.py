"""The bridge to Python: arrays cross it without loss, as flat arrays of at most 32-bit entries.

JAX rounds wider entries wherever x64 is off: NumPy's data in such a program, and everything on a
callback's thread, which a `with jax.enable_x64():` does not reach.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def pack(array: Array | np.ndarray) -> Any:
    if not _is_wide(array.dtype):
        return array.reshape(-1)
    if isinstance(array, np.ndarray):
        return np.ascontiguousarray(array).reshape(-1).view(np.uint32)
    if array.dtype.kind == "c":
        array = jnp.stack([array.real, array.imag], axis=-1)
    return _to_words(array)


class WireFormat(NamedTuple):
    """What a packed array holds. `read` and `write` run on the host, with batch axes in front."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, array: Array | np.ndarray) -> "WireFormat":
        return cls(array.shape, array.dtype)

    @property
    def packed(self) -> jax.ShapeDtypeStruct:
        size = math.prod(self.shape)
        if _is_wide(self.dtype):
            return jax.ShapeDtypeStruct((size * self.dtype.itemsize // 4,), np.uint32)
        return jax.ShapeDtypeStruct((size,), self.dtype)

    def unpack(self, packed: Array) -> Array:
        """For floating and complex types."""
        array = _from_words(packed) if _is_wide(self.dtype) else packed
        if self.dtype == np.complex128:
            array = lax.complex(array[::2], array[1::2])
        return array.reshape(self.shape)

    def read(self, packed: np.ndarray) -> np.ndarray:
        return _read_words(packed, self.dtype).reshape(packed.shape[:-1] + self.shape)

    def write(self, array: np.ndarray, batch: tuple[int, ...]) -> np.ndarray:
        rows = np.ascontiguousarray(array).reshape(*batch, math.prod(self.shape))
        return rows.view(self.packed.dtype)


def _is_wide(dtype: np.dtype) -> bool:
    return dtype.itemsize > (8 if dtype.kind == "c" else 4)


def _to_words(vector: Array) -> Array:
    return lax.bitcast_convert_type(vector, jnp.uint32).reshape(-1)


def _from_words(words: Array) -> Array:
    """The float64 vector with the bits of these 32-bit words."""
    return lax.bitcast_convert_type(words.reshape(-1, 2), jnp.float64)


def _read_words(words: Any, dtype: Any) -> np.ndarray:
    """On the host: a copy of what `_to_words` was given, with any batch axes in front."""
    return np.array(words, order="C").view(dtype)


def call_pure(
    function: Callable[..., list[np.ndarray]],
    outputs: Sequence[WireFormat],
    *groups: Sequence[Array],
) -> list[Array]:
    """Call `function` on the host with each group of arrays, packed. It returns `outputs`, packed.

    Each enclosing `vmap` adds a leading axis to all of them, of length 1 for an input that it does
    not batch. A last argument is to be ignored.
    """
    # Packing casts to integers, whose tangent is zero, so `grad` would silently return 0. One
    # float that depends on the inputs makes it raise an error instead.
    traced = [array for group in groups for array in group if isinstance(array, jax.core.Tracer)]
    forbid_autodiff = sum(jnp.real(a.ravel()[:1]).astype(np.float32).sum() for a in traced)
    packed = jax.pure_callback(
        function,
        [output.packed for output in outputs],
        *(list(map(pack, group)) for group in groups),
        forbid_autodiff,
        vmap_method="expand_dims",
    )
    return [output.unpack(words) for output, words in zip(outputs, packed, strict=True)]
