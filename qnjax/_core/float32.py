"""Refuse 64-bit data that JAX is about to round to 32 bits, if that would ruin them."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from qnjax._xla.precision import noting_narrowed_arrays

# Rounding does harm if it exceeds 2% of the median step from one value to the next, which is the
# spacing of a grid or the noise of a signal. Julian dates an hour apart lose the whole step.
_SHARE_OF_STEP = 0.02
# A dense grid has tiny steps, and is safe while five digits of its whole range are left.
_SHARE_OF_RANGE = 1e-5
# A step below 1e-14 of the largest value is rounding error of float64, and is ignored.
_LEAST_STEP = 1e-14
# Only a sample is read, since an array may be a file larger than memory.
_MOST_VALUES, _MOST_LINES = 2048, 64


class RuinedData(ValueError):
    pass


@contextlib.contextmanager
def refusing_ruin(**handed: Any) -> Iterator[None]:
    """After the block, raise if JAX has ruined an array in it, even one that is closed over.

    The error names it after its place among the `handed` pytrees. A function that subtracts an
    offset in NumPy does no harm, since JAX sees only the difference.
    """
    if jax.config.jax_enable_x64:
        yield
        return
    with noting_narrowed_arrays() as narrowed:
        yield
    for array in {id(array): array for array in narrowed}.values():
        if _is_ruined(array):
            raise _ruined(_name_of(array, handed), array)


def check_rounding(name: str, array: Any, dtype: Any = float) -> None:
    """For an array that is certain to be taken in this dtype, or else in JAX's default one."""
    if jax.numpy.finfo(jax.dtypes.canonicalize_dtype(dtype)).bits < 64 and _is_ruined(array):
        raise _ruined(name, array)


def _ruined(name: str, array: np.ndarray) -> RuinedData:
    labels = " If they are seeds or labels, pass them as int32." * (array.dtype.kind != "f")
    return RuinedData(
        f"{name} is {array.dtype.name}, but this call runs in float32, which cannot resolve the "
        "differences between its values. Subtract an offset, such as its first value, rescale it, "
        "or keep float64 with jax.config.update('jax_enable_x64', True). A direct call on NumPy's "
        f"arrays alone keeps float64 too, unless the function draws from jax.random.{labels}"
    )


def _name_of(array: np.ndarray, handed: dict[str, Any]) -> str:
    for name, tree in handed.items():
        with contextlib.suppress(TypeError, ValueError):  # a dict whose keys have no order
            for path, leaf in jax.tree.leaves_with_path(tree):
                if isinstance(leaf, np.ndarray) and np.may_share_memory(leaf, array):
                    return name + jax.tree_util.keystr(path)
    return f"An array of shape {array.shape} that the function reads, from {array.flat[0]:.12g},"


def _is_ruined(array: Any) -> bool:
    """Whether this is a 64-bit NumPy array whose differences would be lost in float32."""
    if not isinstance(array, np.ndarray) or array.size < 3:
        return False
    if array.dtype.kind not in "iuf" or array.dtype.itemsize < 8:
        return False
    return any(map(_is_line_ruined, _lines_of(np.asarray(array))))


def _lines_of(array: np.ndarray) -> Iterable[np.ndarray]:
    """Vectors along the longest axis, such as a table's columns: the first `_MOST_LINES`."""
    array = np.moveaxis(np.atleast_1d(array), np.argmax(array.shape or (1,)), -1)
    indices = zip(range(_MOST_LINES), np.ndindex(array.shape[:-1]), strict=False)
    return (array[index] for _, index in indices)


def _sample_of(line: np.ndarray) -> np.ndarray:
    sample = line[:: 1 + len(line) // _MOST_VALUES].astype(np.float64)
    return sample[np.isfinite(sample)]


def _is_far_from_zero(line: np.ndarray) -> bool:
    """Whether the values are too large beside their spread, or out of range, for float32."""
    sample, limits = _sample_of(line), np.finfo(np.float32)
    if sample.size == 0:
        return line.size > 0
    largest = np.abs(sample).max()
    is_in_range = float(limits.tiny) < largest < float(limits.max)
    return not is_in_range or largest * float(limits.eps) > _SHARE_OF_RANGE * np.ptp(sample)


def _is_line_ruined(line: np.ndarray) -> bool:
    if not _is_far_from_zero(line) or (sample := _sample_of(line)).size == 0:
        return False
    with np.errstate(all="ignore"):
        error = np.abs(sample - sample.astype(np.float32).astype(np.float64)).max()
        steps = np.abs(np.diff(line[:_MOST_VALUES].astype(np.float64)))
        steps = steps[steps > _LEAST_STEP * np.abs(sample).max()]
    if steps.size == 0:
        return False
    return bool(error > max(_SHARE_OF_STEP * np.median(steps), _SHARE_OF_RANGE * np.ptp(sample)))
