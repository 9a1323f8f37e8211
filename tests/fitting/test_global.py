"""Curves that share parameters, against the dense fit of all of them, and curves of any length."""

import pickle

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import qnjax
from qnjax import plot

T = np.linspace(0, 6, 25)
HEIGHTS, FLOORS, WARMTH = np.array([[40, 25, 60, 15, 30], [2, 5, 1, 3, 4], [0, 1, 2, 3, 4]], float)
START = {"height": 20.0, "rate": 1.0, "floor": 1.0, "slope": 0.0, "warmth": WARMTH}
GLOBAL = {"fixed": ["warmth"], "shared": ["rate", "slope"]}


def decay(t, height, rate, floor, slope, warmth, xp=jnp):
    return height * xp.exp(-rate * xp.exp(slope * warmth) * t) + floor


def all_decays(t, height, rate, floor, slope):
    return jax.vmap(decay, (None, 0, None, 0, None, 0))(t, height, rate, floor, slope, WARMTH)


MEANS = decay(T, HEIGHTS[:, None], 0.5, FLOORS[:, None], 0.2, WARMTH[:, None], np)
Y = MEANS + np.random.default_rng(0).normal(0, 0.5, MEANS.shape)
COUNTS = np.random.default_rng(1).poisson(MEANS).astype(float)


def dense_fit(y, **settings):
    start = {"height": np.full(5, 20.0), "rate": 1.0, "floor": np.ones(5), "slope": 0.0}
    return qnjax.fit(all_decays, T, y, start, per_curve=[], **settings)


@pytest.fixture(scope="module")
def plain():
    return qnjax.fit(decay, T, Y, START, sigma=0.5, **GLOBAL)


def assert_same(found, dense, rtol=1e-5):
    assert found.success and dense.success and found.success.shape == ()
    for name in dense.names:
        assert_allclose(found.values[name], dense.values[name], rtol, 1e-9)
        assert_allclose(found.errors[name], dense.errors[name], rtol)
        assert np.array_equal(found.at_bound[name], dense.at_bound[name])
    statistics = [[each.chi2, each.dof, each.aic, each.bic] for each in (found, dense)]
    assert_allclose(*statistics, rtol)
    assert_allclose(found.p_value, dense.p_value, atol=0.02)


def test_it_agrees_with_lmfit(plain):
    parameters = lmfit.create_params(
        rate=1, slope=0, **{f"h{k}": 20 for k in range(5)}, **{f"c{k}": 1 for k in range(5)}
    )

    def residuals(p):
        own = [(p[f"h{k}"], p["rate"], p[f"c{k}"], p["slope"].value, WARMTH[k]) for k in range(5)]
        return (np.array([decay(T, *each, np) for each in own]) - Y).ravel() / 0.5

    peer = lmfit.minimize(residuals, parameters, scale_covar=False)

    for ours, part in ((plain.values, "value"), (plain.errors, "stderr")):
        theirs = [getattr(each, part) for each in peer.params.values()]
        assert_allclose(
            np.r_[ours["rate"], ours["slope"], ours["height"], ours["floor"]], theirs, 1e-4
        )
    assert_allclose([plain.chi2, plain.dof], [peer.chisqr, peer.nfree])


MASK = np.random.default_rng(2).random(Y.shape) > 0.2
SETTINGS = {
    "an unknown sigma, masks and bounds": (Y, {"where": MASK, "bounds": {"floor": (2.5, 4.5)}}),
    "counts": (COUNTS, {"likelihood": "poisson"}),
    "a robust loss": (Y + 9 * ~MASK * (T > 4), {"loss": "huber", "f_scale": 0.7}),
    "priors": (Y, {"priors": {"rate": (0.45, 0.01), "floor": (3, 0.3)}}),
    "sandwich errors": (Y, {"errors": "sandwich", "sigma": 2.0}),
}


@pytest.mark.parametrize("name", SETTINGS)
def test_it_agrees_with_the_dense_fit(name):
    y, settings = SETTINGS[name]

    assert_same(qnjax.fit(decay, T, y, START, **GLOBAL, **settings), dense_fit(y, **settings))


