"""With JAX's default settings, NumPy's data are solved in float64, and nothing else changes."""

import json
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax

pytestmark = pytest.mark.usefixtures("jaxs_defaults")

# An hour of Julian dates, all of which float32 rounds to one number.
EPOCH = 2459000.5
T = EPOCH + np.linspace(0, 0.04, 41)
Y = 2 + 30 * (T - EPOCH) + np.random.default_rng(0).normal(0, 0.01, T.size)
(SLOPE, LEVEL), MATRIX = np.polyfit(T - EPOCH, Y, 1, w=np.full(T.size, 100), cov="unscaled")
BEST, ERRORS = np.array([LEVEL, SLOPE]), np.sqrt(np.diag(MATRIX))[::-1]
START = {"a": 1, "b": 1.0}


def line(t, a, b):
    return a + b * (jnp.asarray(t) - EPOCH)


def residuals(p, t=T):
    return (line(t, *p) - Y) / 0.01


def nll(p, t=T):
    return jnp.sum(residuals(p, t) ** 2) / 2


def nll_in_numpy(p):
    return np.sum((p[0] + p[1] * (T - EPOCH) - Y) ** 2) / 2e-4


def of_fit(fit):
    return np.stack([*fit.values.values()], -1)


CALLS = {
    "minimize": lambda: qnjax.minimize(nll, [1, 1], (T,)).x,
    "minimize, jitted": lambda: qnjax.minimize(jax.jit(nll), np.ones(2, int), (T,)).x,
    "black_box": lambda: qnjax.minimize(qnjax.black_box(nll_in_numpy), np.ones(2)).x,
    "least_squares": lambda: qnjax.least_squares(residuals, (1.0, 1.0)).x,
    "multistart": lambda: qnjax.multistart(nll, np.eye(2)).minima()[0].x[0],
    "curve_fit": lambda: qnjax.curve_fit(line, T, Y, jnp.ones(2))[0],
    "fit": lambda: of_fit(qnjax.fit(line, list(T), Y, START)),
    "a batch": lambda: of_fit(qnjax.fit(line, T, np.stack([Y, Y]), START))[1],
    "fit_likelihood": lambda: of_fit(
        qnjax.fit_likelihood(lambda p, t: nll(p.values(), t), START, (T,))
    ),
    "covariance": lambda: np.sqrt(np.diag(qnjax.covariance(nll, BEST))) - ERRORS + BEST,
    "profile_intervals": lambda: qnjax.profile_intervals(nll, BEST).upper - 1.959964 * ERRORS,
}


@pytest.mark.parametrize("name", CALLS)
def test_each_entry_point_resolves_julian_dates_and_returns_numpy(name):
    found = CALLS[name]()

    assert type(found) is np.ndarray and found.dtype == np.float64 and found.flags.writeable
    assert_allclose((found - BEST) / ERRORS, 0, atol=1e-4)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("curves", [Y, np.stack([Y, Y])])
def test_the_methods_of_a_fit_keep_float64(curves):
    fit = qnjax.fit(line, T, curves, START, sigma=0.01)

    level, error = fit.predict(T[:1])
    later = fit.propagate(lambda p: EPOCH + p["a"] / p["b"])[0]

    assert_allclose([level.max(), error.max()], [LEVEL, ERRORS[0]], 1e-6)
    assert_allclose(later - EPOCH, LEVEL / SLOPE, 1e-6)
    assert_allclose(fit.intervals("b").upper["b"], SLOPE + 1.959964 * ERRORS[1], 1e-6)


def test_a_fit_in_float64_predicts_inside_the_users_float32_program():
    fit = qnjax.fit(lambda t, a, b: a + b * t, T - EPOCH, Y, START)

    slope = jax.jit(jax.grad(lambda t: fit.predict(t)[0]))(0.01)

    assert slope.dtype == np.float32
    assert_allclose(slope, SLOPE, 1e-6)


