"""One curve, or one likelihood, as a problem for the solver. Each is made from a `Fit`'s call."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._api.arguments import problem_of
from qnjax._api.running import on_host, solve
from qnjax._core.checks import is_traced
from qnjax._core.margins import CLEAR, DISTINCT
from qnjax._fitting.arguments import Sides, least_squares_problem
from qnjax._fitting.curvature import twice_differentiable
from qnjax._fitting.data import Data, broadcasts, checked_data
from qnjax._fitting.estimate import Estimate, FitMinimum, Sample, estimate_of
from qnjax._fitting.model import CurveModel
from qnjax._fitting.parameters import Parameters, Start
from qnjax._fitting.poisson import saturated_terms
from qnjax._fitting.predictors import is_column, numpy_for
from qnjax._objective.calling import needs_values
from qnjax._objective.deviance import EMPTY_BIN_OFFSET, deviance_residuals
from qnjax._objective.squares import InNumPy
from qnjax._solve.problem import Problem
from qnjax._xla.caught import raising_caught_errors
from qnjax._xla.eager import running_from_python
from qnjax._xla.namespace import namespace
from qnjax._xla.strong_zeros import with_strong_zeros

# For a model in Python, ∂model/∂x is a central difference with a step of 1% of `x_sigma`.
_SHARE_OF_X_SIGMA = 0.01
# A model counts as the one that was fitted while χ² is within 0.001 of what it was, which is a move
# of the curve by 3% of its error. Beyond that, it is compared with the noise of χ² at points that
# lie these numbers of roundings from the minimum.
_SAME_CHI2, _ROUNDINGS_AWAY = 1e-3, (-16, -8, -4, 4, 8, 16)


class CurveSetting(NamedTuple):
    """All of a curve's problem but its residuals and its loss. A batch traces it for one lane."""

    start: Start
    where: Array | None
    counts: Array | None  # if the solver is to form their deviance
    sample: Sample
    f_scale: Any
    maxfev: Any

    def problem(
        self, residuals: Callable[[Array], Array], loss: Any, in_numpy: InNumPy | None = None
    ) -> Problem:
        return least_squares_problem(
            residuals,
            self.start.x0,
            bounds=self.start.bounds,
            fixed=self.start.mask,
            loss=loss,
            f_scale=self.f_scale,
            where=self.where,
            max_nfev=self.maxfev,
            in_numpy=in_numpy,
            counts=self.counts,
        )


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

    @classmethod
    def of(cls, call: dict[str, Any], in_numpy: bool) -> "Curve":
        given = {name: call[name] for name in ("x", "y", "sigma", "where", "nan_policy")}
        parameters = Parameters.of(call["start"], call["bounds"], call["fixed"])
        dtype, is_poisson = parameters.start.x0.dtype, call["likelihood"] == "poisson"
        data = checked_data(**given, dtype=dtype, in_numpy=in_numpy, as_in_scipy=False)
        if is_poisson:
            data.check_each("y", data.y, lambda y: y >= 0, "a negative count: pass raw counts")
        if call["x_sigma"] is not None:
            _check_x_sigma(call["x_sigma"], data)
        return cls(
            parameters,
            data,
            CurveModel.of(call["model"], data, in_numpy),
            *(call["x_sigma"], is_poisson, in_numpy, call["loss"], call["f_scale"], call["maxfev"]),
        )

    @property
    def estimates_sigma(self) -> bool:
        errors = (self.data.sigma, self.data.factor, self.x_sigma)
        return not self.is_poisson and all(error is None for error in errors)

    @property
    def setting(self) -> CurveSetting:
        where = None if self.data.counts is None else self.data.counts.ravel()
        counts = self.data.y.ravel() if self.is_poisson and self.loss == "linear" else None
        start, sample = self.parameters.start, self.sample
        return CurveSetting(start, where, counts, sample, self.f_scale, self.maxfev)

    def values(self, x: Array) -> Array:
        return self._values(self.model, x)

    def residuals(self, x: Array, unit: Any = None) -> Array:
        data, values = self.data, self.values(x)
        if self.is_poisson:
            xp, mean = namespace(values), data.conformed(values)
            if self.loss == "linear":
                return mean.ravel()
            counts = xp.asarray(data.y, values.dtype)
            if data.counts is not None:
                mean, counts = (xp.where(data.counts, part, 1) for part in (mean, counts))
            r = deviance_residuals(mean, counts)[0].ravel()
            return r if unit is None else r / xp.asarray(unit, r.dtype)
        if self.x_sigma is not None:
            data = data._replace(sigma=self._effective_sigma(x, values))
        return data.residuals(values, unit)

    def problem(self, scatter: Any = 1.0) -> Problem:
        """Divide the residuals by `scatter`, passed as data: a fit and its profiles share code."""
        curve, unit = self, numpy_for(scatter).reshape(scatter, 1).astype(self._dtype)

        def residuals(x: Array) -> Array:
            return curve.residuals(x, unit)

        def at_rows(rows: Any) -> Any:
            if curve.is_poisson or curve.x_sigma is not None:
                return np.stack([residuals(x) for x in rows])
            variables, held = curve.parameters.variables, curve.parameters.held
            stack = curve.model.at_each(list(map(variables.as_dict, rows.copy())), held, rows.dtype)
            return curve.data.residuals_of_each(stack) / unit

        setting = self.setting
        if self.loss != "linear":
            setting = setting._replace(f_scale=setting.f_scale / unit[0])
        return setting.problem(residuals, self.loss, self.model.in_numpy(at_rows))

    def check_first_values(self) -> None:
        """Call a model in NumPy once, so that any error in it is raised before the solve."""
        start, held = self.parameters.start.x0, self.parameters.held
        with np.errstate(all="ignore"):
            values = self.model.on_host(self.parameters.variables.as_dict(start), **held)
        self.data.check_values(values)

    @property
    def _dtype(self) -> Any:
        return self.parameters.start.x0.dtype

    def _values(self, model: CurveModel, x: Array) -> Array:
        return model(self.parameters.variables.as_dict(x), **self.parameters.held)

    def _effective_sigma(self, x: Array, values: Array) -> Array:
        """√(σ² + Σ(σₓ·∂f/∂x)²), with a term for each predictor (Orear 1982)."""
        model, shape = self.model, self.data.y.shape
        places = self.data.x if model.in_python else jnp.asarray(model.x, x.dtype)
        xp = numpy_for((places, self.x_sigma))
        spreads = xp.broadcast_to(xp.asarray(self.x_sigma, places.dtype), places.shape)

        def at(places: Any) -> Array:
            if is_column(model.x):  # the same column, with other values
                places = model.x + (places - self.data.x)
            return self._values(model._replace(x=places), x)

        def change(move: Any) -> Array:
            if not model.in_python:
                return with_strong_zeros(jax.linearize(at, places)[1])(jnp.asarray(move))
            step = _SHARE_OF_X_SIGMA * move
            return (at(places + step) - at(places - step)) / (2 * _SHARE_OF_X_SIGMA)

        predictors = places.size // self.data.y.size
        picks = np.eye(predictors, dtype=bool).reshape(
            -1, *places.shape[: -len(shape)], *[1] * len(shape)
        )
        terms = [abs(change(xp.where(pick, spreads, 0))) for pick in picks]
        xp = namespace(values)
        if self.data.sigma is not None:
            terms.append(xp.asarray(self.data.sigma, terms[0].dtype))
        return functools.reduce(xp.hypot, (xp.broadcast_to(term, shape) for term in terms))

    @property
    def sample(self) -> Sample:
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
        return Sample(
            parts * xp.sum(counts), offset, normalisation, np.bool_(self.loss != "linear")
        )


