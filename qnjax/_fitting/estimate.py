"""The numbers of a `Fit`, from the minimum of its objective."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qnjax._core.checks import is_traced
from qnjax._core.linalg import typical_x
from qnjax._core.problem import Solution
from qnjax._core.status import Status
from qnjax._fitting.errors import Analysis, Noise, analysis, on_bounds, spread
from qnjax._fitting.factored import Covariance
from qnjax._fitting.parameters import Names
from qnjax._fitting.predictors import numpy_for
from qnjax._solve.problem import Problem
from qnjax._xla.namespace import namespace

# The matrix of all the values of a global fit is formed for up to 10,000 of them, which is 800 MB.
_LARGEST_MATRIX = 10_000


class Estimate(NamedTuple):
    """Vectors have an entry for each parameter. A stored `Fit` holds these fields by name."""

    values: Array
    errors: Array
    correlation: Array
    factor: Covariance
    is_fixed: Array
    side: Array  # −1 on a lower bound, 1 on an upper one, and else 0
    scales: Array  # the errors, or a guess at them where they are zero or infinite
    scatter: Array  # the factor applied to sigma, which makes f a negative log-likelihood
    chi2: Array
    scaled_chi2: Array  # χ²/scatter², which stays in range where χ² does not
    testable_chi2: Array  # a statistic with the distribution of χ², or NaN if there is none
    testable_dof: Array  # and its degrees of freedom
    dof: Array
    log_likelihood: Array
    aic: Array
    bic: Array
    status: Array
    degenerate: Array
    nfev: Array
    true_x: Array | None = None  # flat; the x that a fit with `x_sigma` has found for each point


class Sample(NamedTuple):
    """What the statistics of a curve need of its data."""

    points: Array
    constraints: Array  # the priors, and the x that have an error
    offset: Array  # 2f − χ²
    normalisation: (
        Array | None
    )  # −2·ln L − χ²; NaN with `x_sigma`, and None if σ is to be estimated
    is_robust: Any  # the loss is a robust one, so f is no negative log-likelihood


class FitMinimum(NamedTuple):
    """The minimum of a fit and its errors, over the variables that are fitted."""

    x: Array
    f: Array
    status: Array
    degenerate: Array
    nfev: Array
    is_fixed: Array
    side: Array
    analysis: Analysis
    true_x: Array | None = None
    further_free: Any = 0  # the parameters beyond x that count as fitted

    @classmethod
    def of(cls, problem: Problem, solution: Solution, noise: Noise) -> "FitMinimum":
        x, ending = solution.x, (solution.status, solution.degenerate, solution.nfev)
        found = analysis(problem, x, solution.degenerate, noise, solution.anchor)
        found = found._replace(residuals=None, evaluations=None)
        return cls(x, solution.f, *ending, *on_bounds(problem, x), found)

    def in_units_of(self, scatter: Array) -> "FitMinimum":
        """For a problem whose residuals were divided by `scatter`."""
        found = self.analysis
        found = found._replace(misfit=found.misfit * scatter, scatter=found.scatter * scatter)
        return self._replace(f=self.f * scatter * scatter, analysis=found)


def finished(minimum: FitMinimum, sample: Sample | None, start: Array, places: Any) -> Estimate:
    """`estimate_of`, in NumPy unless something is traced."""
    given = (minimum, sample, start)
    is_concrete = not is_traced(given)
    minimum, sample, start = jax.tree.map(numpy_for(given).asarray, given)
    with np.errstate(all="ignore"):
        estimate = estimate_of(minimum, sample, start, np.asarray(places), keeps_best=is_concrete)
    return jax.tree.map(lambda a: a[()], estimate) if is_concrete else estimate


def estimate_of(
    minimum: FitMinimum, sample: Sample | None, start: Array, places: np.ndarray, keeps_best: bool
) -> Estimate:
    """The values, errors and statistics of a fit. Without a `sample`, f is −ln L.

    `places` are the indices of the fitted variables among all parameters. A fit that has failed has
    NaN for its errors and statistics, and also for its values unless `keeps_best` is true.
    """
    xp, x, found = namespace(minimum), minimum.x, minimum.analysis
    nan = xp.full_like(minimum.f, np.nan)
    k = xp.sum(~minimum.is_fixed).astype(x.dtype) + minimum.further_free.astype(x.dtype)
    scatter, log_likelihood = xp.ones_like(nan), -minimum.f
    chi2 = scaled_chi2 = points = dof = testable = testable_dof = nan
    if sample is not None:
        points, chi2 = sample.points.astype(x.dtype), xp.maximum(2 * minimum.f - sample.offset, 0)
        extra, deviance = sample.constraints.astype(x.dtype), found.deviance
        scatter, dof = found.scatter, xp.round(found.dof + extra).astype(np.int32)
        unit = xp.where((scatter > 0) & (scatter < np.inf), scatter, 1)
        scaled_chi2 = (found.misfit / unit) ** 2 - sample.offset / unit / unit
        if sample.normalisation is None:
            log_likelihood = -points * xp.log(found.misfit * xp.sqrt(2 * np.pi * np.e / points))
        else:
            log_likelihood = -(chi2 + sample.normalisation) / 2
            testable, testable_dof = chi2, found.dof + extra
            if deviance is not None:
                testable, testable_dof = deviance.with_normal_terms(extra).as_chi2(chi2)
            testable = xp.where(sample.is_robust | (dof <= 0), np.nan, testable)
        log_likelihood = xp.where(sample.is_robust, np.nan, log_likelihood)

    covariance, has_failed = found.covariance, minimum.status != Status.SUCCESS
    errors, guess = covariance.errors, covariance.unit * covariance.scales
    guess = xp.where((guess > 0) & (guess < np.inf), guess, typical_x(x))

    def with_held(entries: Array, others: Any) -> Array:
        shape = start.shape + entries.shape[1:]
        return spread(entries, places, xp.broadcast_to(xp.asarray(others, entries.dtype), shape))

    def unless_failed(array: Array) -> Array:
        return xp.where(has_failed, np.nan, array)

    correlation = with_held(with_held(covariance.correlation, 0).T, xp.eye(start.size))
    return Estimate(
        values=with_held(x, start) if keeps_best else unless_failed(with_held(x, start)),
        errors=unless_failed(with_held(errors, 0)),
        correlation=unless_failed(correlation),
        factor=covariance._replace(
            root=with_held(covariance.root.T, 0).T,
            scales=with_held(covariance.scales, 0),
            is_open=with_held(covariance.is_open, False),
        ),
        is_fixed=with_held(minimum.is_fixed, True),
        side=xp.where(has_failed, 0, with_held(minimum.side, 0)),
        scales=with_held(xp.where((errors > 0) & (errors < np.inf), errors, guess), 0),
        scatter=scatter,
        chi2=unless_failed(chi2),
        scaled_chi2=scaled_chi2,
        testable_chi2=unless_failed(testable),
        testable_dof=testable_dof,
        dof=dof,
        log_likelihood=unless_failed(log_likelihood),
        aic=unless_failed(2 * k - 2 * log_likelihood),
        bic=unless_failed(k * xp.log(points) - 2 * log_likelihood),
        status=minimum.status,
        degenerate=minimum.degenerate,
        nfev=minimum.nfev,
        true_x=minimum.true_x,
    )


def joint_correlation(
    names: Names, shared: tuple[str, ...], curves: Estimate, whole: Estimate
) -> Array:
    """That of all the values of a global fit. Only the shared rows tie one curve to another."""
    xp, outer, count = namespace(curves), whole.status.shape, whole.factor.root.shape[-2]
    number = math.prod(curves.status.shape[len(outer) :])
    parts = [(1 if name in shared else number, names.places(name)) for name in names.names]
    if (size := sum(copies * len(places) for copies, places in parts)) > _LARGEST_MATRIX:
        raise ValueError(
            f"The covariance of all {size:,} values would need {size**2 * 8 / 1e9:,.3g} GB: use "
            "fit.errors, or fit[i].covariance for one curve with the shared parameters."
        )
    curve = np.concatenate([np.arange(copies).repeat(len(places)) for copies, places in parts])
    place = np.concatenate([np.tile(places, copies) for copies, places in parts])
    root, is_flat, own, is_open = (
        field.reshape(*outer, number, *field.shape[curves.status.ndim :])
        for field in (curves.factor.root, curves.factor.is_flat, curves.correlation, curves.errors)
    )
    root = xp.where(is_flat[..., None], 0, root)
    lengths = xp.sqrt(xp.sum(root * root, axis=-2, keepdims=True))
    rows = xp.swapaxes(root[..., :count, :] / xp.where(lengths > 0, lengths, 1), -1, -2)
    rows, is_open = rows[..., curve, place, :], ~xp.isfinite(is_open[..., curve, place])
    between = rows @ xp.swapaxes(rows, -1, -2)
    between = xp.where(is_open[..., :, None] | is_open[..., None, :], np.nan, between)
    within = own[..., curve[:, None], place[:, None], place[None]]
    return xp.where(curve[:, None] == curve[None], within, between)


def as_stored(estimate: Estimate) -> dict[str, Any]:
    return estimate._asdict() | {"factor": estimate.factor._asdict()}


def from_stored(fields: dict[str, Any], version: int) -> Estimate:
    if version == 1:
        fields = fields | _missing_in_format_1(**fields)
    return Estimate(**fields)._replace(factor=Covariance(**fields["factor"]))


def _missing_in_format_1(
    errors: Any, correlation: Any, scatter: Any, chi2: Any, dof: Any, **_: Any
) -> dict[str, Any]:
    """It had no factor, so one is made of the correlations. An undetermined variable is flat."""
    dtype, is_open, identity = errors.dtype, np.isinf(errors), np.eye(errors.shape[-1])
    values, vectors = np.linalg.eigh(np.where(np.isnan(correlation), identity, correlation))
    curved = np.sqrt(np.maximum(values, np.finfo(dtype).eps))[..., None] * vectors.swapaxes(-1, -2)
    flat = identity * is_open[..., None] / np.sqrt(np.finfo(dtype).tiny) ** 0.5
    factor = {
        "root": np.concatenate([curved * ~is_open[..., None, :], flat], axis=-2).astype(dtype),
        "scales": np.where(is_open, 1, errors),
        "unit": np.ones_like(scatter),
        "is_flat": np.concatenate([np.zeros_like(is_open), is_open], axis=-1),
        "is_open": is_open,
        "has_clear_rank": np.ones_like(scatter, bool),
    }
    is_estimated = (scatter != 1) & (scatter > 0) & (scatter < np.inf)
    dof = np.asarray(dof, dtype)
    return {"factor": factor, "scaled_chi2": np.where(is_estimated, dof, chi2), "testable_dof": dof}
