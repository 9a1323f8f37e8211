"""The errors of a solved fit: the one analysis behind `fit`, `curve_fit` and `covariance`."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from qnjax._core.arrow import Matrix
from qnjax._core.driver import Needs
from qnjax._core.linalg import dot, matmul, matvec, norm
from qnjax._core.problem import Box
from qnjax._fitting.curvature import SecondDerivatives, of_a_likelihood, squared_scores
from qnjax._fitting.factored import Covariance
from qnjax._fitting.poisson import DevianceMoments
from qnjax._objective.deviance import EMPTY_BIN_OFFSET
from qnjax._objective.residuals import Anchor
from qnjax._objective.squares import Terms
from qnjax._solve.problem import Problem
from qnjax._transforms.batching import lane_by_lane
from qnjax._transforms.hessian import differenced_hessian
from qnjax._xla.control_flow import select
from qnjax._xla.namespace import namespace


class Noise(NamedTuple):
    """What the errors assume of it."""

    is_known: bool  # the residuals are in units of their standard deviation
    is_sandwich: bool = False  # each residual shows its own variance


class LinearModel(NamedTuple):
    """The raw residuals at a fit, and their Jacobian."""

    terms: Terms
    rows: Matrix  # one for each variable
    error: float  # the relative error of the rows
    evaluations: Any  # of the residuals, to compute this model

    @classmethod
    def at(cls, problem: Problem, x: Array, last: Anchor | None = None) -> "LinearModel":
        """The `last` Jacobian of the solve serves, if it is the one that is wanted."""
        xp, sides = namespace(x), problem.objective.difference_sides
        oracle = problem.replace(x0=x).oracle(Needs.RAW_RESIDUALS)
        r, outputs, derivative = oracle.linearized(x)
        evaluations: Any
        is_raw = not problem.objective.reduces_residuals
        if is_raw and last is not None and last.is_rough is False and (last.x == x).all():
            rows, evaluations = last.jacobian * last.unit, 1
        else:
            rows, retries = oracle.jacobian(x, r, derivative, spare=np.iinfo(np.int32).max)
            evaluations = 1 + sides * x.size + retries
        return cls(
            terms=Terms(*map(xp.asarray, outputs.terms)),
            rows=rows,
            error=problem.objective.precision.difference_error(sides),
            evaluations=evaluations,
        )

    @property
    def pulls(self) -> Array:
        """The derivative of f in each raw residual: Huber's ψ."""
        return self.terms.slope * self.terms.reduced

    def of_data(self, problem: Problem) -> "LinearModel":
        """Without the residuals of a penalty. The rows of a block arrow stay whole."""
        if not (count := problem.objective.penalties):
            return self
        terms = Terms._make([*(part[:-count] for part in self.terms[:-1]), self.terms.points])
        rows = self.rows if problem.objective.groups else self.rows[:, :-count]
        return self._replace(terms=terms, rows=rows)

    def _is_data(self, problem: Problem) -> Array:
        count = self.terms.raw.size
        return namespace(self.terms.raw).arange(count) < count - problem.objective.penalties

    def weights(self, problem: Problem, is_sandwich: bool = False) -> Array:
        """Of each raw residual in J, for JᵀJ to stand for the Hessian, but for a common factor."""
        xp, objective, terms = namespace(self.terms.raw), problem.objective, self.terms
        if objective.is_poisson:
            is_below_zero = (terms.raw < 0) & self._is_data(problem)
            return xp.where(is_below_zero, EMPTY_BIN_OFFSET**-0.5, terms.slope)
        # Huber's covariance needs every residual to be one of like data.
        if objective.is_robust and (objective.penalties or is_sandwich):
            return xp.sqrt(xp.maximum(terms.curvature, 0))
        return xp.ones_like(terms.raw)

    def pulls_of_counts(self, problem: Problem) -> Array:
        """A mean of zero is a bound like any other, so what holds it there is left out."""
        is_below_zero = (self.terms.raw < 0) & self._is_data(problem)
        return namespace(is_below_zero).where(is_below_zero, 1, self.pulls)

    def scores(self, problem: Problem) -> Array:
        """The pull of each observation, and the expected size of that of a prior."""
        pulls = self.pulls_of_counts(problem) if problem.objective.is_poisson else self.pulls
        return namespace(pulls).where(self._is_data(problem), pulls, 1)

    def noise_scales(self, problem: Problem, rank: Array, noise: Noise) -> tuple[Array, Array]:
        """The factor on the errors that the Hessian gives, and the `scatter` of an `Analysis`."""
        xp, objective, dof = namespace(rank), problem.objective, self.dof(rank)
        sigma = scatter = one = xp.ones_like(rank)
        if objective.is_robust and not objective.penalties:
            sigma, steepness = _robust_scales(self, rank)
            if noise.is_known:  # no estimate does better than least squares on clean data
                sigma = xp.maximum(sigma, 1)
            scatter = sigma * xp.sqrt(steepness)
        elif not noise.is_known:
            sigma = scatter = norm(self.terms.reduced) / xp.maximum(dof, 1) ** 0.5
        if objective.is_robust or not noise.is_known or noise.is_sandwich:
            is_blind = noise.is_sandwich or not noise.is_known
            scales = one if noise.is_sandwich else sigma, scatter
            sigma, scatter = (xp.where(dof > 0, each, np.inf if is_blind else 1) for each in scales)
        return sigma, scatter

    def dof(self, rank: Array) -> Array:
        return self.terms.points.astype(rank.dtype) - rank


