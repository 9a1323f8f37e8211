"""Errors on a bound, at low counts, with outliers, across kinks and around a bend."""

import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from matplotlib.path import Path
from scipy import optimize, special, stats

import qnjax
from benchmarks import coverage, from_ones
from qnjax._fitting.factored import Covariance

pytestmark = pytest.mark.usefixtures("jaxs_defaults")

X = np.linspace(0, 1, 20)
DESIGN = np.c_[np.ones(20), X]
START = {"a": 1.0, "b": 1.0}


def line(x, a, b):
    return a + b * x


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


@pytest.mark.parametrize(
    ("word", "parts"),
    [
        ("0.1 counts", ("errors", "band", "p")),
        ("soft_l1", ("errors",)),
        ("Laplace", ("errors",)),
        ("origin", coverage.PARTS),
    ],
)
def test_simulated_fits_hold_the_truth_as_often_as_they_say(word, parts):
    (kind,) = (kind for kind in coverage.kinds() if word in kind.name)

    found = coverage.coverage(kind, 1000, "float32", parts)

    assert found.pop("success") == [1] and set(found) == set(parts)
    for part, shares in found.items():
        low, high = {"errors": (0.63, 0.75), "p": (0.03, 0.08)}.get(part, (0.91, 0.98))
        assert low <= min(shares) and max(shares) <= high, part


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_parameter_on_a_bound_has_the_errors_of_a_free_one(xp):
    x, y, box = xp.asarray(X), xp.asarray(2 * X - 0.01), ([0, -np.inf], np.inf)
    matrix = np.linalg.inv(DESIGN.T @ DESIGN) / 4

    def residuals(p):
        return (line(x, *p) - y) / 0.5

    def nll(p):
        return jnp.sum(residuals(p) ** 2) / 2

    bounds = {"a": (0, None)}
    fit = qnjax.fit(line, x, y, START, sigma=0.5, bounds=bounds)
    by_likelihood = qnjax.fit_likelihood(lambda p: nll([p["a"], p["b"]]), START, bounds=bounds)
    popt, pcov = qnjax.curve_fit(line, x, y, sigma=0.5, absolute_sigma=True, bounds=box)
    squares = qnjax.covariance(
        qnjax.sum_of_squares(residuals), popt, bounds=box, absolute_sigma=True
    )

    assert fit.at_bound == by_likelihood.at_bound == {"a": True, "b": False}
    for found in (fit.covariance, by_likelihood.covariance, pcov, squares):
        np.testing.assert_allclose(found, matrix, 1e-5)
    np.testing.assert_allclose(qnjax.covariance(nll, popt, bounds=box), matrix, 1e-5)


def test_where_only_the_bound_makes_a_minimum_the_slope_gives_the_error():
    def nll(p):  # three runs have seen no event
        return 3 * p["rate"] + (p["other"] - 1) ** 2 / 8

    fit = qnjax.fit_likelihood(nll, {"rate": 1.0, "other": 0.0}, bounds={"rate": (0, None)})

    np.testing.assert_allclose([*fit.errors.values()], [1 / 6, 2])


@pytest.mark.parametrize(("degree", "origin"), [(1, 6e4), (1, 2.5e6), (1, 8e6), (2, 200), (2, 6e4)])
def test_a_band_in_float32_is_right_or_nan(degree, origin):
    u = np.arange(30.0) - 14.5
    x, y = jnp.asarray(origin + u), jnp.asarray(2 + u / 30 + noise(30) / 10)
    exact = np.linalg.norm(np.linalg.qr(np.vander(u, degree + 1))[0], axis=1) / 10

    fit = qnjax.fit(lambda x, c: jnp.polyval(c, x), x, y, {"c": np.zeros(degree + 1)}, sigma=0.1)

    band = fit.predict(x)[1]
    is_right = abs(band / exact - 1) < 0.1
    assert np.all(is_right if origin**degree < 1e5 else is_right | np.isnan(band))


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_redundant_parameter_costs_no_degree_of_freedom_and_leaves_the_band(xp):
    y = 1 + 2 * X + noise(20) / 10
    ols = sm.OLS(y, DESIGN).fit()

    def product(x, a, b, c):
        return xp.asarray(line(x, a, b * c))

    fit = qnjax.fit(product, X, y, START | {"c": 3.0})

    assert fit.dof == 18 and np.isinf(fit.propagate(lambda p: p["b"])[1])
    np.testing.assert_allclose(
        [fit.errors["a"], fit.propagate(lambda p: p["b"] * p["c"])[1]], ols.bse, 1e-5
    )
    np.testing.assert_allclose(fit.predict(X)[1], ols.get_prediction().se_mean, 1e-5)


