"""The error of a function of the parameters, to first order."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from qnjax._core.host_arrays import in_float64
from qnjax._core.problem import Box
from qnjax._core.status import Status
from qnjax._fitting.errors import spread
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
    return value, jax.tree.map(lambda rows: _error(rows, parameters.places, fit, 0), slopes)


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
        return value, jax.tree.map(lambda rows: _error(rows, places, fit, _STEP), slopes)


def _as_floats(value: Any) -> Array:
    array = jax.numpy.asarray(value)
    return array if jax.numpy.issubdtype(array.dtype, np.inexact) else array.astype(float)


def _error(slopes: Array, places: np.ndarray, fit: Estimate, error: float) -> Array:
    """`slopes` has a row for each variable. A complex quantity has the error of its two parts."""
    xp, shape = namespace(slopes, fit), slopes.shape[1:]
    slopes = slopes.reshape(len(places), -1)
    rows = spread(slopes, places, xp.zeros((fit.values.size, slopes.shape[1]), slopes.dtype))
    errors = fit.factor.propagated(rows.real, error)
    if xp.iscomplexobj(rows):
        errors = xp.hypot(errors, fit.factor.propagated(rows.imag, error))
    return xp.where(fit.status == Status.SUCCESS, errors, np.nan).reshape(shape)
