"""`curve_fit` and the covariance of a fit, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import qnjax
from qnjax import Status, curve_fit

T = np.linspace(0, 4, 30)
Y = 3 * np.exp(-1.3 * T) + 0.5 + np.random.default_rng(0).normal(0, 0.05, T.size)
SIGMA = 0.05 + T / 50
CORRELATED = np.outer(SIGMA, SIGMA) * 0.5 ** np.abs(np.subtract.outer(range(30), range(30)))


def decay(t, height, rate, floor):
    return height * jnp.exp(-rate * t) + floor


def numpy_decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def assert_same(ours, theirs, rtol=1e-4):
    for own, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(own, other, rtol)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"p0": [2, 2, 0], "sigma": SIGMA, "maxfev": 500},
        {"sigma": SIGMA, "absolute_sigma": True, "bounds": (0, [9, 9, 0.45])},
        {"sigma": CORRELATED},
        {"method": "trf", "ftol": 1e-14, "xtol": 1e-14},
    ],
)
def test_a_scipy_call_gives_scipys_answer(settings):
    assert_same(
        curve_fit(decay, T, Y, **settings), optimize.curve_fit(numpy_decay, T, Y, **settings)
    )


def test_in_float32():
    with jax.enable_x64(False):
        popt, pcov = curve_fit(decay, jnp.asarray(T), jnp.asarray(Y), sigma=jnp.asarray(SIGMA))

    assert popt.dtype == pcov.dtype == "float32"
    assert_same((popt, pcov), optimize.curve_fit(numpy_decay, T, Y, sigma=SIGMA), 2e-3)


def test_a_black_box_model():
    ours = curve_fit(qnjax.black_box(numpy_decay), T, Y)

    assert_same(ours, optimize.curve_fit(numpy_decay, T, Y))


def test_two_predictors_and_a_jacobian_give_the_closed_form():
    x, design = np.array([T, np.sqrt(T)]), np.c_[T, np.sqrt(T)] / SIGMA[:, None]

    ours = curve_fit(
        lambda x, a, b: a * x[0] + b * x[1], x, Y, None, SIGMA, True, jac=lambda x, a, b: x.T
    )

    assert_same(
        ours, (np.linalg.lstsq(design, Y / SIGMA)[0], np.linalg.inv(design.T @ design)), 1e-9
    )


@pytest.mark.parametrize("name", ["xdata", "ydata", "sigma"])
@pytest.mark.parametrize("hidden", [400.0, np.nan])
def test_the_points_that_numpy_masks_are_left_out(name, hidden):
    data = {
        "xdata": np.arange(1.0, 6),
        "ydata": np.array([2.1, 3.9, 6.2, 7.8, 9.9]),
        "sigma": np.ones(5),
    }
    line, matrix = np.polyfit(data["xdata"][:4], data["ydata"][:4], 1, cov=True)
    data[name] = np.ma.array([*data[name][:4], hidden], mask=[0, 0, 0, 0, 1])

    popt, pcov = qnjax.curve_fit(lambda x, a, b: a * x + b, **data)

    np.testing.assert_allclose(popt, line, 1e-8)
    np.testing.assert_allclose(pcov, matrix, 1e-8)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"sigma": np.ma.masked_equal(np.eye(3), 0)}, "sigma is a masked matrix"),
        ({"xdata": np.ma.masked_equal([0.0, 1.0], 0)}, "xdata is masked"),
    ],
)
def test_a_mask_that_names_no_points_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        qnjax.curve_fit(lambda x, a: a, **{"xdata": np.ones(3), "ydata": np.ones(3), **given})


def test_points_with_nan_are_omitted_on_request():
    t, y = np.where(np.arange(30) == 3, np.nan, T), np.where(T > 3.5, np.nan, Y)

    ours = curve_fit(decay, t, y, nan_policy="omit")

    assert_same(ours, optimize.curve_fit(numpy_decay, t, y, nan_policy="omit"))


def test_a_fixed_parameter_has_no_error_and_costs_no_degree_of_freedom():
    popt, pcov = curve_fit(decay, T, Y, [1, 1, 0.5], fixed=[False, False, True])

    reduced = optimize.curve_fit(lambda t, a, k: numpy_decay(t, a, k, 0.5), T, Y)
    assert_same((popt[:2], pcov[:2, :2]), reduced)
    assert popt[2] == 0.5 and not pcov[2].any()


def test_a_failed_lane_is_nan_and_has_its_status():
    data = np.array([Y, np.where(T > 3, np.nan, Y), Y])
    sigmas = np.array([SIGMA, SIGMA, -SIGMA])

    popt, pcov, info, message, ier = jax.jit(
        jax.vmap(lambda y, sigma: curve_fit(decay, T, y, sigma=sigma, full_output=True))
    )(data, sigmas)

    assert_same((popt[0], pcov[0]), optimize.curve_fit(numpy_decay, T, Y, sigma=SIGMA))
    assert np.isnan(popt[1:]).all() and np.isnan(pcov[1:]).all() and message is None
    assert tuple(info["status"]) == (Status.SUCCESS, *[Status.NONFINITE_VALUE] * 2)
    assert ier[0] == 1 and ier[1] < 0


def test_outside_jit_a_failure_raises_and_a_redundant_model_warns():
    with pytest.raises(RuntimeError, match="evaluation limit"):
        curve_fit(decay, T, Y, maxfev=2)
    with pytest.warns(optimize.OptimizeWarning, match="Covariance"):
        popt, pcov = curve_fit(lambda t, a, b: (a + b) * t, T, Y)

    np.testing.assert_allclose(popt.sum(), T @ Y / (T @ T))
    assert np.isinf(pcov).all()


def test_derivatives_of_the_fit_and_of_its_error_match_differences():
    def outputs(y):
        popt, pcov = curve_fit(decay, T, y)
        return popt[1] + 100 * pcov[1, 1]

    move = 1e-4 * np.cos(7 * T)

    np.testing.assert_allclose(
        jax.grad(outputs)(Y) @ move, (outputs(Y + move) - outputs(Y - move)) / 2, 1e-3
    )


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_the_covariance_of_a_sum_of_squares_is_pcov(absolute_sigma):
    popt, pcov = optimize.curve_fit(numpy_decay, T, Y, None, SIGMA, absolute_sigma)
    objective = qnjax.sum_of_squares(lambda p: (decay(T, *p) - Y) / SIGMA)

    matrix = qnjax.covariance(objective, popt, absolute_sigma=absolute_sigma)

    np.testing.assert_allclose(matrix, pcov, 1e-4)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"ydata": np.where(T > 3, np.nan, Y)}, "ydata holds NaN"),
        ({"xdata": np.where(T > 3, np.inf, T)}, "xdata holds NaN or inf"),
        ({"ydata": Y[1:]}, "xdata is as long as ydata"),
        ({"ydata": []}, "ydata is empty"),
        ({"sigma": T}, "sigma holds a value that is not positive"),
        ({"sigma": SIGMA[1:]}, "sigma has shape"),
        ({"sigma": -CORRELATED}, "sigma is a matrix that is not positive definite"),
        ({"where": T}, "where is float64"),
        ({"nan_policy": "propagate"}, "nan_policy"),
        ({"f": lambda t, *p: t}, "pass p0"),
        ({"p0": {"a": 1.0}}, "p0 is"),
        ({"los": "huber"}, "loss"),
    ],
)
def test_bad_input_is_named(settings, words):
    with pytest.raises((TypeError, ValueError), match=words):
        curve_fit(**{"f": decay, "xdata": T, "ydata": Y, **settings})