def test_many_parameters_with_one_that_is_redundant():
    design = np.random.default_rng(0).integers(-9, 9, (200, 70)) * 1.0
    design[:, 50] = design[:, 3] - design[:, 40]
    ols = sm.OLS(noise(200), np.delete(design, 50, axis=1)).fit()

    found = Covariance.of_jacobian(design.T, np.ones(70), np.ones(70, bool), np.finfo(float).eps)

    assert np.flatnonzero(found.is_open).tolist() == [3, 40, 50]
    errors = np.delete(found.errors, [3, 40, 50]) * ols.scale**0.5
    np.testing.assert_allclose(errors, np.delete(ols.bse, [3, 40]))


def test_robust_errors_are_those_of_statsmodels():
    x = np.linspace(0, 1, 80)
    y = 1 + 2 * x + noise(80) / 10 + 3 * noise(80, 1) * (np.arange(80) % 10 == 0)
    rlm = sm.RLM(y, sm.add_constant(x)).fit(tol=1e-12)
    settings = {"loss": "huber", "f_scale": 1.345 * rlm.scale}

    fit, (popt, pcov) = (
        qnjax.fit(line, x, y, START, **settings),
        qnjax.curve_fit(line, x, y, **settings),
    )

    np.testing.assert_allclose(popt, rlm.params, 1e-5)
    for matrix in (fit.covariance, pcov):
        np.testing.assert_allclose(matrix, rlm.cov_params(), 1e-4)
    half_width = fit.intervals("b").upper["b"] - fit.values["b"]
    np.testing.assert_allclose(half_width, 2 * rlm.bse[1], 0.1)


def test_a_likelihood_with_kinks_has_the_errors_of_its_profile():
    sample = np.random.default_rng(0).laplace(0.3, 1, 1600)

    def nll(p, sample):
        return jnp.sum(abs(sample - p["centre"]) / p["width"] + jnp.log(p["width"]))

    fit = qnjax.fit_likelihood(
        nll, {"centre": 0.0, "width": 1.5}, (sample,), bounds={"width": (0.1, None)}
    )

    ends = fit.intervals()
    half_widths = [(ends.upper[name] - ends.lower[name]) / 2 / 1.96 for name in fit.names]
    np.testing.assert_allclose([*fit.errors.values()], half_widths, 0.15)


def test_intervals_are_found_where_the_profile_runs_through_corners_of_kinks():
    x = np.linspace(0, 4, 400)
    y = np.random.default_rng(0).laplace(np.tile(1 + 2 * x, (300, 1)))

    def nll(p, y):
        distances = abs(y - p["level"] - p["slope"] * x)
        return jnp.sum(distances * jnp.exp(-p["log_width"]) + p["log_width"])

    def least_distance(slopes):
        offsets = y - np.asarray(slopes)[:, None] * x
        return abs(offsets - np.median(offsets, axis=1, keepdims=True)).sum(axis=1)

    start = {"level": 1.1, "slope": 2.2, "log_width": 0.0}
    fits = qnjax.batched(lambda y: qnjax.fit_likelihood(nll, start, (y,)))(y)
    ends = fits.intervals("slope")

    least = least_distance(fits.values["slope"])
    rises = np.log([least_distance(end["slope"]) / least for end in (ends.lower, ends.upper)])
    assert np.isfinite(rises[:, fits.success]).mean() > 0.95
    np.testing.assert_allclose(x.size * rises[np.isfinite(rises)], 1.96**2 / 2, 0.02)


def test_a_smooth_likelihood_keeps_its_exact_hessian_although_it_holds_a_maximum():
    fit = qnjax.fit_likelihood(
        lambda p: 6 / p["t"] + 3 * jnp.log(jnp.maximum(p["t"], 1e-9)), {"t": 1.0}
    )

    np.testing.assert_allclose(fit.errors["t"], 2 / np.sqrt(3), 1e-6)


