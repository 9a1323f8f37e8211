"""`least_squares`."""

import dataclasses
import functools
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from qnjax._api.numpy_calls import in_jax_or_numpy, is_numpy_start
from qnjax._api.running import as_result, solve, with_whole_x
from qnjax._core.checks import is_traced
from qnjax._core.driver import Needs
from qnjax._core.host_arrays import widened
from qnjax._core.labels import check_start_labels
from qnjax._core.linalg import max_abs
from qnjax._core.problem import PyTree, Solution
from qnjax._core.result import ByName, Result, Trace, message_of, summary_of
from qnjax._fitting.arguments import as_vector, least_squares_problem, warn_of_idle_settings
from qnjax._fitting.errors import LinearModel, on_bounds, spread
from qnjax._fitting.model import called_on_host
from qnjax._objective.black_box import BlackBox, black_box, with_array_output
from qnjax._objective.squares import Loss
from qnjax._solve.problem import Problem, compiled_for_each_problem
from qnjax._transforms.batching import lane_by_lane
from qnjax._xla.namespace import is_on_host, namespace

_WITHOUT_JACOBIAN = (
    "This run did not use Levenberg-Marquardt's method, either because another was asked for, or "
    "because the Jacobian has more than 2^24 entries, which is 128 MiB in float64. To use it "
    "anyway, pass method='levenberg-marquardt'."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class LeastSquaresResult(ByName):
    """The outcome of `least_squares`, under SciPy's names: a pytree.

    Attributes:
        x: The best point found, laid out as `x0`.
        cost: ½ Σ ρ(r²) there.
        fun: The residuals there, as one real vector.
        jac: Their Jacobian over the flattened `x`, with zero columns for what is fixed. With a
            robust loss it is weighted, so that JᵀJ approximates the Hessian of the cost. None if
            it is too large to hold, or if another method is asked for.
        grad: The gradient of the cost, laid out as `x0`.
        optimality: Its largest entry in size, among the variables that no bound holds.
        active_mask: Over the flattened `x`: −1 on a lower bound, 1 on an upper one, and else 0.
        success: Whether `status` is `Status.SUCCESS`.
        status: A `Status`. Unlike SciPy's, it is 0 for a success.
        nit: Iterations.
        nfev: Evaluations of the residuals, those for differences included.
        njev: Jacobians.
        edm: The estimated distance to the minimum, as in `Result`.
        degenerate: Whether the residuals leave some combination of the variables open.
        trace: A `Trace` if `options["trace"]` asks for one, else None.
        differenced: Whether the derivatives come from finite differences, as for NumPy code.

    Examples:
        >>> result = qnjax.least_squares(lambda x: x - jnp.array([1.0, 3.0]), 0.0)
        >>> result.fun.round(3).tolist(), result.jac.tolist()
        ([1.0, -1.0], [[1.0], [1.0]])
    """

    x: Any
    cost: Array
    fun: Array
    jac: Array | None
    grad: Any
    optimality: Array
    active_mask: Array
    success: Array
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    edm: Array
    degenerate: Array
    trace: Trace | None
    differenced: Array = None  # type: ignore[assignment]

    @property
    def message(self) -> str:
        """Why the run ended, with a remedy. For a batch, one line for each status in it."""
        message = message_of(self.status, self.degenerate, self.differenced, self.cost.dtype)
        return message if self.jac is not None else f"{message} {_WITHOUT_JACOBIAN}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Format 2 did not record the source of its derivatives.
        vars(self).update({"differenced": np.zeros(np.shape(state["cost"]), bool), **state})

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __repr__(self) -> str:
        names = ("success", "status", "cost", "x", "fun", "grad", "nit", "nfev", "njev", "edm")
        return summary_of(self, {name: self[name] for name in names})


def least_squares(
    fun: Callable[..., Any],
    x0: PyTree,
    jac: str | Callable[..., Any] | None = None,
    bounds: Any = None,
    method: Any = None,
    *,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    fixed: Any = None,
    loss: str | Loss = "linear",
    f_scale: float | Array = 1.0,
    where: Any = None,
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    x_scale: Any = None,
    max_nfev: int | Array | None = None,
    verbose: int = 0,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    diff_step: Any = None,
    tr_solver: Any = None,
    tr_options: Any = None,
    jac_sparsity: Any = None,
    workers: Any = None,
) -> LeastSquaresResult:
    """Minimise `sum_of_squares(fun)`, as `scipy.optimize.least_squares` does.

    It works under `jit`, `vmap` and `grad`.

    Args:
        fun: `fun(x, *args, **kwargs)` gives the residuals, as for `sum_of_squares`. Outside JAX's
            transformations it may be written with NumPy: it is then differenced in float64, and
            the result holds NumPy's arrays.
        x0: The start: a vector, or any pytree that `minimize` takes. As there, it sets the
            precision and the kind of the result's arrays.
        jac: None for automatic differentiation; "2-point" or "3-point" differences; or a function
            that returns the Jacobian over the flattened x.
        bounds: `(lower, upper)` or a `scipy.optimize.Bounds`.
        method: As for `minimize`. SciPy's "trf", "dogbox" and "lm" all mean "auto".
        args: Further arguments for `fun` and `jac`.
        kwargs: Further keyword arguments for them.
        fixed: As for `minimize`.
        loss: As for `sum_of_squares`.
        f_scale: As for `sum_of_squares`.
        where: As for `sum_of_squares`.
        ftol: Also stop when a fair step lowers the cost by less than this share. Without this and
            the next two, the run goes on to the precision of the dtype. So it does with another
            `method`, or if the Jacobian is too large to hold: `options` has the tolerances then.
        xtol: Also stop when a step is shorter than xtol·(xtol + ‖x‖).
        gtol: Also stop at `optimality` < gtol.
        x_scale: Not used: the variables are always scaled by the Jacobian. This and the other
            unused arguments draw a warning if they ask for anything else.
        max_nfev: The most evaluations of `fun`.
        verbose: 1 prints the result, outside `jit`. 2 also shows a progress bar.
        callback: As for `minimize`. Its `intermediate_result` also has `cost`.
        options: As for `minimize`.
        diff_step: The interval of differences, relative to x. None adapts it to the residuals.
        tr_solver: Not used: the steps are always solved exactly.
        tr_options: Not used.
        jac_sparsity: Not used: the Jacobian is dense.
        workers: Not used: for parallel differences, pass a `black_box` with `batched=True`.

    Returns:
        A `LeastSquaresResult`. A run that fails raises nothing: its `status` says why.

    Examples:
        >>> def rosenbrock(x):
        ...     return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        >>> result = qnjax.least_squares(rosenbrock, [-1.2, 1.0], bounds=(-jnp.inf, 0.5))
        >>> result.x.round(3).tolist(), result.active_mask.tolist()
        ([0.5, 0.25], [1, 0])
    """
    warn_of_idle_settings(
        x_scale=x_scale,
        tr_solver=tr_solver,
        tr_options=tr_options,
        jac_sparsity=jac_sparsity,
        workers=workers,
    )
    args = tuple(args) if isinstance(args, list) else args
    check_start_labels(x0, bounds, fixed)

    def prepared(in_numpy: bool) -> Callable[[], LeastSquaresResult]:
        start, own, slopes, further = as_vector(x0), fun, jac, args
        if kwargs and isinstance(args, tuple):  # among the arguments, where a journal sees them
            own, slopes = _with_keywords(own), _with_keywords(jac)
            further = (*args, tuple(kwargs.items()))
        shaped, start, further, slopes, calls = callable_as_given(
            own, start, further, slopes, in_numpy
        )
        problem = least_squares_problem(
            shaped,
            start,
            further,
            jac=slopes,
            bounds=bounds,
            method=method,
            loss=loss,
            f_scale=f_scale,
            where=where,
            fixed=fixed,
            ftol=ftol,
            xtol=xtol,
            gtol=gtol,
            max_nfev=max_nfev,
            diff_step=diff_step,
            callback=callback,
            options={"progress": True, **(options or {})} if verbose > 1 else options,
        )
        return functools.partial(_result, problem, calls=calls)

    result = in_jax_or_numpy(prepared, is_numpy_start(x0))
    if verbose and not is_traced(result):
        print(result)
    return result


def callable_as_given(
    fun: Any, x0: PyTree, args: Any, jac: Any, in_numpy: bool
) -> tuple[Any, PyTree, Any, Any, int]:
    """The same four, with functions in NumPy as black boxes, and the calls that this has taken."""
    if in_numpy:
        x0 = widened(x0)
        if not isinstance(fun, BlackBox):
            fun, args = _residuals_in_numpy, (fun, jac, *args)
            jac = _jacobian_in_numpy if callable(jac) else jac
        elif callable(jac):
            jac = black_box(jac)
    shaped = with_array_output(fun, x0, args) if isinstance(args, tuple) else fun
    return shaped, x0, args, jac, int(shaped is not fun)


def _result(problem: Problem, calls: int) -> LeastSquaresResult:
    """`calls` of the residuals were made before the solve."""
    found, fields = solve(problem, _with_jacobian)
    found = with_whole_x(problem, found)
    return LeastSquaresResult(
        x=found.x,
        cost=found.fun,
        grad=found.jac,
        nfev=found.nfev + calls if calls else found.nfev,
        **{
            name: found[name]
            for name in ("success", "status", "nit", "njev", "edm", "degenerate", "trace")
        },
        **fields,
    )


# The user's functions are arguments, so that a second call with them shares the compilation.
@black_box
def _residuals_in_numpy(x: Any, residuals: Any, _: Any, *args: Any) -> np.ndarray:
    return called_on_host(residuals, x, *args)


@black_box
def _jacobian_in_numpy(x: Any, _: Any, jac: Any, *args: Any) -> np.ndarray:
    return called_on_host(jac, x, *args)


def _last_as_keywords(function: Callable[..., Any], *args: Any) -> Any:
    return function(*args[:-1], **dict(args[-1]))


def _with_keywords(function: Any) -> Any:
    """`function`, which now takes its keywords as pairs, in one last argument."""
    if isinstance(function, BlackBox):
        return dataclasses.replace(function, python_fun=_with_keywords(function.python_fun))
    # Bound methods of one function are equal, and so share a compilation.
    return types.MethodType(_last_as_keywords, function) if callable(function) else function


def _with_jacobian(problem: Problem, solution: Solution) -> tuple[Result, dict[str, Any]]:
    xp, objective, x, g = namespace(solution.x), problem.objective, solution.x, solution.g
    places, count = objective.partition.places(objective.layout, problem.constants.held)
    is_fixed, sides = on_bounds(problem, x)
    if problem.box is not None:
        g = xp.where(problem.box.active_set(x, g), 0, g)

    def at(x: Array) -> tuple[Array, Array | None, int]:
        if not problem.has_residuals:  # the Jacobian may be too large to hold
            return _raw_residuals(problem, x), None, 1
        model = LinearModel.at(problem, x)
        weights = xp.sqrt(xp.maximum(model.terms.curvature, np.finfo(x.dtype).eps))
        rows = xp.where(is_fixed[:, None], 0, model.rows * weights[None])
        rows = spread(rows, places, xp.zeros((count, rows.shape[1]), x.dtype))
        return model.terms.raw, rows.T, model.evaluations

    residuals, jacobian, evaluations = lane_by_lane(objective, at, x, batching=problem.batching)
    if objective.calls_python:  # the caller may be counting
        solution = solution._replace(nfev=solution.nfev + xp.int32(evaluations))
    return as_result(problem, solution), {
        "fun": residuals,
        "jac": jacobian,
        "optimality": max_abs(g),
        "active_mask": spread(sides, places, xp.zeros(count, sides.dtype)),
        "differenced": xp.asarray(objective.difference_sides > 0),
    }


def _raw_residuals(problem: Problem, x: Array) -> Array:
    if is_on_host(x) and problem.needs_no_device:
        return problem.oracle(Needs.RAW_RESIDUALS).functions[0].value(x)[0]
    if is_on_host(x):
        return _compiled_raw_residuals(problem, x)
    return problem.objective.call(problem.constants, x)[2].raw.astype(x.dtype)


_compiled_raw_residuals = compiled_for_each_problem(_raw_residuals)
