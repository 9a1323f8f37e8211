"""The step of every gradient method, which asks for one evaluation.

It reads the values at the trial point, and then either tries another step length on the same line,
or moves and updates the method. The first step, and any after which the method halts, continue in
`restart.after_halt`, which tests for convergence and may restart the method.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._check import convergence
from qnjax._check.check import Check
from qnjax._check.convergence import Progress
from qnjax._core.driver import RUNAWAY_WHILE_MOVING, TwoPartStep, has_run_away, meets_tolerance
from qnjax._core.exchange import Answer, Hessian, Request
from qnjax._core.linalg import any_, dot, outer
from qnjax._core.margins import CLEAR, DISTINCT
from qnjax._core.problem import Solution
from qnjax._core.status import RUNNING, Status, first_status
from qnjax._gradient_loop.patience import Patience
from qnjax._gradient_loop.restart import after_halt
from qnjax._gradient_loop.span import LARGEST_WITHOUT_SPAN, Span
from qnjax._gradient_loop.state import Context, GradientPoint, GradientState, Step
from qnjax._gradient_loop.trial import (
    contradicts_gradient,
    read_trial,
    trial_point,
    with_infinite_slopes,
)
from qnjax._xla.control_flow import cond, select
from qnjax.line_search import Line, Trial


class GradientStepper(Context, TwoPartStep[GradientState]):
    def begin(self) -> GradientState:
        """The state before the first evaluation: a step of zero leads to x0."""
        x0 = self.problem.x0
        zero, count = jnp.zeros((), x0.dtype), jnp.zeros((), jnp.int32)
        point = GradientPoint(x0, zero, jnp.zeros_like(x0), self.problem.aux_zeros)
        progress, verifies = Progress.begin(zero), self.problem.tol is None
        if self.problem.hess_inv0 is None:
            model, _ = _zeros_like_result(self._bound_to(_blank_hessian).method.start, x0, x0, x0)
        else:
            model = self.method._resume(self.problem.hess_inv0, x0)
        search = _zeros_like_result(self.begin_search, point, x0, zero, progress)
        has_span = self.method._keeps_to_span() and x0.size > LARGEST_WITHOUT_SPAN
        check, patience = None, None
        if verifies:
            check, precision = Check.blank(x0), self.problem.precision
            patience = Patience.if_needed(precision, x0, check.curvature.capacity)
        return GradientState(
            point=point,
            model=self.method._stored(model),
            is_first_model=jnp.asarray(True),
            search=search,
            progress=progress,
            status=jnp.asarray(RUNNING, jnp.int32),
            nit=count,
            nfev=count,
            njev=count,
            check=check,
            patience=patience,
            span=_zeros_like_result(Span.of, x0, x0) if has_span else None,
            starts_inside=None if self.problem.box is None else jnp.asarray(False),
        )

    def request(self, state: GradientState) -> Request:
        return Request(trial_point(self, state))

    def common_part(
        self, state: GradientState, answer: Answer
    ) -> tuple[GradientState, Array, tuple[GradientPoint, Array]]:
        is_start = self._is_start(state)
        state, new, line, trial, accepted = read_trial(self, state, answer, is_start)
        # The last evaluation that the budget allows is kept if it is the lowest.
        accepted |= self.is_spent(state, steps=1) & (trial.value < state.search.best_value)

        def stay() -> tuple[GradientState, Array]:
            retry = functools.partial(self._retry, state, new, line, trial)
            if self.problem.tol is not None:
                return retry()
            return cond(state.search.is_probe, lambda: (state, jnp.asarray(True)), retry)

        moves = accepted & ~is_start & ~state.search.is_probe
        state, halts = cond(
            moves, lambda: self._bound_to(answer.hessian)._advance(state, new), stay
        )
        return state, is_start | (halts & (state.status == RUNNING)), (new, is_start)

    def rare_part(
        self, state: GradientState, handover: tuple[GradientPoint, Array], hessian: Hessian | None
    ) -> GradientState:
        return after_halt(self._bound_to(hessian), state, *handover)

    def blank_handover(self, state: GradientState) -> tuple[GradientPoint, Array]:
        return state.point, jnp.asarray(False)

    def reads(
        self, old: GradientState, answer: Answer, new: GradientState
    ) -> tuple[Array, Array | int]:
        tried = read_trial(self, old, answer, self._is_start(old))[0]
        gradients = self.direction_cost()[1]
        return tried.njev > old.njev, (new.njev - tried.njev) // gradients if gradients else 0

    def iterate(self, state: GradientState) -> tuple[Array, Array, Array]:
        return state.point.x, state.point.f, self.projected_gradient(state.point)

    def is_checking(self, state: GradientState) -> Array:
        return state.search.is_probe

    def solution(self, state: GradientState) -> Solution:
        edm, degenerate = jnp.full_like(state.point.f, jnp.nan), jnp.asarray(False)
        if state.check is not None:
            check, is_measured = state.check.verification, state.search.is_probe
            edm = jnp.where(is_measured, check.edm, edm)
            degenerate = is_measured & check.is_degenerate
        g = with_infinite_slopes(self.problem, state.point.x, state.point.g)
        return Solution(
            **state.point._replace(g=g)._asdict(),
            hess_inv=self.method.inverse_hessian(state.model),
            status=state.status,
            nit=state.nit,
            nfev=state.nfev,
            njev=state.njev,
            edm=edm,
            degenerate=degenerate,
        )

    def _bound_to(self, hessian: Hessian | None) -> "GradientStepper":
        """This stepper, with its method bound to the problem and to the Hessian function."""
        return dataclasses.replace(self, method=self.method._bind(self.problem, hessian))

    def _is_start(self, state: GradientState) -> Array:
        is_start = state.nfev == 0
        return is_start if state.starts_inside is None else is_start | state.starts_inside

    def _advance(self, state: GradientState, new: GradientPoint) -> tuple[GradientState, Array]:
        """Move to the accepted point, and let the method choose the next direction."""
        old, search = state.point, state.search
        s, y, g, free = new.x - old.x, new.g - old.g, self.projected_gradient(new), None
        if self.problem.box is not None:
            free = ~self.problem.box.active_set(new.x, new.g)
            y = jnp.where(self.problem.box.is_active(old.x, search.d), 0, y)
        step = Step(
            x=new.x,
            g=g,
            s=s,
            y=y,
            d=search.d,
            t=search.step,
            slope=search.line.slope,
            is_first=state.is_first_model,
            free=free,
        )
        model, d = self.method.update(state.model, step)
        if state.span is not None:
            span, d = state.span.confine(g, d)
            state = state._replace(span=span)
        d = self.feasible(new, d)
        decrease = jnp.where(old.f - new.f > CLEAR * search.line.noise, old.f - new.f, jnp.inf)
        guess = self.method._first_trial(decrease, dot(new.g, d))
        next_search = self.begin_search(new, d, guess, state.progress, state.measured_noise)
        precision, predicted = self.problem.precision, next_search.predicted_decrease
        progress = state.progress.after_step(precision, new.f, predicted)
        due = progress.stall.is_long
        if state.check is not None:
            x_rounding = convergence.x_rounding(precision, new.x, g)
            negligible = convergence.negligible_decrease(precision, progress, new.f, x_rounding)
            due |= predicted <= negligible + state.check.verification.noise
            # A first step length below √ε that gains only noise suggests that x0 is the minimum.
            is_short = search.step <= precision.coarsest**0.5
            is_at_answer = (state.nit == 0) & is_short & (old.f - new.f <= search.line.noise)
            if state.patience is not None:
                noise = next_search.line.noise + DISTINCT * negligible
                patience = state.patience.after_step(new.f, state.nit, noise, progress.restarts)
                state, due = state._replace(patience=patience), due & (state.nit >= patience.until)
            due |= is_at_answer
            due |= search.is_fallback & (old.f - new.f < convergence.LEAST_PROGRESS * predicted)
        due |= ~((predicted > 0) & (predicted < jnp.inf))
        status = first_status(
            (search.is_fallback & (search.best_value == -jnp.inf), Status.UNBOUNDED),
            (meets_tolerance(self.problem, g), Status.SUCCESS),
            (self._has_run_away(state, new), Status.UNBOUNDED),
        )
        state = self.charge_for_direction(state)._replace(
            point=new,
            model=model,
            is_first_model=jnp.asarray(False),
            search=next_search,
            progress=progress,
            status=status,
            nit=state.nit + 1,
        )
        return state, due

    def _retry(
        self, state: GradientState, new: GradientPoint, line: Line, trial: Trial
    ) -> tuple[GradientState, Array]:
        """Choose another step on the same line, or give the line up."""
        search, old = state.search, state.point
        search_state, step = self.line_search.retry(search.state, line, trial)
        step = jnp.asarray(step, trial.step.dtype)
        is_best = trial.value < search.best_value
        best_step, best_value = select(
            is_best, (trial.step, trial.value), (search.best_step, search.best_value)
        )
        has_moved = any_(new.x != old.x)
        is_minus_inf = new.f == -jnp.inf
        failed = ~((step > 0) & (step < jnp.inf)) | (trial.number >= self.problem.max_trials)
        failed |= (~has_moved & (step <= trial.step)) | search.is_fallback | is_minus_inf
        failed |= is_best & self._has_run_away(state, new)
        if self.problem.tol is None:
            # Projection onto the bounds bends the path, and equal slopes at its two ends then do
            # not show that a rise of f is noise.
            box = self.problem.box
            is_straight = box is None or ~any_(box.is_active(new.x, search.d) & (search.d != 0))
            is_noise = (trial.number > 1) & contradicts_gradient(line, trial)
            failed |= is_noise & is_straight
        falls_back = (
            (failed | self.is_spent(state, steps=2)) & (best_step > 0) & ~search.is_fallback
        )

        # For a convex f, once the slope at step t is positive, f can fall by at most −t·φ′(0).
        turned = dot(new.g, search.d) > 0
        predicted_decrease = jnp.where(
            turned,
            jnp.minimum(search.predicted_decrease, -trial.step * line.slope),
            search.predicted_decrease,
        )
        search = search._replace(
            state=search_state,
            step=jnp.where(falls_back, best_step, step),
            trials=trial.number,
            best_step=best_step,
            best_value=jnp.where(is_minus_inf, -jnp.inf, best_value),
            is_fallback=falls_back,
            predicted_decrease=predicted_decrease,
        )
        precision = self.problem.precision
        # Far out on an unbounded slope, rounding lets each line search gain a little and then fail.
        # Such a run would creep on without ever halting, so it is ended here.
        from_x = convergence.x_rounding(precision, old.x, self.projected_gradient(old))
        slides = convergence.is_sliding(self.problem, state.progress, old.x, old.f, from_x)
        status = first_status(
            (is_minus_inf & ~falls_back, Status.UNBOUNDED),
            (failed & falls_back & slides & ~is_minus_inf, Status.UNBOUNDED),
        )
        explained = trial.step * (jnp.abs(line.slope) + jnp.abs(dot(new.g, search.d)))
        is_barrier = convergence.is_barrier(state.progress, old.f, new.f, explained)
        progress = convergence.after_rejection(precision, state.progress, old.x, new.x, is_barrier)
        return state._replace(search=search, progress=progress, status=status), failed & ~falls_back

    def _has_run_away(self, state: GradientState, new: GradientPoint) -> Array:
        return has_run_away(
            self.problem, state.progress.f_start, new.x, new.f, RUNAWAY_WHILE_MOVING
        )


def _zeros_like_result(function: Callable[..., Any], *inputs: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *inputs))


def _blank_hessian(x: Array) -> tuple[Array, Array]:
    return outer(x, x), x
