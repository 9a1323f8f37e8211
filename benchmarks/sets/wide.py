"""Models of 100 to 2000 parameters on the raw columns of statsmodels' and scikit-learn's data.

Nothing is centred or scaled. Every third model is held out: no constant was chosen on it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from benchmarks.sets.everyday import LOSSES, Objective, table


class Model(NamedTuple):
    name: str
    fun: Objective  # computes in the dtype of its argument
    n: int
    is_held_out: bool


def _with_data(fun: Callable[..., jax.Array], *data: np.ndarray) -> Objective:
    return lambda w: fun(w, *(jnp.asarray(part, w.dtype) for part in data))


def _design(name: str, response: str, degree: int, columns: Sequence[str] | None = None):
    from sklearn.preprocessing import PolynomialFeatures

    data = table(name)
    X = data.drop(columns=response) if columns is None else data[list(columns)]
    X = PolynomialFeatures(degree).fit_transform(X.to_numpy(float))
    return X, data[response].to_numpy(float)


def _ridge(loss: str, X: np.ndarray, y: np.ndarray) -> tuple[Objective, int]:
    def fun(w, X, y):
        return jnp.sum(LOSSES[loss](X @ w, y)) + w @ w / 2

    return _with_data(fun, X, y), X.shape[1]


def _multinomial(X: np.ndarray, labels: np.ndarray) -> tuple[Objective, int]:
    def fun(w, X, chosen):
        z = X @ w.reshape(X.shape[1], -1)
        return -jnp.sum(chosen * jax.nn.log_softmax(z)) + w @ w / 2

    chosen = labels[:, None] == np.unique(labels)
    return _with_data(fun, X, chosen), X.shape[1] * chosen.shape[1]


def _fertility() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Births per woman for each country and year, where that is known, and the years."""
    rates = table("fertility").loc[:, "1960":"2011"].to_numpy(float)
    rates = rates[np.isfinite(rates).sum(axis=1) >= 10]
    return np.nan_to_num(rates), np.isfinite(rates), np.arange(1960.0, 2012)


def _trends(loss: str, degree: int, origin: int = 0) -> tuple[Objective, int]:
    def fun(w, rates, known, powers):
        return jnp.sum(known * LOSSES[loss](w.reshape(len(rates), -1) @ powers, rates))

    rates, known, years = _fertility()
    powers = np.vander(years - origin, degree + 1, increasing=True).T
    return _with_data(fun, rates, known, powers), len(rates) * (degree + 1)


def _two_way(loss: str, values: np.ndarray, known: np.ndarray) -> tuple[Objective, int]:
    """A mean, and a random effect for each row and each column."""

    def fun(w, values, known):
        rows, columns = jnp.split(w[1:], [len(values)])
        z = w[0] + rows[:, None] + columns[None, :]
        return jnp.sum(known * LOSSES[loss](z, values)) + w[1:] @ w[1:] / 2

    return _with_data(fun, values, known), 1 + sum(values.shape)


def _effects(loss: str, X: np.ndarray, y: np.ndarray, groups: np.ndarray) -> tuple[Objective, int]:
    """A regression with a random effect for each group."""
    index = np.unique(groups, return_inverse=True)[1]

    def fun(w, X, y):
        slopes, effects = jnp.split(w, [X.shape[1]])
        return jnp.sum(LOSSES[loss](X @ slopes + effects[index], y)) + effects @ effects / 2

    return _with_data(fun, X, y), X.shape[1] + index.max() + 1


def _smoother(loss: str, y: np.ndarray, order: int, weight: float) -> tuple[Objective, int]:
    def fun(w, y):
        return jnp.sum(LOSSES[loss](w, y)) + weight * jnp.sum(jnp.diff(w, order) ** 2)

    return _with_data(fun, y), len(y)


def _autoregression(series: np.ndarray, lags: int) -> tuple[Objective, int]:
    def fun(w, X, Y):
        return jnp.sum((X @ w.reshape(X.shape[1], -1) - Y) ** 2) + w @ w / 2

    past = [series[lags - lag : -lag] for lag in range(1, lags + 1)]
    X = np.column_stack([np.ones(len(series) - lags), *past])
    return _with_data(fun, X, series[lags:]), X.shape[1] * series.shape[1]


