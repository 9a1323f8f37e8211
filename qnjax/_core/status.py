"""Why a run ended, and what to do about it."""

import enum

from jax import Array

from qnjax._xla.namespace import namespace

RUNNING = -1


class Status(enum.IntEnum):
    """Why a run ended. Only `SUCCESS` sets `Result.success`.

    Examples:
        >>> result = qnjax.minimize(lambda x: -x, 0.0)
        >>> qnjax.Status(int(result.status)).name
        'UNBOUNDED'
    """

    SUCCESS = 0
    MAX_ITERATIONS = 1
    MAX_EVALUATIONS = 2
    LINE_SEARCH_FAILED = 3
    NONFINITE_START = 4
    NONFINITE_VALUE = 5
    NONFINITE_GRADIENT = 6
    UNBOUNDED = 7
    WRONG_GRADIENT = 8
    TOLERANCE_UNREACHABLE = 9
    BLOCKED = 10
    NOISE_LIMIT = 11
    INVALID_BOUNDS = 12
    STOPPED = 13
    INFEASIBLE = 14
    OUT_OF_RANGE = 15
    NO_ROOT = 16

    @property
    def message(self) -> str:
        """What happened, and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "Converged: the stopping rule is met at x.",
    Status.MAX_ITERATIONS: (
        "The iteration limit was reached: raise `maxiter`, which `options` also takes, or start "
        "again from the best point."
    ),
    Status.MAX_EVALUATIONS: (
        "The evaluation limit was reached: raise `maxfev` (`max_nfev` in least_squares), or start "
        "again from the best point."
    ),
    Status.LINE_SEARCH_FAILED: (
        "No step lowers the objective although the gradient says that one should: check that "
        "the objective is smooth and its gradient right; if it is noisy, use "
        "method='derivative-free', or with constraints jac='3-point'."
    ),
    Status.NONFINITE_START: "x0 holds NaN or inf: start from a finite point.",
    Status.NONFINITE_VALUE: (
        "The objective, or a constraint, is NaN or inf at x0: start inside its domain, and check "
        "`args` for NaN."
    ),
    Status.NONFINITE_GRADIENT: (
        "The gradient is NaN or inf at x0: move the start, or guard the operation that has no "
        "derivative there (sqrt, a norm at zero, the unused side of jnp.where)."
    ),
    Status.UNBOUNDED: (
        "The objective seems unbounded below: check its sign, or add `bounds` or a penalty."
    ),
    Status.WRONG_GRADIENT: (
        "A `jac` disagrees with differences of the objective or of its constraint: correct it, "
        "or leave it out to use automatic differentiation."
    ),
    Status.TOLERANCE_UNREACHABLE: (
        "x is a minimum to the precision of the arithmetic, but the gradient is above `tol`: "
        "leave `tol` out, raise it, or use float64."
    ),
    Status.BLOCKED: (
        "The way down is blocked by a region where the objective or its gradient is not finite, "
        "or jumps: state the domain with `bounds`, change variables, or start elsewhere."
    ),
    Status.NOISE_LIMIT: (
        "Noise, rounding, a kink or a plateau of the objective hides all further progress: x is "
        "the best point found. Make the objective smoother, or start elsewhere."
    ),
    Status.INVALID_BOUNDS: (
        "A lower bound is above its upper bound, or a bound is NaN: correct `bounds`."
    ),
    Status.STOPPED: (
        "The run has not ended: `callback` raised StopIteration, a function raised an exception, "
        "or a Stepwise wants more values. Continue from `result.x`, or go on asking."
    ),
    Status.INFEASIBLE: (
        "No point near x meets the constraints, and x violates them least: look for two that "
        "contradict each other or the bounds, or start elsewhere."
    ),
    Status.OUT_OF_RANGE: (
        "The fit has converged, but a variance is too small or too large for the dtype: give the "
        "data in units nearer to 1, use float64, or use least_squares, which needs no covariance."
    ),
    Status.NO_ROOT: (
        "x is a minimum of the squares of the equations, but they are not zero there: there may be "
        "no root, or none inside the bounds. Otherwise start elsewhere."
    ),
}


def first_of(*cases: tuple[Array, int | Array], otherwise: int | Array) -> Array:
    """The outcome of the first case whose condition holds."""
    xp = namespace(cases, otherwise)
    outcome = xp.asarray(otherwise, xp.int32)
    for condition, value in reversed(cases):
        outcome = xp.where(condition, xp.asarray(value, xp.int32), outcome)
    return outcome


def first_status(*cases: tuple[Array, int | Array], otherwise: int | Array = RUNNING) -> Array:
    return first_of(*cases, otherwise=otherwise)
