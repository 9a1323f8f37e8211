"""Check the data of a curve fit, and turn a model of them into weighted residuals."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._core.checks import check_choice, is_traced
from qnjax._core.float32 import check_rounding
from qnjax._core.host_arrays import numpy_mask, without_masks
from qnjax._fitting.arguments import is_array
from qnjax._fitting.predictors import (
    arrays_in,
    as_floats,
    as_predictors,
    as_spreads,
    for_each_array,
    in_precision_of,
    is_column,
    numpy_for,
    plain_predictors,
)
from qnjax._xla.interrupts import Refusal
from qnjax._xla.namespace import is_on_host, namespace


class Data(NamedTuple):
    x: Any  # with each NaN replaced, since even a masked NaN spoils a reverse-mode derivative
    y: Any
    sigma: Any  # None, or it broadcasts to y
    factor: Any  # None, or the Cholesky factor of the covariance of y
    counts: Any  # None, or a mask of the points that count in the fit
    kept: np.ndarray | None  # the points that the model is shown, if `nan_policy` omits some
    column: Any  # x as it was given, if that is a Series or the like
    suffix: str  # "data" or "": error messages name the arguments "x" and "y" with this ending

    @property
    def x_has_points(self) -> bool:
        return _has_points(self.x, self.y.shape)

    def check_values(self, values: Any) -> None:
        """Check the shape and the type of the model's values against those of y."""
        x, y, shape, wanted = "x" + self.suffix, "y" + self.suffix, values.shape, self.y.shape
        if not broadcasts(shape, wanted):
            raise ValueError(
                f"The model returns shape {shape}, and {y} has shape {wanted}: return one value "
                f"for each point, and check that {x} is as long as {y}."
            )
        if 1 < math.prod(shape) < self.y.size:
            raise stack_error(y, wanted, shape)
        if _is_complex(values) and not _is_complex(self.y):
            raise complex_model_error(y)

    def check_each(self, name: str, values: Any, test: Callable[[Any], Any], fault: str) -> None:
        """Raise unless `test` holds at each point that counts. Traced data cannot be checked."""
        counts = self.counts if name[0] != "x" or self.x_has_points else None
        if is_traced((values, counts)):
            return
        if not np.all(
            test(np.asarray(values)) | (False if counts is None else ~np.asarray(counts))
        ):
            raise ValueError(f"{name} holds {fault}.")

    def check_counts(self) -> None:
        self.check_each("y", self.y, lambda y: y >= 0, "a negative count: pass raw counts")

    def conformed(self, values: Array) -> Array:
        self.check_values(values)
        return namespace(values).broadcast_to(values, self.y.shape)

    def residuals(self, values: Array, unit: Any = None) -> Array:
        self.check_values(values)
        dtype = values.dtype if _is_complex(values) == _is_complex(self.y) else complex
        if jnp.issubdtype(dtype, jnp.inexact):
            check_rounding("y" + self.suffix, self.y, dtype)
        numbers = self._replace(x=None, kept=None, column=None, suffix=None)  # type: ignore[arg-type]
        if is_on_host(values):
            return _misfit(numbers, values, unit, dtype)
        return _traced_misfit(numbers, values, unit, jax.dtypes.canonicalize_dtype(dtype))

    def residuals_of_each(self, stack: Any) -> Any:
        """For NumPy's values with one more axis in front, as a model's `at_each` gives them."""
        rows = (stack - np.asarray(self.y, stack.dtype)).reshape(len(stack), -1)
        return self.weighted(rows.T).T

    def weighted(self, rows: Array) -> Array:
        """Whiten a vector or a matrix that has a row for each point, by sigma or the covariance."""
        if self.counts is None and self.factor is None and self.sigma is None:
            return rows
        xp = namespace(rows)

        def column(array: Any) -> Array:
            return xp.broadcast_to(array, self.y.shape).reshape((-1,) + (1,) * (rows.ndim - 1))

        if self.counts is not None:
            rows = xp.where(column(self.counts), rows, 0)
        if self.factor is not None:
            return _solve_lower(xp.asarray(self.factor, rows.dtype), rows)
        if self.sigma is None:
            return rows
        sigma = column(self.sigma)
        sigma = xp.where(sigma > 0, sigma, jnp.nan)
        sigma = sigma if self.counts is None else xp.where(column(self.counts), sigma, 1)
        return rows / sigma.astype(rows.dtype)


def _misfit(data: Data, values: Array, unit: Any, dtype: Any) -> Array:
    xp = namespace(values)
    values = xp.broadcast_to(values, data.y.shape).astype(dtype)
    r = data.weighted((values - xp.asarray(data.y, dtype)).ravel())
    return r if unit is None else r / xp.asarray(unit, r.dtype)


# A direct call traces it each time, and one operation is quicker than several.
_traced_misfit = jax.jit(_misfit, static_argnums=3)


def _is_complex(array: Any) -> bool:
    return array.dtype.kind == "c"


def _solve_lower(factor: Array, rows: Array) -> Array:
    if not is_on_host(rows):
        return jax.scipy.linalg.solve_triangular(factor, rows, lower=True)
    from scipy.linalg import solve_triangular  # slow to import

    return solve_triangular(factor, rows, lower=True, check_finite=False)


def stack_error(name: str, wanted: tuple[int, ...], shape: tuple[int, ...]) -> Refusal:
    return Refusal(
        f"{name} has shape {wanted}, and the model returns shape {shape}. To fit each curve of a "
        "stack, use qnjax.fit, with the curves along the last axis. To fit one curve to them all, "
        f"return jnp.broadcast_to(values, {wanted})."
    )


