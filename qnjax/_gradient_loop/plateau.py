"""The last check before success: has a variable strayed onto a plateau?

A rate that has grown until exp(−rate·t) vanishes has no gradient, yet a smaller one may fit far
better. So the run looks back along the way to x0. Variables that raise f there are at a true
minimum and are left out of the next look; the others go on until f changes. At an ordinary minimum
this ends after an evaluation or two.
"""

import jax.numpy as jnp
from jax import Array

from qnjax._core.linalg import all_, any_, max_abs
from qnjax._core.status import RUNNING, Status, first_status
from qnjax._gradient_loop import convergence
from qnjax._gradient_loop.state import Context, Point, State
from qnjax._xla.control_flow import select

# Each look halves the distance to x0, so the last is within 2⁻¹² of it.
_MOST_LOOKS = 12
# A variable with less than this share of the largest |gᵢdᵢ| did not cause the change of f. Fitted.
_NEGLIGIBLE_CONTRIBUTION = 1e-3


def begin_look_back(context: Context, state: State) -> State:
    """Put off a success, if there is a way back to look along and a budget for it."""
    problem, point = context.problem, state.point
    if problem.tol is not None:
        return state
    wanted = (state.status == Status.SUCCESS) & (state.nit > 0) & (state.nit < problem.maxiter)
    wanted &= ~context.is_spent(state, steps=_MOST_LOOKS + 1)
    search = state.search._replace(
        d=problem.x0 - point.x,
        step=jnp.full_like(point.f, 0.5),
        trials=jnp.zeros_like(state.nit),
        predicted_decrease=jnp.full_like(point.f, jnp.inf),
        is_look_back=wanted,
    )
    status = first_status((wanted, RUNNING), otherwise=state.status)
    return state._replace(search=search, status=status)


def look_back(context: Context, state: State, new: Point) -> tuple[State, Array]:
    """End the run in success, look further back, or move to a lower point and test again."""
    search, old, number = state.search, state.point, state.search.trials + 1
    precision = context.problem.objective.precision
    least = convergence.least_worthwhile(precision, state.progress, old.x, old.f, old.g)
    change = jnp.where(jnp.isfinite(new.f), new.f - old.f, jnp.inf)
    # The first look moves every variable, and could only find another basin.
    found = (change < -least) & (number > 1) & all_(jnp.isfinite(new.g))

    is_flat, contribution = jnp.abs(change) <= least, jnp.abs(new.g * search.d)
    d = jnp.where(
        is_flat | (contribution < _NEGLIGIBLE_CONTRIBUTION * max_abs(contribution)), search.d, 0
    )
    step = jnp.where(is_flat, (1 + search.step) / 2, search.step)
    is_over = ~any_(d != 0) | (number >= _MOST_LOOKS)
    state = state._replace(
        point=select(found, new, old),
        search=search._replace(d=d, step=step, trials=number),
        progress=state.progress._replace(reviews=jnp.zeros_like(state.nit)),
        status=first_status((is_over & ~found, Status.SUCCESS)),
        nit=state.nit + found.astype(jnp.int32),
    )
    return state, found
