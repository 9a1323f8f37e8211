"""`covariance`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from qnjax._api.arguments import traced_problem
from qnjax._api.numpy_calls import in_precision, is_numpy_start
from qnjax._api.registry import for_least_squares, shows_residuals
from qnjax._api.running import for_python
from qnjax._core.checks import is_traced
from qnjax._core.linalg import matmul
from qnjax._fitting.curvature import SecondDerivatives, inverse_hessian, twice_differentiable
from qnjax._fitting.errors import Noise, analysis, spread
from qnjax._objective.rules import with_rules_in_key
from qnjax._solve.problem import Problem, compiled_for_each_problem
from qnjax._transforms.hessian import CURVATURE_TOLERANCE
from qnjax._xla.eager import running_from_python
from qnjax._xla.namespace import namespace


def covariance(
    fun: Callable[..., Any],
    x: Any,
    args: tuple[Any, ...] = (),
    *,
    has_aux: bool = False,
    fixed: Any = None,
    bounds: Any = None,
    jac: str | bool | Callable[..., Any] | None = None,
    absolute_sigma: bool = False,
) -> Array:
    """The inverse of the exact Hessian of `fun` at `x`.

    If `fun` is a negative log-likelihood and `x` its minimum, this estimates the covariance of
    the parameters, and the square roots of its diagonal are their standard errors.

    For a `sum_of_squares` of m residuals in n variables it is s²(JᵀJ)⁻¹, with s² = 2f/(m − n), or
    Huber's covariance under a robust loss, as in `curve_fit`.

    Args:
        fun: The objective, as for `minimize`.
        x: The point, usually `result.x`: any pytree that `minimize` takes.
        args: A tuple of further arguments for `fun`.
        has_aux: Whether `fun` returns (value, aux).
        fixed: As for `minimize`. A fixed variable has a row and a column of zeros.
        bounds: As for `minimize`. A variable on a bound counts as free.
        jac: As for `minimize`. Where JAX has no second derivative, as with Diffrax's default
            adjoint, the Hessian comes from differences of the gradient.
        absolute_sigma: For a `sum_of_squares`: the residuals are already in units of their
            standard deviation, so s² is 1.

    Returns:
        A symmetric n × n array over the flattened `x`, in the order of `jax.tree.leaves`. Under
        `jit`, `vmap` or `grad` it is all NaN where the Hessian is not positive definite.

    Raises:
        ValueError: Outside those transformations, if the Hessian is not positive definite or is
            singular to rounding.

    Examples:
        >>> def negative_log_likelihood(mean, data):
        ...     return jnp.sum((data - mean) ** 2) / 2
        >>> data = jnp.array([1.0, 2.0, 4.0, 5.0])
        >>> round(float(qnjax.covariance(negative_log_likelihood, 3.0, (data,))[0, 0]), 4)
        0.25
    """

    def prepared() -> Callable[[], Array]:
        problem = traced_problem(fun, x, args, jac, has_aux, bounds, fixed, name="x")
        objective, point = problem.objective, problem.start
        is_fit = shows_residuals(objective)
        objective = for_least_squares(objective) if is_fit else twice_differentiable(problem)
        objective, constants = with_rules_in_key(objective, problem.constants, point, 2, point)
        problem = problem.replace(objective=objective, constants=constants)
        return functools.partial(_covariance, problem, bool(absolute_sigma))

    return in_precision(prepared, is_numpy_start(x))()


def _covariance(problem: Problem, absolute_sigma: bool) -> Array:
    objective, is_fit = problem.objective, shows_residuals(problem.objective)
    known = None if is_traced(problem.arrays) else for_python(problem)
    if known is None:
        matrix = _compiled_matrix(problem, absolute_sigma)
    else:  # from Python, it calls the code that the solve has compiled
        with running_from_python():
            matrix = _matrix(known, absolute_sigma)
        matrix = matrix if problem.returns_numpy else jax.device_put(matrix)
    if not is_traced(matrix) and np.isnan(np.asarray(matrix)[0, 0]):
        for_a_fit = " There must be more residuals than variables." if is_fit else ""
        raise ValueError(
            "The Hessian of fun at x is not positive definite, so there is no covariance. Check "
            "that x is a minimum (result.success) inside the bounds and the domain of fun, and "
            f"remove any parameter that has no effect or that others can stand in for.{for_a_fit}"
        )
    if objective.partition.is_whole:
        return matrix
    rows, count = objective.partition.places(objective.layout, problem.constants.held)
    xp = namespace(matrix)
    columns = spread(matrix, rows, xp.zeros((count, len(matrix)), matrix.dtype)).T
    return spread(columns, rows, xp.zeros((count, count), matrix.dtype))


def _matrix(problem: Problem, absolute_sigma: bool) -> Array:
    flat = problem.flattened()
    xp = namespace(flat.x0)
    if shows_residuals(problem.objective):
        found = analysis(flat, flat.x0, xp.asarray(False), Noise(absolute_sigma)).covariance
        has_failed = found.is_open.any()
    else:
        found, curvature = inverse_hessian(flat)
        # Rounding can make a flat direction seem curved, but a second product will not repeat that.
        rows = found.directions
        first = matmul(matmul(rows, curvature.hessian), rows.T)
        second = SecondDerivatives.between(flat, rows).hessian
        has_failed = found.is_open.any() | ~xp.all(abs(second - first) < CURVATURE_TOLERANCE)
    # Multiplied, not selected, so that derivatives are NaN too.
    return found.matrix * xp.where(has_failed, np.nan, 1).astype(flat.x0.dtype)


_compiled_matrix = compiled_for_each_problem(_matrix, static=1)
