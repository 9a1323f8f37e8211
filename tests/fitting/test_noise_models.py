"""Errors in x, priors and sandwich errors, against closed forms and peers."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import statsmodels.api as sm
from numpy.testing import assert_allclose

import qnjax

# Pearson's data with York's weights, and their line (York 1966; Cantrell 2008).
PEARSON_X = np.array([0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4])
PEARSON_Y = np.array([5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5])
YORK = {
    "x_sigma": np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5,
    "sigma": np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5,
}


def line(x, a, b):
    return a + b * x


def peak(x, height, centre, width, xp=jnp):
    return height * xp.exp(-(((x - centre) / width) ** 2) / 2)


def numbers(fit):
    return np.array([list(fit.values.values()), list(fit.errors.values())])


@pytest.mark.parametrize("start", [(1, 1), (-50, 1e3), (0, 0)])
def test_yorks_line_is_found_from_any_start(start):
    fit = qnjax.fit(line, PEARSON_X, PEARSON_Y, dict(zip("ab", start, strict=True)), **YORK)

    assert_allclose(numbers(fit), [[5.4799, -0.48053], [0.29497, 0.057985]], 1e-4)
    assert_allclose([fit.chi2, fit.dof], [11.866, 8], 1e-4)


def test_yorks_line_in_float32_under_jit_and_its_derivative():
    def slope(y):
        start = {"a": jnp.float32(1), "b": jnp.float32(1)}
        fit = qnjax.fit(line, jnp.float32(PEARSON_X), y, start, **jax.tree.map(jnp.float32, YORK))
        return fit.values["b"], fit.errors["b"]

    (value, error), slopes = jax.jit(jax.value_and_grad(slope, has_aux=True))(np.float32(PEARSON_Y))

    assert_allclose([value, error], [-0.48053, 0.057985], 2e-3)
    # A tilt of all the y leaves the x where they are, and so does not move the slope by just 1.
    nudged = [
        qnjax.fit(line, PEARSON_X, PEARSON_Y + h * PEARSON_X, {"a": 1, "b": 1}, **YORK)
        for h in (-1e-4, 1e-4)
    ]
    assert_allclose(
        slopes @ np.float32(PEARSON_X), np.ptp([f.values["b"] for f in nudged]) / 2e-4, 0.01
    )


@pytest.mark.parametrize(("points", "xp"), [(41, jnp), (41, np), (200, jnp), (200, np)])
def test_a_curve_agrees_with_the_fit_of_all_true_x(points, xp):
    rng, true_x = np.random.default_rng(points), np.linspace(-3, 3, points)
    x, y = (
        true_x + rng.normal(0, 0.1, points),
        peak(true_x, 10, 0, 1, np) + rng.normal(0, 0.2, points),
    )

    def residuals(z):
        return np.r_[(peak(z[3:], *z[:3], np) - y) / 0.2, (z[3:] - x) / 0.1]

    def model(x, height, centre, width):
        return peak(x, height, centre, width, xp)

    start = {"height": 5.0, "centre": 0.5, "width": 2.0}
    fit = qnjax.fit(model, pd.Series(x), pd.Series(y), start, sigma=0.2, x_sigma=0.1)

    exact = scipy.optimize.least_squares(residuals, np.r_[10, 0, 1, x], method="lm", ftol=1e-13)
    errors = np.sqrt(np.diag(np.linalg.inv(exact.jac.T @ exact.jac)))[:3]
    assert_allclose(numbers(fit), [exact.x[:3], errors], 1e-4, 1e-5)
    assert_allclose([fit.chi2, fit.dof], [2 * exact.cost, points - 3], 1e-7)
    if points < 100:
        ends = fit.intervals("width", level=0.6827)
        assert_allclose(ends.upper["width"] - ends.lower["width"], 2 * errors[2], 0.05)
        assert_allclose(fit.predict(0.0)[0], peak(0, *exact.x[:3], np), 1e-5)


def test_without_sigma_it_is_the_regression_of_x_on_y():
    fit = qnjax.fit(line, PEARSON_X, PEARSON_Y, {"a": 1, "b": 1}, x_sigma=0.1)

    slope, offset = np.polyfit(PEARSON_Y, PEARSON_X, 1)
    assert_allclose(numbers(fit)[0], [-offset / slope, 1 / slope], 1e-5)


def test_exact_and_masked_x_stay_where_they_are():
    x_sigma, where = np.where(PEARSON_X < 4, 0, YORK["x_sigma"]), PEARSON_X != 5.2
    start, sigma = {"a": 1, "b": 1}, YORK["sigma"]

    fit = qnjax.fit(line, PEARSON_X, PEARSON_Y, start, sigma=sigma, x_sigma=x_sigma, where=where)

    def pulls(p):  # for a line, the effective variance is exact
        return ((line(PEARSON_X, *p) - PEARSON_Y) / np.hypot(sigma, p[1] * x_sigma))[where]

    exact = scipy.optimize.least_squares(pulls, [5, -0.5], ftol=1e-14)
    assert_allclose([*numbers(fit)[0], fit.chi2, fit.dof], [*exact.x, 2 * exact.cost, 7], 1e-6)


def test_a_model_that_mixes_its_x_is_refused():
    with pytest.raises(ValueError, match="each x moves by itself"):
        qnjax.fit(lambda x, a: a * (x - x.mean()), PEARSON_X, PEARSON_Y, {"a": 0}, **YORK)


def test_a_fit_that_was_stored_with_an_effective_variance_still_predicts():
    fit = qnjax.fit(line, PEARSON_X, PEARSON_Y, {"a": 1, "b": 1}, **YORK)
    state, old = fit.__getstate__() | {"format": 2}, object.__new__(qnjax.Fit)
    del state["estimate"]["true_x"], state["whole"], state["shared"]

    old.__setstate__(state)

    assert_allclose(old.predict(0.0), [5.4799, 0.29497], 1e-4)
    with pytest.raises(ValueError, match="fit again"):
        old.intervals()


def test_lines_with_errors_in_x_share_a_slope():
    y = np.stack([PEARSON_Y, PEARSON_Y + 3])

    both = qnjax.fit(line, PEARSON_X, y, {"a": 1, "b": 1}, shared=["b"], **YORK)

    assert_allclose(both.values["a"], [5.4799, 8.4799], 1e-4)
    assert_allclose([both.values["b"], both.errors["b"]], [-0.48053, 0.057985 / 2**0.5], 1e-4)
    assert_allclose([both.chi2, both.dof], [2 * 11.866, 17], 1e-4)


RNG = np.random.default_rng(0)
X = np.linspace(0, 1, 30)
Y = 1 + 2 * X + (0.05 + X * X) * RNG.normal(size=30)
DESIGN = np.c_[np.ones(30), X]


@pytest.mark.parametrize("sigma", [0.4, None])
@pytest.mark.parametrize(
    "model", [line, lambda x, a, b: np.polyval([b, a], x)], ids=["JAX", "NumPy"]
)
def test_a_prior_gives_the_posterior_of_a_linear_model(model, sigma):
    fit = qnjax.fit(model, X, Y, {"a": 0.0, "b": 0.0}, sigma=sigma, priors={"b": (1.5, 0.2)})

    variance = sigma**2 if sigma else sm.OLS(Y, DESIGN).fit().scale
    covariance = np.linalg.inv(DESIGN.T @ DESIGN / variance + np.diag([0, 25]))
    mean = covariance @ (DESIGN.T @ Y / variance + [0, 25 * 1.5])
    assert_allclose(numbers(fit), [mean, np.sqrt(np.diag(covariance))], 1e-6)
    assert fit.dof == 29
    if sigma:
        assert_allclose(
            fit.chi2, np.sum((DESIGN @ mean - Y) ** 2) / variance + 25 * (mean[1] - 1.5) ** 2
        )
        assert_allclose(
            fit.intervals("b").upper["b"], mean[1] + 1.959964 * covariance[1, 1] ** 0.5, 1e-5
        )


def test_counts_and_their_likelihood_take_a_prior_alike():
    counts, priors = np.random.default_rng(1).poisson(3 + 5 * X), {"b": (4, 0.5)}

    def nll(p):
        mean = line(X, **p)
        return jnp.sum(mean - counts.astype(float) * jnp.log(mean))

    of_counts = qnjax.fit(
        line, X, counts, {"a": 1.0, "b": 1.0}, likelihood="poisson", priors=priors
    )
    of_nll = qnjax.fit_likelihood(nll, {"a": 1.0, "b": 1.0}, priors=priors)

    def posterior(p):
        return float(nll({"a": p[0], "b": p[1]})) + 2 * (p[1] - 4) ** 2

    assert_allclose(numbers(of_counts)[0], scipy.optimize.fmin(posterior, [3, 4], disp=0), 1e-3)
    assert_allclose(numbers(of_counts), numbers(of_nll), 1e-6)


@pytest.mark.parametrize(
    ("priors", "words"),
    [({"c": (1, 1)}, "name in priors"), ({"b": (1, 0)}, "positive"), ({"b": 3}, r"priors\['b'\]")],
)
def test_a_faulty_prior_is_named(priors, words):
    with pytest.raises(ValueError, match=words):
        qnjax.fit(line, X, Y, {"a": 0.0, "b": 0.0}, priors=priors)


@pytest.mark.parametrize("as_array", [np.asarray, jnp.float32], ids=["NumPy", "float32"])
def test_sandwich_errors_are_those_of_statsmodels(as_array):
    start, counts = {"a": as_array(1.0), "b": as_array(1.0)}, np.round(np.exp(Y))
    x, settings = as_array(X), {"errors": "sandwich"}

    of_line = qnjax.fit(line, x, as_array(Y), start, **settings)
    of_counts = qnjax.fit(
        lambda x, a, b: jnp.exp(a + b * x),
        x,
        as_array(counts),
        start,
        likelihood="poisson",
        **settings,
    )

    peers = sm.OLS(Y, DESIGN), sm.GLM(counts, DESIGN, sm.families.Poisson())
    for fit, peer in zip((of_line, of_counts), peers, strict=True):
        theirs = peer.fit(cov_type="HC0")
        assert_allclose(fit.covariance, theirs.cov_params(), 1e-3)
        assert_allclose([end["b"] for end in fit.intervals("b")[:2]], theirs.conf_int()[1], 1e-3)


def test_weighted_events_get_the_error_of_a_weighted_mean():
    times, weights = RNG.exponential(2, 200), RNG.uniform(0, 0.3, 200)

    def terms(p):
        return weights * (times / p["life"] + jnp.log(p["life"]))

    fit = qnjax.fit_likelihood(terms, {"life": 1.0}, errors="sandwich")

    mean = np.average(times, weights=weights)
    assert_allclose(
        numbers(fit)[:, 0], [mean, np.linalg.norm(weights * (times - mean)) / weights.sum()], 1e-6
    )
    with pytest.raises(ValueError, match="without summing"):
        qnjax.fit_likelihood(lambda p: terms(p).sum(), {"life": 1.0}, errors="sandwich")


def test_sandwich_errors_with_errors_in_x_are_those_of_the_distances():
    fit = qnjax.fit(line, PEARSON_X, PEARSON_Y, {"a": 1, "b": 1}, errors="sandwich", **YORK)

    def distances(p):
        return (line(PEARSON_X, *p) - PEARSON_Y) / jnp.hypot(YORK["sigma"], p[1] * YORK["x_sigma"])

    inverse = np.linalg.pinv(jax.jacobian(distances)(best := numbers(fit)[0]))
    assert_allclose(fit.covariance, inverse @ np.diag(distances(best) ** 2) @ inverse.T, 1e-6)