def _factorisation(values: np.ndarray, known: np.ndarray, rank: int) -> tuple[Objective, int]:
    def fun(w, values, known):
        U, V = jnp.split(w.reshape(-1, rank), [len(values)])
        return jnp.sum(known * (U @ V.T - values) ** 2) + w @ w / 2

    return _with_data(fun, values, known), rank * sum(values.shape)


def load() -> list[Model]:
    def column(name: str, label: str) -> np.ndarray:
        return table(name)[label].dropna().to_numpy(float)

    pixels = table("digits").drop(columns="target").to_numpy(float)
    voters = ["popul", "TVnews", "selfLR", "age", "educ", "income"]
    travel = _design("modechoice", "choice", 1, ["ttme", "invc", "invt", "gc", "hinc"])
    series = table("macrodata").drop(columns=["year", "quarter"]).to_numpy(float)
    rates, known, _ = _fertility()
    built = {
        "fertility, quadratic trends": _trends("least squares", 2, origin=1960),
        "digits, multinomial": _multinomial(*_design("digits", "target", 1)),
        "fertility, Poisson trends": _trends("Poisson", 1),
        "fertility, trends by calendar year": _trends("least squares", 1),
        "breast cancer, quadratic logit": _ridge("logit", *_design("breast_cancer", "target", 2)),
        "anes96, quadratic multinomial": _multinomial(*_design("anes96", "PID", 2, voters)),
        "wine, quadratic multinomial": _multinomial(*_design("wine", "target", 2)),
        "fertility, two-way effects": _two_way("least squares", rates, known),
        "digits, two-way Poisson": _two_way("Poisson", pixels, np.ones_like(pixels)),
        "co2, smoother": _smoother("least squares", column("co2", "co2")[:2000], 2, 100),
        "sunspots, Poisson smoother": _smoother(
            "Poisson", column("sunspots", "SUNACTIVITY"), 2, 50
        ),
        "nile, robust smoother": _smoother("robust", column("nile", "volume"), 2, 0.01),
        "cancer, Poisson with effects": _effects(
            "Poisson", *_design("cancer", "cancer", 1), np.arange(301)
        ),
        "macrodata, autoregression": _autoregression(series, 2),
        "modechoice, logit with effects": _effects(
            "logit", *travel, column("modechoice", "individual")
        ),
        "fertility, factorisation": _factorisation(rates, known, 3),
        "diabetes, cubic ridge": _ridge("least squares", *_design("diabetes", "target", 3)),
        "iris, quartic multinomial": _multinomial(*_design("iris", "target", 4)),
        "anes96, logit with effects": _effects(
            "logit", *_design("anes96", "vote", 1, voters), np.arange(944)
        ),
        "elnino, autoregression": _autoregression(table("elnino").to_numpy(float)[:, 1:], 2),
        "digits, factorisation": _factorisation(pixels[:300], np.ones((300, 64)), 4),
    }
    return [
        Model(name, fun, int(n), is_held_out=number % 3 == 2)
        for number, (name, (fun, n)) in enumerate(built.items())
    ]


def minimum(model: Model) -> np.ndarray:
    """The minimiser in float64, by Newton's method with Marquardt's damping."""
    value, gradient, hessian = (jax.jit(d(model.fun)) for d in (lambda f: f, jax.grad, jax.hessian))
    x, damping = np.zeros(model.n), 1e-6
    if not gradient(x).any():  # a saddle, as of the factorisations
        x = np.random.default_rng(0).normal(size=model.n)
    while damping < 1e6:
        f, g, matrix = float(value(x)), np.asarray(gradient(x)), np.asarray(hessian(x))
        scales = np.diag(matrix) ** -0.5
        matrix = scales[:, None] * matrix * scales
        while damping < 1e6:
            try:
                factor = scipy.linalg.cho_factor(matrix + damping * np.eye(model.n))
                trial = x - scales * scipy.linalg.cho_solve(factor, scales * g)
            except np.linalg.LinAlgError:
                trial = x
            if value(trial) < f:
                x, damping = trial, max(damping / 10, 1e-17)
                break
            damping *= 10
    return x
