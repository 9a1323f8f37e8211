"""`fit` and `fit_likelihood`."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from qnjax._api.numpy_calls import has_numpy_data, in_jax_or_numpy, in_precision, is_numpy_start
from qnjax._core.checks import check_choice, is_traced, unknown_name
from qnjax._core.host_arrays import widened, without_masks
from qnjax._core.labels import check_curve_labels
from qnjax._fitting.call import Call, copied
from qnjax._fitting.dates import as_times
from qnjax._fitting.estimate import Estimate
from qnjax._fitting.lanes import batch_solver
from qnjax._fitting.model import as_the_model_takes
from qnjax._fitting.parameters import Parameters, checked_start
from qnjax._fitting.predictors import as_predictors, is_column, is_table
from qnjax._fitting.problems import Curve, estimated
from qnjax._fitting.result import Fit, Origin
from qnjax._fitting.stacks import Stack, as_stack, with_plain_arrays
from qnjax._objective.black_box import BlackBox
from qnjax._objective.partition import fixed_in_full
from qnjax._objective.squares import Loss
from qnjax._xla.eager import is_untransformed
from qnjax._xla.stand_ins import ModelCall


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
) -> Fit:
    """Fit `model(x, **parameters)` to `y`. It works under `jit`, `vmap` and `grad`.

    Outside them it runs in float64, unless all the data are JAX's arrays.

    Args:
        model: Written with `jax.numpy`, or a `black_box`. Outside JAX's transformations it may be
            written with NumPy, and is then fitted by differences, in float64.
        x: The model's first argument. A list, a tuple or a column of a table becomes an array,
            except that a model in NumPy gets a column as it is.
        y: The observations. Any axes before those of the model's values are a batch: each curve
            is fitted by itself, on all cores.
        start: A number, or an array, for each parameter's name. In a batch, an array with the
            shape of the batch gives each curve its own start.
        sigma: The standard deviation of each observation, or of all, or their covariance matrix.
            An infinite one leaves its point out. None estimates one from the residuals.
        x_sigma: The standard deviations of `x`. Each point then has the effective variance
            σ² + (σₓ·∂model/∂x)², in which σ is 0 if `sigma` is None.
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
    check_curve_labels("x", x, "y", y, start, sigma=sigma, x_sigma=x_sigma, where=where)
    is_numpy = has_numpy_data((x, y, sigma, x_sigma))
    times = as_times(without_masks(x)) if is_table(x) and not is_traced(x) else None
    settings = {"model": model, "bounds": bounds, "fixed": _as_list(fixed)}
    settings |= {"likelihood": likelihood, "loss": loss, "f_scale": f_scale}
    settings |= {"nan_policy": nan_policy, "maxfev": maxfev, "zone": times and times.zone}

    def prepared(in_numpy: bool) -> Callable[[], Fit]:
        given = settings | with_plain_arrays(x, y, sigma, x_sigma, where)
        given |= {"x": x if is_column(x) else as_predictors("x", x)}
        given |= {"start": _in_precision(start, is_numpy or in_numpy)}
        stack = _stack_of(copied(given), per_curve, in_numpy)
        call, arrays = Call.of(stack.arguments, stack.own, in_numpy)
        arrays = [stack.for_each_lane(array) for array in arrays]
        shape, is_python = stack.shape, in_numpy or isinstance(model, BlackBox)
        solve = batch_solver(call, arrays, shape) if shape else _solver(call, arrays)
        origin = Origin(Parameters.names_of(stack.start_of_a_lane), call, is_python)
        return lambda: Fit(origin, solve(), arrays)

    def with_parameters(value: Any) -> Any:
        held = fixed_in_full(_as_list(fixed), start) or {}
        given = {name: start[name] if held.get(name) else value for name in start}
        return model(np.array(x), **given)

    return in_jax_or_numpy(prepared, is_numpy, ModelCall(model, with_parameters))


def _solver(call: Call, arrays: list[Any]) -> Callable[[], Estimate]:
    source = call.source(arrays)
    if call.in_numpy and isinstance(source, Curve):
        source.check_first_values()
    start, places = source.parameters.start, source.parameters.places
    return functools.partial(estimated, source.problem(), source.sample, start, places)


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

    def prepared() -> Callable[[], Fit]:
        arguments = copied(given | {"start": _in_precision(start, is_numpy)})
        call, arrays = Call.of(arguments, (), in_numpy=False)
        solve, names = _solver(call, arrays), Parameters.names_of(start)
        return lambda: Fit(Origin(names, call, differenced=False), solve(), arrays)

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
