"""Data as people hold them, as arrays: lists, columns, dates, masked arrays and dicts of these."""

import collections
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qnjax._core.checks import is_traced
from qnjax._core.host_arrays import in_native_order, is_narrow, numpy_mask, without_masks
from qnjax._fitting.dates import Times, as_times, check_same_clock, counted, in_unit_of


def numpy_for(array: Any) -> Any:
    """NumPy unless the array is traced, so that concrete data stay concrete under `jit`."""
    return jnp if is_traced(array) else np


def as_floats(name: str, values: Any) -> Any:
    """Masks are dropped. Dates and durations count in their own unit."""
    values = without_masks(values)
    if not is_traced(values) and (times := as_times(values)) is not None:
        return counted(times.array)
    try:
        array = values if isinstance(values, jax.Array) else numpy_for(values).asarray(values)
        array = in_native_order(array)
        if array.dtype == object and (pandas := sys.modules.get("pandas")):
            array = np.where(pandas.isna(array), np.nan, array)  # its NA is no float
        return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} is not an array of numbers: pass one, with no ragged rows."
        ) from None


def as_spreads(name: str, sigma: Any, values: Any) -> Any:
    """The standard deviations of `values`. Durations count in the unit of those."""
    if sigma is None:
        return None
    if not is_traced(sigma) and (spans := as_times(without_masks(sigma))) is not None:
        if (times := as_times(without_masks(values))) is None:
            raise TypeError(f"{name} holds durations, and the data numbers: pass it in their unit.")
        return counted(spans.array, times.array.dtype)
    array = as_floats(name, sigma)
    if jnp.iscomplexobj(array):
        raise TypeError(
            f"{name} is complex, which could mean several things: pass one real standard deviation "
            "for both parts of a point. To give each part its own, fit them as real data, as in "
            f"np.r_[y.real, y.imag] with np.r_[{name}.real, {name}.imag]."
        )
    return array


def is_column(x: Any) -> bool:
    """Whether it is a vector of some other library, as a pandas Series is."""
    return getattr(x, "ndim", 0) == 1 and not isinstance(x, np.ndarray | jax.Array)


def is_table(x: Any) -> bool:
    return isinstance(x, list | tuple | range | np.ndarray | jax.Array) or is_column(x)


def as_predictors(name: str, x: Any) -> Any:
    """A list, a tuple or a column becomes an array, which keeps its mask and its unit of time."""
    if isinstance(x, dict):  # JAX would sort the keys of a plain one
        return collections.OrderedDict(x) if type(x) is dict else x
    if not is_table(x):
        return x
    times = None if is_traced(x) else as_times(without_masks(x))
    array, mask = as_floats(name, x) if times is None else times.array, numpy_mask(x)
    return array if mask is None else np.ma.array(array, mask=mask)


def plain_predictors(name: str, x: Any) -> Any:
    """x as a model gets it: floats without a mask, or a dict of arrays without one."""
    return as_floats(name, x) if is_table(x) else for_each_array(without_masks, x)


def arrays_in(x: Any) -> Iterator[Any]:
    """x itself if it is an array, or else those in its dicts and their tuples."""
    if isinstance(x, np.ndarray | jax.Array):
        yield x
    elif isinstance(x, dict) or type(x) is tuple:
        for part in x.values() if isinstance(x, dict) else x:
            yield from arrays_in(part)


def for_each_array(function: Callable[[Any], Any], x: Any) -> Any:
    """x, with `function` applied to its `arrays_in`. Unlike JAX, this keeps the order of keys."""
    if isinstance(x, np.ndarray | jax.Array):
        return function(x)
    if isinstance(x, dict):
        copy = x.copy()
        copy.update({key: for_each_array(function, part) for key, part in x.items()})
        return copy
    return tuple(for_each_array(function, part) for part in x) if type(x) is tuple else x


def in_precision_of(dtype: Any, in_numpy: bool, x: Any) -> Any:
    """Widen the floats of x for parameters in float64. For NumPy code they become NumPy's."""

    def converted(array: Any) -> Any:
        array = np.asarray(array) if in_numpy and not is_traced(array) else array
        is_coarser = dtype == np.float64 and is_narrow(array.dtype)
        return array.astype(complex if array.dtype.kind == "c" else float) if is_coarser else array

    return for_each_array(converted, x)


def like_fitted(x: Any, fitted: Any, zone: str | None) -> Any:
    """The x of a prediction, in the form and the unit of time in which the model got `fitted`."""
    if is_traced(x):
        return plain_predictors("x", x)
    if is_column(fitted):
        column = x if is_column(x) else type(fitted)(np.atleast_1d(x))
        return in_unit_of(fitted, column)
    if isinstance(x, dict) or hasattr(x, "columns"):
        x = x.copy()
        for key in x if isinstance(fitted, dict) or hasattr(fitted, "columns") else ():
            if key in fitted:
                x[key] = in_unit_of(fitted[key], x[key])
        return for_each_array(lambda array: _with_gaps(without_masks(array), array), x)
    if (times := as_times(without_masks(x))) is not None:
        old = as_times(without_masks(fitted))
        check_same_clock(times, old and Times(old.array, zone))
        return _with_gaps(counted(times.array, fitted.dtype), x)
    return _with_gaps(as_floats("x", x), x) if is_table(x) else x


def _with_gaps(array: Any, masked: Any) -> Any:
    mask = numpy_mask(masked)
    return array if mask is None else np.where(mask, np.nan, array)