def test_all_of_a_result_is_numpys():
    def fun(x):
        return jnp.sum(jnp.array([1.0, 3.0]) * (x - 1e-3) ** 2), {"twice": 2 * x}

    result = qnjax.minimize(fun, [0, 0], has_aux=True, method="l-bfgs", options={"trace": 9})
    product = result.hess_inv @ np.array([1 + 1e-12, 0]) - result.hess_inv.todense()[0]

    assert all(isinstance(leaf, np.ndarray | np.generic) for leaf in jax.tree.leaves(result))
    assert json.dumps([result.fun, result.x[0]]) and dict(result)["nit"] == result.nit
    assert_allclose(product[0], 1e-12 * result.hess_inv.todense()[0, 0], 1e-2)


def test_jaxs_arrays_and_float32_starts_stay_as_they_are():
    t, y = jnp.asarray(T - EPOCH), jnp.asarray(Y)

    found = [
        qnjax.minimize(jnp.cosh, jnp.float32(1)).x,
        qnjax.minimize(jnp.cosh, np.float32(1)).x,
        qnjax.curve_fit(lambda t, a, b: a + b * t, t, y, [1, 1], sigma=0.01)[0],
    ]

    assert all(isinstance(array, jax.Array) and array.dtype == np.float32 for array in found)
    assert qnjax.fit(lambda t, a, b: a + b * t, t, y, START).values["a"].dtype == np.float32


def test_another_thread_keeps_float32_and_the_same_data_meanwhile():
    data, seen = np.linspace(0, 1, 5), []

    def elsewhere():
        with jax.enable_x64(False):  # the tests' global setting is float64
            seen.append(jax.jit(lambda x: x * data)(1.0).dtype)

    def fun(x):
        value = jnp.sum((x - data) ** 2)
        (thread := threading.Thread(target=elsewhere)).start()
        thread.join()
        return value

    assert_allclose(qnjax.minimize(fun, 0.0).x, 0.5, 1e-9)
    assert seen == [np.float32]


@pytest.mark.parametrize("is_used_first", [False, True])
def test_a_jitted_function_serves_the_user_in_float32_and_the_solve_in_float64(is_used_first):
    data = 1 + 1e-9 * np.array([0.0, 1e8, -1e8 + 3])
    fun = jax.jit(lambda x: jnp.sum((x - data) ** 2) - 0.02)
    if is_used_first:
        fun(0.0)

    result = qnjax.least_squares(jax.jit(lambda x: x - data), 0.0)
    qnjax.minimize(fun, 0.0)

    assert_allclose(result.x, 1 + 1e-9, 1e-13)
    assert fun(1.0).dtype == np.float32 and abs(fun(1.0)) < 1e-6


def drawn(kind):
    key = jax.random.key(1)
    return jax.random.gamma(key, 2.0, (30,)) if kind == "gamma" else jax.random.uniform(key, (30,))


@pytest.mark.parametrize("kind", ["uniform", "gamma"])
def test_a_function_draws_the_numbers_that_its_user_would(kind):
    mean, zeros = float(drawn(kind).mean()), np.zeros(30)
    at_least = {"type": "ineq", "fun": lambda x: x - drawn(kind).mean()}

    found = [
        qnjax.minimize(lambda x: jnp.sum((x - drawn(kind)) ** 2), 0.0).x,
        qnjax.minimize(lambda x: x**2, 9.0, constraints=at_least).x,
        qnjax.curve_fit(lambda _, a: a - drawn(kind), zeros, zeros)[0][0],
        qnjax.fit(lambda _, a: a - drawn(kind), zeros, zeros, {"a": 0}).values["a"],
    ]

    assert all(type(each) is np.float32 for each in found)
    assert_allclose(found, mean, 1e-3)


def test_so_does_a_black_box():
    box = qnjax.black_box(lambda x: np.sum((x - np.asarray(drawn("uniform"))) ** 2))

    found = [qnjax.minimize(box, 0.0).x, qnjax.multistart(box, [0.0]).best.x]

    assert_allclose(found, drawn("uniform").mean(), 1e-6)


