"""`fit` and `fit_likelihood`, against lmfit, iminuit, statsmodels and closed forms."""

import copy
import pickle

import iminuit
import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import qnjax
from qnjax import Status
from qnjax._fitting.report import with_error
from tests.compilations import count_compilations

T = np.linspace(0, 4, 30)
RNG = np.random.default_rng(0)
SIGMA = 0.05 + T / 50
Y = 3 * np.exp(-1.3 * T) + 0.5 + SIGMA * RNG.normal(size=T.size)
COUNTS = RNG.poisson(20 * np.exp(-1.3 * T) + 1.5)
START = {"rate": 1.0, "height": 2.0, "floor": 0.3}  # not in the order of the alphabet
DESIGN = np.c_[np.ones(T.size), T]


def decay(t, height, rate, floor):
    return height * jnp.exp(-rate * t) + floor


def numpy_decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def line(t, level, slope):
    return level + slope * t


def in_jax(*arrays):
    """A fit of these has JAX's precision."""
    return [jnp.asarray(array) for array in arrays]


def close(ours, theirs, rtol=1e-3, atol=0):
    ours = list(ours.values()) if isinstance(ours, dict) else ours
    np.testing.assert_allclose(np.asarray(ours, float), np.asarray(theirs, float), rtol, atol)


def minuit_of(nll, start):
    minuit = iminuit.Minuit(lambda p: nll(dict(zip(start, p, strict=True))), [*start.values()])
    minuit.errordef, minuit.strategy, minuit.tol = 0.5, 2, 1e-4
    return minuit.migrad().hesse()


def poisson_nll(p, counts=COUNTS, xp=np):
    mean = p["height"] * xp.exp(-p["rate"] * T) + p["floor"]
    return xp.sum(mean - counts * xp.log(mean))


@pytest.mark.parametrize("model", [decay, numpy_decay])
@pytest.mark.parametrize("sigma", [None, SIGMA])
def test_values_errors_and_bands_are_lmfits(model, sigma):
    weights = None if sigma is None else 1 / sigma
    theirs = lmfit.Model(numpy_decay).fit(
        Y, t=T, weights=weights, scale_covar=sigma is None, **START
    )
    order = [theirs.var_names.index(name) for name in START]

    fit = qnjax.fit(model, T, Y, START, sigma=sigma)

    assert fit.success and fit.names == tuple(START) == tuple(fit.values) == tuple(fit.errors)
    close(fit.values, [theirs.params[name].value for name in START], 1e-5)
    close(fit.errors, [theirs.params[name].stderr for name in START])
    close(fit.covariance, theirs.covar[np.ix_(order, order)])
    close(fit.correlation[0, 1], theirs.params["rate"].correl["height"])
    close([fit.chi2, fit.dof], [theirs.chisqr, theirs.nfree], 1e-8)
    # lmfit multiplies its band by Student's t for 68%.
    band = theirs.eval_uncertainty(t=T) / stats.t.ppf(stats.norm.cdf(1), theirs.nfree)
    close(fit.predict(T), [theirs.best_fit, band], 3e-3)
    assert ("differences" in fit.message) == (model is numpy_decay)


@pytest.mark.parametrize("model", [decay, numpy_decay])
def test_intervals_with_an_estimated_sigma_are_lmfits(model):
    theirs = lmfit.Model(numpy_decay).fit(Y, t=T, **START).conf_interval(sigmas=[0.95])
    fit = qnjax.fit(model, T, Y, START)

    ends = fit.intervals("floor", "rate")

    assert list(ends.lower) == ["floor", "rate"] and all(ends.success.values())
    for name in ends.lower:
        (_, lower), (_, best), (_, upper) = theirs[name]
        close(
            [ends.lower[name] - best, ends.upper[name] - best], [lower - best, upper - best], 5e-3
        )


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_line_has_the_statistics_and_regions_of_ols(dtype):
    ols = sm.OLS(Y, DESIGN).fit()

    with jax.enable_x64(dtype == "float64"):
        fit = qnjax.fit(line, *in_jax(T, Y), {"level": 0, "slope": 0})
        ends, ring = fit.intervals(level=0.9), fit.contour("level", "slope", 0.9, points=8)
        crossing = fit.propagate(lambda p: -p["level"] / p["slope"])

    assert fit.errors["slope"].dtype == dtype and np.isnan(fit.p_value)
    close(fit.errors, ols.bse, 1e-4)
    close([fit.chi2, fit.dof, fit.aic, fit.bic], [ols.ssr, ols.df_resid, ols.aic, ols.bic], 1e-5)
    close([[*ends.lower.values()], [*ends.upper.values()]], ols.conf_int(0.1).T, 1e-4)
    close([ols.f_test((np.eye(2), point)).pvalue for point in ring], [0.1] * 8, 2e-3)
    (a, b), slopes = ols.params, np.array([-1, ols.params[0] / ols.params[1]]) / ols.params[1]
    close(crossing, [-a / b, np.sqrt(slopes @ ols.cov_params() @ slopes)], 1e-4)


