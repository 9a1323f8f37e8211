"""The loop of every gradient method. One trip is one evaluation.

A trip evaluates the trial point and then either tries another step on the same line, or moves and
updates the method. The first trip, and any that the stopping rule flags, end with a review.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax import _plateau as plateau
from qnjax import _stopping as stopping
from qnjax._control import cond, select, while_loop
from qnjax._linalg import anywhere, dot
from qnjax._problem import Problem, Solution
from qnjax._scaling import unit_free_diagonal
from qnjax._status import RUNNING, Status
from qnjax._stopping import Progress, first_status
from qnjax.line_search import Line, LineSearch, Trial
from qnjax.updates import Method, Step


class Point(NamedTuple):
    x: Array
    f: Array
    g: Array
    aux: Any


class Search(NamedTuple):
    """The search in progress along `d`."""

    d: Array
    line: Line
    state: Any
    step: Array  # the next to try
    trials: Array
    best_step: Array
    best_value: Array
    is_retreat: Array  # the search is over, and this trial returns to its best step
    gain: Array  # the most that this line is thought to offer
    is_look_back: Array  # not a search: the run has converged, and checks for a plateau


class State(NamedTuple):
    point: Point
    model: Any  # the method's state
    is_first_model: Array
    search: Search
    progress: Progress
    status: Array
    nit: Array
    nfev: Array
    njev: Array


@dataclasses.dataclass(frozen=True)
class Loop:
    problem: Problem
    method: Method
    line_search: LineSearch

    def begin(self) -> State:
        """The state before the first evaluation: a step of zero leads to x0."""
        x0 = self.problem.x0
        zero, count = jnp.zeros((), x0.dtype), jnp.zeros((), jnp.int32)
        point = Point(x0, zero, jnp.zeros_like(x0), self.problem.objective.aux_zeros)
        if self.problem.hess_inv0 is None:
            shapes, _ = jax.eval_shape(self.method.start, x0, x0, x0)
            model = jax.tree.map(jnp.zeros_like, shapes)
        else:
            model = self.method._resume(self.problem.hess_inv0, x0)
        progress = stopping.begin(zero)
        search = self._aim(point, point.g, zero, progress)._replace(step=zero)
        status = jnp.asarray(RUNNING, jnp.int32)
        return State(point, model, jnp.asarray(True), search, progress, status, count, count, count)

    def trial_point(self, state: State) -> Array:
        x = state.point.x + state.search.step * state.search.d
        x = self.problem.objective.representable(x)
        return x if self.problem.box is None else self.problem.box.clip(x)

    def trip(self, state: State) -> State:
        is_start = state.nfev == 0
        state, new, line, trial, accepted = self._evaluate(state, is_start)
        # The last evaluation that the budget allows is kept if it is the lowest.
        accepted |= self._is_spent(state, trips=1) & (trial.value < state.search.best_value)

        def stay() -> tuple[State, Array]:
            retry = functools.partial(self._retry, state, new, line, trial)
            if self.problem.tol is not None:
                return retry()
            return cond(state.search.is_look_back, lambda: self._look_back(state, new), retry)

        moves = accepted & ~is_start & ~state.search.is_look_back
        state, needs_review = cond(moves, lambda: self._advance(state, new), stay)
        needs_review = is_start | (needs_review & (state.status == RUNNING))
        state = cond(needs_review, lambda: self._review(state, new, is_start), lambda: state)
        status = first_status(
            (state.status != RUNNING, state.status),
            (state.nit >= self.problem.maxiter, Status.MAX_ITERATIONS),
            (self._is_spent(state, trips=1), Status.MAX_EVALUATIONS),
        )
        return state._replace(status=status)

    def _evaluate(self, state: State, is_start: Array) -> tuple[State, Point, Line, Trial, Array]:
        """Evaluate the trial point, with its gradient if that is of use, and judge it."""
        objective, search = self.problem.objective, state.search
        x = self.trial_point(state)
        f, aux, gradient = objective.evaluate(x)
        line, d = self._chord(state, x)
        value = jnp.where(jnp.isfinite(f), f, jnp.inf)
        trial = Trial(search.step, value, jnp.full_like(f, jnp.nan), search.trials + 1)

        def accepts(trial: Trial) -> Array:
            return search.is_retreat | self.line_search.accepts(search.state, line, trial)

        uses_slope, cost = self.line_search.uses_slope, objective.values_per_gradient
        extra = jnp.zeros((), jnp.int32)
        if objective.gradient_is_free or (uses_slope and cost == 0):
            has_gradient, g = jnp.asarray(True), gradient()
        else:
            promising = value <= line.value + line.noise if uses_slope else accepts(trial)
            has_gradient = jnp.isfinite(f) & (is_start | promising | search.is_look_back)
            has_gradient &= state.nfev + 1 + cost <= self.problem.maxfev
            spare = self.problem.maxfev - (state.nfev + 1 + cost + self._direction_cost()[0])
            mended = objective.mended_gradient
            g, extra = cond(
                has_gradient,
                lambda: (gradient(), extra) if mended is None else mended(x, f, spare),
                lambda: (jnp.full_like(x, jnp.nan), extra),
            )

        # A gradient with NaN or inf in any entry shows in the slope.
        parabola = 2 * (value - line.value) / search.step - line.slope
        slope = jnp.where(has_gradient, dot(g, d), parabola)
        usable = jnp.isfinite(f) & jnp.isfinite(slope)
        trial = trial._replace(value=jnp.where(usable, f, jnp.inf))
        if uses_slope:
            trial = trial._replace(slope=jnp.where(usable, slope, jnp.nan))
            shown = stopping.shown_noise(objective.precision, state.progress, line, trial)
            line = line._replace(noise=jnp.maximum(line.noise, shown))
        accepted = usable & has_gradient & accepts(trial)
        accepted &= value <= line.value + line.noise

        gradients = has_gradient.astype(jnp.int32)
        nfev = state.nfev + 1 + cost * gradients + extra
        state = state._replace(nfev=nfev, njev=state.njev + gradients)
        return state, Point(x, f, g, aux), line, trial, accepted

    def _advance(self, state: State, new: Point) -> tuple[State, Array]:
        """Move to the accepted point, and let the method choose the next direction."""
        old, search = state.point, state.search
        s, y, g, free = new.x - old.x, new.g - old.g, self._free_gradient(new), None
        if self.problem.box is not None:
            free = ~self.problem.box.blocks(new.x, -new.g)
            y = jnp.where(self.problem.box.blocks(old.x, search.d), 0, y)
        step = Step(
            new.x, g, s, y, search.d, search.step, search.line.slope, state.is_first_model, free
        )
        model, d = self.method.update(state.model, step)
        d = self._feasible(new, d)
        decrease = jnp.where(old.f - new.f > 100 * search.line.noise, old.f - new.f, jnp.inf)
        aimed = self._aim(new, d, self.method._first_trial(decrease, dot(new.g, d)), state.progress)
        progress, due = stopping.after_step(
            self.problem, state.progress, new.x, new.f, g, aimed.gain
        )
        status = first_status(
            (search.is_retreat & (search.best_value == -jnp.inf), Status.UNBOUNDED),
            (stopping.meets_tolerance(self.problem, g), Status.SUCCESS),
            (self._has_run_away(state, new), Status.UNBOUNDED),
            (stopping.meets_ftol(self.problem, old.f, new.f), Status.SUCCESS),
        )
        state = self._charge_for_direction(state)._replace(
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
        retreats = (failed | self._is_spent(state, trips=2)) & (best_step > 0) & ~search.is_retreat

        # If f is convex, a line whose slope has turned offers less than −t·φ′(0).
        turned = dot(new.g, search.d) > 0
        gain = jnp.where(turned, jnp.minimum(search.gain, -trial.step * line.slope), search.gain)
        at_wall = (trial.value == jnp.inf) | ((trial.value > line.value) & (trial.slope == 0))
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
        progress = state.progress._replace(met_wall=state.progress.met_wall | at_wall)
        return state._replace(search=search, progress=progress, status=status), failed & ~retreats

    def _look_back(self, state: State, new: Point) -> tuple[State, Array]:
        """End the run in success, look further back, or resume from a lower point."""
        search, old, number = state.search, state.point, state.search.trials + 1
        noise = stopping.least_worthwhile(
            self.problem.objective.precision, state.progress, *old[:3]
        )
        change = jnp.where(jnp.isfinite(new.f), new.f - old.f, jnp.inf)
        look = plateau.look(search.d, search.step, number, change, new.g, noise)
        state = state._replace(
            point=select(look.found, new, old),
            search=search._replace(d=look.d, step=look.step, trials=number),
            progress=state.progress._replace(reviews=jnp.zeros_like(state.nit)),
            status=first_status((look.is_over & ~look.found, Status.SUCCESS)),
            nit=state.nit + look.found.astype(jnp.int32),
        )
        return state, look.found

    def _review(self, state: State, new: Point, is_start: Array) -> State:
        """Give a verdict, or start the method afresh."""
        problem = self.problem
        point = select(is_start, new, state.point)
        x, f, g = point.x, point.f, self._free_gradient(point)
        progress, status = stopping.review(problem, state.progress, x, f, g, state.search.gain)
        progress, status = select(
            is_start, (stopping.begin(f), self._status_at_start(state, point)), (progress, status)
        )
        state = state._replace(point=point, progress=progress, status=status)

        def restart() -> State:
            least = jnp.where(is_start, 0, stopping.measurable_sizes(problem, x, f, g))
            diagonal, guess = unit_free_diagonal(x, g, least), jnp.ones_like(f)
            first = self.method._first_diagonal(g, diagonal)
            diagonal, guess = select(is_start, first, (diagonal, guess))
            model, d = self.method.start(x, g, diagonal)
            is_first_model = is_start
            if problem.hess_inv0 is not None:
                warm_d = -(problem.hess_inv0 @ g)
                is_warm = is_start & (dot(warm_d, g) < 0)
                warm = (state.model, warm_d, jnp.ones_like(f))
                model, d, guess = select(is_warm, warm, (model, d, guess))
                is_first_model &= ~is_warm
            search = self._aim(point, self._feasible(point, d), guess, progress)
            return self._charge_for_direction(state)._replace(
                model=model,
                is_first_model=is_first_model,
                # A fresh model knows nothing yet of what is left to gain.
                search=search._replace(gain=jnp.full_like(f, jnp.inf)),
            )

        restarts = (status == RUNNING) & ~self._is_spent(state, trips=1)
        return cond(restarts, restart, lambda: self._check_for_plateau(state))

    def _check_for_plateau(self, state: State) -> State:
        """Put off a success, if there is a way back to look along and a budget for it."""
        problem, point = self.problem, state.point
        if problem.tol is not None:
            return state
        wanted = (state.status == Status.SUCCESS) & (state.nit > 0) & (state.nit < problem.maxiter)
        wanted &= ~self._is_spent(state, trips=plateau.MOST_LOOKS + 1)
        search = state.search._replace(
            d=problem.x0 - point.x,
            step=jnp.full_like(point.f, plateau.FIRST_STEP),
            trials=jnp.zeros_like(state.nit),
            gain=jnp.full_like(point.f, jnp.inf),
            is_look_back=wanted,
        )
        status = first_status((wanted, RUNNING), otherwise=state.status)
        return state._replace(search=search, status=status)

    def _status_at_start(self, state: State, point: Point) -> Array:
        g, no_gradient = self._free_gradient(point), anywhere(~jnp.isfinite(point.g))
        is_differenced = self.problem.objective.values_per_gradient > 0
        return first_status(
            (anywhere(~jnp.isfinite(point.x)), Status.NONFINITE_START),
            (~jnp.isfinite(point.f), Status.NONFINITE_VALUE),
            (no_gradient & is_differenced & self._is_spent(state, trips=1), Status.MAX_EVALUATIONS),
            (no_gradient, Status.NONFINITE_GRADIENT),
            (~anywhere(g != 0) | stopping.meets_tolerance(self.problem, g), Status.SUCCESS),
        )

    def _aim(self, point: Point, d: Array, guess: Array, progress: Progress) -> Search:
        """Begin a search from `point` along `d`."""
        f, precision = point.f, self.problem.objective.precision
        noise = stopping.allowed_rise(precision, progress, f, stopping.noise(precision, f))
        line = Line(f, dot(point.g, d), guess, noise)
        state, step = self.line_search.start(line)
        no, count = jnp.asarray(False), jnp.zeros((), jnp.int32)
        step = jnp.asarray(step, f.dtype)
        return Search(d, line, state, step, count, jnp.zeros_like(f), f, no, -line.slope / 2, no)

    def _feasible(self, point: Point, d: Array) -> Array:
        box = self.problem.box
        if box is None:
            return d
        return jnp.where(box.blocks(point.x, d) | box.blocks(point.x, -point.g), 0, d)

    def _chord(self, state: State, x: Array) -> tuple[Line, Array]:
        """The line to judge the trial at x by, and the path's direction there. Bounds bend it."""
        search, box = state.search, self.problem.box
        if box is None:
            return search.line, search.d
        blocked = box.blocks(x, search.d)
        chord = jnp.where(blocked, (x - state.point.x) / search.step, search.d)
        slope = dot(state.point.g, chord)
        line = search.line._replace(slope=jnp.where(slope < 0, slope, search.line.slope))
        return line, jnp.where(blocked, 0, search.d)

    def _free_gradient(self, point: Point) -> Array:
        box = self.problem.box
        return point.g if box is None else jnp.where(box.blocks(point.x, -point.g), 0, point.g)

    def _has_run_away(self, state: State, new: Point) -> Array:
        return stopping.has_run_away(self.problem, state.progress, new.x, new.f, power=2)

    def _direction_cost(self) -> tuple[int, int]:
        gradients = self.method._gradients_per_direction(self.problem.x0.size)
        return gradients * (1 + self.problem.objective.values_per_gradient), gradients

    def _charge_for_direction(self, state: State) -> State:
        values, gradients = self._direction_cost()
        return state._replace(nfev=state.nfev + values, njev=state.njev + gradients)

    def _is_spent(self, state: State, trips: int) -> Array:
        """Whether so many more trips could exceed `maxfev`."""
        cost = 1 + self.problem.objective.values_per_gradient + self._direction_cost()[0]
        return state.nfev > self.problem.maxfev - trips * cost


def solve(problem: Problem, method: Method, line_search: LineSearch) -> Solution:
    loop = Loop(problem, method._bind(problem.objective, problem.box), line_search)
    watcher = problem.watcher

    def trip(carry: tuple[State, Any]) -> tuple[State, Any]:
        old, memory = carry
        state = loop.trip(old)
        if watcher is not None:
            is_new = (old.nfev == 0) | (state.nit > old.nit)
            x, f, g = state.point.x, state.point.f, loop._free_gradient(state.point)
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
