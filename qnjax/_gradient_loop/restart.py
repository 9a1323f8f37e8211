"""The rare part of a step: the start, restarts and verdicts."""

import jax.numpy as jnp
from jax import Array

from qnjax._core.driver import initial_status
from qnjax._core.linalg import any_, dot
from qnjax._core.status import RUNNING, Status
from qnjax._core.termination import meets_tolerance
from qnjax._gradient_loop import convergence
from qnjax._gradient_loop.plateau import begin_look_back
from qnjax._gradient_loop.state import Context, Point, State
from qnjax._xla.control_flow import cond, select
from qnjax.updates._initial_hessian import unit_free_diagonal


def test_or_restart(context: Context, state: State, new: Point, is_start: Array) -> State:
    """Give a verdict, or start the method afresh."""
    problem = context.problem
    point = select(is_start, new, state.point)
    x, f, g = point.x, point.f, context.projected_gradient(point)
    progress, status = convergence.review(
        problem, state.progress, x, f, g, state.search.predicted_decrease
    )
    progress, status = select(
        is_start,
        (convergence.begin(f), _status_at_start(context, state, point)),
        (progress, status),
    )
    state = state._replace(point=point, progress=progress, status=status)

    def restart() -> State:
        least = jnp.where(is_start, 0, convergence.measurable_sizes(problem, x, f, g))
        diagonal, guess = unit_free_diagonal(x, g, least), jnp.ones_like(f)
        first = context.method._first_diagonal(g, diagonal)
        diagonal, guess = select(is_start, first, (diagonal, guess))
        model, d = context.method.start(x, g, diagonal)
        model, is_first_model = context.method._stored(model), is_start
        if problem.hess_inv0 is not None:
            warm_d = -(problem.hess_inv0 @ g)
            is_warm = is_start & (dot(warm_d, g) < 0)
            warm = (state.model, warm_d, jnp.ones_like(f))
            model, d, guess = select(is_warm, warm, (model, d, guess))
            is_first_model &= ~is_warm
        search = context.begin_search(point, context.feasible(point, d), guess, progress)
        return context.charge_for_direction(state)._replace(
            model=model,
            is_first_model=is_first_model,
            # A fresh model knows nothing yet of what is left to gain.
            search=search._replace(predicted_decrease=jnp.full_like(f, jnp.inf)),
        )

    restarts = (status == RUNNING) & ~context.is_spent(state, steps=1)
    return cond(restarts, restart, lambda: begin_look_back(context, state))


def _status_at_start(context: Context, state: State, point: Point) -> Array:
    g, no_gradient = context.projected_gradient(point), any_(~jnp.isfinite(point.g))
    is_differenced = context.problem.objective.values_per_gradient > 0
    return initial_status(
        point.x,
        point.f,
        (no_gradient & is_differenced & context.is_spent(state, steps=1), Status.MAX_EVALUATIONS),
        (no_gradient, Status.NONFINITE_GRADIENT),
        (~any_(g != 0) | meets_tolerance(context.problem, g), Status.SUCCESS),
    )
