"""`fit` and `fit_likelihood`."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from qnjax._api.numpy_calls import has_numpy_data, in_jax_or_numpy, in_precision, is_numpy_start
from qnjax._core.checks import check_choice, is_traced, unknown_name
from qnjax._core.host_arrays import widened, without_masks
from qnjax._core.labels import check_curve_labels
from qnjax._fitting.call import Call, copied
from qnjax._fitting.data import broadcasts, checked_data
from qnjax._fitting.dates import as_times
from qnjax._fitting.lanes import SharedCurves, batch_solver
from qnjax._fitting.model import as_the_model_takes
from qnjax._fitting.parameters import Parameters, checked_start
from qnjax._fitting.pointwise import check_pointwise
from qnjax._fitting.predictors import as_predictors, is_column, is_table
from qnjax._fitting.problems import Curve, Likelihood
from qnjax._fitting.ragged import are_curves, as_one_stack
from qnjax._fitting.regression import Estimates
from qnjax._fitting.result import Fit, Origin
from qnjax._fitting.stacks import Stack, as_stack, with_plain_arrays
from qnjax._objective.black_box import BlackBox
from qnjax._objective.partition import check_names, fixed_in_full
from qnjax._objective.squares import Loss
from qnjax._xla.eager import is_untransformed
from qnjax._xla.stand_ins import ModelCall

_ERRORS = ("model", "sandwich")


def fit(
    model: Callable[..., Any],
    x: Any,
    y: Any,
    start: Mapping[str, Any],
    *,
    sigma: Any = None,
    x_sigma: Any = None,
    likelihood: str = "normal",
    bounds: Mapping[str, Any] | None = None,
    fixed: Any = None,
    loss: str | Loss = "linear",
    f_scale: float | Array = 1.0,
    where: Any = None,
    nan_policy: str | None = None,
    maxfev: int | Array | None = None,
    per_curve: Sequence[str] | None = None,
    shared: Sequence[str] | None = None,
    priors: Mapping[str, Any] | None = None,
    errors: str = "model",
) -> Fit:
    """Fit `model(x, **parameters)` to `y`. It works under `jit`, `vmap` and `grad`.

    Outside them it runs in float64, unless all the data are JAX's arrays.

    Args:
        model: Written with `jax.numpy`, or a `black_box`. Outside JAX's transformations it may be
            written with NumPy, and is then fitted by differences, in float64.
        x: The model's first argument. A list, a tuple or a column of a table becomes an array,
            except that a model in NumPy gets a column as it is.
        y: The observations. Any axes before those of the model's values are a batch: each curve
            is fitted by itself, on all cores. If x and y are both lists of arrays, each pair is a
            curve, of any length, and `sigma`, `x_sigma` and `where` may be lists too.
        start: A number, or an array, for each parameter's name. In a batch, an array with the
            shape of the batch gives each curve its own start.
        sigma: The standard deviation of each observation, or of all, or their covariance matrix.
            An infinite one leaves its point out. None estimates one from the residuals.
        x_sigma: The standard deviations of `x`. The fit is then an orthogonal regression, which
            also seeks the true x of each point. Without `sigma`, y counts as exact.
        likelihood: "normal", or "poisson" for counts, of which the model gives the means.
        bounds: `{name: (lower, upper)}`, with None for an open side.
        fixed: The names that keep their start, as a list or as `{name: True}`.
        loss: As for `sum_of_squares`.
        f_scale: As for `sum_of_squares`, in units of `sigma`.
        where: False for each point to leave out.
        nan_policy: "omit" leaves out each point at which `x` or `y` is NaN or NaT. The model
            still gets the x of a point that lacks only its y.
        maxfev: The most evaluations of the model.
        per_curve: The names whose `start` has the axes of the batch in front. It is needed only
            where a start could also be an array of parameters, or is one for each curve.
        shared: The names that have one value for all the curves, which are then fitted together.
        priors: `{name: (mean, standard deviation)}` of a normal distribution. Each counts as one
            more observation.
        errors: "model" trusts the model of the noise. "sandwich" takes the variance of each point
            from its own residual, as White's HC0 does.

    Returns:
        A `Fit`. One that fails raises nothing: its `status` says why.

    Examples:
        >>> def decay(t, height, rate):
        ...     return height * jnp.exp(-rate * t)
        >>> start = {"height": 10.0, "rate": 1.0}
        >>> counts = [52, 28, 19, 8, 6, 0]
        >>> fit = qnjax.fit(decay, range(6), counts, start, likelihood="poisson")
        >>> print(f"{fit.values['rate']:.2f} ± {fit.errors['rate']:.2f}")
        0.62 ± 0.07
    """
    start = checked_start(start)
    _check_model(model, start)
    check_choice("likelihood", likelihood, ("normal", "poisson"))
    if likelihood == "poisson" and (sigma is not None or x_sigma is not None or np.iscomplexobj(y)):
        raise ValueError(
            "likelihood='poisson' takes real counts, which set their own variance: leave sigma and "
            "x_sigma out."
        )
    check_choice("errors", errors, _ERRORS)
    shared = _checked_shared(shared, start)
    if shared and x_sigma is not None and errors == "sandwich":
        raise ValueError(
            "errors='sandwich' is not available with both shared and x_sigma: leave one out."
        )
    is_numpy, is_ragged = has_numpy_data((x, y, sigma, x_sigma)), are_curves(x, y)
    first_x = x[0] if is_ragged else x
    times = (
        as_times(without_masks(first_x)) if is_table(first_x) and not is_traced(first_x) else None
    )
    settings = {"model": model, "bounds": bounds, "fixed": _as_list(fixed), "priors": priors}
    settings |= {"likelihood": likelihood, "loss": loss, "f_scale": f_scale, "errors": errors}
    settings |= {"nan_policy": nan_policy, "maxfev": maxfev, "zone": times and times.zone}
    if is_ragged:
        settings |= as_one_stack(x, y, sigma=sigma, x_sigma=x_sigma, where=where)
    else:
        check_curve_labels("x", x, "y", y, start, sigma=sigma, x_sigma=x_sigma, where=where)
        settings |= with_plain_arrays(x, y, sigma, x_sigma, where)

    def prepared(in_numpy: bool) -> Callable[[], Fit]:
        given = settings | {"start": _in_precision(start, is_numpy or in_numpy), "shared": shared}
        if not is_ragged:
            given["x"] = x if is_column(x) else as_predictors("x", x)
        stack = _stack_of(copied(given), per_curve, in_numpy)
        shape, given = stack.shape, stack.arguments
        check_pointwise(stack, in_numpy)
        if shared:
            _check_curves(stack)
            given = given | {"curves": math.prod(shape)}
        call, arrays = Call.of(given, stack.own, in_numpy)
        arrays = [stack.for_each_lane(array) for array in arrays]
        solve = _solver(call, arrays, shape, shared)
        is_python = in_numpy or isinstance(model, BlackBox)
        origin = Origin(Parameters.names_of(stack.start_of_a_lane), call, is_python, shared)
        return lambda: Fit(origin, *solve(), arrays)

    def with_parameters(value: Any) -> Any:
        held = fixed_in_full(_as_list(fixed), start) or {}
        given = {name: start[name] if held.get(name) else value for name in start}
        return model(np.array(first_x), **given)

    return in_jax_or_numpy(prepared, is_numpy, ModelCall(model, with_parameters))


def _checked_shared(shared: Any, start: dict[str, Any]) -> tuple[str, ...]:
    names = [shared] if isinstance(shared, str) else () if shared is None else shared
    if isinstance(names, Mapping) or not isinstance(names, Iterable):
        raise TypeError(f"shared is {shared!r}: pass a list of the names that all curves share.")
    check_names("shared", names := list(names), start)
    return tuple(name for name in start if name in names)


def _check_curves(stack: Stack) -> None:
    """One bad number would fail all the curves of a global fit, so it is refused at once."""
    given, y = stack.arguments, stack.arguments["y"]
    if not stack.shape or not y.size:
        raise ValueError(
            f"shared is given, but y, of shape {y.shape}, is not several curves of the model: "
            "stack them along a first axis, or pass x and y as lists of arrays."
        )
    sigma, x = given["sigma"], given["x"] if given.get("lengths") is not None else None
    sigma = sigma if sigma is not None and broadcasts(sigma.shape, y.shape) else None
    if not is_traced((x, y, sigma, given["where"])):
        x = None if x is None else np.moveaxis(x, 0, -2)
        mask = given["where"], given["nan_policy"]
        data = checked_data(x, y, sigma, *mask, dtype=y.dtype, in_numpy=False, as_in_scipy=False)
        if given["likelihood"] == "poisson":
            data.check_counts()


def _solver(
    call: Call, arrays: list[Any], shape: tuple[int, ...], shared: tuple[str, ...]
) -> Callable[[], Estimates]:
    if shared:
        return SharedCurves.of(call, arrays, shape).estimates
    if shape:
        return batch_solver(call, arrays, shape)
    source = call.source(arrays)
    assert isinstance(source, Curve)
    if call.in_numpy:
        source.check_first_values()
    return source.regression.solver(source.places)


def _in_precision(start: dict[str, Any], is_numpy: bool) -> dict[str, Any]:
    is_wide = is_numpy and is_untransformed()
    return {name: widened(value) for name, value in start.items()} if is_wide else start


def _stack_of(given: dict[str, Any], per_curve: Any, in_numpy: bool) -> Stack:
    """The batch, with x as an array unless it is a column that the model wants as it is."""
    x = given["x"]
    if not is_column(x):
        return as_stack(given, per_curve, in_numpy)
    try:
        stack = as_stack(given | {"x": as_predictors("x", x)}, per_curve, in_numpy)
    except Exception:
        if not in_numpy:
            raise
        stack = as_stack(given, per_curve, in_numpy)
    x = as_the_model_takes("x", x, given["model"], stack.start_of_a_lane, in_numpy)
    return stack._replace(arguments=stack.arguments | {"x": x})


def fit_likelihood(
    nll: Callable[..., Any],
    start: Mapping[str, Any],
    args: tuple[Any, ...] = (),
    *,
    bounds: Mapping[str, Any] | None = None,
    fixed: Any = None,
    maxfev: int | Array | None = None,
    priors: Mapping[str, Any] | None = None,
    errors: str = "model",
) -> Fit:
    """Minimise a negative log-likelihood, with errors from its exact Hessian.

    It works under `jit`, `vmap` and `grad`. Outside them it runs in float64, unless all the arrays
    in `args` are JAX's, or there are none and `start` holds some.

    Args:
        nll: `nll(parameters, *args)`, where `parameters` is a dict with the keys of `start`. It is
            summed over the data, and is written with `jax.numpy`.
        start: A number, or an array, for each parameter's name.
        args: A tuple of further arguments for `nll`.
        bounds: As for `fit`.
        fixed: As for `fit`.
        maxfev: The most evaluations of `nll`.
        priors: As for `fit`.
        errors: As for `fit`. For "sandwich", `nll` returns one term for each observation.

    Returns:
        A `Fit`. One that fails raises nothing: its `status` says why.

    Examples:
        >>> def nll(p, times):
        ...     return jnp.sum(times / p["lifetime"] + jnp.log(p["lifetime"]))
        >>> times, bounds = jnp.array([0.5, 1.0, 2.5, 4.0]), {"lifetime": (0, None)}
        >>> fit = qnjax.fit_likelihood(nll, {"lifetime": 1.0}, (times,), bounds=bounds)
        >>> print(f"{fit.values['lifetime']:.2f} ± {fit.errors['lifetime']:.2f}")
        2.00 ± 1.00
    """
    if not callable(nll):
        raise TypeError(f"nll is a {type(nll).__name__}, not a function: pass nll(parameters).")
    start = checked_start(start)
    is_numpy = has_numpy_data(args, otherwise=is_numpy_start(start))
    given = {"nll": nll, "args": args, "bounds": bounds, "fixed": _as_list(fixed), "maxfev": maxfev}
    check_choice("errors", errors, _ERRORS)
    given |= {"priors": priors, "errors": errors}

    def prepared() -> Callable[[], Fit]:
        arguments = copied(given | {"start": _in_precision(start, is_numpy)})
        call, arrays = Call.of(arguments, (), in_numpy=False)
        solve, names = Likelihood.of(call.arguments(arrays)).solver(), Parameters.names_of(start)
        return lambda: Fit(Origin(names, call, differenced=False), solve(), None, arrays)

    return in_precision(prepared, is_numpy)()


def _as_list(fixed: Any) -> Any:
    return sorted(fixed) if isinstance(fixed, set | frozenset) else fixed


def _check_model(model: Any, start: dict[str, Any]) -> None:
    if not callable(model):
        raise TypeError(
            f"model is a {type(model).__name__}, not a function: pass model(x, **parameters)."
        )
    try:
        signature = inspect.signature(model.python_fun if isinstance(model, BlackBox) else model)
    except (TypeError, ValueError):  # a function in C may have none
        return
    others = list(signature.parameters.values())[1:]
    named = {p.name: p for p in others if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    if not any(p.kind == p.VAR_KEYWORD for p in others):
        for name in start.keys() - named.keys():
            raise unknown_name("name in start:", name, named)
    if missing := [name for name, p in named.items() if p.default is p.empty and name not in start]:
        raise ValueError(f"start lacks {missing}, which the model needs: give each a value.")
