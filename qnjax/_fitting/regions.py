"""The intervals and contours of one `Fit`, from the profile of its likelihood."""

import statistics
from typing import Any

import numpy as np
from jax import Array

from qnjax._core.checks import is_traced
from qnjax._core.linalg import dot, matmul, norm
from qnjax._fitting.contour import Contour, Plane
from qnjax._fitting.estimate import Estimate
from qnjax._fitting.problems import Curve, Likelihood
from qnjax._fitting.profile import Crossings, Rays, Search, crossings, on_rays
from qnjax._xla.namespace import namespace


def intervals(
    source: Curve | Likelihood, fit: Estimate, places: np.ndarray, level: float
) -> tuple[Array, Array, Array]:
    """The lower ends, the upper ends and their success, for the parameters at these `places`."""
    xp, variables = namespace(fit), source.parameters.places
    values, is_variable = fit.values[places], np.isin(places, variables)
    if not is_variable.any():
        return values, values, xp.ones(places.shape, bool)
    axes = places[is_variable, None] == variables[None]
    scales, quantile = fit.scales[places[is_variable]], _quantile(source, fit, level)
    paths = _correlations(fit, places[is_variable], variables) * fit.scales[variables][None]
    paths /= scales[:, None]
    rays = Rays.along_axes(axes, paths, quantile * scales)
    found = _crossings(source, fit, quantile, on_rays, rays)

    rows, columns = np.maximum(np.cumsum(is_variable) - 1, 0), axes.argmax(axis=1)
    lower, upper = (
        xp.where(is_variable, points[rows, columns[rows]], values)
        for points in xp.split(found.points, 2)
    )
    return lower, upper, xp.all(found.is_found.reshape(2, -1), axis=0)[rows] | ~is_variable


def contour(
    source: Curve | Likelihood, fit: Estimate, pair: np.ndarray, level: float, count: int
) -> Array:
    xp, variables, dtype = namespace(fit), source.parameters.places, fit.values.dtype
    columns = np.argmax(pair[:, None] == variables[None], axis=1)

    # The quantile of χ² with two degrees of freedom, or twice that of F if σ is estimated.
    square = xp.asarray(-2 * np.log1p(-level), dtype)
    if _estimates_sigma(source):
        dof = fit.dof.astype(dtype)
        square = dof * xp.expm1(square / dof)
    plane = Plane(xp.asarray(np.isin(variables, pair)), _whitening(fit, pair)[:, variables])
    return _crossings(source, fit, xp.sqrt(square), Contour(count), plane).points[:, columns]


def _whitening(fit: Estimate, pair: np.ndarray) -> Array:
    """Moves by one error of the first parameter, and of the second with the first held.

    They come from the factor, since far from the origin the correlation rounds to 1.
    """
    xp, rows = namespace(fit), fit.factor.directions
    first, second = (rows[:, k] / norm(rows[:, k]) for k in pair)
    for _ in range(2):  # the second pass removes what rounding has left of the first
        second = second - dot(first, second) * first
    moves = matmul(xp.stack([first, second / norm(second)]), rows)
    is_known = xp.all(xp.isfinite(moves)) & xp.all(xp.isfinite(fit.errors[pair]))
    axes = pair[:, None] == np.arange(fit.values.size)[None]
    return xp.where(is_known, moves, xp.where(axes, fit.scales[None], 0))


def _crossings(
    source: Curve | Likelihood, fit: Estimate, radius: Array, search: Search, guides: Any
) -> Crossings:
    """Where the profile reaches `radius`²/2. NaN for a failed fit, whose values are no minimum."""
    xp = namespace(fit)
    x = xp.where(fit.status == 0, fit.values[source.parameters.places], np.nan)
    return crossings(
        source.problem(fit.scatter).replace(start=x), radius * radius / 2, search, guides
    )


def _correlations(fit: Estimate, rows: np.ndarray, columns: np.ndarray) -> Array:
    xp, matrix = namespace(fit), fit.correlation[np.ix_(rows, columns)]
    return xp.where(xp.isnan(matrix), 0, matrix)


def _estimates_sigma(source: Curve | Likelihood) -> bool:
    return isinstance(source, Curve) and (source.estimates_sigma or source.loss != "linear")


def _quantile(source: Curve | Likelihood, fit: Estimate, level: float) -> Array:
    """The normal quantile, or Student's if σ is estimated, which is exact for a linear model."""
    xp, share = namespace(fit), (1 + level) / 2
    quantile: Any = statistics.NormalDist().inv_cdf(share)
    if _estimates_sigma(source):
        assert isinstance(source, Curve)
        from scipy.special import stdtrit  # slow to import

        if not is_traced(fit.dof):
            return xp.asarray(stdtrit(np.asarray(fit.dof), share), fit.values.dtype)
        # JAX lacks Student's quantile, so it is tabulated for every dof that a mask could leave.
        quantile = xp.asarray(stdtrit(np.arange(2 * source.data.y.size + 1), share))[fit.dof]
    return xp.asarray(quantile, fit.values.dtype)
