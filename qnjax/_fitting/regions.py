"""The intervals and contours of one `Fit`, from the profile of its likelihood."""

import statistics
from typing import Any

import numpy as np
from jax import Array

from qnjax._core.checks import is_traced
from qnjax._fitting.estimate import Estimate
from qnjax._fitting.problems import Curve, Likelihood
from qnjax._fitting.profile import Crossings, Rays, crossings
from qnjax._xla.namespace import namespace

# The correlation that spreads the rays of a contour is clipped to this size, which keeps √(1 − ρ²)
# positive in float32.
_STRONGEST_CORRELATION = 1 - 1e-6


def intervals(
    problem: Curve | Likelihood, fit: Estimate, places: np.ndarray, level: float
) -> tuple[Array, Array, Array]:
    """The lower ends, the upper ends and their success, for the parameters at these `places`."""
    xp, variables = namespace(fit), problem.parameters.places
    values, is_variable = fit.values[places], np.isin(places, variables)
    if not is_variable.any():
        return values, values, xp.ones(places.shape, bool)
    axes = places[is_variable, None] == variables[None]
    scales, quantile = fit.scales[places[is_variable]], _quantile(problem, fit, level)
    paths = _correlations(fit, places[is_variable], variables) * fit.scales[variables][None]
    paths /= scales[:, None]
    found = _crossings(problem, fit, quantile, Rays.along_axes(axes, paths, quantile * scales))

    rows, columns = np.maximum(np.cumsum(is_variable) - 1, 0), axes.argmax(axis=1)
    lower, upper = (
        xp.where(is_variable, points[rows, columns[rows]], values)
        for points in xp.split(found.points, 2)
    )
    return lower, upper, xp.all(found.is_found.reshape(2, -1), axis=0)[rows] | ~is_variable


def contour(
    problem: Curve | Likelihood, fit: Estimate, pair: np.ndarray, level: float, count: int
) -> Array:
    """The contour's points, on rays evenly spaced in angle once the covariance is whitened."""
    xp, variables, dtype = namespace(fit), problem.parameters.places, fit.values.dtype
    first, second = _correlations(fit, pair, variables)
    columns = np.argmax(pair[:, None] == variables[None], axis=1)
    rho = xp.clip(first[columns[1]], -_STRONGEST_CORRELATION, _STRONGEST_CORRELATION)
    across = (second - rho * first) / xp.sqrt(1 - rho * rho)
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False, dtype=dtype)[:, None]
    paths = (np.cos(angles) * first[None] + np.sin(angles) * across[None]) * fit.scales[variables][
        None
    ]

    # The quantile of χ² with two degrees of freedom, or twice that of F if σ is estimated.
    square = xp.asarray(-2 * np.log1p(-level), dtype)
    if _estimates_sigma(problem):
        dof = fit.dof.astype(dtype)
        square = dof * xp.expm1(square / dof)
    is_held, radius = np.tile(np.isin(variables, pair), (count, 1)), xp.sqrt(square)
    rays = Rays(xp.asarray(is_held), paths, xp.broadcast_to(radius, count))
    return _crossings(problem, fit, radius, rays).points[:, columns]


def _crossings(problem: Curve | Likelihood, fit: Estimate, radius: Array, rays: Rays) -> Crossings:
    """Where the profile reaches `radius`²/2. NaN for a failed fit, whose values are no minimum."""
    xp = namespace(fit)
    x = xp.where(fit.status == 0, fit.values[problem.parameters.places], np.nan)
    return crossings(problem.prepared(fit.scatter).replace(start=x), radius * radius / 2, rays)


def _correlations(fit: Estimate, rows: np.ndarray, columns: np.ndarray) -> Array:
    xp, matrix = namespace(fit), fit.correlation[np.ix_(rows, columns)]
    return xp.where(xp.isnan(matrix), 0, matrix)


def _estimates_sigma(problem: Curve | Likelihood) -> bool:
    return isinstance(problem, Curve) and problem.estimates_sigma


def _quantile(problem: Curve | Likelihood, fit: Estimate, level: float) -> Array:
    """The normal quantile, or Student's if σ is estimated, which is exact for a linear model."""
    xp, share = namespace(fit), (1 + level) / 2
    quantile: Any = statistics.NormalDist().inv_cdf(share)
    if isinstance(problem, Curve) and problem.estimates_sigma:
        from scipy.special import stdtrit  # slow to import

        if not is_traced(fit.dof):
            return xp.asarray(stdtrit(np.asarray(fit.dof), share), fit.values.dtype)
        # JAX lacks Student's quantile, so it is tabulated for every dof that a mask could leave.
        quantile = xp.asarray(stdtrit(np.arange(2 * problem.data.y.size + 1), share))[fit.dof]
    return xp.asarray(quantile, fit.values.dtype)
