"""The errors of a solved fit: from the Jacobian of its residuals, or from its Hessian."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnjax._core.driver import Needs
from qnjax._core.linalg import (
    all_,
    diagonal_matrix,
    dot,
    matvec,
    max_abs,
    norm,
    outer,
    power_of_two,
)
from qnjax._core.margins import DISTINCT
from qnjax._core.problem import Box, Solution
from qnjax._least_squares.covariance import Covariance, inverse_of_normal_matrix
from qnjax._objective.autodiff import pushed_forward
from qnjax._objective.squares import Terms
from qnjax._objective.traced import DIFFERENCES, TracedObjective
from qnjax._solve.problem import Problem, compiled_for_each_problem
from qnjax._transforms.batching import lane_by_lane
from qnjax._transforms.hessian import (
    LinearMap,
    among,
    differenced_hessian,
    hessian_product,
    invert,
    steps_for,
    succeeds,
)
from qnjax._xla.namespace import is_on_host, namespace
from qnjax._xla.strong_zeros import finite_if_possible, with_strong_zeros

# A variable counts as undetermined if the ridge that keeps the Hessian invertible changes its
# variance by more than a quarter. Below that, the corrected variance is right to 6%.
_LARGEST_RIDGE_SHARE = 0.25


class LinearModel(NamedTuple):
    """The residuals and the Jacobian at a fit, by SciPy's conventions."""

    terms: Terms
    jacobian: Array  # a row for each variable; weighted so that JᵀJ approximates the Hessian
    gradient: Array
    error: float
    evaluations: Any  # of the residuals, to compute this model

    @classmethod
    def at(cls, problem: Problem, x: Array) -> "LinearModel":
        xp, sides = namespace(x), problem.objective.difference_sides
        oracle = problem.replace(x0=x).oracle(Needs.RAW_RESIDUALS)
        r, outputs, derivative = oracle.linearized(x)
        rows, retries = oracle.jacobian(x, r, derivative, spare=np.iinfo(np.int32).max)
        terms = Terms(*map(xp.asarray, outputs.terms))
        weights = xp.sqrt(xp.maximum(terms.curvature, jnp.finfo(x.dtype).eps))
        return cls(
            terms=terms,
            jacobian=rows * weights[None],
            gradient=matvec(rows, terms.slope * terms.reduced),
            error=problem.objective.precision.difference_error(sides),
            evaluations=1 + sides * x.size + retries,
        )

    @property
    def lengths(self) -> Array:
        """The norms of the columns of J, scaled on the way so that no square overflows."""
        xp = namespace(self.jacobian)
        largest = xp.max(abs(self.jacobian), axis=1)
        unit = self.jacobian / xp.where(largest > 0, largest, 1)[:, None]
        return largest * xp.sqrt(xp.maximum(xp.sum(unit * unit, axis=1), 1))

    def covariance(self, free: Array, absolute_sigma: bool) -> Covariance:
        """s²(JᵀJ)⁻¹ over the free variables. s² is 1 for `absolute_sigma`, or else 2f/(m − n)."""
        xp, r = namespace(self.jacobian), self.terms.reduced
        rows, unit = xp.where(free[:, None], self.jacobian, 0), power_of_two(max_abs(r))
        core, scales, is_open = inverse_of_normal_matrix(self.error, rows, r / unit, free)
        if absolute_sigma:
            return Covariance(core, 1 / scales, is_open)
        spare = self.terms.points - xp.sum(free).astype(r.dtype)
        variance = dot(r / unit, r / unit) / xp.maximum(spare, 1)
        return Covariance(core * variance, unit / scales, is_open | (free & (spare <= 0)))


class FitMinimum(NamedTuple):
    """The minimum of a fit and its covariance, over the variables that are fitted."""

    x: Array
    f: Array
    status: Array
    degenerate: Array
    nfev: Array
    is_fixed: Array
    side: Array  # −1 on a lower bound, 1 on an upper one, and else 0
    covariance: Covariance  # of the free variables, for residuals in units of their σ
    own_scales: Array  # the error that each variable would have if all others were held
    misfit: Array  # √(2f), which stays in range where f would underflow or overflow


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


