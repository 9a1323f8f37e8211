"""`minimize`: check the arguments, flatten once, solve, and build the `Result`."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnjax import _implicit
from qnjax._bounds import flat_box, read_bounds
from qnjax._layout import Layout
from qnjax._methods import METHODS, find_line_search, find_method, is_auto
from qnjax._objective import DIFFERENCES, TracedObjective, trace_objective
from qnjax._options import Options, read_options
from qnjax._problem import Solution
from qnjax._result import Result
from qnjax._status import Status
from qnjax._task import Inputs, Task
from qnjax._watching import watch
from qnjax.derivative_free import ValueMethod
from qnjax.line_search import LineSearch
from qnjax.updates import LBFGS, LimitedMemoryInverseHessian, Method


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    method: str | Method | ValueMethod = "auto",
    line_search: str | LineSearch | None = None,
    jac: str | bool | Callable[..., Any] | None = None,
    bounds: Any = None,
    tol: float | Array | None = None,
    maxiter: int | Array | None = None,
    maxfev: int | Array | None = None,
    has_aux: bool = False,
    hess_inv0: Any = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Find a local minimum of `fun`. Works under `jit`, `vmap`, `grad` and `shard_map`.

    Args:
        fun: The objective: `fun(x, *args)` is a real scalar.
        x0: The start: any pytree of arrays, numbers or lists of numbers, real or complex.
        args: A tuple of further arguments for `fun` and `jac`.
        method: A name in any letter case, or a method object. "auto" is self-scaled BFGS up to
            100 variables, or 500 if `fun` is costly; L-BFGS above that; and "derivative-free" for
            a `black_box`.
        line_search: A name or an object. None is the method's own.
        jac: None for reverse mode; "forward-mode"; "2-point" or "3-point" differences; a function
            `jac(x, *args)`; or True if `fun` returns (value, gradient).
        bounds: `(lower, upper)`, each a number or shaped like `x0`; or a `scipy.optimize.Bounds`.
            The objective is never evaluated outside them.
        tol: Stop at max|gradient| ≤ `tol`. None is a rule that follows the dtype and ignores the
            units of the objective and the variables.
        maxiter: The most iterations. The default is 2000 + 200n, and 100,000 at most.
        maxfev: The most evaluations of `fun`.
        has_aux: Whether `fun` returns (value, aux).
        hess_inv0: The inverse Hessian to start from, such as an earlier result's `hess_inv`.
        callback: Called after each iteration with x, or, if its parameter is named
            `intermediate_result`, with an object that has `x`, `fun`, `jac` and `nit`. It ends
            the run by raising StopIteration.
        options: Further settings.

            - "maxiter", "maxfev" and "gtol": as `maxiter`, `maxfev` and `tol`.
            - "ftol": also stop when a step lowers f by less than ftol·max(|f|, 1).
            - "maxcor": the memory of L-BFGS.
            - "norm": the order of the norm that `tol` bounds.
            - "line_search_maxiter": the most trials in one line search (60).
            - "batching": how `vmap` runs a batch: "auto", "sequential" or "lockstep".
            - "max_dense_size": the largest n that a dense method takes on (10,000).
            - "progress": show a progress bar.
            - "trace": how many iterations to record in `Result.trace`; True is 1000.

    Returns:
        A `Result`. A run that fails raises nothing: its `status` says why.

    Example:
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> starts = jnp.array([[-1.2, 1.0], [2.0, -2.0]])
        >>> results = jax.jit(jax.vmap(lambda x0: qnjax.minimize(rosenbrock, x0)))(starts)
        >>> bool(results.success.all()), bool(jnp.allclose(results.x, 1, atol=1e-3))
        (True, True)
    """
    keywords = (method, line_search, jac, bounds, tol, maxiter, maxfev, has_aux, hess_inv0)
    prepared = prepare(fun, x0, args, *keywords, callback, options)
    try:
        return _minimize(*prepared)
    except ValueError as error:
        if "Reverse-mode differentiation does not work" in str(error):
            error.add_note("For a while_loop in fun, pass jac='forward-mode' to minimize.")
        raise


