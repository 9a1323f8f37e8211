"""When a least-squares run halts, whether that is a success, and whether to look around first.

JᵀJ cannot tell a saddle from a minimum. Where there is reason for doubt the run makes a *tour*: it
starts afresh from nearby, and keeps the lower end. If it has ended on a plateau, and the tour finds
no way off, it starts over from x0 with a longer first step. The constants here are fitted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.linalg import GOLDEN_ANGLE, all_, any_, max_abs, overall_size
from qnjax._core.problem import Problem, PyTree
from qnjax._core.status import Status, first_status
from qnjax._least_squares.factors import DEPENDENT
from qnjax._least_squares.model import Model, Point
from qnjax._least_squares.trust_region import free_variables

# A change of f is clear from so many times its noise.
CLEAR = 100
# Noise of this share of f is too much for a success.
TOLERABLE = 0.15
# A tour starts where r or x differs by this share.
_TOUR_DISTANCE = 0.1


class Outcome(NamedTuple):
    x: Array
    f: Array
    g: Array
    aux: PyTree
    hess_inv: Array
    status: Array
    edm: Array
    degenerate: Array


class Noise(NamedTuple):
    """Of f."""

    floor: Array  # ‖η‖², where η is the rounding of r: what is left of an exact fit
    rounding: Array  # 4(‖r∘η‖ + εf) + ‖η‖²

    @classmethod
    def at(cls, problem: Problem, model: Model, point: Point) -> "Noise":
        precision, residuals = problem.objective.precision, problem.objective.residuals
        assert residuals is not None
        error = model.rounding(precision, point)
        mixed = error * jnp.sqrt(2 * point.f / jnp.asarray(residuals.count, error.dtype))
        return cls(error**2, 4 * (mixed + precision.value * point.f) + error**2)


def has_converged(problem: Problem, f: Array, edm: Array, noise: Noise) -> Array:
    """EDM ≤ εf/4 + ‖η‖²/8: no step could lower f by a rounding."""
    return edm <= problem.objective.precision.value * f / 4 + noise.floor / 8


def status_when_stuck(
    problem: Problem, model: Model, point: Point, edm: Array, noise: Array, met_barrier: Array
) -> Array:
    """No step lowers f. That is a minimum if little was promised, or r is normal to each column.

    The second holds where JᵀJ is singular and the residuals are large, and so the EDM too high.
    """
    eps = problem.objective.precision.coarsest
    cosine = max_abs(problem.projected_gradient(point.x, point.g) / model.scale)
    return first_status(
        (edm <= eps**0.5 * point.f + noise, Status.SUCCESS),
        (met_barrier, Status.BLOCKED),
        (cosine <= eps ** (1 / 3) * jnp.sqrt(2 * point.f), Status.SUCCESS),
        (edm <= jnp.minimum(CLEAR * noise, TOLERABLE * point.f), Status.SUCCESS),
        (noise > eps**0.5 * point.f, Status.NOISE_LIMIT),
        otherwise=Status.LINE_SEARCH_FAILED,
    )


class Spread(NamedTuple):
    """How well the residuals fix each free variable."""

    step: Array  # Gauss and Newton's
    inverse: Array  # of JᵀJ
    reach: Array  # how far z can move for a change of 1 in r, if the others follow
    is_unresolved: Array  # that is more than the error of J allows to be known
    is_redundant: Array  # and that is so for J as it is now, whatever it has been

    @classmethod
    def of(cls, model: Model, free: Array, error: float, size: int | Array) -> "Spread":
        """For `size` variables, whose Jacobian has the relative `error`."""
        zeros = jnp.zeros_like(model.c)
        z, root, _ = model.minimum(zeros[0], jnp.asarray(False), free, zeros)
        reach = jnp.sqrt(jnp.sum(root * root, axis=0))
        largest = 1 / (2 * DEPENDENT * jnp.asarray(size, reach.dtype) ** 0.5 * error)
        return cls(
            step=z / model.scale,
            inverse=inverse_hessian(model, root),
            reach=reach,
            is_unresolved=reach > largest,
            is_redundant=(reach * model.lengths / model.scale > largest)
            | (free & (model.lengths == 0)),
        )


def inverse_hessian(model: Model, root: Array) -> Array:
    rows = root / model.scale[None]
    return jnp.sum(rows[:, :, None] * rows[:, None, :], axis=0)


def outcome_at(
    problem: Problem,
    model: Model,
    point: Point,
    status: Array,
    edm: Array,
    noise: Array,
    is_hemmed_in: Array,
) -> tuple[Outcome, Array, Array]:
    """The result if the run ends here, whether it is in doubt, and where a tour would start.

    In a curved valley, every step that the radius allows can be lost in rounding while the minimum
    is still far. A run so hemmed in leaps by the whole step, which may first lead uphill.
    """
    residuals, eps = problem.objective.residuals, problem.objective.precision.coarsest
    assert residuals is not None
    x, free = point.x, free_variables(point, problem.box)
    spread = Spread.of(model, free, residuals.jacobian_error, problem.objective.size)
    height = max(CLEAR, eps ** (-1 / 3)) * noise / 4
    size = overall_size(jnp.maximum(jnp.abs(x), jnp.abs(problem.x0)))
    is_loose = spread.reach * jnp.sqrt(height) > size * model.scale
    degenerate = any_(spread.is_redundant | is_loose) & (status == Status.SUCCESS)

    # A symmetry of the start is never broken: a variable stays where it was, or equal to another.
    is_twin = jnp.abs(x[:, None] - x[None]) < eps**0.5 * jnp.abs(x)[None]
    has_twin = jnp.sum(is_twin & free[:, None], axis=0) > 1
    is_symmetric = any_(free & ((x == problem.x0) | has_twin))
    is_in_doubt = (
        degenerate | is_symmetric | any_(spread.is_unresolved) | (status != Status.SUCCESS)
    )
    outcome = Outcome(
        x=x,
        f=point.f,
        g=point.g,
        aux=point.aux,
        hess_inv=spread.inverse,
        status=status,
        edm=edm,
        degenerate=degenerate,
    )
    leaps = is_hemmed_in & ~any_(spread.is_redundant) & all_(jnp.abs(spread.step) < size)
    landing = x + spread.step if problem.box is None else problem.box.clip(x + spread.step)
    start = jnp.where(leaps, landing, _nearby(problem, model, point))
    return outcome, leaps | (is_in_doubt & (point.f > CLEAR * noise)), start


def is_on_plateau(problem: Problem, model: Model, outcome: Outcome) -> Array:
    """A variable that once mattered no longer does."""
    has_faded = model.lengths < problem.objective.precision.coarsest**0.5 * model.longest
    return any_(has_faded) & (outcome.degenerate | (outcome.status != Status.SUCCESS))


def _nearby(problem: Problem, model: Model, point: Point) -> Array:
    x = point.x
    pattern = jnp.cos(GOLDEN_ANGLE * jnp.arange(1, x.size + 1, dtype=x.dtype) ** 2)
    size = jnp.maximum(jnp.abs(x), jnp.abs(problem.x0))
    size = jnp.where((size > 0) & (model.lengths > 0), size, jnp.maximum(size, 1))
    move = _TOUR_DISTANCE * pattern * jnp.minimum(jnp.sqrt(2 * point.f) / model.lengths, size)
    if problem.box is None:
        return x + move
    return problem.box.clip(x + jnp.where(problem.box.is_active(x, move), -move, move))
