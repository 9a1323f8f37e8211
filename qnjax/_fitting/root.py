"""`root`."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax import Array

from qnjax._api.numpy_calls import in_jax_or_numpy, is_numpy_start
from qnjax._api.running import as_result, solve, with_whole_x
from qnjax._core.labels import check_start_labels
from qnjax._core.problem import PyTree, Solution, replaced
from qnjax._core.pytree import as_numbers
from qnjax._core.result import Result
from qnjax._fitting.arguments import as_vector, least_squares_problem
from qnjax._fitting.errors import LinearModel, spread
from qnjax._fitting.least_squares import callable_as_given
from qnjax._least_squares.step import LevenbergMarquardt
from qnjax._solve.problem import Problem
from qnjax._transforms.batching import lane_by_lane
from qnjax._xla.namespace import namespace


def root(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    bounds: Any = None,
    jac: str | Callable[..., Any] | None = None,
    fixed: Any = None,
    maxfev: int | Array | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve `fun(x, *args) = 0` by least squares. It works under `jit`, `vmap` and `grad`.

    It succeeds only where every equation is zero to within its own rounding error, in any units. A
    minimum of the squares that is no root has the status `NO_ROOT`.

    Args:
        fun: It returns the equations, as for `least_squares`. There may be more or fewer of them
            than variables.
        x0: The start: a number, a vector, or any pytree that `minimize` takes.
        args: Further arguments for `fun` and `jac`.
        bounds: `(lower, upper)` or a `scipy.optimize.Bounds`.
        jac: As for `least_squares`.
        fixed: As for `minimize`.
        maxfev: The most evaluations of `fun` in the search. Judging its end takes a few more.
        callback: As for `minimize`.
        options: As for `minimize`.

    Returns:
        A `Result`. As in SciPy, its `fun` is the values of the equations, as one real vector, and
        its `jac` their Jacobian over the flattened x. A run that fails raises nothing.

    Examples:
        >>> result = qnjax.root(lambda x: jnp.cos(x) - x, 1.0)
        >>> bool(result.success), round(float(result.x), 4)
        (True, 0.7391)
        >>> qnjax.Status(qnjax.root(lambda x: x**2 + 1, 1.0).status).name
        'NO_ROOT'
    """
    args = tuple(args) if isinstance(args, list) else args
    check_start_labels(x0, bounds, fixed)

    def prepared(in_numpy: bool) -> Callable[[], Result]:
        is_scalar = isinstance(x0, int | float | complex) or getattr(x0, "ndim", None) == 0
        start = as_numbers(x0) if is_scalar else as_vector(x0)
        own, start, further, slopes, calls = callable_as_given(fun, start, args, jac, in_numpy)
        settings = {"bounds": bounds, "fixed": fixed, "callback": callback, "options": options}
        method = LevenbergMarquardt(seeks_root=True)
        problem = least_squares_problem(
            own, start, further, jac=slopes, method=method, max_nfev=maxfev, **settings
        )
        objective = problem.objective
        weights = np.ones(objective.residual_count, objective.layout.dtype)
        problem = problem.replace(
            objective=replaced(objective, {"is_weighted": True}),
            constants=problem.constants._replace(weights=weights),
        )
        return functools.partial(_result, problem, calls)

    return in_jax_or_numpy(prepared, is_numpy_start(x0))


def _result(problem: Problem, calls: int) -> Result:
    """`calls` of the equations were made before the solve."""
    found, values, jacobian = solve(problem, _with_equations)
    found = with_whole_x(problem, found)
    nfev = found.nfev + calls if calls else found.nfev
    return dataclasses.replace(found, fun=values, jac=jacobian, hess_inv=None, nfev=nfev)


def _with_equations(problem: Problem, solution: Solution) -> tuple[Result, Array, Array]:
    xp, objective = namespace(solution.x), problem.objective
    places, count = objective.partition.places(objective.layout, problem.constants.held)

    def at(x: Array) -> tuple[Array, Array, Any]:
        model = LinearModel.at(problem, x)
        rows = spread(model.rows, places, xp.zeros((count, model.rows.shape[1]), x.dtype))
        return model.terms.raw, rows.T, model.evaluations

    values, jacobian, evaluations = lane_by_lane(
        objective, at, solution.x, batching=problem.batching
    )
    if objective.calls_python:  # the caller may be counting
        solution = solution._replace(nfev=solution.nfev + xp.int32(evaluations))
    return as_result(problem, solution), values, jacobian
