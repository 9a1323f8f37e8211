"""The rare part of a trip: the start, restarts and verdicts."""

import jax.numpy as jnp
from jax import Array

from qnjax import _stopping as stopping
from qnjax._control import cond, select
from qnjax._linalg import anywhere, dot
from qnjax._scaling import unit_free_diagonal
from qnjax._status import RUNNING, Status
from qnjax._stopping import first_status
from qnjax.loop._plateau import begin_look_back
from qnjax.loop._state import Point, Run, State


def review(run: Run, state: State, new: Point, is_start: Array) -> State:
    """Give a verdict, or start the method afresh."""
    problem = run.problem
    point = select(is_start, new, state.point)
    x, f, g = point.x, point.f, run.free_gradient(point)
    progress, status = stopping.review(problem, state.progress, x, f, g, state.search.gain)
    progress, status = select(
        is_start, (stopping.begin(f), _status_at_start(run, state, point)), (progress, status)
    )
    state = state._replace(point=point, progress=progress, status=status)

    def restart() -> State:
        least = jnp.where(is_start, 0, stopping.measurable_sizes(problem, x, f, g))
        diagonal, guess = unit_free_diagonal(x, g, least), jnp.ones_like(f)
        first = run.method._first_diagonal(g, diagonal)
        diagonal, guess = select(is_start, first, (diagonal, guess))
        model, d = run.method.start(x, g, diagonal)
        is_first_model = is_start
        if problem.hess_inv0 is not None:
            warm_d = -(problem.hess_inv0 @ g)
            is_warm = is_start & (dot(warm_d, g) < 0)
            warm = (state.model, warm_d, jnp.ones_like(f))
            model, d, guess = select(is_warm, warm, (model, d, guess))
            is_first_model &= ~is_warm
        search = run.aim(point, run.feasible(point, d), guess, progress)
        return run.charge_for_direction(state)._replace(
            model=model,
            is_first_model=is_first_model,
            # A fresh model knows nothing yet of what is left to gain.
            search=search._replace(gain=jnp.full_like(f, jnp.inf)),
        )

    restarts = (status == RUNNING) & ~run.is_spent(state, trips=1)
    return cond(restarts, restart, lambda: begin_look_back(run, state))


def _status_at_start(run: Run, state: State, point: Point) -> Array:
    g, no_gradient = run.free_gradient(point), anywhere(~jnp.isfinite(point.g))
    is_differenced = run.problem.objective.values_per_gradient > 0
    return first_status(
        (anywhere(~jnp.isfinite(point.x)), Status.NONFINITE_START),
        (~jnp.isfinite(point.f), Status.NONFINITE_VALUE),
        (no_gradient & is_differenced & run.is_spent(state, trips=1), Status.MAX_EVALUATIONS),
        (no_gradient, Status.NONFINITE_GRADIENT),
        (~anywhere(g != 0) | stopping.meets_tolerance(run.problem, g), Status.SUCCESS),
    )