def with_errors(problem: Problem, solution: Solution, by_hessian: bool) -> FitMinimum:
    xp, x = namespace(solution.x), solution.x
    is_fixed, side = on_bounds(problem, x)
    free = ~is_fixed & (side == 0)

    def by_jacobian(x: Array) -> tuple[Covariance, Array, Array]:
        model = LinearModel.at(problem, x)
        return model.covariance(free, True), 1 / model.lengths, norm(model.terms.reduced)

    def by_curvature(x: Array) -> tuple[Covariance, Array, Array]:
        hessian, error = _hessian(problem.replace(x0=x))
        hessian = xp.asarray(hessian)
        # Along a flat direction, the error of x leaves a false curvature of about √error.
        ridge = xp.where(solution.degenerate, xp.asarray(error**0.5, x.dtype), DISTINCT * error)
        scales = abs(xp.diagonal(hessian)) ** -0.5
        return _inverted(hessian, free, ridge), scales, xp.sqrt(2 * abs(solution.f))

    covariance, scales, misfit = lane_by_lane(
        problem.objective, by_curvature if by_hessian else by_jacobian, x
    )
    # A variable that has no effect on f is undetermined even where it lies on a bound.
    is_idle = ~is_fixed & xp.isinf(scales) & (solution.g == 0)
    covariance = covariance._replace(is_open=covariance.is_open | is_idle)
    return FitMinimum(
        *(x, solution.f, solution.status, solution.degenerate, solution.nfev),
        *(is_fixed, side, covariance, scales, misfit),
    )


def twice_differentiable(problem: Problem) -> TracedObjective:
    """The objective, set to use the user's gradient or an exact one from autodiff."""
    objective = problem.objective
    if objective.gradient_is_given:
        return objective
    if objective.is_opaque:
        raise TypeError(
            "fun calls Python, as a black_box does, so it has no exact Hessian: write it with "
            "jax.numpy, or pass its gradient as jac."
        )
    if objective.mode in DIFFERENCES:
        objective = dataclasses.replace(objective, mode="reverse-mode")
    # The constants are traced too, as they are when compiled. A derivative rule may index them with
    # a tracer, as that of `odeint` does, and a NumPy array would refuse it.
    is_in_doubt = objective.mode == "reverse-mode" and objective.may_lack_second_derivative
    if is_in_doubt and not succeeds(
        objective.gradient, problem.constants, objective.layout.flatten(problem.start)
    ):
        return dataclasses.replace(objective, mode="forward-mode")
    return objective


def inverse_hessian(problem: Problem) -> Array:
    """At x0, over the variables that no bound holds. All NaN unless it is positive definite."""
    x, box = problem.x0, problem.box
    if is_on_host(x):
        return _compiled_inverse_hessian(problem)
    gradient, hvp, eps = _derivatives(problem, problem.objective.retries_derivatives)
    free = jnp.ones(x.shape, bool) if box is None else ~box.active_set(x, gradient(x))
    inverse = invert(among(free, hvp), x, eps, dense=True)
    matrix = jax.vmap(inverse.solve)(diagonal_matrix(free.astype(x.dtype)))
    # Multiplied, not selected, so that derivatives are NaN too.
    return (matrix + matrix.T) * jnp.where(inverse.is_regular, 0.5, jnp.nan)


