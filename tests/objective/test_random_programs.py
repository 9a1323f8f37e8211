"""On random objectives, the solver sees the value and gradient of `jax.value_and_grad`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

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
]
# Three forms, which between them use every operation.
FORMS = np.random.default_rng(0).permutation(len(OPERATIONS)).reshape(-1, STAGES)


def random_objective(form, rng, dtype):
    """Objectives of one form differ in the numbers and arrays that they are given or close over."""
    numbers, data = (
        rng.uniform(0.6, 1.6, STAGES).tolist(),
        rng.normal(size=(STAGES, N)).astype(dtype),
    )

    def fun(x, first_number, first_data):
        given = [(first_number, first_data), *zip(numbers[1:], data[1:], strict=True)]
        for operation, (number, row) in zip(form, given, strict=True):
            x = x + OPERATIONS[operation](x, number, row)
        return jnp.sum(x * x)

    return fun, (numbers[0], data[0])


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

    for batching in ("auto", "sequential", "lockstep"):
        found = jax.jit(jax.vmap(functools.partial(seen_by_solver, fun, args, batching=batching)))
        assert_agree(found(points), expected, dtype)
