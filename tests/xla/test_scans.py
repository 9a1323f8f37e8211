import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax
from jax.extend.core import jaxpr_as_fun

import qnjax
from qnjax._xla import scans
from qnjax._xla.programs import equations
from qnjax._xla.rewrite import tuned_for_cpu

SERIES = np.random.default_rng(0).uniform(0.5, 2, 40)
START = np.array([0.3, 0.6, 1.2])


@pytest.fixture(autouse=True)
def on_every_version_of_jax(monkeypatch):
    monkeypatch.setattr(scans, "_PAYS", True)


def stacked_terms(p, series, **settings):
    def step(variance, r):
        return p[0] + p[1] * variance + r * r / 9, jnp.log(variance) + (r - p[2]) ** 2 / variance

    last, terms = lax.scan(step, 1.0, series, **settings)
    return last + terms @ jnp.arange(terms.size, dtype=terms.dtype)


def backwards(p, series):
    return stacked_terms(p, series, reverse=True, unroll=2)


def running_sum(p, series):
    def step(carry, y):
        level, count, total = carry
        return (level + p[0] * (y - level), count + 1, total + p[1] - jnp.log(level * p[2])), None

    level, count, total = lax.scan(step, (1.0, 0, 5.0), series)[0]
    return level + total / count.astype(total.dtype)


def sum_that_is_read(p, series):
    def step(carry, y):
        total, other = carry
        total = total + jnp.log(y * p[0] + other)
        return (total, p[1] * other + p[2]), jnp.tanh(total / 40)

    return lax.scan(step, (0.0, 1.0), series)[1].sum()


def alternating_sum(p, series):
    return lax.scan(lambda total, y: (jnp.exp(p[0] * y) - total, None), p[1], series)[0]


def swapped_carry(p, series):
    def step(pair, y):
        return (pair[1], pair[0] + jnp.sqrt(y * p[2])), (pair[0], 2.0, y)

    (first, second), outputs = lax.scan(step, (p[0], p[1]), series)
    return first - 2 * second + sum(output.sum() for output in outputs)


def vector_without_inputs(p, _):
    return lax.scan(lambda u, _: (0.9 * u[::-1] + p, jnp.log1p(u @ u)), p, length=20)[1].sum()


def tuned(fun, *inputs):
    plain = jax.make_jaxpr(fun)(*inputs)
    return tuned_for_cpu(plain, [True] * len(inputs))


def operations_in_scans(program):
    bodies = [
        eqn.params["jaxpr"] for eqn in equations(program.jaxpr) if eqn.primitive.name == "scan"
    ]
    return {eqn.primitive.name for body in bodies for eqn in equations(body.jaxpr)}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "fun",
    [
        stacked_terms,
        backwards,
        running_sum,
        sum_that_is_read,
        alternating_sum,
        swapped_carry,
        vector_without_inputs,
    ],
)
def test_a_split_scan_gives_the_value_and_gradient_of_the_plain_one(fun, dtype):
    inputs, both = (START.astype(dtype), SERIES.astype(dtype)), jax.value_and_grad(fun)
    with jax.enable_x64(dtype == np.float64):
        program = tuned(both, *inputs)

        found, expected = jax.jit(lambda *a: (jaxpr_as_fun(program)(*a), both(*a)))(*inputs)

    assert "_in_three_parts" in str(program)
    for ours, plain in zip(found, expected, strict=True):
        assert ours.dtype == dtype
        np.testing.assert_allclose(ours, plain, rtol=200 * np.finfo(dtype).eps)


@pytest.mark.parametrize("fun", [stacked_terms, running_sum])
def test_logarithms_and_divisions_leave_the_loop(fun):
    left = operations_in_scans(tuned(jax.value_and_grad(fun), START, SERIES))

    assert "mul" in left and left.isdisjoint({"log", "div"})


@pytest.mark.parametrize(
    "term",
    [
        lambda y: jax.pure_callback(np.log, jax.ShapeDtypeStruct((), y.dtype), y),
        lambda y: lax.cond(y > 1, jnp.log, jnp.exp, y),
        lambda y: jax.random.normal(jax.random.key(y.astype(int), impl="rbg")),
        lambda y: jnp.sum(jnp.full((3, 5), y) @ np.ones((5, 3)) @ np.ones((3, 3))),
    ],
    ids=["callback", "branch", "random", "products"],
)
def test_a_step_that_vmap_would_change_or_send_to_a_library_is_left_whole(term):
    def fun(series):
        return lax.scan(lambda u, y: (u / 2 + y, jnp.log(u) + term(y)), 1.0, series)[1]

    assert "log" in operations_in_scans(tuned(fun, np.tile(SERIES, 10)))


def test_a_batch_of_fits_through_a_scan_matches_scipy():
    def fun(p, series):
        def step(variance, r):
            terms = jnp.log(variance) + (r - p[0]) ** 2 / variance
            return jnp.exp(p[1]) + variance / 2 + (r - p[0]) ** 2 / 10, terms

        return lax.scan(step, 1.0, series)[1].sum()

    batch, both = np.stack([SERIES, 2 * SERIES[::-1]]), jax.jit(jax.value_and_grad(fun))

    results = jax.jit(jax.vmap(lambda y: qnjax.minimize(fun, np.zeros(2), args=(y,))))(batch)

    assert results.success.all()
    for x, series in zip(results.x, batch, strict=True):
        expected = scipy.optimize.minimize(both, np.zeros(2), (series,), jac=True, tol=1e-8)
        np.testing.assert_allclose(x, expected.x, rtol=1e-6)
