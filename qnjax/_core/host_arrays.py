"""Between JAX's arrays and NumPy's, with no loss of precision and no mask forgotten."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from qnjax._xla.eager import is_untransformed
from qnjax._xla.precision import keep_precisions_apart

T = TypeVar("T")


_is_off_for_the_caller = contextvars.ContextVar("x64 is off for the caller", default=False)


@contextlib.contextmanager
def in_float64(spares_black_boxes: bool = False) -> Iterator[None]:
    """Turn x64 on, for this thread and this block alone."""
    is_off = not jax.config.jax_enable_x64
    if is_off:
        keep_precisions_apart()
    token = _is_off_for_the_caller.set(is_off and spares_black_boxes)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        _is_off_for_the_caller.reset(token)


def as_the_caller_set_jax() -> contextlib.AbstractContextManager[Any]:
    """For a black box. No trace shows whether JAX code in it would be another with x64 on."""
    return jax.enable_x64(False) if _is_off_for_the_caller.get() else contextlib.nullcontext()


def as_numpy(tree: T) -> T:
    """Convert to NumPy. Without x64, JAX would round its own float64 arrays at their first use.

    They become copies that can be written to. Random keys, and arrays that other processes hold,
    stay JAX's.
    """

    def converted(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray):
            return leaf if leaf.ndim else leaf[()]
        if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer):
            return leaf
        is_here = leaf.is_fully_addressable or leaf.is_fully_replicated
        return np.array(leaf)[()] if is_here and isinstance(leaf.dtype, np.dtype) else leaf

    return jax.tree.map(converted, tree)


def widened(tree: T) -> T:
    """The tree with its narrow floats in float64, as NumPy's arrays. Tracers stay as they are."""

    def wide(leaf: Any) -> Any:
        is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array)
        if not is_array or isinstance(leaf, jax.core.Tracer) or not is_narrow(leaf.dtype):
            return leaf
        return np.asanyarray(leaf).astype(complex if leaf.dtype.kind == "c" else float)

    return jax.tree.map(wide, tree)


def in_native_order(leaf: Any) -> Any:
    """Convert a big-endian array, as from a FITS file, which JAX refuses. All else is untouched."""
    is_foreign = isinstance(leaf, np.ndarray) and not leaf.dtype.isnative
    return leaf.astype(leaf.dtype.newbyteorder("=")) if is_foreign else leaf


def is_narrow(dtype: Any) -> bool:
    return jax.numpy.issubdtype(dtype, np.inexact) and jax.numpy.finfo(dtype).bits < 64


def like_its_result(method: Callable[..., T]) -> Callable[..., T]:
    """For a method of a result: if that is a NumPy call's, so is the method's own call."""

    @functools.wraps(method)
    def call(self: Any, *args: Any, **kwargs: Any) -> T:
        leaves = jax.tree.leaves(self)
        dtypes = [leaf.dtype for leaf in leaves if isinstance(leaf, np.ndarray | np.generic)]
        if np.dtype(np.float64) not in dtypes or not is_untransformed():
            return method(self, *args, **kwargs)
        with in_float64():
            return as_numpy(method(self, *args, **kwargs))

    return call


def numpy_mask(values: Any) -> np.ndarray | None:
    """The entries that `numpy.ma` masks, if any. A conversion to a plain array forgets them."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.getmaskarray(values) if np.ma.is_masked(values) else None
    if not isinstance(values, list | tuple) or not _holds_a_mask(values):
        return None
    masks = map(numpy_mask, values)
    pairs = zip(masks, values, strict=True)
    return np.stack([np.zeros(np.shape(part), bool) if m is None else m for m, part in pairs])


def _holds_a_mask(values: Any) -> bool:
    kinds = set(map(type, values))
    is_nested = any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in kinds)
    return is_nested and any(numpy_mask(part) is not None for part in values)


def without_masks(values: Any) -> Any:
    """Nested lists and tuples, with the plain data in place of each masked array."""
    if isinstance(values, list | tuple) and _holds_a_mask(values):
        return [without_masks(part) for part in values]
    return values.data if isinstance(values, np.ma.MaskedArray) else values


def masked_as_nan(values: Any) -> np.ndarray:
    """An answer of the user's as an array, in which what is masked counts as failed."""
    mask, array = numpy_mask(values), np.asarray(without_masks(values))
    return array if mask is None else np.where(mask, np.nan, array)
