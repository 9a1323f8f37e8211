"""The runner for `jit` and `vmap`: the steps and the objective in one `lax.while_loop`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._core.driver import (
    BeforeStep,
    S,
    Stepper,
    TwoPartStep,
    concluded,
    spare_evaluations,
    with_stop,
    within_limits,
)
from qnjax._core.exchange import Answer
from qnjax._core.problem import Monitor, Solution, StepProblem
from qnjax._core.result import Trace
from qnjax._core.status import RUNNING
from qnjax._objective.oracle import Oracle
from qnjax._xla.control_flow import cond, while_loop
from qnjax._xla.phases import COMMON_TRIPS, while_anyone


class _StepStart(NamedTuple):
    """What the limits and the monitor need to know of the state from which a step began."""

    before: BeforeStep
    x: Array | None  # only for a monitor
    is_start: Array


def run_in_a_loop(problem: StepProblem, oracle: Oracle, monitor: Monitor | None) -> Solution:
    stepper = problem.stepper()

    def origin_of(state: Any) -> _StepStart:
        x = None if monitor is None else stepper.iterate(state)[0]
        return _StepStart(BeforeStep.of(stepper, state), x, state.njev == 0)

    def ended(
        origin: _StepStart, state: Any, trace: Trace | None, has_ended: Array
    ) -> tuple[Any, Any]:
        """Apply the limits and call the monitor, if the step `has_ended`."""
        status = within_limits(stepper, origin.before, state).status
        if monitor is not None:
            assert origin.x is not None
            is_new = has_ended & ((state.nit > origin.before.nit) | origin.is_start)
            x, f, g = stepper.iterate(state)
            trace, stops = monitor.observe(trace, is_new, state.nit, x, f, g, x - origin.x)
            status = with_stop(status, stops)
        return state._replace(status=jnp.where(has_ended, status, state.status)), trace

    def one_step(carry: tuple[Any, Trace | None]) -> tuple[Any, Trace | None]:
        old, trace = carry
        new = stepper.step(old, answer_to(stepper, oracle, old))
        return ended(origin_of(old), new, trace, jnp.asarray(True))

    def one_phase(carry: tuple[Any, Trace | None]) -> tuple[Any, Trace | None]:
        """Take common parts until a rare part is due, and then take that."""
        assert isinstance(stepper, TwoPartStep)

        def common_part(carry: Any) -> Any:
            old, trace = carry[:2]
            new, is_due, handover = stepper.common_part(old, answer_to(stepper, oracle, old))
            origin = origin_of(old)
            return *ended(origin, new, trace, ~is_due), is_due, handover, origin

        first = *carry, jnp.asarray(False), stepper.blank_handover(carry[0]), origin_of(carry[0])
        with jax.named_scope(COMMON_TRIPS):
            state, trace, is_due, handover, origin = while_loop(
                lambda carry: is_running(carry) & ~carry[2], common_part, first
            )
        state = cond(
            is_due, lambda: stepper.rare_part(state, handover, oracle.hessian), lambda: state
        )
        return ended(origin, state, trace, is_due)

    def is_running(carry: Any) -> Array:
        return carry[0].status == RUNNING

    first = stepper.begin(), None if monitor is None else monitor.start(problem.x0)
    if isinstance(stepper, TwoPartStep):
        state, trace = while_loop(lambda carry: while_anyone(is_running(carry)), one_phase, first)
    else:
        state, trace = while_loop(is_running, one_step, first)
    return concluded(stepper.solution(state), state.status)._replace(trace=trace)


def answer_to(stepper: Stepper[S], oracle: Oracle, state: S) -> Answer:
    return oracle.answer(stepper.request(state), spare_evaluations(stepper, state))
