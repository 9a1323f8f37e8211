"""Data as they come: zeros, overflows, gaps, dates and foreign byte orders."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import qnjax

NOISE = np.random.default_rng(0).normal(size=41)
T = np.linspace(0, 10, 41)

# Each is finite where automatic differentiation gives NaN. They take xp, x and the parameters.
SINGULAR = {
    "a power of zero": (lambda xp, t, a, tau, b: a * xp.exp(-((t / tau) ** b)), [2, 2.5, 0.6]),
    "an overflow": (lambda xp, t, a, edge, w: a / (xp.exp((t - edge) / w) + 1), [2, 1.1, 0.11]),
    "a division by zero": (lambda xp, t, a, k, n: a / (1 + (k / t) ** n), [2, 3, 1.5]),
    "an unused branch": (
        lambda xp, t, a, k, c: c + xp.where(t > 2, a * xp.sqrt(k * (t - 2) + (t - 2) ** 2), 0),
        [1, 3, 0.5],
    ),
}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("kind", SINGULAR)
def test_a_finite_model_with_a_nan_derivative_is_fitted_as_by_scipy(kind, dtype):
    model, truth = SINGULAR[kind]
    t, p0 = np.r_[T[:-1], 100], 0.9 * np.array(truth)
    with np.errstate(all="ignore"):
        y = model(np, t, *truth) + 0.01 * NOISE
        best, pcov = optimize.curve_fit(lambda t, *p: model(np, t, *p), t, y, p0, ftol=1e-14)

    with jax.enable_x64(dtype == "float64"):
        assert (
            np.isnan(jax.jit(jax.jacfwd(lambda p: model(jnp, t, *p)))(p0)).any() or "unused" in kind
        )
        popt, ours = qnjax.curve_fit(lambda t, *p: model(jnp, t, *p), *map(jnp.asarray, (t, y, p0)))
        likelihood = qnjax.fit_likelihood(
            lambda p: jnp.sum((model(jnp, t, *p["p"]) - y) ** 2) / 2e-4, {"p": jnp.asarray(p0)}
        )

    errors = np.sqrt(np.diag(pcov))
    assert popt.dtype == likelihood.values["p"].dtype == dtype
    np.testing.assert_allclose(
        (np.stack([popt, likelihood.values["p"]]) - best) / errors, 0, atol=0.02
    )
    np.testing.assert_allclose(np.sqrt(np.diag(ours)), errors, 0.01)
    np.testing.assert_allclose(likelihood.errors["p"], errors, 0.25)


def test_so_is_a_batch_of_them_and_its_band():
    def stretched(t, height, tau, beta):
        return height * jnp.exp(-((t / tau) ** beta))

    curves = np.stack([stretched(T, 2, 2.5, beta) for beta in (0.5, 0.8)])

    fits = qnjax.fit(stretched, T, curves, {"height": 1, "tau": 1, "beta": 1}, sigma=0.1)

    np.testing.assert_allclose(fits.values["beta"], [0.5, 0.8])
    np.testing.assert_allclose(fits.predict([0.0])[1][:, 0], fits.errors["height"])


def line(x, a, b):
    return a + b * x


def test_a_parameter_that_the_data_leave_open_spares_the_others():
    def two(t, a, b, dip, centre):
        return a + b * t + dip * jnp.exp(-((t - centre) ** 2))

    y = 1 + T + 0.1 * NOISE
    with pytest.warns(optimize.OptimizeWarning, match=r"places \[3\]"):
        _, pcov = qnjax.curve_fit(two, T, y, [1, 1, 0, 5], fixed=[False, False, True, False])

    assert np.isinf(pcov[3]).all()
    np.testing.assert_allclose(pcov[:2, :2], optimize.curve_fit(line, T, y)[1], 1e-5)


@pytest.mark.parametrize("wrap", [lambda f: f, qnjax.black_box])
def test_the_model_never_sees_a_point_that_is_omitted(wrap):
    def centred(x, level, slope):
        return level + slope * (x - x.mean())

    x, y = np.where(T < 1, np.nan, T), np.where(T > 8, np.nan, 2 + 3 * T + NOISE)

    ours = qnjax.curve_fit(wrap(centred), x, y, nan_policy="omit")
    # A model with an array of its own for every point needs them all.
    template = qnjax.curve_fit(wrap(lambda x, a, b: a * NOISE + b * x), x, y - 2, nan_policy="omit")

    for own, other in zip(ours, optimize.curve_fit(centred, x, y, nan_policy="omit"), strict=True):
        np.testing.assert_allclose(own, other, 1e-5, 1e-8)
    np.testing.assert_allclose(template[0], [1, 3])


def test_a_date_that_is_missing_is_omitted_or_refused():
    days = np.arange("2024-01-01", "2024-01-21", dtype="datetime64[D]")
    days[3], y = np.datetime64("NaT", "D"), 3 + 0.5 * np.arange(20)

    np.testing.assert_allclose(qnjax.curve_fit(line, days, y, nan_policy="omit")[0][1], 0.5)
    with pytest.raises(ValueError, match="xdata holds NaN"):
        qnjax.curve_fit(line, days, y)


def test_big_endian_arrays_serve_everywhere():
    x, y, ones = (a.astype(">f8") for a in (T, 3 + 0.5 * T, np.ones(2)))

    found = [
        qnjax.curve_fit(line, x, y, ones, sigma=y, bounds=(-ones, 9))[0],
        qnjax.least_squares(lambda p, x, y: line(x, *p) - y, ones, args=(x, y)).x,
        [*qnjax.fit(line, x, y, {"a": ones[0], "b": 1}).values.values()],
        qnjax.batched(lambda y, x: jnp.stack([y[0], y[4] - 3 * x[4]]), (0, None))(y[None], x)[0],
    ]

    np.testing.assert_allclose(found, [[3, 0.5]] * 4)


def test_an_empty_batch_gives_empty_results():
    popt, pcov = qnjax.batched(lambda y: qnjax.curve_fit(line, T, y))(np.zeros((0, 41)))

    assert popt.shape == (0, 2) and pcov.shape == (0, 2, 2)


def test_the_columns_of_the_jacobian_follow_the_leaves_that_this_call_fixes():
    def last_row(name):
        start = {name: 1.0, "slope": 1.0}
        return qnjax.least_squares(lambda p: p[name] + p["slope"] * T, start, fixed=[name]).jac[-1]

    assert last_row("offset").tolist() == [0, 10] and last_row("zero").tolist() == [10, 0]


def test_the_na_of_pandas_is_a_gap_in_a_table_and_in_a_column_of_objects():
    t, rows = np.arange(4.0), [[1.0, 3.0, pd.NA, 7.0], [0.0, 1.0, 2.0, 3.0]]
    start, table = {"a": 0.0, "b": 0.0}, pd.DataFrame(rows).convert_dtypes()

    both = qnjax.fit(lambda t, a, b: a + b * t, t, table, start, nan_policy="omit")
    first = qnjax.fit(lambda t, a, b: a + b * t, t, pd.Series(rows[0]), start, nan_policy="omit")

    np.testing.assert_allclose([*both.values["b"], first.values["b"]], [2, 1, 2])
    assert both.dof.tolist() == [1, 2]
