"""The runner for `jit` and `vmap`: the steps and the objective in one `lax.while_loop`."""

from collections.abc import Callable

from qnjax._core.driver import (
    Family,
    S,
    Stepper,
    concluded,
    spare_evaluations,
    with_stop,
    within_limits,
)
from qnjax._core.problem import Monitor, Problem, Solution
from qnjax._core.result import Trace
from qnjax._core.status import RUNNING
from qnjax._objective.oracle import Oracle
from qnjax._xla.control_flow import while_loop


def run_in_a_loop(stepper: Stepper[S], oracle: Oracle, monitor: Monitor | None) -> Solution:
    def step(state: S) -> S:
        return answered_step(stepper, oracle, state)

    trace = empty_trace(monitor, stepper.problem)
    return finished(stepper, *drive(stepper, step, monitor, stepper.begin(), trace))


def answered_step(stepper: Stepper[S], oracle: Oracle, state: S) -> S:
    answer = oracle.answer(stepper.request(state), spare_evaluations(stepper, state))
    return stepper.step(state, answer)


def drive(
    family: Family[S],
    step: Callable[[S], S],
    monitor: Monitor | None,
    state: S,
    trace: Trace | None,
) -> tuple[S, Trace | None]:
    """Take steps while the status is RUNNING."""

    def trip(carry: tuple[S, Trace | None]) -> tuple[S, Trace | None]:
        old, trace = carry
        new = within_limits(family, old, step(old))
        if monitor is None:
            return new, trace
        (x, f, g), is_new = family.iterate(new), (new.nit > old.nit) | (old.njev == 0)
        trace, stops = monitor.observe(trace, is_new, new.nit, x, f, g, x - family.iterate(old)[0])
        return new._replace(status=with_stop(new.status, stops)), trace

    return while_loop(lambda carry: carry[0].status == RUNNING, trip, (state, trace))


def empty_trace(monitor: Monitor | None, problem: Problem) -> Trace | None:
    return None if monitor is None else monitor.start(problem.x0)


def finished(family: Family[S], state: S, trace: Trace | None) -> Solution:
    return concluded(family.solution(state), state.status)._replace(trace=trace)
