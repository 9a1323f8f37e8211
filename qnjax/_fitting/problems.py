"""One curve, or one likelihood, as a problem for the solver. Each is made from a `Fit`'s call."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._api.arguments import problem_of
from qnjax._api.running import on_host, solve
from qnjax._core.float32 import check_rounding
from qnjax._core.linalg import dot
from qnjax._core.margins import CLEAR, DISTINCT
from qnjax._fitting.arguments import Sides
from qnjax._fitting.curvature import twice_differentiable
from qnjax._fitting.data import Data, broadcasts, checked_data
from qnjax._fitting.errors import Noise
from qnjax._fitting.estimate import Estimate, FitMinimum, Sample, finished
from qnjax._fitting.model import CurveModel
from qnjax._fitting.parameters import Normal, Parameters
from qnjax._fitting.poisson import saturated_terms
from qnjax._fitting.predictors import numpy_for
from qnjax._fitting.regression import CurveSetting, Regression
from qnjax._objective.calling import needs_values
from qnjax._objective.deviance import EMPTY_BIN_OFFSET, deviance_residuals
from qnjax._objective.outputs import checked_value
from qnjax._objective.squares import InNumPy
from qnjax._solve.problem import Problem
from qnjax._xla.caught import raising_caught_errors
from qnjax._xla.eager import running_from_python
from qnjax._xla.namespace import namespace

# Without `sigma`, y is taken to be 1,000 times as exact as x, each against its own spread. That
# moves a fit by a millionth of its errors, and spares the solver a constraint.
_SHARE_OF_X_SIGMA = 1e-3
# A model counts as the one that was fitted while χ² is within 0.001 of what it was, which is a move
# of the curve by 3% of its error. Beyond that, it is compared with the noise of χ² at points that
# lie these numbers of roundings from the minimum.
_SAME_CHI2, _ROUNDINGS_AWAY = 1e-3, (-16, -8, -4, 4, 8, 16)


class Curve(NamedTuple):
    parameters: Parameters
    data: Data
    model: CurveModel
    x_sigma: Any
    is_poisson: bool
    in_numpy: bool
    loss: Any
    f_scale: Any
    maxfev: Any
    is_sandwich: bool

    @classmethod
    def of(cls, call: dict[str, Any], in_numpy: bool) -> "Curve":
        given = {name: call[name] for name in ("x", "y", "sigma", "where", "nan_policy")}
        parameters = parameters_of(call)
        dtype, is_poisson = parameters.start.x0.dtype, call["likelihood"] == "poisson"
        data = checked_data(**given, dtype=dtype, in_numpy=in_numpy, as_in_scipy=False)
        if is_poisson:
            data.check_counts()
        if call["x_sigma"] is not None:
            data = _with_errors_in_x(data, call["x_sigma"])
        return cls(
            parameters,
            data,
            CurveModel.of(call["model"], data, in_numpy),
            *(call["x_sigma"], is_poisson, in_numpy, call["loss"], call["f_scale"], call["maxfev"]),
            is_sandwich=call.get("errors") == "sandwich",
        )

    @property
    def estimates_sigma(self) -> bool:
        return not self.is_poisson and self.data.sigma is None and self.data.factor is None

    @property
    def places(self) -> np.ndarray:
        return self.parameters.places

    @property
    def most_dof(self) -> int | None:
        is_estimated = self.estimates_sigma or self.loss != "linear"
        return 2 * self.data.y.size + self.parameters.variables.size if is_estimated else None

    @property
    def setting(self) -> CurveSetting:
        where = None if self.data.counts is None else self.data.counts.ravel()
        counts = self.data.y.ravel() if self.is_poisson and self.loss == "linear" else None
        start, priors, measured = self.parameters.start, self.parameters.priors, self._measured_x
        sample = self._sample(priors, measured)
        return CurveSetting(
            start, where, counts, sample, self.f_scale, self.maxfev, priors, measured
        )

    @property
    def regression(self) -> Regression:
        given = self.setting, self.residuals, self.loss, self.is_sandwich
        return Regression(*given, in_numpy=self._in_numpy)

    def problem_at(self, fit: Estimate, x: Array, scatter: Any) -> Problem:
        """The problem that `fit` has solved, started from these variables."""
        regression, true_x = self.regression, fit.true_x
        if self.x_sigma is not None and true_x is None:
            raise ValueError(
                "This fit was stored when x_sigma stood for an effective variance, so its values "
                "are not the minimum that a profile starts from: fit again."
            )
        return regression.problem(scatter).replace(start=regression.unknowns_at(x, true_x))

    def residuals(self, unknowns: Array, unit: Any) -> Array:
        data, values = self.data, self._values(unknowns)
        if not self.is_poisson:
            return data.residuals(values, unit)
        xp, mean = namespace(values), data.conformed(values)
        if self.loss == "linear":
            return mean.ravel()
        counts = xp.asarray(data.y, values.dtype)
        if data.counts is not None:
            mean, counts = (xp.where(data.counts, part, 1) for part in (mean, counts))
        return deviance_residuals(mean, counts)[0].ravel() / xp.asarray(unit, values.dtype)

    def _in_numpy(self, unknowns: Callable[[Any], Any], unit: Any) -> InNumPy | None:
        def at_rows(rows: Any) -> Any:
            if self.is_poisson or self.x_sigma is not None:
                return np.stack([self.residuals(unknowns(x), unit) for x in rows])
            variables, held = self.parameters.variables, self.parameters.held
            stack = self.model.at_each(list(map(variables.as_dict, rows.copy())), held, rows.dtype)
            return self.data.residuals_of_each(stack) / unit

        return self.model.in_numpy(at_rows)

    def check_first_values(self) -> None:
        """Call a model in NumPy once, so that any error in it is raised before the solve."""
        start, held = self.parameters.start.x0, self.parameters.held
        with np.errstate(all="ignore"):
            values = self.model.on_host(self.parameters.variables.as_dict(start), **held)
        self.data.check_values(values)

    @property
    def _dtype(self) -> Any:
        return self.parameters.start.x0.dtype

    def _values(self, unknowns: Array) -> Array:
        model, count = self.model, self.parameters.variables.size
        if self.x_sigma is not None:
            unknowns, true_x = unknowns[:count], unknowns[count:].reshape(self.data.x.shape)
            model = model.at_other_x(true_x)
        return model(self.parameters.variables.as_dict(unknowns), **self.parameters.held)

    @property
    def _measured_x(self) -> Normal | None:
        if self.x_sigma is None:
            return None
        data, xp = self.data, numpy_for((self.data.x, self.data.counts, self.x_sigma))
        check_rounding("x", data.x, self._dtype)
        widths = xp.broadcast_to(xp.asarray(self.x_sigma, self._dtype), data.x.shape)
        is_exact = (widths == 0) | ~xp.broadcast_to(data.counts, widths.shape)
        weights = 1 / xp.where(is_exact, np.inf, xp.where(widths > 0, widths, np.nan))
        return Normal(xp.asarray(data.x, self._dtype).ravel(), weights.ravel())

    def _sample(self, priors: Normal | None, measured: Normal | None) -> Sample:
        data, xp, dtype = self.data, numpy_for(self.data._replace(x=None, column=None)), self._dtype
        counts = xp.ones(data.y.shape, bool) if data.counts is None else xp.asarray(data.counts)
        parts = 2 if jnp.iscomplexobj(data.y) else 1

        def total(terms: Any) -> Array:
            terms = xp.broadcast_to(xp.asarray(terms, dtype), counts.shape)
            return parts * xp.sum(xp.where(counts, terms, 0))

        offset, normalisation = total(0), None
        with np.errstate(all="ignore"):
            if self.is_poisson:
                y = xp.asarray(data.y)
                offset, normalisation = EMPTY_BIN_OFFSET * total(y == 0), total(saturated_terms(y))
            elif not self.estimates_sigma:
                sigma = (
                    data.sigma
                    if data.factor is None
                    else xp.diagonal(data.factor).reshape(counts.shape)
                )
                sigma = np.nan if self.x_sigma is not None else sigma
                normalisation = total(2 * xp.log(xp.asarray(sigma)) + float(np.log(2 * np.pi)))
        constraints = self.parameters.prior_count
        if priors is not None and normalisation is not None:
            normalisation = normalisation + self.parameters.prior_normalisation
        if measured is not None:
            constraints = constraints + numpy_for(measured).sum(measured.weight != 0).astype(dtype)
        points, is_robust = parts * xp.sum(counts), np.bool_(self.loss != "linear")
        return Sample(points, constraints, offset, normalisation, is_robust)


class Likelihood(NamedTuple):
    parameters: Parameters
    nll: Callable[..., Any]
    args: tuple[Any, ...]
    maxfev: Any
    is_sandwich: bool

    @classmethod
    def of(cls, call: dict[str, Any]) -> "Likelihood":
        is_sandwich = call.get("errors") == "sandwich"
        return cls(parameters_of(call), call["nll"], call["args"], call["maxfev"], is_sandwich)

    @property
    def places(self) -> np.ndarray:
        return self.parameters.places

    @property
    def most_dof(self) -> None:
        return None

    def solver(self) -> Callable[[], Estimate]:
        problem, noise, start = self.problem(), Noise(True, self.is_sandwich), self.parameters.start
        given = None, start.whole, self.places
        return lambda: finished(solve(problem, FitMinimum.of, noise), *given)

    def problem_at(self, fit: Estimate, x: Array, scatter: Any) -> Problem:
        return self.problem().replace(start=x)

    def _with_priors(self, x: Array, value: Any) -> Any:
        """For sandwich errors, also the terms whose slopes make their meat."""
        priors, terms = self.parameters.priors, None
        if self.is_sandwich:
            if jnp.size(terms := jnp.ravel(value)) < 2:
                raise ValueError(
                    "errors='sandwich' needs the term of each observation, and nll returns one "
                    "number: return the terms without summing them."
                )
            value = jnp.sum(terms)
        if priors is not None:
            value, pulls = checked_value(value), priors.pulls(x)
            value += (dot(pulls, pulls) + self.parameters.prior_normalisation).astype(
                value.dtype
            ) / 2
            terms = None if terms is None else jnp.concatenate([terms, pulls.astype(terms.dtype)])
        return value if terms is None else (value, terms)

    def problem(self) -> Problem:
        nll, parameters, start = self.nll, self.parameters, self.parameters.start

        def of_vector(x: Array, *args: Any) -> Any:
            try:
                with raising_caught_errors():
                    return self._with_priors(x, nll(parameters.as_dict(x), *args))
            except Exception as error:
                if not needs_values(error):
                    raise
                raise TypeError(
                    "nll needs the value of a traced array (NumPy, math, float() or an `if`?), and "
                    "so has no exact Hessian: write it with jax.numpy and jnp.where."
                ) from error

        problem = problem_of(
            of_vector,
            *(start.x0, self.args),
            bounds=start.bounds and Sides(*start.bounds),
            fixed=start.mask,
            maxfev=self.maxfev,
            has_aux=self.is_sandwich,
        )
        if problem.objective.is_opaque:
            raise TypeError(
                "nll calls Python, as a black_box does, so it has no exact Hessian: write it with "
                "jax.numpy, or use minimize and profile_intervals."
            )
        objective = dataclasses.replace(twice_differentiable(problem), is_fit=True)
        return problem.replace(objective=objective)


def parameters_of(call: dict[str, Any]) -> Parameters:
    """The keys that a stored call may lack are read with `get`."""
    given = call["start"], call["bounds"], call["fixed"], call.get("priors"), call.get("shared")
    return Parameters.of(*given, curves=call.get("curves", 1))


def check_model(source: Curve | Likelihood, fit: Estimate) -> None:
    """Raise unless the objective at the values of a successful `fit` is still what it was."""
    scatter, floor, expected = fit.scatter, _SAME_CHI2, -2 * fit.log_likelihood
    if not 0 < scatter < np.inf:  # the curve passes through every point, and χ² has no scale
        scatter, floor = namespace(scatter).ones_like(scatter), 0
    if isinstance(source, Curve):
        if source.x_sigma is not None and fit.true_x is None:
            return  # it was stored with the χ² of an effective variance
        expected = fit.scaled_chi2 + source.setting.sample.offset / scatter / scatter
    prepared = source.problem_at(fit, fit.values[source.places], scatter)
    with running_from_python():
        flat = on_host(prepared).flattened()
        value, x, eps = flat.oracle().value, flat.x0, np.finfo(fit.values.dtype).eps
        found = 2 * float(value(x))
        excess = abs(found - float(expected)) - floor - CLEAR * eps * abs(found)
        if excess <= 0:
            return
        nearby = (x + count * eps * x for count in _ROUNDINGS_AWAY)
        nearby = nearby if flat.box is None else (flat.box.clip(point) for point in nearby)
        if excess <= DISTINCT * max(abs(2 * float(value(point)) - found) for point in nearby):
            return
    raise ValueError(
        "The model no longer gives the values that were fitted, so it, or an object that it reads, "
        "has changed since: restore that, or fit again. To have a fit keep such data, pass them in "
        "x or args, or as a fixed parameter."
    )


def _with_errors_in_x(data: Data, x_sigma: Any) -> Data:
    """Checked, and with a mask of its points and a σ in any case."""
    if not data.x_has_points or not broadcasts(x_sigma.shape, data.x.shape):
        raise ValueError(
            f"x_sigma has shape {x_sigma.shape}, x {np.shape(data.x)} and y {data.y.shape}: x "
            "needs an entry for each point, and x_sigma one value, or one for each entry of x."
        )
    if data.factor is not None:
        raise ValueError("x_sigma is given with a covariance matrix: pass sigma for each point.")
    fault = "a value that is negative or not finite: give standard deviations"
    data.check_each("x_sigma", x_sigma, lambda s: (s >= 0) & (s < np.inf), fault)
    xp = numpy_for((data.x, data.y, data.counts, x_sigma))
    counts = xp.ones(data.y.shape, bool) if data.counts is None else data.counts
    if data.sigma is not None:
        return data._replace(counts=counts)

    def spread(values: Any, about_mean: bool = True) -> Array:
        values, is_used = xp.broadcast_arrays(values, counts)
        weights = is_used.astype(values.real.dtype)
        weights = weights / xp.maximum(xp.sum(weights), 1)
        values = xp.where(is_used, values, 0)
        centre = xp.sum(values * weights.astype(values.dtype)) if about_mean else 0
        size = xp.sqrt(xp.sum(abs(values - centre) ** 2 * weights))
        return xp.where(size > 0, size, 1)

    of_x = spread(xp.broadcast_to(x_sigma, data.x.shape), about_mean=False) / spread(data.x)
    sigma = _SHARE_OF_X_SIGMA * spread(data.y) * of_x.astype(data.y.real.dtype)
    return data._replace(counts=counts, sigma=sigma if xp is np else jax.lax.stop_gradient(sigma))