def prepare(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...],
    method: Any = "auto",
    line_search: Any = None,
    jac: Any = None,
    bounds: Any = None,
    tol: Any = None,
    maxiter: Any = None,
    maxfev: Any = None,
    has_aux: bool = False,
    hess_inv0: Any = None,
    callback: Any = None,
    options: Any = None,
) -> tuple[Task, Any, Any]:
    """Check the arguments. Return the task, x0 as arrays, and the other arrays to pass."""
    others = jax.tree.leaves((bounds, tol, maxiter, maxfev, hess_inv0, options))
    traced = [leaf for leaf in others if isinstance(leaf, jax.core.Tracer)]
    objective, constants, x0 = trace_objective(fun, x0, args, jac, has_aux, traced)
    layout = objective.layout
    settings = read_options(options, layout.size, tol=tol, maxiter=maxiter, maxfev=maxfev)
    bounds = read_bounds(bounds, layout)
    hess_inv0 = _checked_hess_inv0(hess_inv0, layout)

    chosen, objective = _choose_method(method, objective, settings, line_search, hess_inv0)
    search = find_line_search(line_search, chosen)
    chosen._check(search, bounds is not None)  # type: ignore[arg-type]
    if isinstance(chosen, Method):
        objective = objective.with_rules_in_key(constants, x0)
    watcher = watch(layout, callback, settings.progress, settings.trace)
    task = Task(
        objective,
        chosen,
        search,
        settings.norm,
        settings.line_search_maxiter,
        watcher,
        settings.batching,
    )
    limits = (settings.tol, settings.maxiter, settings.maxfev, settings.ftol)
    return task, x0, (constants, bounds, limits, hess_inv0)


@functools.partial(jax.jit, static_argnums=0)
def _minimize(task: Task, x0: Any, given: Any) -> Result:
    return as_result(task, _implicit.solve(task, flat_inputs(task, x0, given)))


def flat_inputs(task: Task, x0: Any, given: Any) -> Inputs:
    layout = task.objective.layout
    constants, bounds, limits, H0 = given
    tol, maxiter, maxfev, ftol = limits
    return Inputs(
        layout.flatten(x0),
        constants,
        None if bounds is None else flat_box(bounds, layout),
        None if tol is None else jnp.asarray(tol, layout.dtype),
        jnp.asarray(maxiter, jnp.int32),
        jnp.asarray(maxfev, jnp.int32),
        jax.tree.map(lambda a: a if a.dtype == jnp.int32 else a.astype(layout.dtype), H0),
        None if ftol is None else jnp.asarray(ftol, layout.dtype),
    )


def as_result(task: Task, solution: Solution) -> Result:
    layout = task.objective.layout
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
        trace=solution.memory,
    )


def _choose_method(
    method: Any, objective: TracedObjective, settings: Options, line_search: Any, hess_inv0: Any
) -> tuple[Method | ValueMethod, TracedObjective]:
    n = objective.layout.size
    chosen = find_method(method, n, objective.cost)
    if is_auto(method) and hess_inv0 is not None:
        is_limited = isinstance(hess_inv0, LimitedMemoryInverseHessian)
        chosen = LBFGS(memory=hess_inv0._sy.size) if is_limited else METHODS["self-scaled-bfgs"]
    if objective.mode == "reverse-mode" and objective.is_opaque:
        if is_auto(method) and chosen._is_dense() and line_search is None and hess_inv0 is None:
            chosen = METHODS["derivative-free"]
        else:
            objective = dataclasses.replace(objective, mode="3-point")
    if isinstance(chosen, ValueMethod) and objective.mode not in ("reverse-mode", *DIFFERENCES):
        raise ValueError(
            f"jac is given, but {type(chosen).__name__} uses values alone: leave jac out, or "
            "use method='auto'."
        )
    if settings.maxcor is not None and isinstance(chosen, LBFGS):
        chosen = dataclasses.replace(chosen, memory=settings.maxcor)
    if chosen._is_dense() and n > settings.max_dense_size:
        gigabytes = n * n * objective.layout.dtype.itemsize / 1e9
        raise ValueError(
            f"method {type(chosen).__name__} keeps a dense matrix, which for the {n:,} variables "
            f"of x0 needs {gigabytes:,.3g} GB of memory for each copy: use method='l-bfgs', or "
            f"raise options['max_dense_size'] from {settings.max_dense_size:,}."
        )
    return chosen, objective


def _checked_hess_inv0(hess_inv0: Any, layout: Layout) -> Any:
    if hess_inv0 is None:
        return None
    if isinstance(hess_inv0, LimitedMemoryInverseHessian):
        shape = (*hess_inv0._scale.shape, *hess_inv0._s.shape[-1:] * 2)
    else:
        hess_inv0 = jnp.asarray(hess_inv0, layout.dtype)
        shape = hess_inv0.shape
    if shape != (layout.size, layout.size):
        raise ValueError(
            f"hess_inv0 has shape {shape}, but x0 has {layout.size} real variables: pass a "
            f"{layout.size} × {layout.size} matrix, such as an earlier result's hess_inv."
        )
    return hess_inv0
