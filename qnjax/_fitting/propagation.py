"""The error of a function of the parameters, to first order: √(j·C·jᵀ)."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from qnjax._core.host_arrays import in_float64
from qnjax._core.problem import Box
from qnjax._fitting.estimate import Estimate
from qnjax._fitting.parameters import Parameters
from qnjax._objective.autodiff import pushed_forward
from qnjax._transforms.hessian import differences
from qnjax._xla.namespace import namespace
from qnjax._xla.strong_zeros import with_strong_zeros

Quantity = Callable[[dict[str, Any]], Any]
# The step of a difference, in standard errors: within the linear range, and far above rounding.
_STEP = 1e-3


def by_derivatives(function: Quantity, parameters: Parameters, fit: Estimate) -> tuple[Any, Any]:
    def at(x: Array) -> Any:
        return jax.tree.map(_as_floats, function(parameters.as_dict(x)))

    x = jax.numpy.asarray(fit.values[parameters.places])
    value, push_forward = jax.linearize(at, x)
    slopes = pushed_forward(with_strong_zeros(push_forward), x)
    return value, jax.tree.map(lambda rows: _error(rows, parameters.places, fit), slopes)


def by_differences(function: Quantity, parameters: Parameters, fit: Estimate) -> tuple[Any, Any]:
    """For a function in NumPy. It is called in float64, and inside the bounds."""
    places, bounds = parameters.places, parameters.start.bounds
    x, steps = (np.asarray(a, np.float64)[places] for a in (fit.values, _STEP * fit.scales))

    def at(x: Any) -> Any:
        return jax.tree.map(np.asarray, function(parameters.as_dict(x)))

    def as_floats(x: Any) -> Any:
        return jax.tree.map(lambda array: array * 1.0, at(x))

    with in_float64():
        value, slopes = at(x), differences(as_floats, x, steps, bounds and Box(*bounds))
    with np.errstate(all="ignore"):
        return value, jax.tree.map(lambda rows: _error(rows, places, fit), slopes)


def _as_floats(value: Any) -> Array:
    array = jax.numpy.asarray(value)
    return array if jax.numpy.issubdtype(array.dtype, np.inexact) else array.astype(float)


def _error(slopes: Array, places: np.ndarray, fit: Estimate) -> Array:
    """`slopes` has a row for each variable. A slope in an undetermined one gives the error inf."""
    xp, shape = namespace(slopes, fit), slopes.shape[1:]
    slopes = slopes.reshape(len(places), -1)
    parts = xp.stack([slopes.real, slopes.imag] if xp.iscomplexobj(slopes) else [slopes])
    errors = fit.errors[places].astype(parts.dtype)[None, :, None]
    correlation = fit.correlation[np.ix_(places, places)].astype(parts.dtype)
    is_open = xp.any(xp.isinf(errors) & (parts != 0), axis=(0, 1))
    changes = xp.where(errors == 0, 0, parts * xp.where(xp.isinf(errors), 0, errors))
    largest = xp.max(abs(changes), axis=(0, 1))
    units = changes / xp.where(largest > 0, largest, 1)[None, None]
    weights = xp.where(xp.isnan(correlation), 0, correlation)[None, :, :, None]
    square = xp.sum(units[:, :, None] * weights * units[:, None], axis=(0, 1, 2))
    error = xp.where(square <= 0, 0, largest * xp.sqrt(xp.where(square <= 0, 1, square)))
    return xp.where(is_open, np.inf, error).reshape(shape)
