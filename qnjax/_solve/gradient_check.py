"""Test the derivatives that the user wrote, at the point where the run ended.

A wrong gradient can vanish away from the minimum, and nothing in the run need show it. So this is
the last part of the convergence check, and a run with too few evaluations left for it does not
succeed.
"""

from collections.abc import Callable

from jax import Array

from qnjax._core.driver import concluded, exceeds_budget, rounding_error
from qnjax._core.exchange import Request
from qnjax._core.linalg import GOLDEN_ANGLE, any_, dot, typical_x, vecmat
from qnjax._core.problem import Solution, StepProblem
from qnjax._core.status import Status, first_status
from qnjax._objective.functions import Function
from qnjax._xla.control_flow import cond
from qnjax._xla.namespace import namespace

# Multiples of the test step: two central differences, whose disagreement estimates their error.
_OFFSETS = (-2.0, -1.0, 1.0, 2.0)
# A variable that ends near zero is differenced on a scale of 1% of its size in x0. Fitted.
_LEAST_SCALE = 1e-2
# The slopes may differ by 2% of the second difference, plus 10 times the estimated error, plus 1%
# of the user's slope. Fitted so that no correct gradient of the test sets is called wrong.
_CURVATURE_MARGIN, _ERROR_MARGIN, _SLOPE_MARGIN = 0.02, 10, 0.01


def check_derivatives(
    problem: StepProblem,
    solution: Solution,
    objective: Callable[[Request], Array] | None,
    constraints: list[Function],
) -> Solution:
    """`objective` is None unless f has a `jac`, and the `constraints` are those that have one."""
    xp, x, status = namespace(solution.x), solution.x, solution.status
    stalled = (status == Status.LINE_SEARCH_FAILED) | (status == Status.BLOCKED)
    stalled |= status == Status.NOISE_LIMIT
    converged = (status == Status.SUCCESS) | (status == Status.TOLERANCE_UNREACHABLE)
    count = 0 if objective is None else len(_OFFSETS)  # `nfev` counts the objective alone
    affords = ~exceeds_budget(problem, solution.nfev, count)
    wanted, probe = (stalled | converged) & affords, _probe(problem, x)
    points = x[None] + xp.asarray(_OFFSETS, probe.dtype)[:, None] * probe[None]

    def disagrees() -> Array:
        is_wrong = ~wanted
        if objective is not None:
            claimed = dot(xp.where(probe == 0, 0, solution.g), probe)
            changes = objective(Request(points)) - solution.f
            is_wrong |= _disagrees(problem, changes, claimed, solution.f)
        for function in constraints:
            assert function.given is not None
            c, rows = (
                function.value(x)[0],
                xp.where(probe[:, None] == 0, 0, function.given(x, None)),
            )
            # An active constraint is near zero, and has the rounding error of its terms.
            size, changes = abs(c) + vecmat(abs(x), abs(rows)), function.rows(points) - c[None]
            is_wrong |= any_(_disagrees(problem, changes, vecmat(probe, rows), size))
        return is_wrong

    is_wrong = cond(wanted, disagrees, lambda: wanted)
    cost = xp.where(wanted, count, 0).astype(xp.int32)
    solution = solution._replace(
        nfev=solution.nfev + cost,
        njev=solution.njev + (cost if problem.gradient_is_free else 0),
    )
    status = first_status(
        (is_wrong, Status.WRONG_GRADIENT),
        (converged & ~affords, Status.MAX_EVALUATIONS),
        otherwise=status,
    )
    return concluded(solution, status)


def _probe(problem: StepProblem, x: Array) -> Array:
    xp = namespace(x)
    # Uneven weights, so that errors in different entries do not cancel.
    weights = 1 + 0.5 * xp.cos(GOLDEN_ANGLE * xp.arange(x.size, dtype=x.dtype))
    sizes = xp.maximum(abs(x), typical_x(problem.x0) * _LEAST_SCALE)
    probe = problem.precision.coarsest ** (1 / 3) * sizes * weights
    probe *= xp.where(xp.arange(x.size) % 3 == 1, -1, 1).astype(x.dtype)
    if problem.box is None:
        return probe
    room = xp.minimum(x - problem.box.lower, problem.box.upper - x)
    return xp.where(room > 3 * abs(probe), probe, 0)


def _disagrees(problem: StepProblem, changes: Array, claimed: Array, size: Array) -> Array:
    """Whether the `changes` at the offsets belie the slope `claimed` for a value of this `size`."""
    far_left, left, right, far_right = changes
    near, far = (right - left) / 2, (far_right - far_left) / 4
    # What the difference may be off by: a kink, terms beyond the quadratic, and rounding.
    kink = 4 * (right + left) - (far_right + far_left)
    truncation = abs(kink) + _CURVATURE_MARGIN * abs(right + left)
    rounding = rounding_error(problem.precision, size)
    error = truncation + _ERROR_MARGIN * (abs(near - far) + rounding)
    return abs(near - claimed) > error + _SLOPE_MARGIN * abs(claimed)
