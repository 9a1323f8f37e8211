"""A model in NumPy is called as SciPy calls it."""

import math
import os
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import qnjax
from tests.compilations import count_compilations

pytestmark = pytest.mark.usefixtures("jaxs_defaults")

ROOT = Path(__file__).parents[2]
T = np.linspace(1, 4, 20)
Y = 3 * np.exp(-0.7 * T) + 0.02 * np.cos(9 * T)
START = {"a": 1.0, "k": 1.0}


def guarded_part(t, a, k):
    try:
        shape = math.exp(-k) ** t
    except Exception:
        shape = 1
    return a * shape + 0 * k


def guarded_assignment(t, a, k):
    try:
        rates = np.empty(1)
        rates[0] = k  # NumPy makes a ValueError of JAX's error
        return a * np.exp(-rates * t)
    except ValueError:
        return a + k * t


def guarded_whole(t, a, k):
    try:
        assert isinstance(a, float)
        return a * 2.718281828459045 ** (-k * t)
    except Exception:
        return np.full(len(t), 1e6)


def needs_float64(t, a, k):
    assert type(t) is np.ndarray and t.dtype == np.float64
    return a * np.exp(-k * t)


@pytest.mark.parametrize(
    ("model", "x"),
    [
        (guarded_part, T),
        (guarded_assignment, T),
        (guarded_whole, T),
        (needs_float64, T.astype(np.float32)),
        (lambda t, a, k: a * np.exp(-k * (t - t.iloc[0]).values), pd.Series(T)),
        (lambda t, a, k: a + k * t / t.std(), pd.Series(T)),  # an array's std is another
        (lambda t, a, k: a + k * (t - t[0]), pd.Series(T, np.arange(20)[::-1])),
    ],
)
def test_curve_fit_and_fit_give_scipys_answer(model, x):
    best, pcov = optimize.curve_fit(model, x, Y, ftol=1e-14)

    ours, fit = qnjax.curve_fit(model, x, Y), qnjax.fit(model, x, np.stack([Y, Y]), START)

    assert_allclose([ours[0], [*fit[1].values.values()]], [best] * 2, 1e-6)
    assert_allclose([ours[1], fit[1].covariance], [pcov] * 2, 1e-4)
    assert_allclose(fit.predict(x)[0][1], model(x.astype(float), *best), 1e-5)


def test_a_handler_that_catches_nothing_leaves_a_model_its_exact_derivatives():
    def model(t, a, k):
        try:
            return np.float64(1) * a * np.exp(-t) ** k + np.sum(0 * k)
        except Exception:
            return np.nan * t

    assert not qnjax.curve_fit(model, T, Y, full_output=True)[2]["differenced"]


def test_jaxs_data_reach_a_numpy_model_in_float64():
    t, y = jnp.asarray(T), jnp.asarray(Y)

    popt, _ = qnjax.curve_fit(needs_float64, t, y)

    assert_allclose(popt, optimize.curve_fit(needs_float64, np.asarray(t), y)[0], 1e-6)


@pytest.mark.parametrize(
    "model",
    [
        lambda t, a, k: a * jnp.exp(-k * t),
        lambda t, a, k: a * np.exp(-k * t[:, None])[:, 0],
        lambda t, a, k: a * np.exp(-k * np.r_[t[0], t[0] + np.cumsum(t[1:] - t[:-1])]),
    ],
)
def test_a_model_that_is_written_for_arrays_gets_one_for_a_series(model):
    fit = qnjax.fit(model, pd.Series(T), pd.Series(Y), START)

    assert_allclose([*fit.values.values()], optimize.curve_fit(needs_float64, T, Y)[0], 1e-6)


def test_a_series_of_integers_does_not_overflow_and_may_still_serve_as_an_index():
    steps = pd.Series(np.arange(20))

    power = qnjax.curve_fit(lambda t, a: a * (t + 50).values ** 12, steps, (steps + 50.0) ** 12)
    lookup = qnjax.curve_fit(lambda t, a: a * T[t.values], steps, 2 * T)

    assert_allclose([power[0][0], lookup[0][0]], [1, 2])


def test_a_fit_to_a_series_predicts_at_an_array_and_omits_gaps():
    x = pd.Series(np.where(T[3] == T, np.nan, T))

    fit = qnjax.fit(lambda t, a, k: a + k * t.values, x, Y, START, nan_policy="omit")

    best = np.polyfit(np.delete(T, 3), np.delete(Y, 3), 1)
    assert_allclose(fit.predict([0.0, 1.0])[0], np.polyval(best, [0, 1]))


def huber(z):
    rho, is_far = np.zeros((3, z.size)), z > 1
    rho[0], rho[1] = z, 1
    rho[:, is_far] = 2 * z[is_far] ** 0.5 - 1, z[is_far] ** -0.5, -0.5 * z[is_far] ** -1.5
    return rho


