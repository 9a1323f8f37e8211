"""Turn the arguments that `least_squares` and `curve_fit` share into a `Problem`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qnjax._api.arguments import problem_of
from qnjax._api.numpy_calls import check_trace_of_a_fit
from qnjax._core.checks import is_traced, warn
from qnjax._core.problem import PyTree, replaced
from qnjax._core.pytree import as_numbers
from qnjax._least_squares.step import LevenbergMarquardt
from qnjax._objective.bounds import as_side
from qnjax._objective.squares import Loss, SumOfSquares, sum_of_squares
from qnjax._solve.problem import Problem

_SCIPY_METHODS = ("trf", "dogbox", "lm")


class Sides(NamedTuple):
    """Bounds as (lower, upper), in a type that cannot be mistaken for SciPy's (min, max) pairs."""

    lb: Any
    ub: Any


# These tune how SciPy scales or solves its steps, and cannot change the minimum. Each has what
# qnjax does instead, and the value by which SciPy asks for just that, if there is one.
IDLE_SETTINGS = {
    "x_scale": ("the variables are always scaled by the Jacobian", "jac"),
    "diag": ("the variables are always scaled by the Jacobian",),
    "factor": ("the first trust radius comes from the residuals",),
    "tr_solver": ("each step is solved exactly", "exact"),
    "tr_options": ("each step is solved exactly",),
    "jac_sparsity": ("the Jacobian is dense",),
    "workers": ("only a black_box with batched=True takes differences in parallel",),
}


def least_squares_problem(
    residuals: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    jac: str | Callable[..., Any] | None = None,
    bounds: Any = None,
    method: Any = None,
    loss: str | Loss = "linear",
    f_scale: Any = 1.0,
    where: Any = None,
    fixed: Any = None,
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    max_nfev: Any = None,
    diff_step: Any = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    **structure: Any,  # further fields of `SumOfSquares`
) -> Problem:
    objective = sum_of_squares(residuals, loss, f_scale, where=where)
    assert isinstance(objective, SumOfSquares)
    objective = replaced(objective, structure)
    if callable(jac):
        objective, jac = dataclasses.replace(objective, jacobian=jac), None
    problem = problem_of(
        objective,
        x0,
        args,
        method="auto" if method in _SCIPY_METHODS else method,
        jac=None if jac == "cs" else jac,
        bounds=as_sides(bounds) if is_array(x0) else bounds,
        fixed=fixed,
        maxfev=max_nfev,
        callback=callback,
        options=options,
    )
    check_trace_of_a_fit(problem.objective.fun, len(problem.objective.layout.shapes))
    share = (
        None if diff_step is None else _checked_tolerance("diff_step", np.max(diff_step)) or None
    )
    if share is not None:
        problem = problem.replace(objective=replaced(problem.objective, {"jacobian_share": share}))
    if problem.monitor is not None:
        problem = problem.replace(monitor=dataclasses.replace(problem.monitor, gives_cost=True))
    if ftol is None and xtol is None and gtol is None:
        return problem
    given = {"ftol": ftol, "xtol": xtol, "gtol": gtol}
    tolerances: dict[str, Any] = {
        name: _checked_tolerance(name, value) for name, value in given.items()
    }
    if isinstance(problem.method, LevenbergMarquardt):
        problem = problem.replace(method=dataclasses.replace(problem.method, **tolerances))
    elif ignored := [name for name, value in tolerances.items() if value]:
        warn(
            f"{' and '.join(ignored)} will have no effect, since this fit runs by "
            f"{type(problem.method).__name__} and not by Levenberg-Marquardt's method: leave "
            "that out, and pass options={'ftol': ...} or options={'gtol': ...} to stop sooner.",
            UserWarning,
        )
    return problem


def warn_of_idle_settings(**settings: Any) -> None:
    """Warn of those of SciPy's `IDLE_SETTINGS` that ask for something other than what is done."""
    for name, value in settings.items():
        what_is_done, *its_names = IDLE_SETTINGS[name]
        is_unset = value is None or (isinstance(value, Mapping) and not value)
        if not is_unset and not (isinstance(value, str) and value in its_names):
            warn(f"{name} has no effect, since {what_is_done}: leave it out.", UserWarning)


def _checked_tolerance(name: str, value: Any) -> float:
    if is_traced(value) or np.ndim(value) > 0 or not (value or 0) >= 0:
        raise ValueError(f"{name} is {value!r}: pass a Python number of zero or more, or None.")
    return float(value or 0)


def is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | jax.Array)


def as_vector(x0: PyTree) -> PyTree:
    """Convert what SciPy accepts as a vector to an array. Any other pytree stays as it is."""
    if type(x0) in (list, tuple):
        is_flat = jax.tree_util.all_leaves(x0) and all(np.ndim(item) == 0 for item in x0)
        return _as_array(x0) if is_flat else x0
    if is_array(x0) or isinstance(x0, int | float | complex | np.number):
        return _as_array(x0)
    return _as_array(x0.to_numpy()) if hasattr(x0, "to_numpy") else x0


def _as_array(numbers: Any) -> Any:
    array = jnp.asarray(numbers) if is_traced(numbers) else as_numbers(numbers)
    return array if array.ndim else array[None]


def as_sides(bounds: Any) -> Sides | None:
    """In a fit, a pair always means (lower, upper). Bounds that are all infinite give None."""
    if bounds is None:
        return None
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if not hasattr(sides, "__len__") or len(sides) != 2:
        raise ValueError(
            f"bounds is {bounds!r}: write (lower, upper), each a number or one for each variable."
        )
    lower, upper = map(as_side, sides, (-np.inf, np.inf))
    is_open = not is_traced(sides) and np.all(lower == -np.inf) and np.all(upper == np.inf)
    return None if is_open else Sides(lower, upper)
