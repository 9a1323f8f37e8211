"""The loop of every gradient method. One trip is one evaluation.

A trip evaluates the trial point and then either tries another step on the same line, or moves and
updates the method. The first trip, and any that the stopping rule flags, end with a review.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnjax import _stopping as stopping
from qnjax._control import cond, select, while_loop
from qnjax._linalg import anywhere, dot
from qnjax._problem import Problem, Solution
from qnjax._status import RUNNING, Status
from qnjax._stopping import first_status
from qnjax.line_search import Line, LineSearch, Trial
from qnjax.loop._evaluation import evaluate
from qnjax.loop._plateau import look_back
from qnjax.loop._review import review
from qnjax.loop._state import Point, Run, State
from qnjax.updates import Method, Step


class Loop(Run):
    def begin(self) -> State:
        """The state before the first evaluation: a step of zero leads to x0."""
        x0 = self.problem.x0
        zero, count = jnp.zeros((), x0.dtype), jnp.zeros((), jnp.int32)
        point = Point(x0, zero, jnp.zeros_like(x0), self.problem.objective.aux_zeros)
        progress = stopping.begin(zero)
        if self.problem.hess_inv0 is None:
            model, _ = _zeros_like_result(self.method.start, x0, x0, x0)
        else:
            model = self.method._resume(self.problem.hess_inv0, x0)
        search = _zeros_like_result(self.aim, point, x0, zero, progress)
        status = jnp.asarray(RUNNING, jnp.int32)
        return State(point, model, jnp.asarray(True), search, progress, status, count, count, count)

    def trip(self, state: State) -> State:
        is_start = state.nfev == 0
        state, new, line, trial, accepted = evaluate(self, state, is_start)
        # The last evaluation that the budget allows is kept if it is the lowest.
        accepted |= self.is_spent(state, trips=1) & (trial.value < state.search.best_value)

        def stay() -> tuple[State, Array]:
            retry = functools.partial(self._retry, state, new, line, trial)
            if self.problem.tol is not None:
                return retry()
            return cond(state.search.is_look_back, lambda: look_back(self, state, new), retry)

        moves = accepted & ~is_start & ~state.search.is_look_back
        state, needs_review = cond(moves, lambda: self._advance(state, new), stay)
        needs_review = is_start | (needs_review & (state.status == RUNNING))
        state = cond(needs_review, lambda: review(self, state, new, is_start), lambda: state)
        status = first_status(
            (state.status != RUNNING, state.status),
            (state.nit >= self.problem.maxiter, Status.MAX_ITERATIONS),
            (self.is_spent(state, trips=1), Status.MAX_EVALUATIONS),
        )
        return state._replace(status=status)

    def _advance(self, state: State, new: Point) -> tuple[State, Array]:
        """Move to the accepted point, and let the method choose the next direction."""
        old, search = state.point, state.search
        s, y, g, free = new.x - old.x, new.g - old.g, self.free_gradient(new), None
        if self.problem.box is not None:
            free = ~self.problem.box.blocks(new.x, -new.g)
            y = jnp.where(self.problem.box.blocks(old.x, search.d), 0, y)
        step = Step(
            new.x, g, s, y, search.d, search.step, search.line.slope, state.is_first_model, free
        )
        model, d = self.method.update(state.model, step)
        d = self.feasible(new, d)
        decrease = jnp.where(old.f - new.f > 100 * search.line.noise, old.f - new.f, jnp.inf)
        aimed = self.aim(new, d, self.method._first_trial(decrease, dot(new.g, d)), state.progress)
        progress, due = stopping.after_step(
            self.problem, state.progress, new.x, new.f, g, aimed.gain
        )
        status = first_status(
            (search.is_retreat & (search.best_value == -jnp.inf), Status.UNBOUNDED),
            (stopping.meets_tolerance(self.problem, g), Status.SUCCESS),
            (self._has_run_away(state, new), Status.UNBOUNDED),
            (stopping.meets_ftol(self.problem, old.f, new.f), Status.SUCCESS),
        )
        state = self.charge_for_direction(state)._replace(
            point=new,
            model=model,
            is_first_model=jnp.asarray(False),
            search=aimed,
            progress=progress,
            status=status,
            nit=state.nit + 1,
        )
        return state, due

    def _retry(self, state: State, new: Point, line: Line, trial: Trial) -> tuple[State, Array]:
        """Choose another step on the same line, or give the line up."""
        search, old = state.search, state.point
        search_state, step = self.line_search.retry(search.state, line, trial)
        step = jnp.asarray(step, trial.step.dtype)
        is_best = trial.value < search.best_value
        best_step, best_value = select(
            is_best, (trial.step, trial.value), (search.best_step, search.best_value)
        )
        has_moved = anywhere(new.x != old.x)
        bottomless = new.f == -jnp.inf
        failed = ~((step > 0) & (step < jnp.inf)) | (trial.number >= self.problem.max_trials)
        failed |= (~has_moved & (step <= trial.step)) | search.is_retreat | bottomless
        failed |= is_best & self._has_run_away(state, new)
        retreats = (failed | self.is_spent(state, trips=2)) & (best_step > 0) & ~search.is_retreat

        # If f is convex, a line whose slope has turned offers less than −t·φ′(0).
        turned = dot(new.g, search.d) > 0
        gain = jnp.where(turned, jnp.minimum(search.gain, -trial.step * line.slope), search.gain)
        search = search._replace(
            state=search_state,
            step=jnp.where(retreats, best_step, step),
            trials=trial.number,
            best_step=best_step,
            best_value=jnp.where(bottomless, -jnp.inf, best_value),
            is_retreat=retreats,
            gain=gain,
        )
        status = first_status((bottomless & ~retreats, Status.UNBOUNDED))
        precision = self.problem.objective.precision
        progress = stopping.after_rejection(precision, state.progress, old.x, old.f, new.x, new.f)
        return state._replace(search=search, progress=progress, status=status), failed & ~retreats

    def _has_run_away(self, state: State, new: Point) -> Array:
        return stopping.has_run_away(self.problem, state.progress, new.x, new.f, power=2)


def _zeros_like_result(function: Callable[..., Any], *inputs: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *inputs))


def solve(problem: Problem, method: Method, line_search: LineSearch) -> Solution:
    loop = Loop(problem, method._bind(problem.objective, problem.box), line_search)
    watcher = problem.watcher

    def trip(carry: tuple[State, Any]) -> tuple[State, Any]:
        old, memory = carry
        state = loop.trip(old)
        if watcher is not None:
            is_new = (old.nfev == 0) | (state.nit > old.nit)
            x, f, g = state.point.x, state.point.f, loop.free_gradient(state.point)
            memory, stop = watcher.observe(memory, is_new, state.nit, x, f, g, x - old.point.x)
            stop &= state.status == RUNNING
            state = state._replace(
                status=first_status((stop, Status.STOPPED), otherwise=state.status)
            )
        return state, memory

    start = (loop.begin(), None if watcher is None else watcher.start(problem.x0))
    state, memory = while_loop(lambda carry: carry[0].status == RUNNING, trip, start)
    hess_inv = loop.method.inverse_hessian(state.model)
    return Solution(*state.point, hess_inv, state.status, state.nit, state.nfev, state.njev, memory)