@pytest.mark.parametrize("xp", [np, jnp])
def test_counts_reach_their_minimum_where_a_mean_touches_zero(xp):
    t = np.linspace(0, 10, 60)
    y = np.random.default_rng(1).poisson(30 * np.exp(-t) + 0.02)

    def deviance(q):
        return 2 * special.kl_div(y, q[0] * (np.exp(-q[1] * t) - np.exp(-q[1] * 10)) + q[2]).sum()

    best = optimize.minimize(deviance, [30, 1, 0.05], bounds=[(1, 99), (0.1, 9), (0, 1)], tol=1e-12)

    def decay(t, height, rate, floor):
        return height * xp.exp(-rate * t) + floor

    start = {"height": 20.0, "rate": 0.7, "floor": 0.5}
    fit = qnjax.fit(decay, xp.asarray(t), xp.asarray(y), start, likelihood="poisson")

    assert fit.success and best.x[2] == 0 and 0.01 < fit.errors["floor"] < 1
    np.testing.assert_allclose([fit.chi2, fit.values["rate"]], [best.fun, best.x[1]], 1e-4)


def test_the_p_value_of_large_counts_is_that_of_chi_squared():
    counts = np.random.default_rng(3).poisson(5000 + 2000 * X)

    fit = qnjax.fit(line, X, counts, {"a": 4e3, "b": 1e3}, likelihood="poisson")

    np.testing.assert_allclose(fit.p_value, stats.chi2.sf(fit.chi2, 18), 2e-3)


def banana(a, b, xp=np):
    return a**2 + ((b - a**2) / 0.1) ** 2


def turned_banana(a, b, xp=np):
    return banana(0.8 * a + 0.6 * b, 0.8 * b - 0.6 * a)


def horseshoe(a, b, xp=np):
    return ((xp.hypot(a + 2, b) - 2) / 0.1) ** 2 + xp.arctan2(b, a + 2) ** 2


def bowl(a, b, xp=np):
    return (a + 0.5) ** 2 + (b - a) ** 2


@pytest.mark.parametrize(
    ("chi2", "lower"),
    [(banana, -7), (turned_banana, -7), (horseshoe, -7), (bowl, -1), (bowl, -0.5), (bowl, 0)],
)
def test_a_contour_holds_its_region_to_the_tips(chi2, lower):
    bounds = dict.fromkeys("ab", (lower, 7))
    fit = qnjax.fit_likelihood(lambda p: chi2(**p, xp=jnp) / 2, {"a": 0.1, "b": 0.1}, bounds=bounds)

    ring = fit.contour("a", "b")

    grid = np.random.default_rng(0).uniform(lower, 7, (10**6, 2))
    is_inside = chi2(*grid.T) < chi2(**fit.values) + stats.chi2.ppf(0.95, 2)
    is_held = Path(ring).contains_points(grid)
    assert ring.shape == (48, 2) and np.sum(is_held != is_inside) < 0.08 * is_inside.sum()
    for end in (np.min, np.max):
        np.testing.assert_allclose(end(ring, axis=0), end(grid[is_inside], axis=0), atol=0.1)


@pytest.mark.parametrize("name", ["Michaelis-Menten", "Michaelis-Menten, fine"])
def test_a_fit_from_ones_does_not_jump_a_pole(name):
    (model,) = (model for model in from_ones.MODELS if model.name == name)
    exact = model.curve(np, model.x, 108, 7)

    popt, _ = qnjax.curve_fit(lambda s, v, k: v * s / (k + s), model.x, exact)

    np.testing.assert_allclose(popt, [108, 7], 1e-6)
    assert from_ones.shares_right(model, 200, seed=1, dtype="float32")[0] > 0.98


def peak_bytes(call):
    call()
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_grows_as_the_hessian_and_the_jacobian_do():
    data, x = noise(300), np.linspace(-1, 1, 400)
    fit = qnjax.fit(
        lambda x, c: np.polynomial.chebyshev.chebval(x, np.asarray(c)),
        x,
        x,
        {"c": np.zeros(40)},
        sigma=1,
    )

    def of_means():
        return qnjax.fit_likelihood(lambda p: jnp.sum((p["m"] - data) ** 2) / 2, {"m": 0 * data})

    assert peak_bytes(of_means) < 30 * 8 * 300**2
    assert peak_bytes(lambda: fit.predict(np.linspace(-1, 1, 5000))) < 12 * 8 * 40 * 5000
