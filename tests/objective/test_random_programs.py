"""On random objectives, the solver sees the values and derivatives that JAX computes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import qnjax

N, STAGES = 5, 4


def with_jvp_rule(v, number, data):
    scaled = jax.custom_jvp(jnp.tanh)
    scaled.defjvp(lambda p, d: (jnp.tanh(p[0]), number * d[0]))
    return scaled(v)


def with_vjp_rule(v, number, data):
    scaled = jax.custom_vjp(jnp.tanh)
    scaled.defvjp(lambda v: (jnp.tanh(v), None), lambda _, g: (g * data,))
    return scaled(v)


def with_a_vmapped_loop(v, number, data):
    """Kepler's equation, whose iteration ends at another trip for each entry."""

    def anomaly(mean):
        def residual(e):
            return e - number / 4 * jnp.sin(e) - mean

        def iterate(residual, start):
            def is_far(e):
                return abs(residual(e)) > 8 * np.finfo(v.dtype).eps * (1 + abs(e))

            return lax.while_loop(is_far, lambda e: e - residual(e), start)

        return lax.custom_root(residual, mean, iterate, lambda g, y: y / g(jnp.ones_like(y)))

    return jax.vmap(anomaly)(v * data)


def with_a_precision(precision):
    def product(v, number, data):
        return jnp.dot(jnp.outer(v, data), jnp.outer(data, data), precision=precision)[:, 0] / 9

    return product


OPERATIONS = [
    lambda v, number, data: jnp.sin(number * v) + jnp.cos(v + data),
    lambda v, number, data: jnp.outer(data, data[::-1]) @ v / number,
    lambda v, number, data: jnp.where(v > number - 1, v * data, jnp.expm1(v / 4)),
    lambda v, number, data: (1 + v * v) ** (number / 4) + jnp.roll(v, int(3 * number)),
    lambda v, number, data: jax.nn.softplus(v * number) - jax.nn.logsumexp(v + data),
    lambda v, number, data: jax.jit(lambda v: jnp.cumsum(v * data) * number)(v),
    lambda v, number, data: lax.scan(lambda c, e: (c / number + e, c), v[0], v * data)[1],
    lambda v, number, data: lax.cond(v[0] > 0, lambda: v * number, lambda: v + data),
    lambda v, number, data: lax.fori_loop(0, 3, lambda _, w: jnp.tanh(number * w + data), v),
    lambda v, number, data: jax.checkpoint(lambda v: jnp.sort(v * number) * data)(v),
    with_jvp_rule,
    with_vjp_rule,
    with_a_vmapped_loop,
    with_a_precision("highest"),
    with_a_precision("F32_F32_F32"),
    lambda v, number, data: lax.optimization_barrier(v + number) * jax.lax.lgamma(2 + v * v) / 9,
]
# Four forms, which between them use every operation.
FORMS = np.random.default_rng(0).permutation(len(OPERATIONS)).reshape(-1, STAGES)


def random_model(form, rng, dtype):
    """Models of one form differ in the numbers and arrays that they are given or close over."""
    numbers, data = (
        rng.uniform(0.6, 1.6, STAGES).tolist(),
        rng.normal(size=(STAGES, N)).astype(dtype),
    )

    def model(x, first_number, first_data):
        given = [(first_number, first_data), *zip(numbers[1:], data[1:], strict=True)]
        for operation, (number, row) in zip(form, given, strict=True):
            x = x + OPERATIONS[operation](x, number, row)
        return x

    return model, (numbers[0], data[0])


def random_objective(form, rng, dtype):
    model, args = random_model(form, rng, dtype)
    return lambda x, *args: jnp.sum(model(x, *args) ** 2), args


def seen_by_solver(fun, args, x, batching="auto"):
    result = qnjax.minimize(fun, x, args, tol=0, maxiter=0, options={"batching": batching})
    return result.fun, result.jac


def assert_agree(found, expected, dtype):
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.dtype == dtype
        np.testing.assert_allclose(ours, theirs, atol=1e3 * np.finfo(dtype).eps * abs(theirs).max())


def test_in_any_order_of_calls():
    rng = np.random.default_rng(1)
    objectives = [random_objective(form, rng, np.float64) for form in FORMS for _ in range(2)]
    x = jnp.asarray(rng.normal(size=N))
    expected = [jax.jit(jax.value_and_grad(lambda x, f=f, a=a: f(x, *a)))(x) for f, a in objectives]

    for index in rng.permutation(3 * len(objectives)) % len(objectives):
        assert_agree(seen_by_solver(*objectives[index], x), expected[index], np.float64)


@pytest.mark.parametrize("number", range(len(FORMS)))
def test_under_each_way_of_batching(number):
    rng, dtype = np.random.default_rng(number), (np.float32, np.float64)[number % 2]
    fun, args = random_objective(FORMS[number], rng, dtype)
    points = jnp.asarray(rng.normal(size=(6, N)), dtype)
    expected = jax.jit(jax.vmap(jax.value_and_grad(lambda x: fun(x, *args))))(points)

    for batching in ("vector", "sequential", "lockstep"):
        found = jax.jit(jax.vmap(functools.partial(seen_by_solver, fun, args, batching=batching)))
        assert_agree(found(points), expected, dtype)


def seen_by_fit(model, args, x):
    result = qnjax.least_squares(model, x, args=args, max_nfev=1)
    return result.fun, result.jac


def sharded(points, kind):
    mesh = jax.make_mesh((1,), ("d",), axis_types=(kind,))
    return jax.device_put(points, NamedSharding(mesh, PartitionSpec("d")))


@pytest.mark.parametrize("number", range(len(FORMS)))
def test_a_fit_sees_the_residuals_and_their_jacobian(number):
    rng, dtype = np.random.default_rng(number), (np.float64, np.float32)[number % 2]
    model, args = random_model(FORMS[number], rng, dtype)
    x = jnp.asarray(rng.normal(size=N), dtype)

    expected = jax.jit(lambda x: (model(x, *args), jax.jacrev(model)(x, *args)))(x)

    assert_agree(seen_by_fit(model, args, x), expected, dtype)


@pytest.mark.parametrize("number", range(len(FORMS)))
def test_with_sharded_inputs(number):
    """Between them, the four forms pair `minimize` and a fit with each kind of mesh axis."""
    rng, is_fit = np.random.default_rng(number), number >= 2
    fun, args = (random_model if is_fit else random_objective)(FORMS[number], rng, np.float64)
    points = jnp.asarray(rng.normal(size=(6, N)))
    expected = jax.jit(jax.vmap(lambda x: (fun(x, *args), jax.jacrev(fun)(x, *args))))(points)

    seen = functools.partial(seen_by_fit if is_fit else seen_by_solver, fun, args)
    found = jax.jit(jax.vmap(seen))(sharded(points, (AxisType.Auto, AxisType.Explicit)[number % 2]))

    assert_agree(map(np.asarray, found), expected, np.float64)
