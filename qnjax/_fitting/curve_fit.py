"""`curve_fit`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from qnjax._api.numpy_calls import has_numpy_data, in_jax_or_numpy
from qnjax._api.running import solve
from qnjax._core.checks import is_traced, unknown_name, warn
from qnjax._core.host_arrays import widened
from qnjax._core.labels import check_curve_labels, check_start_labels
from qnjax._core.problem import Solution
from qnjax._core.result import message_of
from qnjax._core.status import Status, first_status
from qnjax._fitting.arguments import (
    IDLE_SETTINGS,
    as_sides,
    as_vector,
    is_array,
    least_squares_problem,
    warn_of_idle_settings,
)
from qnjax._fitting.data import checked_data
from qnjax._fitting.errors import Noise, analysis
from qnjax._fitting.factored import Covariance
from qnjax._fitting.model import CurveModel, as_the_model_takes, shape_of_values
from qnjax._fitting.predictors import is_column, numpy_for
from qnjax._objective.black_box import BlackBox
from qnjax._solve.problem import Problem
from qnjax._xla.eager import is_untransformed
from qnjax._xla.namespace import is_on_host, namespace
from qnjax._xla.stand_ins import ModelCall

_SETTINGS = (
    "loss",
    "f_scale",
    "ftol",
    "xtol",
    "gtol",
    "max_nfev",
    "diff_step",
    "callback",
    "options",
)


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = None,
    method: Any = None,
    jac: str | Callable[..., Any] | None = None,
    *,
    fixed: Any = None,
    where: Any = None,
    full_output: bool = False,
    nan_policy: str | None = None,
    **settings: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *p)` to `ydata`, as `scipy.optimize.curve_fit` does.

    It works under `jit`, `vmap` and `grad`. Outside them it runs in float64 and returns NumPy's
    arrays, unless all the data are JAX's.

    Args:
        f: The model. Outside JAX's transformations it may be written with NumPy: it is then
            fitted by differences, in float64, and the results are NumPy's arrays.
        xdata: Its first argument. A list or a tuple becomes an array. So does a Series, except for
            a model in NumPy.
        ydata: The observations: an array of the shape of the model's values, real or complex, or
            one number for all.
        p0: The start. None is 1 for each parameter that `f` names, moved inside the bounds.
        sigma: The standard deviation of each observation, or of all, or their covariance matrix.
            An infinite one leaves its point out.
        absolute_sigma: Whether `sigma` holds the true errors. If not, `pcov` is scaled so that χ²
            is 1 for each degree of freedom.
        check_finite: Not used: data are always checked, unless they are traced.
        bounds: `(lower, upper)` or a `scipy.optimize.Bounds`.
        method: As for `least_squares`.
        jac: As for `least_squares`. A function is `jac(xdata, *p)`, and gives that of `f`.
        fixed: A boolean for each parameter: True keeps its start, and gives it no error.
        where: False for each point to leave out, so that data of unequal length share a batch.
        full_output: Also return `infodict`, `mesg` and `ier`.
        nan_policy: "omit" leaves out each point at which `xdata` or `ydata` is NaN or NaT. On
            concrete vectors of data, the model is not shown those points.
        **settings: `loss`, `f_scale`, `ftol`, `xtol`, `gtol`, `max_nfev` or `maxfev`, and the
            other keywords of `least_squares`; and SciPy's `epsfcn`, `col_deriv`, `diag` and
            `factor`.

    Returns:
        `popt` and its covariance `pcov`, which is inf for each parameter that the data do not
        determine. If a variance is out of float32's range, `pcov` is a NumPy array of float64.
        Under `jit` or `vmap`, both are NaN for a fit that fails. With `full_output`, three more
        values follow. `infodict` has the keys "status", "success", "degenerate", "cost", "fvec",
        "nfev", "njev" and "differenced". `mesg` is the message, or None under `jit` or `vmap`.
        `ier` is 1 for a success, and otherwise minus the `Status`.

    Raises:
        RuntimeError: Outside `jit` and `vmap`, if the fit fails.

    Examples:
        >>> def decay(t, height, rate):
        ...     return height * jnp.exp(-rate * t)
        >>> popt, pcov = qnjax.curve_fit(decay, [0, 1, 2, 3], [5.1, 2.9, 1.9, 1.1])
        >>> print(popt.round(2), jnp.sqrt(jnp.diag(pcov)).round(2))
        [5.06 0.51] [0.11 0.02]
    """
    if not callable(f):
        raise TypeError(f"f is a {type(f).__name__}, not a function: pass the model f(xdata, *p).")
    check_curve_labels("xdata", xdata, "ydata", ydata, sigma=sigma, where=where)
    check_start_labels(p0, bounds, fixed)
    is_numpy, bounds = has_numpy_data((xdata, ydata, sigma)), as_sides(bounds)
    if settings.pop("col_deriv", False) and callable(jac):
        jac = functools.partial(_transposed, jac)
    settings = _checked_settings(settings)

    def prepared(in_numpy: bool) -> Callable[[], tuple[Any, ...]]:
        start = _checked_start(p0, f, bounds)
        start = widened(start) if in_numpy or (is_numpy and is_untransformed()) else start
        start = as_vector(start)  # in float32 again, for a model that is tied to it
        x, y = xdata, ydata
        if is_column(x):
            x = as_the_model_takes("xdata", x, f, tuple(start), in_numpy)
        if np.isscalar(y) or getattr(y, "ndim", None) == 0:
            y = numpy_for(y).broadcast_to(y, shape_of_values(f, x, tuple(start), {}, in_numpy))
        data = checked_data(
            x, y, sigma, where, nan_policy, dtype=start.dtype, in_numpy=in_numpy, as_in_scipy=True
        )
        model = CurveModel.of(f, data, in_numpy)
        if in_numpy:
            with np.errstate(all="ignore"):
                data.check_values(model.on_host(tuple(start)))
        slopes = CurveModel.of(jac, data, in_numpy, start.size) if callable(jac) else None
        in_python = model.in_numpy(
            lambda rows: data.residuals_of_each(model.at_each(rows.copy(), {}, rows.dtype))
        )
        problem = least_squares_problem(
            lambda p: data.residuals(model(tuple(p))),
            start,
            jac=jac if slopes is None else lambda p: data.weighted(slopes(tuple(p))),
            bounds=bounds,
            method=method,
            fixed=None if fixed is None else numpy_for(fixed).asarray(fixed),
            where=None if data.counts is None else data.counts.ravel(),
            in_numpy=in_python if slopes is None or slopes.in_python else None,
            **settings,
        )
        return lambda: _reported(*solve(problem, _with_errors, bool(absolute_sigma)))

    def with_parameters(value: Any) -> Any:
        count = len(_default_start(f, None) if p0 is None else p0)
        return f(np.array(xdata), *[value] * count)

    outputs = in_jax_or_numpy(prepared, is_numpy, ModelCall(f, with_parameters))
    return outputs if full_output else outputs[:2]


