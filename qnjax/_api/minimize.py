"""`minimize`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from jax import Array

from qnjax._api.arguments import problem_of
from qnjax._api.numpy_calls import in_precision, is_numpy_start
from qnjax._api.resuming import Replay
from qnjax._api.running import as_result, for_python, solve, with_whole_x
from qnjax._core.problem import InverseHessian, PyTree
from qnjax._core.result import Result
from qnjax._objective.journal import Journal
from qnjax._solve.problem import Problem
from qnjax.derivative_free._base import ValueMethod
from qnjax.line_search import LineSearch
from qnjax.updates import Method


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    method: str | Method | ValueMethod = "auto",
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
) -> Result:
    """Find a local minimum of `fun`. Works under `jit`, `vmap`, `grad` and `shard_map`.

    Args:
        fun: The objective: `fun(x, *args)` is a real scalar.
        x0: The start: any pytree of arrays, numbers or lists of numbers, real or complex.
            Booleans, random keys and functions in it, as in an Equinox module, stay as they are.
            Outside JAX's transformations, a start of Python's numbers and NumPy's float64 is
            solved in float64, and the result holds NumPy's arrays.
        args: A tuple of further arguments for `fun` and `jac`.
        method: A name in any letter case, or a method object. "auto" is self-scaled BFGS up to
            100 variables, or 500 if `fun` is costly and in float64; `SelfScaledLBFGS` above that;
            "levenberg-marquardt" for a `sum_of_squares`; and "derivative-free" for a `black_box`.
        line_search: A name or an object. None is the method's own.
        jac: None for reverse mode; "forward-mode"; "2-point" or "3-point" differences; a function
            `jac(x, *args)`; or True if `fun` returns (value, gradient).
        bounds: `(lower, upper)`, each a number, or shaped like `x0` or a prefix of it; a
            `scipy.optimize.Bounds`; or SciPy's list of `(low, high)` tuples. The objective is never
            evaluated outside them.
        fixed: True where a variable keeps its start: booleans or arrays of them, shaped like `x0`
            or a prefix of it. A leaf that a plain True holds has no part in `hess_inv`.
        constraints: One or a list of SciPy's forms: `{"type": "eq" or "ineq", "fun": c}`, with
            "args" and "jac" if c has them, where "ineq" is c ≥ 0; a `LinearConstraint`; or a
            `NonlinearConstraint`. c takes x laid out as `x0`. "auto" is then "sqp".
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
            - "batching": how `vmap` runs a batch: "auto", "vector", "sequential" or "lockstep".
            - "max_dense_size": the largest n that a dense method takes on (10,000).
            - "progress": show a progress bar.
            - "trace": how many iterations to record in `Result.trace`; True is 1000.

    Returns:
        A `Result`. A run that fails raises nothing: its `status` says why.

    Examples:
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> starts = jnp.array([[-1.2, 1.0], [2.0, -2.0]])
        >>> results = jax.jit(jax.vmap(lambda x0: qnjax.minimize(rosenbrock, x0)))(starts)
        >>> bool(results.success.all()), bool(jnp.allclose(results.x, 1, atol=1e-3))
        (True, True)
    """

    def prepared() -> Callable[[], Result]:
        problem = problem_of(
            fun,
            x0,
            args,
            method=method,
            line_search=line_search,
            jac=jac,
            bounds=bounds,
            fixed=fixed,
            constraints=constraints,
            tol=tol,
            maxiter=maxiter,
            maxfev=maxfev,
            has_aux=has_aux,
            hess_inv0=hess_inv0,
            callback=callback,
            options=options,
        )
        return functools.partial(_minimized, problem, getattr(fun, "journal", None), args)

    return in_precision(prepared, is_numpy_start(x0))()


def _minimized(problem: Problem, journal: Journal | None, args: tuple[Any, ...]) -> Result:
    function = problem.python_functions[0]
    if (
        journal
        and function
        and not problem.objective.constraints
        and (known := for_python(problem))
    ):
        function.watch(Replay(journal, known, args).watching)
    try:
        return with_whole_x(problem, solve(problem, as_result))
    except ValueError as error:
        if "Reverse-mode differentiation does not work" in str(error):
            error.add_note("For a while_loop in fun, pass jac='forward-mode' to minimize.")
        raise