class Likelihood(NamedTuple):
    parameters: Parameters
    nll: Callable[..., Any]
    args: tuple[Any, ...]
    maxfev: Any

    @classmethod
    def of(cls, call: dict[str, Any]) -> "Likelihood":
        parameters = Parameters.of(call["start"], call["bounds"], call["fixed"])
        return cls(parameters, call["nll"], call["args"], call["maxfev"])

    def problem(self, scatter: Any = 1.0) -> Problem:
        nll, parameters, start = self.nll, self.parameters, self.parameters.start

        def of_vector(x: Array, *args: Any) -> Any:
            try:
                with raising_caught_errors():
                    return nll(parameters.as_dict(x), *args)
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
        )
        if problem.objective.is_opaque:
            raise TypeError(
                "nll calls Python, as a black_box does, so it has no exact Hessian: write it with "
                "jax.numpy, or use minimize and profile_intervals."
            )
        objective = dataclasses.replace(twice_differentiable(problem), is_fit=True)
        return problem.replace(objective=objective)

    @property
    def sample(self) -> None:
        return None


def check_model(source: Curve | Likelihood, fit: Estimate) -> None:
    """Raise unless the objective at the values of a successful `fit` is still what it was."""
    scatter, floor, expected = fit.scatter, _SAME_CHI2, -2 * fit.log_likelihood
    if not 0 < scatter < np.inf:  # the curve passes through every point, and χ² has no scale
        scatter, floor = namespace(scatter).ones_like(scatter), 0
    if (sample := source.sample) is not None:
        expected = fit.scaled_chi2 + sample.offset / scatter / scatter
    prepared = source.problem(scatter)
    with running_from_python():
        flat = on_host(prepared).flattened()
        value, x = flat.oracle().value, fit.values[source.parameters.places]
        x, eps = x.astype(flat.x0.dtype), np.finfo(x.dtype).eps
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


def estimated(problem: Problem, sample: Sample | None, start: Start, places: Any) -> Estimate:
    """Solve, and give the result an entry for each parameter. The variables are at `places`."""
    minimum = solve(problem, FitMinimum.of, sample is None or sample.normalisation is not None)
    given = (minimum, sample, start.whole)
    is_concrete = not is_traced(given)
    minimum, sample, whole = jax.tree.map(numpy_for(given).asarray, given)
    with np.errstate(all="ignore"):
        estimate = estimate_of(minimum, sample, whole, np.asarray(places), keeps_best=is_concrete)
    return jax.tree.map(lambda a: a[()], estimate) if is_concrete else estimate


def _check_x_sigma(x_sigma: Any, data: Data) -> None:
    if not data.x_has_points or not broadcasts(x_sigma.shape, data.x.shape):
        raise ValueError(
            f"x_sigma has shape {x_sigma.shape}, x {np.shape(data.x)} and y {data.y.shape}: x "
            "needs an entry for each point, and x_sigma one value, or one for each entry of x."
        )
    if data.factor is not None:
        raise ValueError("x_sigma is given with a covariance matrix: pass sigma for each point.")
    fault = "a value that is negative or not finite: give standard deviations"
    data.check_each("x_sigma", x_sigma, lambda s: (s >= 0) & (s < np.inf), fault)