def _transposed(jac: Callable[..., Any], *args: Any) -> Any:
    columns = jac(*args)
    return numpy_for(columns).asarray(columns).T


def _checked_settings(settings: dict[str, Any]) -> dict[str, Any]:
    settings = dict(settings)
    warn_of_idle_settings(**{k: settings.pop(k) for k in IDLE_SETTINGS if k in settings})
    if settings.pop("verbose", 0):
        warn("verbose has no effect: pass options={'progress': True} instead.", UserWarning)
    if "maxfev" in settings:  # as in MINPACK, 0 asks for the default
        budget = settings.pop("maxfev")
        settings["max_nfev"] = budget if is_traced(budget) else budget or None
    if (noise := settings.pop("epsfcn", None)) and noise > np.finfo(float).eps:
        settings["diff_step"] = noise**0.5
    for name in settings.keys() - _SETTINGS:
        known = [
            *_SETTINGS,
            *IDLE_SETTINGS,
            "verbose",
            "maxfev",
            "epsfcn",
            "col_deriv",
            "nan_policy",
        ]
        raise TypeError(*unknown_name("keyword", name, known).args)
    return settings


def _checked_start(p0: Any, f: Callable[..., Any], bounds: tuple[Any, Any] | None) -> Array:
    p0 = _default_start(f, bounds) if p0 is None else as_vector(p0)
    if not is_array(p0) or p0.ndim != 1:
        raise TypeError(
            f"p0 is {p0!r}: pass one number for each parameter of f. For parameters by name, "
            "use qnjax.fit."
        )
    return p0


