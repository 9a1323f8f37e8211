"""Test a gradient that the user wrote, at the point where the run ended.

A wrong gradient can vanish away from the minimum, and nothing in the run need show it.
"""

import jax.numpy as jnp
from jax import Array, lax

from qnjax._core.driver import exceeds_budget
from qnjax._core.linalg import GOLDEN_ANGLE, dot, typical_x
from qnjax._core.problem import Problem, Solution
from qnjax._core.status import Status, first_status
from qnjax._core.termination import rounding_error
from qnjax._xla.control_flow import cond

# Multiples of the probe: two central differences, whose disagreement estimates their error.
_OFFSETS = (-2.0, -1.0, 1.0, 2.0)
# A variable that ends near zero is probed on this share of the scale of its start. Fitted.
_LEAST_SCALE = 1e-2
# Margins, fitted so that no right gradient of the test sets is called wrong: a share of the second
# difference, a multiple of the estimated error, and a share of the claimed slope.
_CURVATURE_MARGIN, _ERROR_MARGIN, _SLOPE_MARGIN = 0.02, 10, 0.01


def check_gradient(problem: Problem, solution: Solution) -> Solution:
    objective, x, f = problem.objective, solution.x, solution.f
    stalled = (solution.status == Status.LINE_SEARCH_FAILED) | (solution.status == Status.BLOCKED)
    stalled |= solution.status == Status.NOISE_LIMIT
    converged = (solution.status == Status.SUCCESS) | (
        solution.status == Status.TOLERANCE_UNREACHABLE
    )
    wanted = (stalled | converged) & ~exceeds_budget(problem, solution.nfev, len(_OFFSETS))

    # Uneven weights, so that errors in different entries do not cancel.
    weights = 1 + 0.5 * jnp.cos(GOLDEN_ANGLE * jnp.arange(x.size, dtype=x.dtype))
    sizes = jnp.maximum(jnp.abs(x), typical_x(problem.x0) * _LEAST_SCALE)
    probe = objective.precision.coarsest ** (1 / 3) * sizes * weights
    probe *= jnp.where(jnp.arange(x.size) % 3 == 1, -1, 1).astype(x.dtype)
    if problem.box is not None:
        room = jnp.minimum(x - problem.box.lower, problem.box.upper - x)
        probe = jnp.where(room > 3 * jnp.abs(probe), probe, 0)

    def disagrees() -> Array:
        offsets = jnp.asarray(_OFFSETS, x.dtype)
        far_left, left, right, far_right = lax.map(
            lambda offset: objective.value(x + offset * probe)[0] - f, offsets
        )
        near, far = (right - left) / 2, (far_right - far_left) / 4
        # What the difference may be off by: a kink, terms beyond the quadratic, and rounding.
        kink = 4 * (right + left) - (far_right + far_left)
        truncation = jnp.abs(kink) + _CURVATURE_MARGIN * jnp.abs(right + left)
        error = truncation + _ERROR_MARGIN * (
            jnp.abs(near - far) + rounding_error(objective.precision, f)
        )
        claimed = dot(jnp.where(probe == 0, 0, solution.g), probe)
        return jnp.abs(near - claimed) > error + _SLOPE_MARGIN * jnp.abs(claimed)

    is_wrong = cond(wanted, disagrees, lambda: jnp.asarray(False))
    cost = jnp.where(wanted, len(_OFFSETS), 0).astype(jnp.int32)
    return solution._replace(
        status=first_status((is_wrong, Status.WRONG_GRADIENT), otherwise=solution.status),
        nfev=solution.nfev + cost,
        njev=solution.njev + (cost if objective.gradient_is_free else 0),
    )
