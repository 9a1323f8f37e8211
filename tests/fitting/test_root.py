"""`root` succeeds at a root, in any units, and nowhere else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import qnjax
from qnjax import Status

MODULES = pytest.mark.parametrize("xp", [jnp, np], ids=["JAX", "NumPy"])
# Each has its equations, a start and the root.
ROOTS = {
    "a fixed point": (lambda xp, x: xp.cos(x) - x, 1.0, 0.7390851332151607),
    "at zero": (lambda xp, x: xp.sin(x), 0.7, 0),
    "double, at zero": (lambda xp, x: xp.sin(x) ** 2, 0.7, 0),
    "behind a large term": (lambda xp, x: xp.exp(xp.log(1e6 + x)) - 1e6 - 0.3, 1.0, 0.3),
    "from far off": (lambda xp, x: xp.exp(x) - 2, 40.0, np.log(2)),
    "one variable is zero": (
        lambda xp, x: xp.stack([x[0] + xp.exp(x[1]) - np.e, xp.sin(x[0]) * x[1]]),
        [0.3, 1.4],
        [0, 1],
    ),
    "Powell's, badly scaled": (
        lambda xp, x: xp.stack([1e4 * x[0] * x[1] - 1, xp.exp(-x).sum() - 1.0001]),
        [0.0, 1.0],
        [1.0981593296997e-05, 9.1061467398666],
    ),
    "more equations than variables": (lambda xp, x: xp.stack([x**2 - 4, xp.log(x / 2)]), 5.0, 2),
}


@MODULES
@pytest.mark.parametrize("name", ROOTS)
def test_it_finds_a_root(name, xp):
    equations, x0, expected = ROOTS[name]

    result = qnjax.root(lambda x: equations(xp, x), x0)

    assert result.success
    assert np.shape(result.x) == np.shape(x0)
    assert_allclose(result.x, expected, rtol=1e-7, atol=1e-12)
    assert_allclose(result.fun, np.ravel(equations(np, result.x)), atol=1e-8)


@pytest.mark.parametrize("units", [(1, 1), (1e12, 1e-12), (1e-20, 1e-20), (1e-9, 1e20)])
def test_the_units_of_the_equations_do_not_matter(units):
    def circle_and_line(x, radius):
        return jnp.stack([x @ x - radius**2, x[0] - 2 * x[1]]) * np.array(units, float)

    result = qnjax.root(circle_and_line, [1.0, 3.0], (5.0,))
    slope = jax.grad(lambda r: qnjax.root(circle_and_line, jnp.array([1.0, 3.0]), (r,)).x[1])(5.0)

    assert result.success
    assert_allclose([*result.x, slope], [2 * 5**0.5, 5**0.5, 5**-0.5], rtol=1e-12)
    assert_allclose(result.jac, np.array([2 * result.x, [1, -2]]) * np.c_[list(units)])


def test_a_trace_species_is_found_to_all_its_digits():
    def water(c):  # the ions of a strong acid's solution
        return jnp.stack([c[0] * c[1] - 1e-24, c[0] - c[1] - 0.1])

    for solve in (qnjax.root, jax.jit(qnjax.root, static_argnums=0)):
        result = solve(water, np.ones(2))

        assert result.success
        assert_allclose(result.x, [0.1, 1e-23], rtol=1e-12)


NO_ROOTS = {
    "a parabola": (lambda xp, x: xp.square(x) + 1, 1.0),
    "a near miss": (lambda xp, x: xp.square(x - 1) + 1e-12, 3.0),
    "in tiny units": (lambda xp, x: 1e-30 * (xp.cosh(x) - 0.5), 2.0),
    "equations that disagree": (lambda xp, x: xp.stack([x - 1, x - 1 - 1e-11]), 0.0),
}


@MODULES
@pytest.mark.parametrize("name", NO_ROOTS)
def test_a_minimum_is_no_root(name, xp):
    equations, x0 = NO_ROOTS[name]

    result = qnjax.root(lambda x: equations(xp, x), x0)

    assert result.status == Status.NO_ROOT and not result.success and "not zero" in result.message


def test_neither_a_jump_nor_a_pole_nor_a_bound_is_a_root():
    assert not qnjax.root(lambda x: x + jnp.where(x > 1, -0.99, -1.01), 3.0).success
    assert not qnjax.root(lambda x: 1 / (x - 1), 0.5, bounds=(0, 2)).success
    assert not any(qnjax.root(jnp.exp, x0).success for x0 in (0.0, jnp.float32(0)))
    assert not qnjax.root(lambda x: x * jnp.exp(-x), 2.0).success
    assert qnjax.root(lambda x: x - 2, 0.5, bounds=(0, 1)).status == Status.NO_ROOT
    assert qnjax.root(jnp.sqrt, -1.0).status == Status.NONFINITE_VALUE


def hand(angles, target):
    turns = jnp.cumsum(angles)
    return jnp.stack([jnp.cos(turns).sum(), jnp.sin(turns).sum()]) - target


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_arm_reaches_just_the_targets_in_its_reach(dtype):
    rng = np.random.default_rng(0)
    targets = rng.uniform(-3, 3, (400, 2)).astype(dtype)
    distances = np.linalg.norm(targets, axis=1)

    reach = jax.jit(jax.vmap(lambda target: qnjax.root(hand, dtype([0.3, 0.5, 0.4]), (target,))))
    results = jax.device_get(reach(targets))

    assert np.array_equal(results.success, distances < 3)
    assert_allclose(np.linalg.norm(results.fun, axis=1), np.maximum(distances - 3, 0), atol=1e-4)
    assert np.mean(results.status[distances > 3] == Status.NO_ROOT) > 0.97


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_keplers_equation_in_a_batch_has_its_derivative(dtype):
    def anomaly(mean):
        return qnjax.root(lambda e: e - 0.6 * jnp.sin(e) - mean, mean).x

    means = np.linspace(0.1, 3, 20, dtype=dtype)
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(anomaly)))(means)

    exact = [scipy.optimize.brentq(lambda e, m=m: e - 0.6 * np.sin(e) - m, 0, 4) for m in means]
    assert found.dtype == dtype
    assert_allclose([found, slopes], [exact, 1 / (1 - 0.6 * np.cos(exact))], rtol=2e-5)


def test_every_call_of_a_function_in_numpy_is_counted():
    calls = []

    def equations(x):
        calls.append(np.asarray(x))
        return [np.exp(x[0]) - 3, x[1] ** 3 - x[0]]

    result = qnjax.root(
        equations, [1.0, 1.0], jac=lambda x: [[np.exp(x[0]), 0], [-1, 3 * x[1] ** 2]]
    )
    calls.clear()
    differenced = qnjax.root(equations, [1.0, 1.0])

    assert differenced.nfev == len(calls)
    assert_allclose([result.x, differenced.x], [[np.log(3), np.log(3) ** (1 / 3)]] * 2, rtol=1e-13)