class Analysis(NamedTuple):
    covariance: Covariance
    # The rest is None for a likelihood.
    residuals: Any = None
    misfit: Any = None  # √(2f), which stays in range where f would underflow or overflow
    dof: Any = None  # the points, less the variables that they determine
    scatter: Any = None  # in this unit of the residuals, f rises by ½ over one standard error
    deviance: DevianceMoments | None = None  # for counts
    evaluations: Any = None


def analysis(
    problem: Problem, x: Array, is_degenerate: Array, noise: Noise, last: Anchor | None = None
) -> Analysis:
    """The errors at the minimum x. A variable on a bound counts as free, as it does in SciPy."""

    def at(x: Array, is_degenerate: Array) -> Analysis:
        if not problem.objective.is_sum_of_squares:
            covariance = of_a_likelihood(problem.replace(x0=x), is_degenerate)
            if noise.is_sandwich:
                rows = covariance.directions
                covariance = covariance.sandwiched(squared_scores(problem.replace(x0=x), rows))
            return Analysis(covariance)
        found = _of_residuals(problem.replace(x0=x), noise, last)
        return found._replace(covariance=found.covariance.for_a_degenerate_fit(x, is_degenerate))

    return lane_by_lane(problem.objective, at, x, is_degenerate, batching=problem.batching)


def _of_residuals(problem: Problem, noise: Noise, last: Anchor | None) -> Analysis:
    xp, x, objective = namespace(problem.x0), problem.x0, problem.objective
    model, free = LinearModel.at(problem, x, last), ~on_bounds(problem, x)[0]
    rows, terms, deviance = model.rows, model.terms, None
    if objective.reduces_residuals:
        rows = rows * model.weights(problem, noise.is_sandwich)[None]
    covariance = Covariance.of_jacobian(rows, x, free, model.error)
    if objective.is_poisson:
        covariance, data = _of_counts(problem, model, covariance), model.of_data(problem)
        deviance = DevianceMoments.at(data.terms, data.rows, x, free, model.error)
    rank = xp.sum(covariance.is_curved).astype(x.dtype)
    sigma, scatter = model.noise_scales(problem, rank, noise)
    if noise.is_sandwich:
        scores = matmul(covariance.directions, model.rows) * model.scores(problem)[None]
        covariance = covariance.sandwiched(matmul(scores, scores.T))
    covariance, misfit = covariance.in_units_of(sigma), norm(terms.reduced)
    dof = model.dof(rank)
    return Analysis(covariance, terms.raw, misfit, dof, scatter, deviance, model.evaluations)


