"""The numbers of a `Fit`, from the minimum of its objective."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from qnjax._core.linalg import typical_x
from qnjax._core.status import Status
from qnjax._fitting.errors import FitMinimum, spread
from qnjax._xla.namespace import namespace


class Estimate(NamedTuple):
    """Vectors have an entry for each parameter. A stored `Fit` holds these fields by name."""

    values: Array
    errors: Array
    correlation: Array
    is_fixed: Array
    side: Array  # −1 on a lower bound, 1 on an upper one, and else 0
    scales: Array  # the errors, or a guess at them where they are zero or infinite
    scatter: Array  # the factor applied to sigma: the estimated σ, or 1 if sigma was given
    chi2: Array
    testable_chi2: Array  # NaN where χ² has no known distribution
    dof: Array
    log_likelihood: Array
    aic: Array
    bic: Array
    status: Array
    degenerate: Array
    nfev: Array


class Sample(NamedTuple):
    """What the statistics of a curve need of its data."""

    points: Array
    offset: Array  # 2f − χ²
    normalisation: Array | None  # −2·ln L − χ²; NaN with `x_sigma`, None if σ is to be estimated
    is_robust: Any  # the loss is a robust one, so f is no negative log-likelihood


def estimate_of(
    minimum: FitMinimum, sample: Sample | None, start: Array, places: np.ndarray, keeps_best: bool
) -> Estimate:
    """The values, errors and statistics of a fit. Without a `sample`, f is −ln L.

    `places` are the indices of the fitted variables among all parameters. A fit that has failed has
    NaN for its errors and statistics, and also for its values unless `keeps_best` is true.
    """
    xp, x, covariance = namespace(minimum), minimum.x, minimum.covariance
    nan, k = xp.full_like(minimum.f, np.nan), xp.sum(~minimum.is_fixed).astype(x.dtype)
    scatter, chi2, points, log_likelihood = xp.ones_like(nan), nan, nan, -minimum.f
    testable = nan
    if sample is not None:
        points, chi2 = sample.points.astype(x.dtype), xp.maximum(2 * minimum.f - sample.offset, 0)
        if sample.normalisation is None:
            scatter = xp.where(
                points > k, minimum.misfit / xp.maximum(points - k, 1) ** 0.5, np.inf
            )
            log_deviation = xp.log(minimum.misfit * xp.sqrt(2 * np.pi * np.e / points))
            log_likelihood = -points * log_deviation
        else:
            log_likelihood = -(chi2 + sample.normalisation) / 2
            testable = xp.where(sample.is_robust | (points <= k), np.nan, chi2)
        log_likelihood = xp.where(sample.is_robust, np.nan, log_likelihood)

    free = ~minimum.is_fixed & (minimum.side == 0)
    covariance = covariance._replace(
        scales=covariance.scales * scatter, is_open=covariance.is_open | (free & xp.isinf(scatter))
    ).at(x, free, minimum.degenerate)
    errors, guess = covariance.errors, minimum.own_scales * scatter
    guess = xp.where((guess > 0) & (guess < np.inf), guess, typical_x(x))
    has_failed = minimum.status != Status.SUCCESS

    def with_held(entries: Array, others: Any) -> Array:
        return spread(
            entries, places, xp.broadcast_to(xp.asarray(others, entries.dtype), start.shape)
        )

    def unless_failed(array: Array) -> Array:
        return xp.where(has_failed, np.nan, array)

    rows = spread(covariance.correlation, places, xp.zeros((start.size, x.size), x.dtype))
    correlation = spread(rows.T, places, xp.eye(start.size, dtype=x.dtype))
    return Estimate(
        values=with_held(x, start) if keeps_best else unless_failed(with_held(x, start)),
        errors=unless_failed(with_held(errors, 0)),
        correlation=unless_failed(correlation),
        is_fixed=with_held(minimum.is_fixed, True),
        side=xp.where(has_failed, 0, with_held(minimum.side, 0)),
        scales=with_held(xp.where((errors > 0) & (errors < np.inf), errors, guess), 0),
        scatter=scatter,
        chi2=unless_failed(chi2),
        testable_chi2=unless_failed(testable),
        dof=points - k if sample is None else (points - k).astype(np.int32),
        log_likelihood=unless_failed(log_likelihood),
        aic=unless_failed(2 * k - 2 * log_likelihood),
        bic=unless_failed(k * xp.log(points) - 2 * log_likelihood),
        status=minimum.status,
        degenerate=minimum.degenerate,
        nfev=minimum.nfev,
    )