@pytest.mark.parametrize(("xp", "wrap"), [(np, lambda f: f), (jnp, lambda f: f), (jnp, jax.jit)])
def test_a_loss_may_be_written_with_numpy(xp, wrap):
    def residuals(p, xp=xp):
        return p[0] * xp.exp(-p[1] * T) - Y - (T[5] == T)

    settings = {"loss": huber, "f_scale": 0.02}
    ours = wrap(lambda p0: qnjax.least_squares(residuals, p0, **settings))(np.ones(2))

    theirs = optimize.least_squares(residuals, [1, 1], kwargs={"xp": np}, ftol=1e-14, **settings)
    assert ours.success and ours.differenced == (xp is np)
    assert_allclose(ours.x, theirs.x, 1e-4)


@pytest.mark.parametrize("xp", [np, jnp])
def test_one_number_serves_as_all_of_y(xp):
    def misfit(t, a, k):
        return a * xp.exp(-k * t) - Y

    best, pcov = optimize.curve_fit(needs_float64, T, Y, ftol=1e-14)

    assert_allclose(qnjax.curve_fit(misfit, T, 0)[0], best, 1e-6)
    assert_allclose(qnjax.fit(misfit, T, 0, START).covariance, pcov, 1e-4)


def test_a_result_is_a_mapping_as_scipys_is():
    def residuals(p, *, y):
        return p[0] * np.exp(-p[1] * T) - y

    ours = qnjax.least_squares(residuals, [1, 1], kwargs={"y": Y})

    theirs = optimize.least_squares(residuals, [1, 1], kwargs={"y": Y})
    assert set(theirs) <= set(ours) == {**ours}.keys() == dict(ours.items()).keys()
    assert ours.get("nothing") is None
    assert_allclose(ours.get("cost"), theirs["cost"])


def curve_of(count):
    t = np.linspace(1, 4, count)
    return t, 30 * np.exp(-0.7 * t) + 0.2 * np.cos(9 * t)


SETTINGS = {
    "plain": lambda t, y: {},
    "masked": lambda t, y: {"sigma": 0.1 * t, "where": t != t[3]},
    "correlated": lambda t, y: {"sigma": 0.1 * np.exp(-abs(t[:, None] - t))},
    "x_sigma": lambda t, y: {"sigma": 0.2, "x_sigma": 0.03},
    "counts": lambda t, y: {"y": np.round(y), "likelihood": "poisson"},
    "complex": lambda t, y: {"y": y + 0.1j * np.sin(7 * t)},
    "bounded": lambda t, y: {"bounds": {"k": (0.8, 2)}},
    **{
        loss: lambda t, y, loss=loss: {"loss": loss, "f_scale": 0.1} for loss in ("huber", "cauchy")
    },
}


@pytest.mark.parametrize("name", SETTINGS)
def test_a_new_model_and_length_compile_nothing_and_agree_with_the_twin_in_jax(name):
    def fitted(exp, count):
        def model(t, a, k):
            threads.add(threading.get_ident())
            return a * exp(-k * t)

        t, y = curve_of(count)
        given = {"y": y, "start": {"a": 20.0, "k": 1.0}} | SETTINGS[name](t, y)
        fit = qnjax.fit(model, t, **given)
        assert fit.success
        return [*fit.values.values()], [*fit.errors.values()], fit.intervals("a").upper["a"]

    threads = set()
    fitted(np.exp, 20)
    with count_compilations() as compiled:
        ours = fitted(np.exp, 23)

    assert compiled == [] and threads == {threading.get_ident()}
    for found, expected in zip(ours, fitted(jnp.exp, 23), strict=True):
        assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("method", [None, "bfgs"])
@pytest.mark.parametrize("has_jac", [False, True])
def test_least_squares_in_numpy_compiles_nothing_for_a_new_length(has_jac, method):
    def solved(module, count, **settings):
        t, y = curve_of(count)

        def jac(p):
            return np.exp(-p[1] * t)[:, None] * np.c_[np.ones_like(t), -p[0] * t]

        settings |= {"loss": "soft_l1", "f_scale": 0.1, "jac": jac if has_jac else "3-point"}
        return module.least_squares(lambda p: p[0] * np.exp(-p[1] * t) - y, [20, 1], **settings)

    solved(qnjax, 20, method=method)
    with count_compilations() as compiled:
        ours = solved(qnjax, 23, method=method)

    theirs = solved(optimize, 23, ftol=1e-15, xtol=1e-15)
    assert compiled == [] and ours.success
    assert_allclose([*ours.x, ours.cost], [*theirs.x, theirs.cost], rtol=1e-6)
    assert_allclose(ours.fun, theirs.fun, atol=1e-5)


def test_nor_where_another_device_is_the_default():
    program = """
import jax, numpy as np, qnjax
from tests.compilations import count_compilations
with jax.default_device(jax.devices()[1]):
    for t in (np.arange(5.0), np.arange(6.0)):
        with count_compilations() as compiled:
            popt, _ = qnjax.curve_fit(lambda t, a, k: a * np.exp(-k * t), t, 3 * np.exp(-t / 2))
assert compiled == [] and np.allclose(popt, [3, 0.5])
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}

    subprocess.run([sys.executable, "-c", program], env=environment, check=True, cwd=ROOT)
