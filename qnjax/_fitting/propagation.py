"""The error of a function of the parameters, to first order."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._core.host_arrays import in_float64
from qnjax._core.problem import Box
from qnjax._core.pytree import as_complex
from qnjax._core.status import Status
from qnjax._fitting.errors import spread
from qnjax._fitting.estimate import Estimate
from qnjax._fitting.parameters import Parameters
from qnjax._objective.autodiff import pushed_forward
from qnjax._transforms.hessian import differences
from qnjax._xla.inspection import has_loop, lacks_forward_mode
from qnjax._xla.namespace import namespace
from qnjax._xla.programs import full_precision, trace
from qnjax._xla.strong_zeros import with_strong_zeros

Quantity = Callable[[dict[str, Any]], Any]
# The step of a difference, in standard errors: within the linear range, and far above rounding.
_STEP = 1e-3


@full_precision()
def by_derivatives(function: Quantity, parameters: Parameters, fit: Estimate) -> tuple[Any, Any]:
    def at(x: Array) -> Any:
        return jax.tree.map(_as_floats, function(parameters.as_dict(x)))

    x = jnp.asarray(fit.values[parameters.places])
    program, constants = trace(at, x)
    at = functools.partial(program, constants)
    if lacks_forward_mode(program):
        value, slopes = _by_reverse_mode(at, x)
    else:
        value, push_forward = jax.linearize(at, x)
        # As in the fit, a solver of differential equations is spared the rewriting.
        linear = push_forward if has_loop(program) else with_strong_zeros(push_forward)
        slopes = pushed_forward(linear, x)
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


def _by_reverse_mode(function: Callable[[Array], Any], x: Array) -> Any:
    """The value, and the slopes of each leaf with a row for each variable."""

    def in_parts(x: Array) -> Any:
        def parts(leaf: Array) -> Array:
            return jnp.stack([leaf.real, leaf.imag]) if jnp.iscomplexobj(leaf) else leaf[None]

        value = function(x)
        return jax.tree.map(parts, value), value

    def rows(parts: Array) -> Array:
        return jnp.moveaxis(as_complex(*parts) if len(parts) == 2 else parts[0], -1, 0)

    slopes, value = jax.jacrev(in_parts, has_aux=True)(x)
    return value, jax.tree.map(rows, slopes)


def _as_floats(value: Any) -> Array:
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, np.inexact) else array.astype(float)


def _error(slopes: Array, places: np.ndarray, fit: Estimate, error: float) -> Array:
    """`slopes` has a row for each variable. A complex quantity has the error of its two parts."""
    xp, shape = namespace(slopes, fit), slopes.shape[1:]
    slopes = slopes.reshape(len(places), -1)
    rows = spread(slopes, places, xp.zeros((fit.values.size, slopes.shape[1]), slopes.dtype))
    errors = fit.factor.propagated(rows.real, error)
    if xp.iscomplexobj(rows):
        errors = xp.hypot(errors, fit.factor.propagated(rows.imag, error))
    return xp.where(fit.status == Status.SUCCESS, errors, np.nan).reshape(shape)
