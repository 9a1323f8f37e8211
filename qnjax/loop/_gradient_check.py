"""Test a gradient that the user wrote, at the point where the run ended.

A wrong gradient can vanish away from the minimum, and nothing in the run need show it.
"""

import jax.numpy as jnp
from jax import Array, lax

from qnjax._control import cond
from qnjax._linalg import dot
from qnjax._problem import Problem, Solution
from qnjax._status import Status
from qnjax._stopping import first_status, noise

_OFFSETS = (-2.0, -1.0, 1.0, 2.0)


def check_gradient(problem: Problem, solution: Solution) -> Solution:
    objective, x, f = problem.objective, solution.x, solution.f
    stalled = (solution.status == Status.LINE_SEARCH_FAILED) | (solution.status == Status.BLOCKED)
    converged = (solution.status == Status.SUCCESS) | (
        solution.status == Status.TOLERANCE_UNREACHABLE
    )
    wanted = (stalled | converged) & (solution.nfev <= problem.maxfev - len(_OFFSETS))

    # Uneven weights, so that errors in different entries do not cancel.
    weights = 1 + 0.5 * jnp.cos(2.4 * jnp.arange(x.size, dtype=x.dtype))
    sizes = jnp.maximum(jnp.abs(x), jnp.where(problem.x0 == 0, 1, jnp.abs(problem.x0)) * 1e-2)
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
        bend = jnp.abs(kink) + 0.02 * jnp.abs(right + left)
        doubt = bend + 10 * (jnp.abs(near - far) + noise(objective.precision, f))
        claimed = dot(solution.g, probe)
        return jnp.abs(near - claimed) > doubt + 0.01 * jnp.abs(claimed)

    is_wrong = cond(wanted, disagrees, lambda: jnp.asarray(False))
    cost = jnp.where(wanted, len(_OFFSETS), 0).astype(jnp.int32)
    return solution._replace(
        status=first_status((is_wrong, Status.WRONG_GRADIENT), otherwise=solution.status),
        nfev=solution.nfev + cost,
        njev=solution.njev + (cost if objective.gradient_is_free else 0),
    )
