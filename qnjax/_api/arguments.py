"""From the arguments of `minimize` to a task and its arrays, and from a solution to a `Result`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._api.bounds import Bounds, bounds_of_variables, flat_box_with_masks
from qnjax._api.numpy_calls import check_precision
from qnjax._api.options import read_options
from qnjax._api.registry import choose_method, find_line_search, find_method
from qnjax._core.checks import warn
from qnjax._core.driver import Solver
from qnjax._core.labels import check_start_labels
from qnjax._core.problem import InverseHessian, Limits, PyTree, Solution
from qnjax._core.result import Result
from qnjax._core.status import Status
from qnjax._least_squares.step import LevenbergMarquardt
from qnjax._objective.constraint_values import for_each_constraint, trace_with_constraints
from qnjax._objective.constraints import read_constraints
from qnjax._objective.journal import within_bounds
from qnjax._objective.partition import Parts
from qnjax._objective.pytree import Layout
from qnjax._objective.rules import with_rules_in_key
from qnjax._objective.traced import Constants, trace_objective
from qnjax._solve.monitor import monitor_for
from qnjax._solve.task import Inputs, Task
from qnjax._xla.namespace import namespace
from qnjax.derivative_free._base import ValueMethod
from qnjax.line_search import LineSearch
from qnjax.updates import LimitedMemoryInverseHessian, Method, Newton


class Operands(NamedTuple):
    """The arrays of one call other than x0. They are traced, so new values do not recompile."""

    constants: Constants
    bounds: Bounds | None
    masks: list[Any] | None
    limits: Limits
    hess_inv0: InverseHessian


def prepare(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...],
    *,
    method: str | Method | Solver = "auto",
    line_search: str | LineSearch | None = None,
    jac: str | bool | Callable[..., Any] | None = None,
    bounds: Any = None,
    fixed: Any = None,
    constraints: Any = (),
    tol: float | Array | None = None,
    maxiter: int | Array | None = None,
    maxfev: int | Array | None = None,
    has_aux: bool = False,
    hess_inv0: InverseHessian = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> tuple[Task, PyTree, Operands]:
    """Check the arguments. Return the task, the variables of x0, and the other arrays to pass."""
    check_start_labels(x0, bounds, fixed)
    constraints = read_constraints(constraints)
    others = jax.tree.leaves((bounds, tol, maxiter, maxfev, hess_inv0, options, constraints))
    traced = [leaf for leaf in others if isinstance(leaf, jax.core.Tracer)]
    trace = functools.partial(
        trace_objective, fun, args=args, jac=jac, has_aux=has_aux, limits=traced, fixed=fixed
    )
    with within_bounds(bounds):
        objective, constants, parts = trace_with_constraints(trace, x0, constraints)
    layout, x0 = objective.layout, parts.variables
    check_precision(objective.programs, len(layout.shapes))
    settings = read_options(options, layout.size, tol=tol, maxiter=maxiter, maxfev=maxfev)
    bounds = bounds_of_variables(bounds, objective, parts.held)
    hess_inv0 = _checked_hess_inv0(hess_inv0, layout)

    chosen, objective = choose_method(method, objective, settings, line_search, hess_inv0)
    has_box = bounds is not None or parts.masks is not None
    search = find_line_search(line_search, chosen)
    chosen._check(search, has_box)  # type: ignore[arg-type]
    order = 2 if isinstance(chosen, Newton) else int(not isinstance(chosen, ValueMethod))
    depends_on = (bounds, x0 if parts.masks is not None else None)
    objective, constants = with_rules_in_key(objective, constants, x0, order, depends_on)
    if isinstance(chosen, LevenbergMarquardt) and objective.jac and objective.mode != "jacobian":
        # A custom derivative rule closes over traced data, and could be traced only for the
        # gradient. Without a Jacobian, a gradient method must be used.
        chosen = find_method("auto", layout.size)
        search = find_line_search(None, chosen)
    if isinstance(chosen, LevenbergMarquardt) and hess_inv0 is not None:
        warn(
            "hess_inv0 has no effect, since Levenberg-Marquardt's method takes the curvature from "
            "the Jacobian: leave hess_inv0 out, or pass method='self-scaled-bfgs'.",
            UserWarning,
        )
    task = Task(
        objective=objective,
        method=chosen,
        line_search=search,
        norm=settings.norm,
        max_trials=settings.line_search_maxiter,
        monitor=monitor_for(
            layout, objective.partition, callback, settings.progress, settings.trace
        ),
        batching=settings.batching,
        avoids_nan=jax.config.jax_debug_nans,
    )
    limits = Limits(
        tol=settings.tol, ftol=settings.ftol, maxiter=settings.maxiter, maxfev=settings.maxfev
    )
    return task, x0, Operands(constants, bounds, parts.masks, limits, hess_inv0)


def flat_inputs(task: Task, x0: PyTree, operands: Operands) -> Inputs:
    layout, limits = task.objective.layout, operands.limits
    xp, start = namespace(x0), layout.flatten(x0)
    return Inputs(
        x0=start,
        constants=operands.constants,
        box=flat_box_with_masks(operands.bounds, operands.masks, start, layout),
        limits=Limits(
            tol=None if limits.tol is None else xp.asarray(limits.tol, layout.dtype),
            ftol=None if limits.ftol is None else xp.asarray(limits.ftol, layout.dtype),
            maxiter=_as_count(limits.maxiter),
            maxfev=_as_count(limits.maxfev),
        ),
        hess_inv0=jax.tree.map(
            lambda a: a if a.dtype == jnp.int32 else a.astype(layout.dtype), operands.hess_inv0
        ),
    )


def _as_count(budget: Any) -> Array:
    """The budget as an int32. A traced one may be too large, and is capped so it cannot wrap."""
    xp = namespace(budget)
    budget, largest = xp.asarray(budget), np.iinfo(np.int32).max
    return xp.where(budget.astype(xp.float32) >= largest, largest, budget.astype(xp.int32))


def with_whole_x(task: Task, result: Result, held: list[Any], masks: list[Any] | None) -> Result:
    """Put back the parts of x0 that were held fixed, some of which cannot pass through `jit`."""
    whole = task.objective.partition
    return result._replace(
        x=whole.merge(result.x, held),
        jac=whole.merge_gradient(result.jac, Parts(result.x, held, masks)),
    )


def as_result(task: Task, solution: Solution) -> Result:
    layout = task.objective.layout
    if task.avoids_nan:
        marks = (solution.trace, solution.edm)
        trace, edm = jax.tree.map(lambda a: jnp.where(jnp.isnan(a), jnp.inf, a), marks)
        solution = solution._replace(trace=trace, edm=edm)
    multipliers = None
    if task.objective.constraints and solution.multipliers is not None:
        multipliers = for_each_constraint(task.objective, solution.multipliers)
    return Result(
        x=layout.unflatten(solution.x),
        fun=solution.f.astype(task.objective.fun.output[0].dtype),
        jac=layout.unflatten(solution.g, gradient=True),
        hess_inv=solution.hess_inv,
        success=solution.status == Status.SUCCESS,
        status=solution.status,
        nit=solution.nit,
        nfev=solution.nfev,
        njev=solution.njev,
        aux=solution.aux,
        trace=solution.trace,
        edm=solution.edm.astype(task.objective.fun.output[0].dtype),
        degenerate=solution.degenerate,
        multipliers=multipliers,
        constr_violation=solution.violation,
    )


def _checked_hess_inv0(hess_inv0: InverseHessian, layout: Layout) -> InverseHessian:
    if hess_inv0 is None:
        return None
    if isinstance(hess_inv0, LimitedMemoryInverseHessian):
        shape = (*hess_inv0._sy.shape[:-1], *hess_inv0._s.shape[-1:] * 2)
    else:
        hess_inv0 = jnp.asarray(hess_inv0, layout.dtype)
        shape = hess_inv0.shape
    if shape != (layout.size, layout.size):
        raise ValueError(
            f"hess_inv0 has shape {shape}, but x0 has {layout.size} real variables: pass a "
            f"{layout.size} × {layout.size} matrix, such as an earlier result's hess_inv."
        )
    return hess_inv0
