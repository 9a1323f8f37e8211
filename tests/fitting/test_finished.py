"""Nothing that the caller does after a fit alters what it returns."""

import functools
import io
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qnjax

pytestmark = pytest.mark.usefixtures("jaxs_defaults")

T = np.linspace(0, 4, 20)
Y = 2 * T + np.random.default_rng(0).normal(0, 0.1, T.size)
SLOPE, ERROR = T @ Y / (T @ T), 0.1 / np.linalg.norm(T)
FLOOR = 0.0


def floor():
    return FLOOR


def importable(t, a):
    return a * t + floor()


def assert_is_the_fit(fit):
    assert_allclose(fit.predict([1.0])[0], SLOPE, 1e-5)
    assert_allclose(fit.intervals().upper["a"], SLOPE + 1.959964 * ERROR, 1e-5)


WRAPS = {
    "plain": lambda model: model,
    "jit": jax.jit,
    "partial": functools.partial,
    "NumPy": lambda model: lambda t, a: np.asarray(model(t, a)),
    "black_box": qnjax.black_box,
}


@pytest.mark.parametrize("wrap", WRAPS)
def test_a_variable_that_moves_on_does_not_move_the_fit(wrap, monkeypatch):
    offset = 0.0
    model = WRAPS[wrap](lambda t, a: importable(t, a) + offset)
    fit = qnjax.fit(model, T, Y, {"a": 1.0}, sigma=0.1)

    offset = 5.0
    monkeypatch.setattr(sys.modules[__name__], "FLOOR", 3.0)

    assert_is_the_fit(fit)


@pytest.mark.parametrize(
    ("xp", "y", "sigma"), [(np, Y, 0.1), (jnp, Y, None), (np, [Y, Y], None), (np, 2 * T, None)]
)
def test_an_object_that_is_changed_in_place_is_found_out(xp, y, sigma):
    settings = {"floor": 0.0}
    model = lambda t, a: a * t + settings["floor"]  # noqa: E731
    fit = qnjax.fit(model, xp.asarray(T), xp.asarray(y), {"a": 1.0}, sigma=sigma)
    before = fit.predict(T)

    settings["floor"] = 0.05
    for call in (lambda: fit.predict(T), fit.intervals):
        with pytest.raises(ValueError, match="no longer gives"):
            call()

    settings["floor"] = 0.0
    assert_array_equal(fit.predict(T), before)


def test_an_ill_conditioned_exact_fit_is_not_taken_for_a_changed_one():
    years = np.linspace(1960, 2000, 50)
    curves = np.stack([np.polyval([k * 1e-3, 0.1, 1, 300], years - 1980) for k in (1, 2)])

    fits = qnjax.fit(lambda t, c: jnp.polyval(c, t), years, curves, {"c": np.ones(4)})

    assert_allclose(fits.predict(years)[0], curves, 1e-8)


def test_buffers_may_be_reused_and_results_written_to():
    x, y, sigma = {"t": T.copy()}, np.stack([Y, Y]), np.full((2, 20), 0.1)
    start, bounds = {"a": np.ones(2)}, {"a": [0, np.array(9.0)]}
    fits = qnjax.fit(lambda x, a: a * x["t"], x, y, start, sigma=sigma, bounds=bounds)
    data = pd.Series(Y)
    likelihood = qnjax.fit_likelihood(
        lambda p, y: jnp.sum((p["a"] * T - y.to_numpy()) ** 2) / 0.02, {"a": 1.0}, (data,)
    )

    for array in (x["t"], y, sigma, start["a"], bounds["a"][1], fits.values["a"], fits.status):
        array[...] = 1
    data[:] = 0

    for fit in (fits[1], likelihood):
        assert fit.success
        assert_allclose(fit.intervals().upper["a"], SLOPE + 1.959964 * ERROR, 1e-5)


def test_a_file_that_is_mapped_read_only_is_not_copied(tmp_path):
    np.save(tmp_path / "image.npy", np.stack([Y, Y]))
    image = np.load(tmp_path / "image.npy", mmap_mode="r")

    fits = qnjax.fit(importable, T, image, {"a": 1.0}, sigma=0.1)

    assert any(np.shares_memory(leaf, image) for leaf in jax.tree.leaves(fits))
    assert_is_the_fit(fits[1])


class Fragile:
    def __init__(self, fails_at):
        self.fails_at = fails_at

    def __call__(self, t, a):
        return a * t

    def __reduce__(self):
        return (int, ("no number",)) if self.fails_at == "loading" else 1 / 0


@pytest.mark.parametrize("fails_at", ["dumping", "loading"])
def test_the_numbers_load_whatever_has_become_of_the_model(fails_at):
    fit = pickle.loads(pickle.dumps(qnjax.fit(Fragile(fails_at), T, Y, {"a": 1.0}, sigma=0.1)))

    assert_allclose([fit.values["a"], fit.errors["a"]], [SLOPE, ERROR])


def test_a_model_that_has_changed_since_the_pickle_is_refused(monkeypatch):
    stored = pickle.dumps(qnjax.fit(importable, T, Y, {"a": 1.0}, sigma=0.1))
    assert_is_the_fit(pickle.loads(stored))

    monkeypatch.setattr(sys.modules[__name__], "FLOOR", 3.0)

    with pytest.raises(ValueError, match="no longer gives"):
        pickle.loads(stored).predict(T)


@pytest.mark.parametrize("y", [Y, [Y, Y]])
def test_it_prints_in_ascii(y):
    stream = io.TextIOWrapper(io.BytesIO(), "ascii")

    print(qnjax.fit(importable, T, y, {"a": 1.0}), file=stream, flush=True)

    assert b"chi2 = " in stream.buffer.getvalue()


@pytest.mark.parametrize("y", [Y, [Y, Y]])
@pytest.mark.parametrize("xp", [np, jnp])
def test_with_nothing_free_it_gives_the_chi2_of_its_start(y, xp):
    def model(t, terms, a):
        return sum(a * t / terms for _ in range(terms))

    start, chi2 = {"terms": 2, "a": 2.0}, np.sum((2 * T - Y) ** 2) / 0.01

    fit = qnjax.fit(model, xp.asarray(T), xp.asarray(y), start, sigma=0.1, fixed=list(start))

    assert np.all(fit.success) and np.all(fit.dof == 20) and np.all(fit.errors["a"] == 0)
    assert_allclose(fit.chi2, chi2, 1e-5)
    assert_allclose(fit.predict([1.0])[0], 2)
