"""Between the user's pytree of parameters and the solver's flat real vector."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnjax._core.host_arrays import in_native_order
from qnjax._xla.eager import as_host_array
from qnjax._xla.kernels import join, rounded, split
from qnjax._xla.namespace import is_on_host, namespace

_LEAF = jax.tree.structure(0)
_PLAIN_DTYPES = tuple(map(np.dtype, ("i4", "i8", "f4", "f8", "c8", "c16")))


def is_number_list(node: Any) -> bool:
    """Whether this is a list, perhaps nested, of plain numbers: an array in all but type."""
    return (
        isinstance(node, list)
        and len(node) > 0
        and all(isinstance(i, int | float | complex | np.number) or is_number_list(i) for i in node)
    )


def as_numbers(value: Any) -> Any:
    """Like `jnp.asarray`, but a NumPy array where possible, which avoids a compilation."""
    if not isinstance(value, jax.Array) and not hasattr(value, "__jax_array__"):
        array = np.asanyarray(value)
        if not array.dtype.isnative:
            value = array = in_native_order(array)
        if type(array) is np.ndarray and array.dtype in _PLAIN_DTYPES:
            return as_host_array(array.astype(float) if array.dtype.kind == "i" else array)
    return jnp.asarray(value)


def as_array(leaf: Any, name: str, path: Any) -> Array:
    """The leaf as an array of floating or complex type, of NumPy or of JAX."""
    try:
        array = leaf if isinstance(leaf, jax.Array) else as_numbers(leaf)
    except (TypeError, ValueError):
        array = None
    if isinstance(array, np.ndarray):
        return array  # type: ignore[return-value]
    if array is None or not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(
            f"{name}{jax.tree_util.keystr(path)} is {leaf!r}, which is not an array of "
            "numbers: keep only the values to optimise there, and pass the rest in `args`."
        )
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array.astype(jnp.result_type(float))
    return array.astype(array.dtype) if jax.typeof(array).weak_type else array


def as_arrays(tree: Any, name: str) -> Any:
    arrays = jax.tree_util.tree_map_with_path(
        lambda path, leaf: as_array(leaf, name, path), tree, is_leaf=is_number_list
    )
    if sum(leaf.size for leaf in jax.tree.leaves(arrays)) == 0:
        raise ValueError(f"{name} is empty: give a starting value for at least one variable.")
    return arrays


def for_each_leaf(prefix: Any, structure: Any) -> list[Any]:
    """Broadcast the pytree `prefix` to the leaves of `structure`. None counts as a leaf."""

    def spread(part: Any, branch: Any) -> list[Any]:
        if part is None or jax.tree_util.all_leaves([part]) or jax.tree_util.all_leaves([branch]):
            return [part] * len(jax.tree.leaves(branch))
        level: Any
        twigs, level = jax.tree.flatten(branch, is_leaf=lambda node: node is not branch)
        pairs = zip(level.flatten_up_to(part), twigs, strict=True)
        return [leaf for pair in pairs for leaf in spread(*pair)]

    return spread(prefix, structure.unflatten(range(structure.num_leaves)))


@dataclasses.dataclass(frozen=True)
class Layout:
    """Leaves lie end to end; a complex leaf is its real parts followed by its imaginary ones."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    dtype: np.dtype  # of the vector: it holds every leaf and the value, and is float32 at least

    @classmethod
    def of(cls, tree: Any, value_dtype: Any = np.float32) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        dtypes = tuple(leaf.dtype for leaf in leaves)
        double = any(jnp.finfo(dtype).bits == 64 for dtype in (*dtypes, value_dtype))
        shapes = tuple(leaf.shape for leaf in leaves)
        return cls(structure, shapes, dtypes, np.dtype(np.float64 if double else np.float32))

    @functools.cached_property
    def sizes(self) -> list[int]:
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return [math.prod(shape) * (2 if _is_complex(dtype) else 1) for shape, dtype in pairs]

    @functools.cached_property
    def size(self) -> int:
        return sum(self.sizes)

    @functools.cached_property
    def is_vector(self) -> bool:
        """Whether x is just the flat vector."""
        is_array = self.structure is not None and self.structure == _LEAF
        return is_array and self.dtypes == (self.dtype,) and len(self.shapes[0]) == 1

    @property
    def is_complex(self) -> bool:
        return any(_is_complex(dtype) for dtype in self.dtypes)

    @functools.cached_property
    def eps(self) -> float | np.ndarray:
        each = [float(jnp.finfo(dtype).eps) for dtype in self.dtypes]
        return each[0] if len(set(each)) == 1 else np.repeat(each, self.sizes)

    def flatten(self, tree: Any, *, gradient: bool = False) -> Array:
        """With `gradient`, complex leaves are conjugated, as `jax.grad` gives them."""
        if self.is_vector and isinstance(tree, np.ndarray):
            return tree.astype(self.dtype)  # type: ignore[return-value]
        xp, parts = namespace(tree), []
        for leaf, dtype in zip(jax.tree.leaves(tree), self.dtypes, strict=True):
            parts.append(xp.real(leaf))
            if _is_complex(dtype):
                parts.append(-xp.imag(leaf) if gradient else xp.imag(leaf))
        return join([xp.ravel(part).astype(self.dtype) for part in parts])

    def flatten_masks(self, masks: list[Any]) -> Array:
        """For booleans that broadcast to each leaf. Both parts of a complex number share one."""
        xp = namespace(masks)
        parts = zip(masks, self.shapes, self.dtypes, strict=True)
        return xp.concatenate(
            [
                xp.tile(xp.broadcast_to(mask, shape).ravel(), 2 if _is_complex(dtype) else 1)
                for mask, shape, dtype in parts
            ]
        )

    def unflatten(self, vector: Array, *, gradient: bool = False) -> Any:
        if self.is_vector:
            return vector.astype(self.dtype)
        leaves = []
        for part, shape, dtype in zip(self._split(vector), self.shapes, self.dtypes, strict=True):
            if _is_complex(dtype):
                real, imaginary = split(part, [part.size // 2] * 2)
                part = as_complex(real, -imaginary if gradient else imaginary)
            leaves.append(part.astype(dtype).reshape(shape))
        return self.structure.unflatten(leaves)

    def representable(self, vector: Array) -> Array:
        """Round each entry to the precision of its leaf."""
        if self.is_vector or all(_real(dtype) == self.dtype for dtype in self.dtypes):
            return vector
        parts = zip(self._split(vector), self.dtypes, strict=True)
        return namespace(vector).concatenate([rounded(part, _real(dtype)) for part, dtype in parts])

    def flattened(self) -> "Layout":
        """The layout of a real vector whose entries have these precisions.

        If they are all the same, it may have any length.
        """
        dtypes = tuple(map(_real, self.dtypes))
        if len(set(dtypes)) == 1:
            return Layout(None, ((-1,),), dtypes[:1], self.dtype)
        return Layout(None, tuple((size,) for size in self.sizes), dtypes, self.dtype)

    def _split(self, vector: Array) -> list[Array]:
        if len(self.shapes) == 1:
            return [vector]
        return split(vector, self.sizes)


def _is_complex(dtype: np.dtype) -> bool:
    return dtype.kind == "c"


@functools.cache
def _real(dtype: np.dtype) -> np.dtype:
    return np.dtype(jnp.finfo(dtype).dtype)


def as_complex(real: Array, imaginary: Array) -> Any:
    if not is_on_host(real):
        return lax.complex(real, imaginary)
    # Multiplying by 1j would turn an infinite part into NaN.
    return np.stack([real, imaginary], axis=-1).view(np.result_type(real, np.complex64))[..., 0]