@pytest.mark.parametrize("is_matrix", [False, True])
def test_known_errors_give_the_likelihood_and_the_p_value(is_matrix):
    distances = np.abs(np.subtract.outer(range(30), range(30)))
    matrix = np.outer(SIGMA, SIGMA) * (0.5 * is_matrix) ** distances

    fit = qnjax.fit(decay, T, Y, START, sigma=matrix if is_matrix else SIGMA)

    deviance = -2 * stats.multivariate_normal(numpy_decay(T, **fit.values), matrix).logpdf(Y)
    close([fit.aic, fit.bic], [deviance + 6, deviance + 3 * np.log(30)], 1e-9)
    close(fit.p_value, stats.chi2.sf(fit.chi2, 27), 1e-9)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("level", [2.0, 13.0])
def test_counts_are_fitted_as_by_a_glm(level, dtype):
    counts = np.random.default_rng(1).poisson(np.exp(level - T))
    glm = sm.GLM(counts, DESIGN, sm.families.Poisson()).fit()

    def mean(t, level, slope):
        return jnp.exp(level + slope * t)

    with jax.enable_x64(dtype == "float64"):
        fit = qnjax.fit(
            mean, *in_jax(T, counts), {"level": level + 1, "slope": 0}, likelihood="poisson"
        )

    assert (counts == 0).any() == (level == 2)
    close(fit.values, glm.params, 1e-3 if dtype == "float32" else 1e-7)
    close(fit.errors, glm.bse, 1e-3)
    close([fit.chi2, fit.dof, fit.aic, fit.bic], [glm.deviance, 28, glm.aic, glm.bic_llf], 1e-3)


@pytest.mark.parametrize("way", ["fit", "NumPy", "likelihood"])
def test_a_skewed_likelihood_has_minuits_errors_intervals_and_contour(way):
    minuit, bounds = minuit_of(poisson_nll, START), {"floor": (0, None)}
    minuit.minos(cl=0.6827)
    if way == "likelihood":
        fit = qnjax.fit_likelihood(poisson_nll, START, (1.0 * COUNTS, jnp), bounds=bounds)
        close(fit.aic, 2 * minuit.fval + 6, 1e-6)
    else:
        model = decay if way == "fit" else numpy_decay
        fit = qnjax.fit(model, T, COUNTS, START, likelihood="poisson", bounds=bounds)

    ends, ring = fit.intervals(level=0.6827), fit.contour("rate", "height", points=6)

    close(fit.values, minuit.values)
    close(fit.errors, minuit.errors, 0.01)
    for name, theirs in zip(START, minuit.merrors.values(), strict=True):
        offsets = np.array([ends.lower[name], ends.upper[name]]) - fit.values[name]
        close(offsets, [theirs.lower, theirs.upper], 0.01)
    for rate, height in ring:
        profile = optimize.minimize_scalar(
            lambda floor, p={"rate": rate, "height": height}: poisson_nll(p | {"floor": floor}),
            bounds=(0, 5),
        )
        close(profile.fun - minuit.fval, stats.chi2.ppf(0.95, 2) / 2, 2e-3)


def test_a_robust_loss_and_masks_are_curve_fits():
    y = np.ma.masked_greater(np.where(T > 3.8, np.nan, Y + 2 * (np.arange(30) == 9)), 3.3)
    settings = {"loss": "soft_l1", "f_scale": 0.1, "where": T[5] != T, "nan_policy": "omit"}
    popt, pcov = qnjax.curve_fit(decay, T, y, [2, 1, 0.3], **settings)

    fit = qnjax.fit(decay, T, y, {"height": 2, "rate": 1, "floor": 0.3}, **settings)

    close(fit.values, popt, 1e-6)
    close(fit.covariance, pcov, 1e-6)
    assert fit.dof == np.sum(settings["where"] & np.isfinite(y.filled(np.nan))) - 3
    assert np.isnan(fit.aic)