def test_what_follows_from_it_is_as_for_the_dense_fit(plain):
    dense, grid = dense_fit(Y, sigma=0.5), np.array([0.5, 7.0])

    assert_allclose(plain.covariance[:12, :12], dense.covariance, 1e-6, 1e-12)
    assert_allclose(plain.predict(grid), dense.predict(grid), 1e-6)
    assert_allclose(plain[3].predict(grid), np.array(dense.predict(grid))[:, 3], 1e-6)
    assert_allclose(sum(plain[k].chi2 for k in range(5)), plain.chi2)
    ours, theirs = plain.intervals(), dense.intervals("rate", "slope")
    assert_allclose(jax.tree.leaves(ours), jax.tree.leaves(theirs), 1e-5)
    for part in (lambda: plain.intervals("height"), lambda: plain[0].intervals("rate")):
        with pytest.raises(ValueError, match="only for its shared parameters"):
            part()


def test_it_prints_plots_and_pickles(plain):
    lines = {line.split()[0]: line for line in str(plain).splitlines()}
    loaded = pickle.loads(pickle.dumps(plain))

    assert "shared" in lines["rate"] and "median" in lines["height"] and "113 deg" in lines["chi2"]
    assert len(plot.fit(plain)[0].get_legend().texts) == 5
    assert str(loaded) == str(plain)
    assert_allclose(loaded.predict(T), plain.predict(T))


def test_a_model_in_numpy_gives_the_same(plain):
    def in_numpy(t, **parameters):
        return decay(t, **parameters, xp=np)

    found = qnjax.fit(in_numpy, T, Y, START, sigma=0.5, **GLOBAL)

    assert_allclose(
        *(jax.tree.leaves((f.values["floor"], f.errors["floor"])) for f in (found, plain)), 1e-6
    )


def test_it_works_in_float32_under_jit_and_grad(plain):
    start = jax.tree.map(jnp.float32, START)

    def rate(y, where):
        found = qnjax.fit(decay, jnp.float32(T), y, start, sigma=0.5, where=where, **GLOBAL)
        return found.values["rate"], found.errors["rate"]

    solve = jax.jit(jax.value_and_grad(rate, has_aux=True))
    (value, error), slopes = solve(jnp.float32(Y), np.ones(Y.shape, bool))
    without_one = solve(jnp.float32(Y), np.ones(Y.shape, bool) & (WARMTH != 2)[:, None])[1]

    assert value.dtype == np.float32
    assert_allclose([value, error], [plain.values["rate"], plain.errors["rate"]], 1e-3)
    # An estimate's error is the noise of the data, times its slopes in them.
    assert_allclose(0.5 * np.linalg.norm(slopes), error, 0.02)
    assert np.isfinite(without_one).all() and not without_one[2].any()


def test_dead_and_masked_curves_spoil_no_other():
    rng = np.random.default_rng(3)
    heights, rates = rng.uniform(1, 5, (300, 1)), rng.uniform(0.3, 2, (300, 1))
    heights[:10] = 0
    y = heights * np.exp(-rates * T) + 0.3 + rng.normal(0, 0.05, (300, T.size))
    y[10], y[11, 1:] = np.nan, np.nan

    def model(t, height, rate, floor):
        return height * jnp.exp(-rate * t) + floor

    settings = {"sigma": 0.05, "shared": "floor", "nan_policy": "omit"}
    start, live = {"height": 1.0, "rate": 1.0, "floor": 0.0}, np.arange(300)[:, None] >= 12
    found = qnjax.fit(model, T, y, start, **settings)
    clean = qnjax.fit(model, T, np.where(live, y, np.nan), start, **settings)

    assert found.success and found.nfev < 500 and not found.degenerate
    assert np.isinf(found.errors["rate"][10:12]).all() and np.isinf(found.errors["height"][10])
    assert abs(found.values["floor"] - clean.values["floor"]) < clean.errors["floor"]
    assert_allclose(found.errors["rate"][12:], clean.errors["rate"][12:], 0.02)
    assert np.std((found.values["rate"] - rates[:, 0])[12:] / found.errors["rate"][12:]) < 1.15


def test_with_every_parameter_shared_it_is_one_fit_of_all_points():
    def line(x, a, b):
        return a + b * x

    found = qnjax.fit(line, T, Y, {"a": 0, "b": 0}, shared=["a", "b"])

    values, covariance = np.polyfit(np.tile(T, 5), Y.ravel(), 1, cov=True)
    assert_allclose([found.values["b"], found.values["a"]], values)
    assert_allclose(found.covariance[::-1, ::-1], covariance)


def single(t, height, rate, floor):
    return decay(t, height, rate, floor, 0.0, 0.0)