def _hessian(problem: Problem) -> tuple[Array, Any]:
    """The Hessian at x0, and the relative error of its entries."""
    x, objective = problem.x0, problem.objective
    if objective.is_opaque:
        # Python computes a sum of squares. The steps are a small fraction of each standard error.
        eps, lengths = objective.precision.coarsest, LinearModel.at(problem, x).lengths
        steps = namespace(x).where(lengths > 0, eps ** (1 / 6) / lengths, 0)
        matrix = differenced_hessian(
            lambda x: LinearModel.at(problem, x).gradient, x, steps, problem.box
        )
        return matrix, eps**0.5

    def at(x: Array, strong_zeros: bool) -> tuple[Array, Array]:
        if is_on_host(x):
            return jax.device_get(_compiled_hessian(problem.replace(x0=x), strong_zeros))
        return _hessian_in_jax(problem.replace(x0=x), strong_zeros)

    matrix, error = at(x, strong_zeros=False)
    if objective.retries_derivatives:
        matrix = finite_if_possible(matrix, lambda x: at(x, strong_zeros=True)[0], x)
    return matrix, error


def _hessian_in_jax(problem: Problem, strong_zeros: bool) -> tuple[Array, Array]:
    _, hvp, eps = _derivatives(problem, strong_zeros)
    rows = pushed_forward(hvp, problem.x0)
    return (rows + rows.T) / 2, jnp.asarray(eps, problem.x0.dtype)


def _derivatives(problem: Problem, strong_zeros: bool) -> tuple[LinearMap, LinearMap, float]:
    """The gradient as a function, the product with the Hessian at x0, and its relative error."""
    objective, constants, x, box = problem.objective, problem.constants, problem.x0, problem.box
    gradient = functools.partial(objective.gradient, constants, strong_zeros=strong_zeros)

    def exact(x: Array) -> LinearMap:
        hvp = hessian_product(gradient, x, objective.lacks_forward_mode)
        return with_strong_zeros(hvp) if strong_zeros else hvp

    if not objective.may_lack_second_derivative or succeeds(lambda x: exact(x)(x), x):
        return gradient, exact(x), objective.precision.coarsest
    hessian = differenced_hessian(gradient, x, steps_for(objective, constants, x, box), box)
    return gradient, functools.partial(matvec, hessian), objective.precision.difference_error(2)


_compiled_inverse_hessian = compiled_for_each_problem(inverse_hessian)
_compiled_hessian = compiled_for_each_problem(_hessian_in_jax, static=1)


def _inverted(hessian: Array, free: Array, ridge: Array) -> Covariance:
    """Invert with a ridge δ, after scaling H to a unit diagonal, and correct for the ridge.

    With M = (H + δI)⁻¹, H⁻¹ ≈ M + δM² wherever the second term is small.
    """
    xp, diagonal = namespace(hessian), namespace(hessian).diagonal(hessian)
    counts = free & (diagonal > 0)
    scales = xp.where(counts, diagonal, 1) ** -0.5
    both, identity = counts[:, None] & counts[None], xp.eye(free.size, dtype=hessian.dtype)
    unit = xp.where(both, hessian * scales[:, None] * scales[None], identity)
    inverse, is_definite = _swept(unit + ridge * identity)
    correction = ridge * xp.sum(inverse[:, :, None] * inverse[None], axis=1)
    is_firm = xp.diagonal(correction) < _LARGEST_RIDGE_SHARE * xp.diagonal(inverse)
    is_open = free & ~(counts & is_firm & is_definite)
    return Covariance(xp.where(both, inverse + correction, 0), scales, is_open)


def _swept(matrix: Array) -> tuple[Array, Array]:
    """The inverse by Gauss-Jordan elimination, and whether the matrix is positive definite.

    For the few variables of a fit this is quicker than a LAPACK call for each fit of a batch.
    """
    xp = namespace(matrix)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, pivots = carry
        axis = (xp.arange(len(matrix)) == k).astype(matrix.dtype)
        column, pivot = matrix[k] - axis, matrix[k, k]
        return matrix - outer(column, column / pivot) - 2 * outer(axis, axis), pivots + pivot * axis

    carry = matrix, 0 * matrix[0]
    if is_on_host(matrix):
        for k in np.arange(len(matrix)):
            carry = eliminate(xp.asarray(k), carry)
    else:
        carry = lax.fori_loop(0, len(matrix), eliminate, carry)
    return -carry[0], all_(carry[1] > 0)
