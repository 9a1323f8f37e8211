"""When a least-squares run halts, and whether that is a success without the check.

JᵀJ is the Hessian but for Σrᵢ∇²rᵢ, so where it has full rank and the model predicts no decrease, x
is nearly always a minimum. A saddle point is reached only from a symmetric start.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.arrow import Arrow, Matrix, column_squares
from qnjax._core.linalg import all_, any_, matmul, overall_size
from qnjax._core.margins import CLEAR
from qnjax._core.problem import StepProblem, free_variables
from qnjax._least_squares.factors import DEPENDENT
from qnjax._least_squares.model import LeastSquaresPoint, QuadraticModel

# Among thousands of groups, a few that the data leave open can creep on without end. So a block
# arrow has also converged if 20 steps have each lowered χ² by less than 0.01, and the shared
# variables are within a thousandth of their errors of the minimum.
_CREEP, _SHARE_OF_AN_ERROR = 0.01, 1e-3


class RoundingError(NamedTuple):
    """Estimates of the rounding error of f."""

    floor: Array  # ‖η‖², where η is the rounding of r: what is left of an exact fit
    rounding: Array  # 4(‖r∘η‖ + εf) + ‖η‖²

    @classmethod
    def at(
        cls, problem: StepProblem, model: QuadraticModel, point: LeastSquaresPoint
    ) -> "RoundingError":
        precision = problem.precision
        error, f = model.rounding(precision, point), point.effective
        mixed = error * jnp.sqrt(2 * f / jnp.asarray(problem.residual_count, error.dtype))
        return cls(error**2, 4 * (mixed + precision.value * f) + error**2)


def has_converged(
    problem: StepProblem, point: LeastSquaresPoint, edm: Array, noise: RoundingError
) -> Array:
    """EDM ≤ εf/4 + ‖η‖²/8: the predicted decrease is below the rounding error of f."""
    return edm <= problem.precision.value * point.effective / 4 + noise.floor / 8


def only_groups_creep(
    problem: StepProblem, point: LeastSquaresPoint, z: Array, root: Matrix, decrease: Any = 0
) -> Array:
    """Whether a `decrease`, and the shared part of the next step z, are both negligible."""
    if problem.groups is None:
        return jnp.asarray(False)
    shared, variance = problem.groups.shared, 2 * point.effective / problem.residual_count
    squared_errors = variance * column_squares(root.head[:, :shared])
    is_settled = all_(z[:shared] ** 2 <= _SHARE_OF_AN_ERROR**2 * squared_errors)
    return is_settled & (2 * decrease < _CREEP * variance)


class Spread(NamedTuple):
    """How well the residuals determine each free variable."""

    step: Array  # the Gauss-Newton step
    root: Matrix  # of the inverse of JᵀJ, in z
    reach: Array  # how far each zᵢ can move for a unit change in r, if the others compensate
    is_unresolved: Array  # `reach` is too large to be told from infinite, given the error of J
    is_redundant: Array  # the same, with the columns scaled by their present lengths instead of D

    @classmethod
    def of(cls, model: QuadraticModel, free: Array, problem: StepProblem) -> "Spread":
        zeros, error = jnp.zeros_like(model.c), problem.jacobian_error
        size = problem.size if problem.groups is None else problem.groups.colours
        z, root, _ = model.minimum(zeros[0], jnp.asarray(False), free, zeros, problem.size)
        reach = jnp.sqrt(column_squares(root))
        largest = 1 / (2 * DEPENDENT * jnp.asarray(size, reach.dtype) ** 0.5 * error)
        return cls(
            step=z / model.scale,
            root=root,
            reach=reach,
            is_unresolved=reach > largest,
            is_redundant=(reach * model.lengths / model.scale > largest)
            | (free & (model.lengths == 0)),
        )


def inverse_hessian(root: Matrix, scale: Array) -> Array:
    """Of a block arrow, only the corner of the shared variables."""
    if isinstance(root, Arrow):
        root = root.head[:, : len(root.head)]
    rows = root / scale[None, : len(root)]
    return matmul(rows.T, rows)


class Halt(NamedTuple):
    root: Matrix  # as in `Spread`
    is_degenerate: Array
    is_in_doubt: Array  # JᵀJ does not prove a minimum, so the second-order check is needed
    landing: Array  # the end of the undamped step, or NaN if that is not to be trusted
    is_on_plateau: Array  # a variable that once mattered no longer does
    is_settled: Array  # as by `only_groups_creep`

    @classmethod
    def at(
        cls,
        problem: StepProblem,
        model: QuadraticModel,
        point: LeastSquaresPoint,
        noise: RoundingError,
    ) -> "Halt":
        eps = problem.precision.coarsest
        x, free = point.x, free_variables(problem.box, point.x, point.g)
        spread = Spread.of(model, free, problem)
        height = max(CLEAR, eps ** (-1 / 3)) * noise.rounding / 4
        size = overall_size(jnp.maximum(jnp.abs(x), jnp.abs(problem.x0)))
        is_loose = spread.reach * jnp.sqrt(height) > size * model.scale
        # Among thousands of groups some will be undetermined, and that casts no doubt on the rest.
        judged = slice(problem.groups and problem.groups.shared)
        is_degenerate = any_((spread.is_redundant | is_loose)[judged])
        landing = x + spread.step if problem.box is None else problem.box.clip(x + spread.step)
        is_sane = ~any_(spread.is_redundant) & all_(jnp.abs(spread.step) < size)

        # No step breaks a symmetry of the start, so the run may have ended at a saddle point. The
        # signs are a variable that has not moved, or two that are equal.
        x, x0, free = x[judged], problem.x0[judged], free[judged]
        is_twin = jnp.abs(x[:, None] - x[None]) < eps**0.5 * jnp.abs(x)[None]
        has_twin = jnp.sum(is_twin & free[:, None], axis=0) > 1
        is_symmetric = any_(free & ((x == x0) | has_twin))
        is_in_doubt = is_degenerate | is_symmetric | any_(spread.is_unresolved[judged])
        return cls(
            root=spread.root,
            is_degenerate=is_degenerate,
            # A sum of squares that is zero within rounding is a global minimum.
            is_in_doubt=is_in_doubt & (point.f > CLEAR * noise.rounding),
            landing=jnp.where(is_sane, landing, jnp.nan),
            is_on_plateau=is_degenerate & any_((model.lengths < eps**0.5 * model.longest)[judged]),
            is_settled=only_groups_creep(problem, point, spread.step * model.scale, spread.root),
        )