@pytest.mark.parametrize("lengths", [(25, 9, 14), (12, 12, 12)])
def test_the_groups_of_a_table_are_fitted_in_one_call(lengths):
    parts = [pd.DataFrame({"y": Y[k, :m], "g": k}) for k, m in enumerate(lengths)]
    parts = [part.assign(t=T[: len(part)] * (1 + part.g)) for part in parts]
    groups = [group for _, group in pd.concat(parts, ignore_index=True).groupby("g")]
    x, y, sigma = [g.t for g in groups], [g.y for g in groups], [0.5, 0.6, np.full(lengths[2], 0.7)]

    found = qnjax.fit(single, x, y, {"height": 30.0, "rate": 0.5, "floor": 1.0}, sigma=sigma)

    for k, (t, values, error) in enumerate(zip(x, y, (0.5, 0.6, 0.7), strict=True)):
        best, covariance = scipy.optimize.curve_fit(
            lambda t, a, b, c: a * np.exp(-b * t) + c, t, values, [30, 0.5, 1], 0 * t + error, True
        )
        assert_allclose(list(found[k].values.values()), best, 1e-4)
        assert_allclose(found[k].covariance, covariance, 1e-3)
        assert found.dof[k] == len(t) - 3
    assert [len(curve) for curve in found.predict(x)[0]] == list(lengths)


def test_a_table_of_lists_is_told_the_way_and_a_row_is_a_start():
    table = pd.DataFrame({"t": T, "y": Y[0], "g": np.arange(25) % 2})
    nested, start = table.groupby("g").agg(list), {"height": 30.0, "rate": 0.5, "floor": 1.0}

    for x, y in ((nested.t, nested.y), (tuple(nested.t), tuple(nested.y)), (T, list(nested.y))):
        with pytest.raises(ValueError, match="pass x and y as lists"):
            qnjax.fit(single, x, y, start)
    found, expected = (qnjax.fit(single, T, Y[0], each) for each in (pd.Series(start), start))
    assert found.success and found.values == expected.values


def test_curves_of_unequal_length_share_parameters_as_masked_ones_do():
    lengths = np.array([25, 10, 0, 18, 7])
    x, y = ([row[:m] for row, m in zip(rows, lengths, strict=True)] for rows in ([T] * 5, Y))

    ragged = qnjax.fit(decay, x, y, START, **GLOBAL)

    rows = np.flatnonzero(lengths)
    where, start = np.arange(25) < lengths[rows, None], START | {"warmth": WARMTH[rows]}
    masked = qnjax.fit(decay, T, Y[rows], start, where=where, **GLOBAL)
    assert_allclose([ragged.chi2, ragged.dof], [masked.chi2, masked.dof])
    assert_allclose(ragged.errors["height"][rows], masked.errors["height"], 1e-6)


def test_dates_in_lists_keep_one_unit():
    days = np.datetime64("2024-01-01") + np.arange(6) * np.timedelta64(1, "D")
    x, y = [days, days[:4].astype("datetime64[h]")], [np.arange(6.0), 2 * np.arange(4.0)]

    found = qnjax.fit(lambda t, a, b: a + b * (t - 473_000), x, y, {"a": 0.0, "b": 0.0}, sigma=1)

    assert_allclose(found.values["b"], [1 / 24, 2 / 24])
    assert_allclose(found.predict(days[5:])[0], [[5], [10]])


LINE = {"a": 0.0, "b": 1.0}
REFUSED = {
    "name in shared: 'c'": {"shared": ["c"]},
    "shared and per_curve": {"shared": ["a"], "per_curve": ["a"]},
    "y, of shape .25,., is not several": {"y": Y[0], "shared": ["a"]},
    "y holds NaN": {"y": np.where(MASK, Y, np.nan), "shared": ["a"]},
    "x is a list of 2, and y of 3": {"x": [T, T[:4]], "y": [T, T[:4], T]},
    "sigma is a list of 1": {"x": [T, T[:4]], "y": [T, T[:4]], "sigma": [T]},
    r"x\[1\] has shape": {"x": [T, T[:5]], "y": [T, T[:4]]},
    "pass x and y as lists": {"y": [T, T[:4]]},
    "depends on the other x": {
        "model": lambda x, a, b: a + b * (x - x.mean()),
        "x": [T, T[:4]],
        "y": [T, T[:4]],
    },
    "would be padded": {"x": (rows := [np.ones(10**5), *[T] * 200]), "y": rows},
}


@pytest.mark.parametrize("words", REFUSED)
def test_an_error_names_the_argument(words):
    arguments = {"model": lambda x, a, b: a + b * x, "x": T, "y": Y, "start": LINE}

    with pytest.raises(ValueError, match=words):
        qnjax.fit(**arguments | REFUSED[words])
