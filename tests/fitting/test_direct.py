"""A direct fit takes shortcuts, of which none may change its answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import qnjax
from qnjax._xla import stand_ins
from tests.compilations import count_compilations

T = np.linspace(0, 4, 40)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + np.random.default_rng(0).normal(0, 0.05, T.size)


def decay_in(xp, change=lambda values: values):
    return lambda t, a, k, c: change(a * xp.exp(-k * t) + c)


def test_a_model_in_numpy_is_neither_traced_nor_compiled_again(monkeypatch):
    qnjax.curve_fit(decay_in(np), T, Y)
    monkeypatch.setattr(jax, "make_jaxpr", None)

    with count_compilations() as compiled:
        found = [qnjax.curve_fit(decay_in(np), T[:m], Y[:m]) for m in (20, 33)]
        ends = qnjax.fit(decay_in(np), T[:27], Y[:27], {"a": 1, "k": 1, "c": 1}).intervals("k")

    assert compiled == [] and ends.success["k"]
    assert_allclose(found[1][0], scipy.optimize.curve_fit(decay_in(np), T[:33], Y[:33])[0], 1e-5)


def test_the_same_code_is_traced_whenever_it_can_be():
    def outcome(xp):
        popt, pcov, info, *_ = qnjax.curve_fit(decay_in(xp), T, Y, full_output=True)
        return [*popt, *pcov.ravel(), info["nfev"], info["differenced"]]

    stand_ins._suspects.clear()
    first = [outcome(xp) for xp in (jnp, np)]
    again = [outcome(xp) for xp in (jnp, np)]

    assert_array_equal(first, again)
    assert [each[-1] for each in again] == [False, True]


def test_forward_differences_save_evaluations_and_lose_nothing():
    calls = []

    def counted(values):
        calls.append(None)
        return values

    exact = qnjax.curve_fit(decay_in(jnp), T, Y, full_output=True)
    popt, pcov, info, *_ = qnjax.curve_fit(decay_in(np, counted), T, Y, full_output=True)

    assert_allclose(popt, exact[0], 1e-8)
    assert_allclose(pcov, exact[1], 1e-7)
    assert info["nfev"] <= len(calls) < 7 * exact[2]["njev"]


@pytest.mark.parametrize(
    "change",
    [
        lambda values: np.round(values, 11),
        lambda values: np.round(values, 8),
        lambda values: (values + 1e6) - 1e6,
    ],
)
def test_they_give_way_where_the_model_is_noisy(change):
    exact = qnjax.curve_fit(decay_in(jnp), T, Y)

    popt, pcov = qnjax.curve_fit(decay_in(np, change), T, Y)

    assert_allclose(popt, exact[0], 1e-4)
    assert_allclose(pcov, exact[1], 0.01)


def test_a_model_may_write_to_its_arguments_and_reuse_its_result():
    buffer = np.empty_like(T)

    def careless(t, a, k, c):
        t *= -float(k)
        return np.add(a * np.exp(t), c, out=buffer)

    assert_allclose(
        qnjax.curve_fit(careless, T, Y)[0], qnjax.curve_fit(decay_in(jnp), T, Y)[0], 1e-7
    )
    assert T[-1] == 4


def test_a_model_without_a_forward_mode_predicts_with_exact_errors():
    @jax.custom_vjp
    def exp(z):
        return jnp.exp(z)

    exp.defvjp(lambda z: (jnp.exp(z), jnp.exp(z)), lambda value, g: (value * g,))
    start = {"a": 1.0, "k": 1.0, "c": 1.0}

    ours = qnjax.fit(lambda t, a, k, c: a * exp(-k * t) + c, T, Y, start).predict(T[::9])

    assert_allclose(ours, qnjax.fit(decay_in(jnp), T, Y, start).predict(T[::9]), 1e-10)


def test_a_pose_graph_keeps_gauss_newton_above_500_variables():
    rng, n = np.random.default_rng(0), 520
    truth, loops = np.cumsum(rng.normal(size=n)), rng.integers(0, n, (2, 60))
    first, second = np.r_[np.arange(n - 1), loops[0]], np.r_[np.arange(1, n), loops[1]]

    result = qnjax.least_squares(
        lambda x: (jnp.sinh((x - truth)[second] - (x - truth)[first]), x[0] - truth[0]),
        truth + 0.1 * np.sin(truth),
    )

    assert result.success and result.nfev < 20 and "128 MiB" not in result.message
    assert_allclose(result.x, truth, atol=1e-10)


def test_the_message_says_when_the_jacobian_is_too_large():
    result = qnjax.least_squares(lambda x: x - 2, np.ones(4097))

    assert result.success and result.jac is None and "128 MiB" in result.message