def complex_model_error(name: str) -> Refusal:
    return Refusal(
        f"The model returns complex numbers, and {name} is real: return the .real or the abs() "
        f"that was measured, or pass {name} + 0j if the imaginary parts are to be zero."
    )


def checked_data(
    x: Any,
    y: Any,
    sigma: Any,
    where: Any,
    nan_policy: str | None,
    *,
    dtype: Any,
    in_numpy: bool,
    as_in_scipy: bool,
) -> Data:
    """`dtype` is that of the parameters. `as_in_scipy`, the model is not shown an omitted y's x."""
    if nan_policy is not None:
        check_choice("nan_policy", nan_policy, ("raise", "omit"))
    suffix, column = "data" * as_in_scipy, x if is_column(x) else None
    x_name, y_name = "x" + suffix, "y" + suffix
    x, y_mask, sigma_mask = as_predictors(x_name, x), numpy_mask(y), numpy_mask(sigma)
    x_masks = [mask for mask in map(numpy_mask, arrays_in(x)) if mask is not None]
    arrays = plain_predictors(x_name, x), as_floats(y_name, y), as_spreads("sigma", sigma, y)
    x, y, sigma = in_precision_of(dtype, in_numpy, arrays)
    if y.size == 0:
        raise ValueError(f"{y_name} is empty: give at least one point.")
    is_matrix = sigma is not None and sigma.shape == (y.size, y.size) != y.shape
    if sigma is not None and not is_matrix and not broadcasts(sigma.shape, y.shape):
        raise ValueError(
            f"sigma has shape {sigma.shape}, and {y_name} {y.shape}: pass one standard "
            f"deviation, one for each point, or their {y.size} × {y.size} covariance."
        )
    x_has_points = _has_points(x, y.shape)
    masks = [] if where is None else [checked_where(where, y.shape)]
    if sigma_mask is not None and is_matrix:
        raise ValueError("sigma is a masked matrix: fill it, and leave points out with `where`.")
    if not all(_has_points(mask, y.shape) for mask in x_masks):
        raise ValueError(f"{x_name} is masked, but has no entry for each point: use `where`.")
    masks += [_whole_points(mask, y.shape) for mask in x_masks]
    masks += [~mask for mask in (y_mask, sigma_mask) if mask is not None]
    kept = None
    if nan_policy == "omit":
        has_y, columns = ~numpy_for(y).isnan(y), (a for a in arrays_in(x) if _may_lack(a, y.shape))
        has_x = [_whole_points(numpy_for(a).isnan(a), y.shape) for a in columns]
        masks += [has_y, *has_x]
        if x_has_points and y.ndim == 1 and not is_traced(x):
            kept = has_x[0] & has_y if as_in_scipy and not is_traced(y) else has_x[0]
            kept = kept if kept.any() and not kept.all() else None
    if sigma is not None and not is_matrix and (is_traced(sigma) or np.isinf(sigma).any()):
        masks.append(sigma != np.inf)
    counts = None
    for mask in masks:
        mask = numpy_for(mask).broadcast_to(mask, y.shape)
        counts = mask if counts is None else counts & mask

    data = Data(x, y, None if is_matrix else sigma, None, counts, kept, column, suffix)
    data.check_each(y_name, y, np.isfinite, _NOT_FINITE)
    if is_array(x):
        data.check_each(x_name, x, np.isfinite, _NOT_FINITE)
    if data.sigma is not None:
        data.check_each("sigma", sigma, lambda sigma: sigma > 0, _NOT_POSITIVE)
    x = x if counts is None else for_each_array(lambda array: _without_nan(array, y.shape), x)
    return data._replace(x=x, factor=_factor(sigma, counts) if is_matrix else None)


def _without_nan(x: Any, shape: tuple[int, ...]) -> Any:
    if not _may_lack(x, shape) or not (is_traced(x) or np.isnan(x).any()):
        return x
    xp, axes = numpy_for(x), tuple(range(-len(shape), 0))
    return xp.where(xp.isnan(x), xp.where(xp.isnan(x), -np.inf, x).max(axes, keepdims=True), x)


def _may_lack(x: Any, shape: tuple[int, ...]) -> bool:
    """Whether it has a float, which may be NaN, for each point."""
    return _has_points(x, shape) and jnp.issubdtype(x.dtype, jnp.inexact)


def _has_points(x: Any, shape: tuple[int, ...]) -> bool:
    return is_array(x) and x.shape[x.ndim - len(shape) :] == shape


_NOT_FINITE = "NaN or inf: correct it, or leave those points out with nan_policy='omit' or `where`"
_NOT_POSITIVE = (
    "a value that is not positive: give standard deviations, or inf to leave a point out"
)


def _whole_points(is_missing: Any, shape: tuple[int, ...]) -> Any:
    """The points that lack none of their predictors."""
    return ~is_missing.reshape(-1, *shape).any(axis=0)


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def checked_where(where: Any, shape: tuple[int, ...]) -> Any:
    unknown, mask = numpy_mask(where), numpy_for(where).asarray(without_masks(where))
    if mask.dtype != bool or not broadcasts(mask.shape, shape):
        raise ValueError(
            f"where is {mask.dtype} of shape {mask.shape}: pass booleans of the data's shape, "
            f"{shape}."
        )
    return mask if unknown is None else mask & ~unknown


def _factor(covariance: Any, counts: Any) -> Any:
    xp = numpy_for((covariance, counts))
    if counts is not None:
        both = counts.reshape(-1, 1) & counts.reshape(1, -1)
        covariance = xp.where(both, covariance, np.eye(len(both), dtype=covariance.dtype))
    try:
        return xp.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise ValueError(
            "sigma is a matrix that is not positive definite: pass the covariance of the data, or "
            "a vector of standard deviations."
        ) from None
