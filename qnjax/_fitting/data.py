"""Check the data of a curve fit, and turn a model of them into weighted residuals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._core.checks import check_choice, is_traced
from qnjax._fitting.arguments import is_array


class Data(NamedTuple):
    x: Any
    y: Any
    sigma: Any  # None, or it broadcasts to y
    factor: Any  # None, or the Cholesky factor of the covariance of y
    counts: Any  # None, or which points do
    has_gaps: bool  # x may hold NaN where a point does not count

    def predictors(self) -> Any:
        """x, with each gap filled, since a NaN that is masked still spoils a reverse derivative."""
        if not self.has_gaps:
            return self.x
        axes, is_gap = tuple(range(-self.y.ndim, 0)), jnp.isnan(self.x)
        return jnp.where(
            is_gap, jnp.max(jnp.where(is_gap, -jnp.inf, self.x), axes, keepdims=True), self.x
        )

    def residuals(self, values: Any) -> Array:
        values = jnp.asarray(values)
        if not _broadcasts(values.shape, self.y.shape):
            raise ValueError(
                f"f returns shape {values.shape}, and ydata has shape {self.y.shape}: return one "
                "value for each point, and check that xdata is as long as ydata."
            )
        dtype = values.dtype if jnp.iscomplexobj(values) == jnp.iscomplexobj(self.y) else complex
        values = jnp.broadcast_to(values, self.y.shape).astype(dtype)
        return self.weighted((values - jnp.asarray(self.y, dtype)).ravel())

    def weighted(self, rows: Array) -> Array:
        """A vector or a matrix with a row for each point, in units of sigma."""

        def column(array: Any) -> Array:
            return jnp.broadcast_to(array, self.y.shape).reshape((-1,) + (1,) * (rows.ndim - 1))

        if self.counts is not None:
            rows = jnp.where(column(self.counts), rows, 0)
        if self.factor is not None:
            return jax.scipy.linalg.solve_triangular(
                self.factor.astype(rows.dtype), rows, lower=True
            )
        if self.sigma is None:
            return rows
        sigma = column(self.sigma)
        sigma = jnp.where(sigma > 0, sigma, jnp.nan)
        sigma = sigma if self.counts is None else jnp.where(column(self.counts), sigma, 1)
        return rows / sigma.astype(rows.dtype)


def checked_data(x: Any, y: Any, sigma: Any, where: Any, nan_policy: str | None) -> Data:
    if nan_policy is not None:
        check_choice("nan_policy", nan_policy, ("raise", "omit"))
    is_table = isinstance(x, list | tuple | np.ndarray | jax.Array) or getattr(x, "ndim", 0) == 1
    x_mask, y_mask, sigma_mask = map(_numpy_mask, (x if is_table else None, y, sigma))
    x, y = _as_floats("xdata", x) if is_table else x, _as_floats("ydata", y)
    if y.size == 0:
        raise ValueError("ydata is empty: give at least one point.")
    sigma = None if sigma is None else _as_floats("sigma", sigma)
    is_matrix = sigma is not None and sigma.shape == (y.size, y.size) != y.shape
    if sigma is not None and not is_matrix and not _broadcasts(sigma.shape, y.shape):
        raise ValueError(
            f"sigma has shape {sigma.shape}, and ydata {y.shape}: pass one standard deviation, one "
            f"for each point, or their {y.size} × {y.size} covariance."
        )
    x_has_points = is_array(x) and x.shape[x.ndim - y.ndim :] == y.shape
    masks = [] if where is None else [_checked_where(where, y.shape)]
    if sigma_mask is not None and is_matrix:
        raise ValueError("sigma is a masked matrix: fill it, and leave points out with `where`.")
    if x_mask is not None and not x_has_points:
        raise ValueError("xdata is masked, but has no entry for each point: use `where`.")
    if x_mask is not None:
        masks.append(_whole_points(x_mask, y.shape))
    masks += [~mask for mask in (y_mask, sigma_mask) if mask is not None]
    if nan_policy == "omit":
        masks.append(~_numpy_for(y).isnan(y))
        if x_has_points:
            masks.append(_whole_points(_numpy_for(x).isnan(x), y.shape))
    if sigma is not None and not is_matrix and (is_traced(sigma) or np.isinf(sigma).any()):
        masks.append(sigma != np.inf)
    counts = None
    for mask in masks:
        mask = _numpy_for(mask).broadcast_to(mask, y.shape)
        counts = mask if counts is None else counts & mask

    _check_each("ydata", y, counts, np.isfinite, _NOT_FINITE)
    if is_array(x):
        _check_each("xdata", x, counts if x_has_points else None, np.isfinite, _NOT_FINITE)
    has_gaps = counts is not None and x_has_points and (is_traced(x) or bool(np.isnan(x).any()))
    if is_matrix:
        return Data(x, y, None, _factor(sigma, counts), counts, has_gaps)
    if sigma is not None:
        _check_each("sigma", sigma, counts, lambda sigma: sigma > 0, _NOT_POSITIVE)
    return Data(x, y, sigma, None, counts, has_gaps)


_NOT_FINITE = "NaN or inf: correct it, or leave those points out with nan_policy='omit' or `where`"
_NOT_POSITIVE = (
    "a value that is not positive: give standard deviations, or inf to leave a point out"
)


def _numpy_for(array: Any) -> Any:
    """NumPy where it can serve, so that concrete data stay concrete under `jit`."""
    return jnp if is_traced(array) else np


def _whole_points(is_missing: Any, shape: tuple[int, ...]) -> Any:
    """The points that lack none of their predictors."""
    return ~is_missing.reshape(-1, *shape).any(axis=0)


def _numpy_mask(values: Any) -> np.ndarray | None:
    """The entries that `numpy.ma` masks, if any. A conversion to a plain array forgets them."""
    parts = values if isinstance(values, list | tuple) else [values]
    if not any(isinstance(part, np.ma.MaskedArray) and part.mask.any() for part in parts):
        return None
    return np.ma.getmaskarray(np.ma.asarray(values))


def _as_floats(name: str, values: Any) -> Any:
    try:
        array = values if isinstance(values, jax.Array) else _numpy_for(values).asarray(values)
        return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} is not an array of numbers: pass one, with no ragged rows."
        ) from None


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def _checked_where(where: Any, shape: tuple[int, ...]) -> Any:
    mask = _numpy_for(where).asarray(where)
    if mask.dtype != bool or not _broadcasts(mask.shape, shape):
        raise ValueError(
            f"where is {mask.dtype} of shape {mask.shape}: pass booleans of ydata's shape, {shape}."
        )
    return mask


def _check_each(
    name: str, values: Any, counts: Any, test: Callable[[Any], Any], fault: str
) -> None:
    if is_traced((values, counts)):
        return  # the lane gets a status
    if not np.all(test(np.asarray(values)) | (False if counts is None else ~np.asarray(counts))):
        raise ValueError(f"{name} holds {fault}.")


def _factor(covariance: Any, counts: Any) -> Any:
    xp = _numpy_for((covariance, counts))
    if counts is not None:
        both = counts.reshape(-1, 1) & counts.reshape(1, -1)
        covariance = xp.where(both, covariance, np.eye(len(both), dtype=covariance.dtype))
    try:
        return xp.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise ValueError(
            "sigma is a matrix that is not positive definite: pass the covariance of ydata, or a "
            "vector of standard deviations."
        ) from None
