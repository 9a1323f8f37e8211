"""The intervals and contours of one `Fit`, from the profile of its likelihood."""

import statistics
from typing import Any, Protocol

import numpy as np
from jax import Array

from qnjax._core.checks import is_traced
from qnjax._core.linalg import dot, matmul, norm
from qnjax._fitting.contour import Contour, Plane
from qnjax._fitting.estimate import Estimate
from qnjax._fitting.profile import Crossings, Rays, Search, crossings, on_rays
from qnjax._solve.problem import Problem
from qnjax._xla.namespace import namespace

# From 10,000 degrees of freedom on, Student's quantile is the normal one to four digits.
_NORMAL_DOF = 10_000


class Source(Protocol):
    """What was fitted."""

    @property
    def places(self) -> np.ndarray: ...  # of the variables that come first in its problem
    @property
    def is_sandwich(self) -> bool: ...
    @property
    def most_dof(self) -> int | None: ...  # a bound on those of σ, if that is estimated

    def problem_at(self, fit: Estimate, x: Array, scatter: Any) -> Problem: ...


def intervals(
    source: Source, fit: Estimate, places: np.ndarray, level: float
) -> tuple[Array, Array, Array]:
    """The lower ends, the upper ends and their success, for the parameters at these `places`."""
    xp, variables = namespace(fit), source.places
    values, is_variable = fit.values[places], np.isin(places, variables)
    if not is_variable.any():
        return values, values, xp.ones(places.shape, bool)
    if source.is_sandwich:  # the profile is that of a likelihood which is not trusted
        half = xp.asarray(statistics.NormalDist().inv_cdf((1 + level) / 2), values.dtype)
        errors = fit.errors[places]
        return values - half * errors, values + half * errors, xp.isfinite(errors)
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


def contour(source: Source, fit: Estimate, pair: np.ndarray, level: float, count: int) -> Array:
    xp, variables, dtype = namespace(fit), source.places, fit.values.dtype
    columns = np.argmax(pair[:, None] == variables[None], axis=1)

    # The quantile of χ² with two degrees of freedom, or twice that of F if σ is estimated.
    square = xp.asarray(-2 * np.log1p(-level), dtype)
    if source.is_sandwich:
        angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
        circle = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(dtype)
        ellipse = matmul(xp.sqrt(square) * circle, _whitening(fit, pair)[:, pair])
        is_known = xp.all(xp.isfinite(fit.errors[pair]))
        return xp.where(is_known, fit.values[pair][None] + ellipse, np.nan)
    if source.most_dof is not None:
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
    source: Source, fit: Estimate, radius: Array, search: Search, guides: Any
) -> Crossings:
    """Where the profile reaches `radius`²/2. NaN for a failed fit, whose values are no minimum."""
    xp = namespace(fit)
    x = xp.where(fit.status == 0, fit.values[source.places], np.nan)
    problem = source.problem_at(fit, x, fit.scatter)

    def for_all_unknowns(rows: Any) -> Any:
        """Any further unknowns are not held, and are left to the solver to follow."""
        missing = problem.start.size - x.size
        return xp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, missing)]) if missing else rows

    guides = guides._make([*map(for_all_unknowns, guides[:2]), *guides[2:]])
    found = crossings(problem, radius * radius / 2, search, guides)
    return found._replace(points=found.points[:, : x.size])


def _correlations(fit: Estimate, rows: np.ndarray, columns: np.ndarray) -> Array:
    xp, matrix = namespace(fit), fit.correlation[np.ix_(rows, columns)]
    return xp.where(xp.isnan(matrix), 0, matrix)


def _quantile(source: Source, fit: Estimate, level: float) -> Array:
    """The normal quantile, or Student's if σ is estimated, which is exact for a linear model."""
    xp, share = namespace(fit), (1 + level) / 2
    quantile: Any = statistics.NormalDist().inv_cdf(share)
    if source.most_dof is not None:
        from scipy.special import stdtrit  # slow to import

        if not is_traced(fit.dof):
            return xp.asarray(stdtrit(np.asarray(fit.dof), share), fit.values.dtype)
        # JAX lacks Student's quantile, so it is tabulated for every dof that a mask could leave.
        quantile = xp.asarray(stdtrit(np.arange(min(source.most_dof, _NORMAL_DOF) + 1), share))
        quantile = quantile[xp.minimum(fit.dof, len(quantile) - 1)]
    return xp.asarray(quantile, fit.values.dtype)