def test_the_table_is_rounded_and_marks_what_is_held():
    def model(t, height, rate, floor, power):
        return decay(t, height, rate, floor) ** power

    start, bounds = START | {"power": 1}, {"floor": (0.6, None)}
    fit = qnjax.fit(model, T, Y, start, sigma=SIGMA, bounds=bounds, fixed=["power"])
    box = [-np.inf, -np.inf, 0.6], np.inf
    (height, rate, _), pcov = optimize.curve_fit(numpy_decay, T, Y, None, SIGMA, True, bounds=box)

    rows = [row.split(maxsplit=3) for row in str(fit).splitlines()[2:6]]
    assert rows == [
        ["rate", f"{rate:.3f}", f"{pcov[1, 1] ** 0.5:.3f}"],
        ["height", f"{height:.3f}", f"{pcov[0, 0] ** 0.5:.3f}"],
        ["floor", "0.600", f"{pcov[2, 2] ** 0.5:.3f}", "at lower bound"],
        ["power", "1", "fixed"],
    ]
    assert f"chi2 = {fit.chi2:.4g} with 27 degrees of freedom" in str(fit)
    assert fit.at_bound == {"rate": False, "height": False, "floor": True, "power": False}
    ends = fit.intervals("floor", "power")
    assert ends.lower == {"floor": 0.6, "power": 1} and 0.6 < ends.upper["floor"] < 0.7
    assert fit.contour("floor", "rate", points=8)[:, 0].min() == 0.6


def test_a_notebook_shows_names_as_text_and_strong_correlations():
    fit = qnjax.fit(lambda t, **p: p["<b>"] + p["$k$"] * (t + 9), T, Y, {"<b>": 0, "$k$": 0})

    assert "<td>&lt;b&gt;</td>" in fit._repr_html_() and "<b>" not in fit._repr_html_()
    assert "Strong correlation: <b> and $k$, -0.99" in str(fit)


