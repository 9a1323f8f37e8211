"""Tell a root from a mere minimum of the squares: at a root, each equation is only rounding error.

Rounding x alone leaves ε·Σ|Jᵢⱼxⱼ| in equation i. Terms that cancel inside the equation can leave
much more, and that shows as noise between points close by.
"""

import numpy as np
from jax import Array

from qnjax._core.linalg import GOLDEN_ANGLE, all_, matmul, typical_x, vecmat
from qnjax._core.margins import DISTINCT
from qnjax._core.problem import Solution
from qnjax._core.status import Status, first_status
from qnjax._objective.oracle import Oracle
from qnjax._xla.control_flow import for_each
from qnjax._xla.namespace import namespace
from qnjax._xla.phases import rarely

# The noise is what a parabola leaves of the values at these multiples of √ε times the size of x.
# They are uneven, so that the roundings at two of them are not alike.
_PLACES = np.array([-1.0, -0.71, -0.37, -0.13, 0.19, 0.43, 0.83, 1.07])
_POWERS = np.vander(_PLACES, 3)
_BEYOND_A_PARABOLA = np.eye(len(_PLACES)) - _POWERS @ np.linalg.pinv(_POWERS)
# Noise above ε^⅓ of an equation's change over the size of x is a jump, and no rounding.
_MOST_NOISE_POWER = 1 / 3


def judged_as_root(oracle: Oracle, solution: Solution, x0: Array) -> Solution:
    """With the status of a search for a root. The `oracle` gives the raw residuals."""
    xp, x, domain = namespace(solution.x), solution.x, oracle.differences.domain
    eps, status = oracle.objective.precision.coarsest, solution.status
    r, _, derivative = oracle.linearized(x)
    rows, retries = oracle.jacobian(x, r, derivative, spare=np.iinfo(np.int32).max)
    slopes = xp.where(xp.isfinite(rows), abs(rows), 0)
    # Where the root is zero, x has no rounding of its own, and a search ends ε² short of it.
    by_x = eps * vecmat(xp.maximum(abs(x), eps * abs(x0)), slopes)
    is_plain = all_(abs(r) <= DISTINCT * by_x)

    def is_within_noise() -> Array:
        sizes = xp.maximum(abs(x), eps**0.25 * typical_x(x0))
        step = eps**0.5 * sizes * xp.cos(1 + GOLDEN_ANGLE * xp.arange(x.size, dtype=x.dtype))
        below, above = domain.room(x)
        is_inside = xp.minimum(below, above) > 2 * abs(step)
        step = xp.where(is_inside, step, xp.where(above > below, abs(step), -abs(step)))
        centre = xp.where(is_inside, x, x + step)

        def change(place: Array) -> Array:
            return oracle.functions[0].value(domain.admissible(centre + place * step))[0] - r

        changes = for_each(change, xp.asarray(_PLACES, x.dtype))
        rest = matmul(xp.asarray(_BEYOND_A_PARABOLA, x.dtype), changes)
        reach = xp.max(abs(changes), axis=0) / eps
        scale = xp.maximum(
            vecmat(sizes, slopes), xp.minimum(reach, abs(oracle.functions[0].value(x0)[0]))
        )
        noise = xp.minimum(xp.max(abs(rest), axis=0), eps**_MOST_NOISE_POWER * scale / DISTINCT)
        return all_(abs(r) <= DISTINCT * (by_x + noise))

    is_finite = all_(xp.isfinite(r)) & all_(xp.isfinite(x))
    measures = is_finite & ~is_plain
    is_root = is_finite & rarely(measures, is_within_noise, is_plain)
    extra = 1 + oracle.objective.difference_sides * x.size + retries
    extra += xp.where(measures, len(_PLACES) + 1, 0)
    return solution._replace(
        status=first_status(
            (is_root, Status.SUCCESS), (status == Status.SUCCESS, Status.NO_ROOT), otherwise=status
        ),
        nfev=solution.nfev + xp.asarray(extra, np.int32),
    )