def _robust_scales(model: LinearModel, rank: Array) -> tuple[Array, Array]:
    """The σ for which σ²(JᵀJ)⁻¹ is the covariance, and the mean of ψ′.

    For m points and p variables, σ = K·√(Σψ²/(m − p))/mean ψ′, with K = 1 + (p/m)·var ψ′/(mean ψ′)²
    (Huber 1981, section 7.6).
    """
    xp, terms, pulls = namespace(model.terms), model.terms, model.pulls
    points, r, slopes = terms.points, terms.raw, terms.curvature
    # Where `f_scale` is far below the noise, ψ′ is a spike that only the few points which the fit
    # passes through can see. Integration by parts then averages it over the nearest points, with
    # Epanechnikov's kernel. Their number is that which a move of the fit by its error sweeps over.
    nearest = xp.minimum(rank + 2 * xp.sqrt(rank * points), (rank + points) / 2)
    sizes = xp.sort(xp.where(terms.slope == 0, np.inf, abs(r)))
    reach = xp.max(xp.where(xp.arange(r.size).astype(r.dtype) < nearest, sizes, 0))
    is_spike = (xp.sum(slopes) < nearest / 2) & (reach > 0)
    reach = xp.where(is_spike, reach, 1)
    is_near = is_spike & (abs(r) < reach)
    u = xp.where(is_near, r / reach, 0)
    slopes = xp.where(is_near, u * (u * slopes + 2 * pulls / reach), slopes)

    mean = xp.sum(slopes) / points
    correction = 1 + rank / points * (dot(slopes / mean, slopes / mean) / points - 1)
    sigma = (
        xp.where(is_spike, 1, correction) * norm(pulls) / xp.maximum(points - rank, 1) ** 0.5 / mean
    )
    return xp.where(mean > 0, sigma, np.inf), xp.where(mean > 0, mean, 1)


def _of_counts(problem: Problem, model: LinearModel, guess: Covariance) -> Covariance:
    """The inverse of the exact Hessian, measured along the directions that JᵀJ makes conjugate.

    J is that of the deviance residuals. This `guess` stands in where the Hessian is not positive
    definite, as it need not be on a bound.
    """
    x, objective, terms = problem.x0, problem.objective, model.terms
    # The Hessian is Σ(y/μ²)∇μ∇μᵀ + Σ(1 − y/μ)∇²μ.
    rows, pulls = guess.directions, model.pulls_of_counts(problem)
    if objective.is_opaque:
        steps = objective.precision.coarsest ** (1 / 6) * guess.scales
        matrix = differenced_hessian(
            lambda x: matvec(LinearModel.at(problem, x).rows, pulls), x, steps, problem.box
        )
        second_order = matmul(matmul(rows, matrix), rows.T)
    else:
        second_order = SecondDerivatives.between(problem, rows, pulls).hessian
    changes = matmul(rows, model.rows)
    first_order = matmul(changes * terms.curvature[None], changes.T)
    exact, is_confirmed = guess.remeasured(first_order + second_order)
    return select(is_confirmed, exact, guess)


def on_bounds(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Which variables are fixed; and −1 for another on its lower bound, 1 on its upper, else 0."""
    box = problem.box or Box.unbounded(x)
    is_fixed = box.lower >= box.upper
    sides = (x >= box.upper).astype(np.int32) - (x <= box.lower).astype(np.int32)
    return is_fixed, namespace(x).where(is_fixed, 0, sides)


def spread(rows: Array, places: np.ndarray, others: Array) -> Array:
    """`others`, with the `rows` of the variables at their `places`."""
    if len(places) == len(others):
        return rows
    sources = len(places) + np.arange(len(others))
    sources[places] = np.arange(len(places))
    return namespace(rows, others).concatenate([rows, others])[sources]
