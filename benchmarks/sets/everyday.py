"""Everyday statistical models on the raw columns of statsmodels' and scikit-learn's data sets.

Nothing is centred or scaled. Every third model is held out: no constant was chosen on it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.scipy.special import gammaln, log_ndtr

Objective = Callable[[jax.Array], jax.Array]


class Model(NamedTuple):
    name: str
    fun: Objective  # computes in the dtype of its argument
    basis: np.ndarray  # x = basis @ z makes the problem well conditioned, for the reference solve
    is_held_out: bool

    @property
    def n(self) -> int:
        return len(self.basis)


def _student(z, y, log_scale):
    return 2.5 * jnp.log1p(((y - z) * jnp.exp(-log_scale)) ** 2 / 4) + log_scale


def _negative_binomial(z, y, log_size):
    size = jnp.exp(log_size)
    log_total = jnp.logaddexp(z, log_size)
    ways = gammaln(y + size) - gammaln(size)
    return -(ways + size * (log_size - log_total) + y * (z - log_total))


def _weibull(z, y, log_shape):
    scaled = jnp.exp(log_shape) * (jnp.log(y) - z)
    return jnp.exp(scaled) - scaled - log_shape


# The loss of one row, from its linear predictor z, its response y and any further parameter.
LOSSES = {
    "least squares": lambda z, y: (z - y) ** 2,
    "robust": lambda z, y: jnp.sqrt(1 + ((z - y) / jnp.std(y) * 4) ** 2),
    "logit": lambda z, y: jnp.logaddexp(0, z) - y * z,
    "probit": lambda z, y: -log_ndtr((2 * y - 1) * z),
    "Poisson": lambda z, y: jnp.exp(z) - y * z,
    "gamma": lambda z, y: y * jnp.exp(-z) + z,
    "normal": lambda z, y, log_sd: ((y - z) * jnp.exp(-log_sd)) ** 2 / 2 + log_sd,
    "Student": _student,
    "negative binomial": _negative_binomial,
    "Weibull": _weibull,
}

# The data set, its response, its predictors (None for all the others), and the loss.
_REGRESSIONS = [
    ("nile", "volume", ["year"], "least squares"),
    ("engel", "foodexp", None, "least squares"),
    ("copper", "WORLDCONSUMPTION", None, "least squares"),
    ("longley", "TOTEMP", None, "least squares"),
    ("stackloss", "STACKLOSS", None, "robust"),
    ("scotland", "YES", None, "gamma"),
    ("spector", "GRADE", None, "logit"),
    ("spector", "GRADE", None, "probit"),
    ("cpunish", "EXECUTIONS", None, "Poisson"),
    ("anes96", "vote", ["popul", "TVnews", "selfLR", "age", "educ", "income"], "logit"),
    ("sunspots", "SUNACTIVITY", None, "least squares"),
    ("grunfeld", "invest", ["value", "capital", "year"], "least squares"),
    ("macrodata", "realcons", ["year", "realdpi", "cpi", "unemp"], "least squares"),
    ("nile", "volume", ["year"], "Poisson"),
    ("statecrime", "murder", ["hs_grad", "poverty", "single", "white", "urban"], "normal"),
    ("cancer", "cancer", None, "Poisson"),
    ("ccard", "AVGEXP", None, "gamma"),
    ("committee", "BILLS104", None, "negative binomial"),
    ("strikes", "duration", None, "Weibull"),
    ("engel", "foodexp", None, "Student"),
    ("modechoice", "choice", ["ttme", "invc", "invt", "gc", "hinc"], "logit"),
    ("randhie", "mdvis", None, "Poisson"),
    ("nile", "volume", ["year"], "normal"),
    ("macrodata", "realgdp", ["year", "pop", "m1"], "gamma"),
    ("diabetes", "target", None, "least squares"),
    ("elnino", "DEC", ["YEAR", "JAN", "JUN", "SEP"], "robust"),
    ("breast_cancer", "target", ["mean radius", "mean area", "mean smoothness"], "logit"),
    ("grunfeld", "invest", ["value", "capital", "year"], "gamma"),
    ("heart", "survival", ["age"], "Weibull"),
    ("wine", "proline", None, "normal"),
    ("fair", "affairs", None, "Poisson"),
    ("longley", "TOTEMP", ["GNP", "YEAR"], "robust"),
    ("anes96", "vote", ["popul", "PID", "age", "income"], "probit"),
    ("copper", "COPPERPRICE", ["INCOMEINDEX", "ALUMPRICE", "WORLDCONSUMPTION"], "normal"),
    ("macrodata", "realinv", ["year", "realgdp", "tbilrate"], "Student"),
    ("sunspots", "SUNACTIVITY", None, "Poisson"),
]


def table(name: str):
    """A data set of statsmodels or of scikit-learn, as a data frame."""
    import sklearn.datasets
    import statsmodels.datasets

    if hasattr(statsmodels.datasets, name):
        return getattr(statsmodels.datasets, name).load_pandas().data
    raw = {"scaled": False} if name == "diabetes" else {}
    return getattr(sklearn.datasets, f"load_{name}")(as_frame=True, **raw).frame


def regression(loss: str, X: np.ndarray, y: np.ndarray) -> tuple[Objective, np.ndarray]:
    """The objective, and a basis in which the columns of X are orthonormal."""
    columns, row_loss = X.shape[1], LOSSES[loss]

    def fun(w: jax.Array) -> jax.Array:
        z = jnp.asarray(X, w.dtype) @ w[:columns]
        return jnp.sum(row_loss(z, jnp.asarray(y, w.dtype), *w[columns:]))

    basis = np.eye(columns + row_loss.__code__.co_argcount - 2)
    basis[:columns, :columns] = np.linalg.inv(np.linalg.qr(X, mode="r")) * len(X) ** 0.5
    return fun, basis


def load() -> list[Model]:
    models = []
    for number, (name, response, predictors, loss) in enumerate(_REGRESSIONS):
        data = table(name)
        X = data.drop(columns=response) if predictors is None else data[predictors]
        X = np.column_stack([np.ones(len(X)), X.to_numpy(float)])
        fun, basis = regression(loss, X, data[response].to_numpy(float))
        models.append(Model(f"{name}, {loss}", fun, basis, is_held_out=number % 3 == 2))
    return models


def minimum(model: Model) -> np.ndarray:
    """The minimiser in float64, by SciPy's Newton method in well-conditioned variables."""

    def fun(z: jax.Array) -> jax.Array:
        return model.fun(model.basis @ z)

    both, hessian = jax.jit(jax.value_and_grad(fun)), jax.jit(jax.hessian(fun))
    options = {"gtol": 1e-11, "maxiter": 5000, "max_trust_radius": 1e9}
    found = scipy.optimize.minimize(
        both, np.zeros(model.n), jac=True, hess=hessian, method="trust-exact", options=options
    )
    return model.basis @ found.x