def halved_in_python(x):
    return jax.pure_callback(lambda x: x / 2, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


FOR_FLOAT32 = {
    "a carry": lambda k, one: jax.lax.fori_loop(0, 2, lambda _, u: u * k**0.5, one)[0],
    "a buffer": lambda k, one: (k * one).astype(one.dtype)[0],
    "a callback": lambda k, one: k * 2 * halved_in_python(jax.lax.stop_gradient(k**0)),
}


@pytest.mark.parametrize("kind", FOR_FLOAT32)
def test_a_model_that_is_written_for_float32_runs_in_it(kind):
    one, t = jnp.ones(1), np.linspace(1, 2, 9)

    fit = qnjax.fit(lambda t, k: FOR_FLOAT32[kind](k, one) * t, t, 3 * t, {"k": 1.0}, sigma=1)

    assert fit.success and fit.values["k"].dtype == np.float32
    assert_allclose(fit.predict([2.0])[0], 6, 1e-5)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: qnjax.minimize(nll, jnp.ones(2), (T,)), r"args\[0\] is float64"),
        (lambda: qnjax.minimize(jax.jit(nll), jnp.ones(2), (T,)), r"args\[0\] is float64"),
        (lambda: qnjax.least_squares(residuals, jnp.ones(2)), r"An array .* from 2459000.5,"),
        (lambda: jax.jit(lambda y: qnjax.curve_fit(line, T, y))(Y), "x is"),
        (lambda: jax.jit(lambda t: qnjax.fit(line, t, 1e9 + Y, START))(Y), "y is"),
        (lambda: jax.jit(lambda t: qnjax.fit(line, t, [1e9 + Y] * 2, START))(Y), "y is"),
        (lambda: qnjax.batched(jnp.mean)(np.stack([T, T])), r"args\[0\] is"),
        (lambda: qnjax.batched(lambda k: k)(1_700_000_000 + np.arange(9)), r"args\[0\] is int64"),
        (lambda: qnjax.batched(lambda k: k * T)(np.ones(2)), "An array"),
        (lambda: qnjax.minimize(lambda p: nll(p + drawn("uniform")[0]), [1, 1]), "An array"),
    ],
)
def test_a_call_that_stays_in_float32_refuses_data_that_it_would_ruin(call, name):
    with pytest.raises(ValueError, match=rf"^{name}.*float32.*jax_enable_x64"):
        call()


def test_ordinary_data_are_not_refused():
    rng = np.random.default_rng(0)
    ordinary = [
        np.linspace(6540, 6590, 2000),
        2000 + np.arange(240) / 12,
        1e4 + rng.normal(0, 0.1, 5000),
        1e-20 * rng.random(50),
        1 + np.linspace(0, 1, 10**6),
        np.diff(np.linspace(0, 1, 50)),
        rng.poisson(1e6, 50),
        np.c_[np.ones(50), rng.normal(size=50)],
    ]

    for array in ordinary:
        jax.eval_shape(lambda a=array: qnjax.covariance(lambda p: jnp.sum(p * a) ** 2, 1.0))
    shifted = qnjax.least_squares(lambda p: p[0] + p[1] * (T - T[0]) - Y, jnp.ones(2))

    assert_allclose(shifted.x, BEST, 1e-4)


def test_minimize_refuses_a_function_that_has_hidden_its_need_for_numpy():
    def fun(x):
        try:
            return np.cosh(x - 1)
        except Exception:
            return 1e6

    with pytest.raises(TypeError, match="black_box"):
        qnjax.minimize(fun, 0.0)
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        qnjax.fit_likelihood(lambda p: fun(p["x"]), {"x": 0.0})


def test_a_function_may_catch_jaxs_own_errors_by_name():
    def fun(x):
        try:
            x = max(x, -9)
        except jax.errors.TracerBoolConversionError:
            x = jnp.maximum(x, -9)
        return jnp.cosh(x - 1)

    assert_allclose(qnjax.minimize(fun, 0.0).x, 1, 1e-7)