def _default_start(f: Callable[..., Any], bounds: tuple[Any, Any] | None) -> Array:
    """SciPy's default: 1, or the middle of two bounds, or a distance of 1 from a single bound."""
    parameters = inspect.signature(f.python_fun if isinstance(f, BlackBox) else f).parameters
    count = (
        sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters.values()) - 1
    )
    if count < 1:
        raise ValueError("p0 is left out, and f does not name its parameters: pass p0.")
    if bounds is None:
        return as_vector([1.0] * count)
    if any(side.shape not in ((), (1,), (count,)) for side in bounds):
        raise ValueError(f"bounds does not match the {count} parameters of f: give one for each.")
    xp = namespace(bounds)
    lower, upper = (xp.broadcast_to(side, count) for side in bounds)
    has_lower, has_upper = xp.isfinite(lower), xp.isfinite(upper)
    # NumPy would warn of the sum of two infinities.
    lower, upper = xp.where(has_lower, lower, 0), xp.where(has_upper, upper, 0)
    return xp.select(
        [has_lower & has_upper, has_lower, has_upper],
        [(lower + upper) / 2, lower + 1, upper - 1],
        1.0,
    )


def _reported(
    popt: Array, pcov: Array, info: dict[str, Array], ier: Array, covariance: Covariance
) -> tuple[Any, ...]:
    """Add the message, and raise or warn as SciPy does. Traced results are left as they are."""
    if is_traced((pcov, info)):
        return popt, pcov, info, None, ier
    message = message_of(info["status"], info["degenerate"], info["differenced"], popt.dtype)
    if not np.asarray(info["success"]):
        raise RuntimeError(f"Optimal parameters not found. {message}")
    covariance = Covariance._make(map(np.asarray, covariance))
    with np.errstate(all="ignore"):
        if popt.dtype != np.float64 and covariance.is_out_of_range:
            pcov = Covariance._make(map(widened, covariance)).matrix
    if covariance.is_open.any():
        from scipy.optimize import OptimizeWarning  # slow to import

        warn(
            "Covariance of the parameters could not be estimated: the data do not fix those at "
            f"the places {np.flatnonzero(covariance.is_open).tolist()}. Remove or fix a parameter, "
            "add points, or pass a better p0.",
            OptimizeWarning,
        )
    return popt, pcov, info, message, ier


def _with_errors(
    problem: Problem, solution: Solution, absolute_sigma: bool
) -> tuple[Array, Array, dict[str, Array], Array, Covariance]:
    xp, found = (
        namespace(solution.x),
        analysis(problem, solution.x, solution.degenerate, Noise(absolute_sigma), solution.anchor),
    )
    covariance, evaluations = found.covariance, found.evaluations
    # Outside JAX's transformations, a covariance out of float32's range is returned in float64.
    can_widen = is_on_host(solution.x) and solution.x.dtype != np.float64
    is_lost = (solution.status == Status.SUCCESS) & covariance.is_out_of_range & (not can_widen)
    status = first_status((is_lost, Status.OUT_OF_RANGE), otherwise=solution.status)
    success, pcov = status == Status.SUCCESS, covariance.matrix
    info = {
        "status": status,
        "success": success,
        "degenerate": solution.degenerate,
        "cost": solution.f,
        "fvec": found.residuals,
        "nfev": solution.nfev + (xp.int32(evaluations) if problem.objective.calls_python else 0),
        "njev": solution.njev,
        "differenced": xp.asarray(problem.objective.difference_sides > 0),
    }
    popt = problem.objective.layout.unflatten(xp.where(success, solution.x, xp.nan))
    return popt, xp.where(success, pcov, xp.nan), info, xp.where(success, 1, -status), covariance