@pytest.mark.parametrize(
    ("value", "error", "texts"),
    [
        (1.23456, 0.0996, ("1.23", "0.10")),
        (12345.6, 234.0, ("12350", "230")),
        (-0.0001, 0.5, ("0.00", "0.50")),
        (5.4321e-24, 1.2e-26, ("5.432e-24", "1.2e-26")),
        (2459000.51234, 0.0012, ("2459000.5123", "0.0012")),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, texts):
    assert with_error(value, error) == texts


@pytest.mark.parametrize("likelihood", ["normal", "poisson"])
def test_a_component_that_is_absent_leaves_the_other_errors_finite(likelihood):
    def two(t, height, rate, floor, dip, centre):
        return decay(t, height, rate, floor) + dip * jnp.exp(-((t - centre) ** 2) * 9)

    y = 10 * numpy_decay(T, 3, 1.3, 0.5) - 2 * np.exp(-((T - 2) ** 2) * 9)
    start, bounds = START | {"dip": 0.1, "centre": 2.0}, {"dip": (0, None), "centre": (1.9, 2.1)}

    fit = qnjax.fit(two, T, y, start, likelihood=likelihood, bounds=bounds)

    placed = qnjax.fit(
        two, T, y, fit.values, likelihood=likelihood, bounds=bounds, fixed=["centre"]
    )
    assert fit.at_bound["dip"] and np.isinf(fit.errors["centre"]) and fit.dof == 26
    close([*fit.errors.values()][:4], [*placed.errors.values()][:4])
    assert np.isfinite(fit.predict(T)[1]).all()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("likelihood", ["normal", "poisson"])
def test_a_redundant_pair_leaves_the_other_errors_right(likelihood, dtype):
    def product(t, rate, height, floor, gain):
        return decay(t, height * gain, rate, floor)

    with jax.enable_x64(dtype == "float64"):
        alone = qnjax.fit(decay, *in_jax(T, COUNTS), START, likelihood=likelihood)
        fit = qnjax.fit(product, *in_jax(T, COUNTS), START | {"gain": 3.0}, likelihood=likelihood)

    assert np.isinf([fit.errors["height"], fit.errors["gain"]]).all()
    close(fit.errors["rate"], alone.errors["rate"], 0.03)
    assert "not determined" in str(fit)


def test_an_array_of_parameters_with_a_mask():
    fixed = {"c": [False, False, True]}

    fit = qnjax.fit(lambda t, c: jnp.polyval(c, t), T, Y, {"c": [0, 0, 3.0]}, fixed=fixed)

    ols = sm.OLS(Y - 3, np.c_[T**2, T]).fit()
    close(fit.values["c"], [*ols.params, 3], 1e-8)
    close(fit.errors["c"], [*ols.bse, 0], 1e-8)
    close(fit.intervals().upper["c"], [*ols.conf_int()[:, 1], 3], 1e-5)
    assert "c[1]" in str(fit) and fit.contour("c[0]", "c[1]", points=4).shape == (4, 2)


def test_data_of_1e_minus_24_have_their_errors_in_float32():
    plain = qnjax.fit(line, T, Y, {"level": 1, "slope": -1})

    with jax.enable_x64(False):
        fit = qnjax.fit(line, *in_jax(T, 1e-24 * Y), {"level": 1e-24, "slope": -1e-24})
        upper = fit.intervals("slope").upper["slope"]

    close(fit.covariance, 1e-48 * plain.covariance)
    close(upper, 1e-24 * plain.intervals("slope").upper["slope"])


def test_under_jit_and_vmap_the_order_and_the_methods_hold():
    def analysed(y):
        fit = qnjax.fit(decay, T, y, START, nan_policy="omit")
        return fit, fit.intervals("rate").upper["rate"], fit.predict([1.0])[1], fit.p_value

    data = np.stack([Y, np.where(T > 3, np.nan, Y), Y + np.inf])
    fits, uppers, bands, _ = jax.jit(jax.vmap(analysed))(data)

    for k in range(2):
        one, upper, band, _ = analysed(data[k])
        assert tuple(fits.values) == fits.names == tuple(START) and fits.dof[k] == one.dof
        close(fits.covariance[k], one.covariance, 1e-6)
        close([uppers[k], bands[k, 0]], [upper, band[0]], 1e-6)
        close(fits[k].intervals("rate").upper["rate"], upper, 1e-6)
    assert fits.status[2] == Status.NONFINITE_VALUE and np.isnan(fits.values["rate"][2])
    assert np.isnan(uppers[2])


@pytest.mark.parametrize("way", ["normal", "poisson", "likelihood"])
def test_the_derivatives_of_a_value_and_its_error_match_differences(way):
    def outputs(y):
        if way == "likelihood":
            fit = qnjax.fit_likelihood(poisson_nll, START, (y, jnp))
        else:
            fit = qnjax.fit(decay, T, y, START, likelihood=way)
        return fit.values["rate"] + 3 * fit.errors["rate"]

    y, move = 1.0 * COUNTS, 1e-5 * (1.5 + np.cos(7 * T))

    close(jax.grad(outputs)(y) @ move, outputs(y + move) - outputs(y), 5e-3)


def test_the_leading_axes_of_y_are_a_batch():
    rng = np.random.default_rng(2)
    image = rng.poisson(numpy_decay(T, rng.uniform(10, 30, (2, 3, 1)), 1.3, 0.5)) * 1.0
    image[0, 1, 4], image[1, 2] = np.nan, rng.poisson(20 * np.exp(-4 * T))
    start, settings = START | {"height": image[..., 0]}, {"bounds": {"floor": (0, None)}}

    fits = qnjax.fit(decay, T, image, start, likelihood="poisson", **settings)

    assert fits.covariance.shape == (2, 3, 3, 3) and fits.aic.shape == fits.dof.shape == (2, 3)
    assert fits.status[0, 1] == Status.NONFINITE_VALUE and np.isnan(fits.values["rate"][0, 1])
    assert fits.at_bound["floor"][1, 2] and 0 < fits.errors["floor"][1, 2] < 0.2
    assert "A batch of 6 fits" in str(fits) and "5 of 6: Converged" in str(fits)
    curves, ends = fits.predict(T), fits.intervals("rate")
    for pixel in [(0, 0), (1, 2)]:
        one = qnjax.fit(decay, T, image[pixel], START, likelihood="poisson", **settings)
        assert str(fits[pixel]) == str(one)
        close([part[pixel] for part in curves], one.predict(T), 1e-5)
        close(ends.lower["rate"][pixel], one.intervals("rate").lower["rate"], 1e-5)


def test_a_second_image_compiles_nothing_and_reads_its_own_data():
    def fitted(times, image):
        return qnjax.fit(lambda t, a, b: a + b * t, times, image, {"a": 0, "b": 0}, sigma=SIGMA)

    fitted(T, np.stack([Y, 2 * Y]))
    with count_compilations() as compiled:
        fits = fitted(2 * T, np.stack([3 * Y, Y]))

    assert not compiled
    close(fits.values["b"], np.polyfit(T, Y, 1, w=1 / SIGMA)[0] * np.array([1.5, 0.5]), 1e-8)
    assert fitted(T, np.zeros((0, 30))).values["a"].shape == (0,)


def test_a_batch_with_a_numpy_model_is_fitted_in_float64():
    with jax.enable_x64(False):
        fits = qnjax.fit(numpy_decay, T, np.stack([Y, 2 * Y]), START, sigma=np.stack([SIGMA] * 2))
        band = fits.predict(T)[1]

    one = qnjax.fit(decay, T, Y, START, sigma=SIGMA)
    close(fits.values["height"], one.values["height"] * np.array([1, 2]), 1e-7)
    close(band[0], one.predict(T)[1], 1e-5)


def test_a_single_fit_that_fails_keeps_its_best_values():
    fit = qnjax.fit(decay, T, Y, START, maxfev=3)

    assert fit.status == Status.MAX_EVALUATIONS and "maxfev" in str(fit)
    assert np.sum((numpy_decay(T, **fit.values) - Y) ** 2) < np.sum(
        (numpy_decay(T, **START) - Y) ** 2
    )
    assert np.isnan([*fit.errors.values(), fit.intervals("rate").lower["rate"]]).all()


def test_a_pickle_keeps_the_numbers_and_any_model_that_it_can():
    fit = qnjax.fit(np.polynomial.polynomial.polyval, T, Y, {"c": [1.0, 1.0]})
    local = qnjax.fit(lambda t, level, slope: level + slope * t, T, Y, {"level": 0, "slope": 0})

    loaded, without_model = (pickle.loads(pickle.dumps(each)) for each in (fit, local))

    close(loaded.predict(T), copy.deepcopy(local).predict(T), 1e-6)
    assert str(without_model) == str(local)
    with pytest.raises(ValueError, match="stored without its model"):
        without_model.predict(T)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"start": [1, 1, 1]}, "start is.*pass a dict"),
        ({"start": START | {"hieght": 1}}, "start.*Did you mean 'height'"),
        ({"start": {"rate": 1}}, r"start lacks \['height', 'floor'\]"),
        ({"fixed": ["Floor"]}, "fixed.*Did you mean 'floor'"),
        ({"fixed": {"floor": 0.5}}, "put the value in start"),
        ({"bounds": {"rat": (0, 1)}}, "bounds.*Did you mean 'rate'"),
        ({"bounds": {"rate": (1, 0)}}, r"bounds\['rate'\]"),
        ({"bounds": {"rate": 0}}, r"bounds\['rate'\] is 0"),
        ({"bounds": (0, 1)}, "pass a dict by name"),
        ({"likelihood": "poison"}, "Did you mean 'poisson'"),
        ({"likelihood": "poisson", "sigma": 1}, "leave sigma"),
        ({"likelihood": "poisson", "y": -Y}, "y holds a negative count"),
        ({"y": Y[1:]}, "x is as long as y"),
        ({"y": Y * np.nan}, "y holds NaN"),
        ({"x_sigma": -1}, "x_sigma holds"),
        ({"x_sigma": SIGMA[1:]}, "x_sigma has shape"),
    ],
)
def test_bad_input_is_named(settings, words):
    with pytest.raises((TypeError, ValueError), match=words):
        qnjax.fit(**{"model": decay, "x": T, "y": Y, "start": START, **settings})


def test_bad_requests_of_a_fit_are_named():
    fit = qnjax.fit(decay, T, Y, START, fixed="floor")

    with pytest.raises(ValueError, match="Did you mean 'rate'"):
        fit.intervals("rat")
    with pytest.raises(ValueError, match="neither is fixed"):
        fit.contour("rate", "floor")
    with pytest.raises(ValueError, match="level=95"):
        fit.intervals(level=95)
