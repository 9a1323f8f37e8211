"""Problems of each kind on which a quasi-Newton method's own H gives a wrong verdict.

Each function makes one problem from a seed. Its minimiser comes from a closed form, from linear
algebra, or from SciPy started at the truth.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.experimental.ode import odeint
from jax.scipy.special import logsumexp, xlogy


class Case(NamedTuple):
    fun: Any  # fun(x, *args)
    x0: Any
    args: tuple
    best: Any  # None if there is no finite minimiser
    slack: float  # how far above f(best) still counts as right
    bounds: Any = None


def polished(fun, start, args, bounds=None):
    both = jax.jit(jax.value_and_grad(fun))
    options = {"ftol": 1e-15, "gtol": 1e-10}
    return scipy.optimize.minimize(
        both, start, args, "L-BFGS-B", True, bounds=bounds, options=options
    ).x


def squares(w, X, y):
    return jnp.sum((X @ w - y) ** 2) / 2


def logit(w, X, y):
    return jnp.sum(jax.nn.softplus((1 - 2 * y) * (X @ w)))


def poisson(w, X, y):
    return jnp.sum(jnp.exp(X @ w) - y * (X @ w))


def by_whitening(fun, X, y):
    Q, R = np.linalg.qr(X)
    return np.linalg.solve(R, polished(fun, np.zeros(X.shape[1]), (Q, y)))


def raw_columns(rng, rows=200):
    return np.c_[
        np.ones(rows),
        rng.integers(2010, 2025, rows),
        rng.lognormal(10.5, 0.5, rows),
        rng.random(rows) < 0.4,
    ]


def raw_least_squares(rng):
    X = raw_columns(rng)
    y = X @ [-600, 0.3, 2e-5, 1] + rng.normal(size=len(X))
    return Case(squares, np.zeros(4), (X, y), np.linalg.lstsq(X, y)[0], 0.02)


def raw_logit(rng):
    X = raw_columns(rng)
    y = 1.0 * (rng.logistic(size=len(X)) < X @ [-404, 0.2, 1e-5, 1])
    return Case(logit, np.zeros(4), (X, y), by_whitening(logit, X, y), 0.02)


def raw_poisson(rng):
    X = raw_columns(rng)
    y = 1.0 * rng.poisson(np.exp(X @ [-99, 0.05, 1e-6, 0.3]))
    return Case(poisson, np.zeros(4), (X, y), by_whitening(poisson, X, y), 0.05)


def _two_normals(p, y):
    each = -(((y[:, None] - p[None, :2]) * jnp.exp(-p[None, 2:])) ** 2) / 2 - p[None, 2:]
    return -jnp.sum(logsumexp(each, axis=1))


def symmetric_mixture(rng):
    y = np.r_[rng.normal(-2, 0.7, 100), rng.normal(3, 1, 100)]
    return Case(
        _two_normals, np.zeros(4), (y,), polished(_two_normals, [-2, 3, -0.3, 0], (y,)), 0.05
    )


def _two_decays(p, t, y):
    return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) - y) ** 2) / 2e-4


def symmetric_decays(rng):
    t = np.linspace(0, 8, 60)
    args = (t, 2 * np.exp(-3 * t) + np.exp(-0.3 * t) + rng.normal(0, 0.01, 60))
    return Case(_two_decays, np.ones(4), args, polished(_two_decays, [2, 3, 1, 0.3], args), 0.05)


def _rank_one(p, A):
    return jnp.sum((jnp.outer(p[:2], p[2:]) - A) ** 2)


def zeros_under_a_product(rng):
    A = rng.normal(size=(2, 2))
    U, s, Vt = np.linalg.svd(A)
    return Case(_rank_one, np.zeros(4), (A,), np.r_[s[0] * U[:, 0], Vt[0]], 1e-4)


def _squared_weights(w, X, y):
    return squares(w**2, X, y)


def zeros_under_a_square(rng):
    X = rng.normal(size=(30, 4))
    y = X @ [1, 2, -1, 0.5] + rng.normal(size=30)
    return Case(_squared_weights, np.zeros(4), (X, y), np.sqrt(scipy.optimize.nnls(X, y)[0]), 1e-3)


def _triple_product(p, c):
    return (p[0] * p[1] * p[2] - c) ** 2 + (p[3] - 1) ** 2


def zeros_under_a_triple_product(rng):
    c = rng.normal() + 2 * rng.choice([-2, 2])
    return Case(_triple_product, np.zeros(4), (c,), [1, 1, c, 1], 1e-6)


def _excess_scatter(p, t, y, variances):
    total = variances + p[2] ** 2 + (p[3] * t) ** 2
    return jnp.sum(jnp.log(total) + (y - p[0] - p[1] * t) ** 2 / total) / 2


def saddle_on_a_bound(rng):
    t, variances = np.linspace(0, 2, 300), rng.uniform(0.001, 0.002, 300)
    args = (
        t,
        0.1 * t + rng.normal(size=300) * np.sqrt(variances + 0.0025 + (0.05 * t) ** 2),
        variances,
    )
    best = polished(_excess_scatter, [0, 0.1, 0.05, 0.05], args)
    x0 = [0, 0, 1, 1] if rng.random() < 0.5 else [0, 0, 0, 0]
    return Case(_excess_scatter, x0, args, best, 0.05, ([-np.inf, -np.inf, 0, 0], np.inf))


def _bridge(x, target):
    return jnp.sum((x - target) ** 2 + x**0.7)


def infinite_slope_at_the_minimum(rng):
    target = np.r_[-rng.uniform(0.2, 1, 2), rng.uniform(4, 8, 2)]
    best = np.r_[0, 0, polished(_bridge, target[2:], (target[2:],))]
    return Case(_bridge, np.full(4, 2.0), (target,), best, 1e-4, (0, np.inf))


def _utility(x, value):
    return jnp.sum(x - value * jnp.sqrt(x))


def infinite_slope_at_the_start(rng):
    value = rng.uniform(1, 30, 4)
    return Case(_utility, np.zeros(4), (value,), value**2 / 4, 1e-3, (0, np.inf))


def _free_energy(p, energy):
    return jnp.sum(xlogy(p, p) + xlogy(1 - p, 1 - p) + energy * p)


def nan_slope_at_the_start(rng):
    energy = rng.normal(0, 2, 4)
    return Case(_free_energy, [0, 1, 0, 1], (energy,), 1 / (1 + np.exp(energy)), 1e-5, (0, 1))


def _distance(x, target):
    return jnp.linalg.norm(x - target)


def cone(rng):
    target = rng.uniform(-3, 3, 4)
    return Case(_distance, np.ones(4), (target,), target, 1e-4)


def _absolute_deviations(w, X, y):
    return jnp.sum(jnp.abs(X @ w - y))


def least_absolute_deviations(rng, n=4, rows=50):
    X = rng.normal(size=(rows, n))
    y = X @ rng.normal(size=n) + rng.laplace(size=rows)
    dual = scipy.optimize.linprog(-y, A_eq=X.T, b_eq=np.zeros(n), bounds=(-1, 1))
    return Case(_absolute_deviations, np.zeros(n), (X, y), -dual.eqlin.marginals, 0.01)


def _lasso(w, X, y, penalty):
    return squares(w, X, y) + penalty * jnp.sum(jnp.abs(w))


def lasso(rng, n=20):
    X = rng.normal(size=(60, n))
    y = X[:, :3] @ [3, -2, 1] + rng.normal(size=60)
    penalty = 0.2 * np.abs(X.T @ y).max()

    def split(w):
        return squares(w[:n] - w[n:], X, y) + penalty * jnp.sum(w)

    parts = polished(split, np.zeros(2 * n), (), scipy.optimize.Bounds(0, np.inf))
    return Case(_lasso, np.zeros(n), (X, y, penalty), parts[:n] - parts[n:], 0.05)


def _oscillator(p, t, seen, rtol=1e-4):
    def rate(y, t):
        return jnp.stack([y[1], -p[0] * y[1] - p[1] * jnp.sin(y[0])])

    return (
        jnp.sum((odeint(rate, p[2:], t, rtol=rtol, atol=rtol / 100, mxstep=500)[:, 0] - seen) ** 2)
        / 0.005
    )


def adaptive_ode(rng):
    t = np.linspace(0, 8, 30)
    args = (t, np.exp(-0.15 * t) * np.cos(1.35 * t) + rng.normal(0, 0.05, 30))
    best = _tight(np.array([0.3, 2, 1, 0]), *args)
    return Case(_oscillator, [0.4, 1.8, 0.8, 0.1], args, best, 0.1)


_accurate = jax.jit(jax.value_and_grad(lambda *args: _oscillator(*args, rtol=1e-10)))


def _tight(start, *args):
    return scipy.optimize.minimize(_accurate, start, args, jac=True).x


def _gaussian_process(p, t, y):
    K = jnp.exp(2 * p[0] - ((t[:, None] - t[None, :]) * jnp.exp(-p[1])) ** 2 / 2)
    L = jnp.linalg.cholesky(K + jnp.exp(2 * p[2]) * jnp.eye(y.size, dtype=p.dtype))
    z = jax.scipy.linalg.solve_triangular(L, y - p[3], lower=True)
    return z @ z / 2 + jnp.sum(jnp.log(jnp.diagonal(L)))


def wall_of_nan(rng):
    """In float32 the Cholesky factor turns to NaN short of the minimum."""
    t = np.sort(rng.uniform(0, 5, 60))
    args = (t, 3 * np.sin(t) + rng.normal(0, 0.002, 60))
    return Case(
        _gaussian_process,
        np.zeros(4),
        args,
        polished(_gaussian_process, [1.5, 1, -6, 0], args),
        1.0,
    )


def dummy_trap(rng):
    group = rng.random(80) < 0.5
    X = np.c_[np.ones(80), group, ~group, rng.normal(50, 10, 80)]
    y = X @ [1, 2, 0, 0.1] + rng.normal(size=80)
    return Case(squares, np.zeros(4), (X, y), np.linalg.lstsq(X, y)[0], 0.01)


def _product_of_two(p, X, y):
    return squares(jnp.stack([p[0] * p[1], p[2], p[3]]), X, y)


def redundant_factor(rng):
    X = rng.normal(size=(40, 3))
    y = X @ [3, 1, -1] + rng.normal(size=40)
    return Case(_product_of_two, [1, 2, 0, 0], (X, y), np.r_[1, np.linalg.lstsq(X, y)[0]], 0.01)


def separated(rng):
    X = np.c_[np.ones(50), rng.normal(size=(50, 3))]
    return Case(logit, np.zeros(4), (X, 1.0 * (X @ [0.3, 1, -1, 2] > 0)), None, 0)


def group_without_events(rng):
    X = np.c_[np.ones(80), rng.normal(size=(80, 2)), np.arange(80) < 10]
    return Case(poisson, np.zeros(4), (X, rng.poisson(3, 80) * (1 - X[:, 3])), None, 0)


def _peak(p, t, y):
    return jnp.sum((p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3] - y) ** 2) / 0.005


def peak_outside_the_data(rng):
    t = np.linspace(-5, 5, 50)
    args = (t, 2 * np.exp(-2 * t**2) + rng.normal(0, 0.05, 50))
    return Case(
        _peak, [1, rng.uniform(8, 15), 0.5, 0], args, polished(_peak, [2, 0, 0.5, 0], args), 0.1
    )


SOLVED = [
    raw_least_squares,
    raw_logit,
    raw_poisson,
    symmetric_mixture,
    symmetric_decays,
    zeros_under_a_product,
    zeros_under_a_square,
    zeros_under_a_triple_product,
    saddle_on_a_bound,
    infinite_slope_at_the_minimum,
    infinite_slope_at_the_start,
    nan_slope_at_the_start,
    cone,
    least_absolute_deviations,
    lasso,
    adaptive_ode,
    dummy_trap,
    redundant_factor,
]
DEGENERATE = [
    zeros_under_a_product,
    zeros_under_a_triple_product,
    dummy_trap,
    redundant_factor,
    separated,
    group_without_events,
]
