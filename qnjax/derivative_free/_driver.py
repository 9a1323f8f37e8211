"""What the two methods on values share: the start, the budgets and the watcher."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from qnjax._control import while_loop
from qnjax._linalg import anywhere
from qnjax._problem import Problem, Solution
from qnjax._status import RUNNING, Status
from qnjax._stopping import first_status, meets_ftol
from qnjax.derivative_free._frame import Frame
from qnjax.derivative_free._search import Point

T = TypeVar("T")

# A status of our own: one method is done, and another goes on from there.
HANDED_OVER = -2


class Run(NamedTuple):
    point: Point
    frame: Frame  # its slope is that at `point`
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    memory: Any  # the watcher's

    def solution(self) -> Solution:
        x, f, aux = self.point
        counts = (self.nit, self.nfev, self.njev)
        g, hess_inv = self.frame.gradient, self.frame.inverse_hessian
        return Solution(x, f, g, aux, hess_inv, self.status, *counts, self.memory)


def begin(problem: Problem, lengths: Array, gradient_cost: int) -> Run:
    """Evaluate x0. The frame is a factor of `hess_inv0`, or else lies along the axes."""
    x, zero = problem.x0, jnp.zeros((), jnp.int32)
    f, aux = problem.objective.value(x)
    frame = Frame.along_axes(lengths)
    if problem.hess_inv0 is not None:
        frame = frame.replaced_by_factor_of(problem.hess_inv0)
    status = first_status(
        (anywhere(~jnp.isfinite(x)), Status.NONFINITE_START),
        (~jnp.isfinite(f), Status.NONFINITE_VALUE),
        (problem.maxfev <= gradient_cost, Status.MAX_EVALUATIONS),
    )
    memory = None if problem.watcher is None else problem.watcher.start(x)
    unknown = frame._replace(slope=jnp.full_like(x, jnp.nan))
    return Run(Point(x, f, aux), unknown, status, zero, zero + 1, zero, memory)


def free_gradient(problem: Problem, run: Run) -> Array:
    g = run.frame.gradient
    return g if problem.box is None else jnp.where(problem.box.blocks(run.point.x, -g), 0, g)


def drive(
    problem: Problem, trip: Callable[[Run, T], tuple[Run, T]], run: Run, own: T, gradient_cost: int
) -> Run:
    """Take trips while the run lasts. Each has evaluations left for a trial and a gradient."""

    def body(carry: tuple[Run, T]) -> tuple[Run, T]:
        old = carry[0]
        run, own = trip(*carry)
        x, f, _ = run.point
        has_moved, memory, stop = run.nit > old.nit, run.memory, jnp.asarray(False)
        if problem.watcher is not None:
            is_new, g = has_moved | (old.njev == 0), free_gradient(problem, run)
            step = x - old.point.x
            memory, stop = problem.watcher.observe(memory, is_new, run.nit, x, f, g, step)
        status = first_status(
            (run.status >= 0, run.status),
            (has_moved & meets_ftol(problem, old.point.f, f), Status.SUCCESS),
            (stop, Status.STOPPED),
            (run.nit >= problem.maxiter, Status.MAX_ITERATIONS),
            (run.nfev >= problem.maxfev - gradient_cost, Status.MAX_EVALUATIONS),
            otherwise=run.status,
        )
        return run._replace(status=status, memory=memory), own

    return while_loop(lambda carry: carry[0].status == RUNNING, body, (run, own))[0]
