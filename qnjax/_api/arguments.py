"""From the arguments of `minimize` to a `Problem`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._api.numpy_calls import check_precision, is_numpy_call
from qnjax._api.options import read_options
from qnjax._api.registry import choose_method, find_line_search, find_method
from qnjax._core.checks import warn
from qnjax._core.driver import Needs, Solver
from qnjax._core.labels import check_start_labels
from qnjax._core.problem import InverseHessian, PyTree
from qnjax._core.pytree import Layout
from qnjax._objective.bounds import bounds_of_variables
from qnjax._objective.constraint_values import trace_with_constraints
from qnjax._objective.constraints import read_constraints
from qnjax._objective.journal import within_bounds
from qnjax._objective.partition import Parts
from qnjax._objective.python_functions import python_functions_of
from qnjax._objective.rules import with_rules_in_key
from qnjax._objective.squares import SumOfSquares
from qnjax._objective.traced import Constants, TracedObjective, trace_objective
from qnjax._solve.monitor import monitor_for
from qnjax._solve.problem import Problem
from qnjax.line_search import LineSearch
from qnjax.updates import LimitedMemoryInverseHessian


def problem_of(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...],
    *,
    method: str | Solver = "auto",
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
) -> Problem:
    """Check the arguments, trace the user's functions, and choose the method."""
    limits = (tol, maxiter, maxfev, hess_inv0, options)
    problem = traced_problem(fun, x0, args, jac, has_aux, bounds, fixed, constraints, limits)
    objective, layout = problem.objective, problem.objective.layout
    settings = read_options(options, layout.size, tol=tol, maxiter=maxiter, maxfev=maxfev)
    hess_inv0 = _checked_hess_inv0(hess_inv0, layout)

    chosen, objective = choose_method(method, objective, settings, line_search, hess_inv0)
    search = find_line_search(line_search, chosen)
    chosen._check(search, has_bounds=problem.bounds is not None or problem.masks is not None)
    order = 2 if chosen._reads_hessian else int(chosen._needs is not Needs.VALUES)
    depends_on = (problem.bounds, None if problem.masks is None else problem.start)
    objective, constants = with_rules_in_key(
        objective, problem.constants, problem.start, order, depends_on
    )
    if chosen._needs is Needs.RESIDUALS and objective.jac and objective.mode != "jacobian":
        # A custom derivative rule closes over traced data, and could be traced only for the
        # gradient. Without a Jacobian, a gradient method must be used.
        chosen = find_method("auto", layout.size)
        search = find_line_search(None, chosen)
    if chosen._needs is Needs.RESIDUALS and hess_inv0 is not None:
        warn(
            "hess_inv0 has no effect, since Levenberg-Marquardt's method takes the curvature from "
            "the Jacobian: leave hess_inv0 out, or pass method='self-scaled-bfgs'.",
            UserWarning,
        )
    return problem.replace(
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
        constants=constants,
        tol=settings.tol,
        ftol=settings.ftol,
        maxiter=settings.maxiter,
        maxfev=settings.maxfev,
        hess_inv0=hess_inv0,
    )


def traced_problem(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...],
    jac: Any,
    has_aux: bool,
    bounds: Any,
    fixed: Any,
    constraints: Any = (),
    limits: Any = (),  # the other arguments that the solution depends on
    name: str = "x0",
) -> Problem:
    """The functions and the variables of a problem, with no method chosen yet."""
    check_start_labels(x0, bounds, fixed)
    constraints = read_constraints(constraints)
    others = jax.tree.leaves((bounds, limits, constraints))
    traced = [leaf for leaf in others if isinstance(leaf, jax.core.Tracer)]

    def trace(x0: PyTree) -> tuple[TracedObjective, Constants, Parts]:
        return trace_objective(fun, x0, args, jac, has_aux, traced, fixed, name)

    with within_bounds(bounds):
        if isinstance(fun, SumOfSquares) and isinstance(args, tuple):
            fun = fun.with_shape(x0, args)
        objective, constants, parts = trace_with_constraints(trace, x0, constraints)
    check_precision(objective.programs, len(objective.layout.shapes))
    return Problem(
        objective=objective,
        returns_numpy=is_numpy_call(),
        python_functions=python_functions_of(objective, parts, fun, jac, args, constraints),
        start=parts.variables,
        bounds=bounds_of_variables(bounds, objective, parts.held),
        masks=parts.masks,
        constants=constants,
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
