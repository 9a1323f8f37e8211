"""Derivatives of the solution, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax
from qnjax import Status

THETA = np.array([2.0, 3.0])


def exponential(x, theta):
    """The minimum is at log θ."""
    return jnp.sum(jnp.exp(x) - theta * x)


def rosenbrock(x, a):
    """The minimum is at (a, a²)."""
    return 100 * (x[1] - x[0] ** 2) ** 2 + (a - x[0]) ** 2


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_first_derivatives_of_x_fun_and_aux(mode):
    def objective(p, theta, weight, power):
        x = jnp.stack([p["a"], p["b"][0]])
        return weight * exponential(x, theta), {"power": weight * x**power, "count": 7}

    def by_minimize(theta, weight):
        def fun(p, theta, power):
            return objective(p, theta, weight, power)

        result = qnjax.minimize(fun, {"a": 0.0, "b": jnp.ones(1)}, (theta, 2), has_aux=True)
        return result.x, result.fun, result.aux["power"]

    def by_formula(theta, weight):
        x = {"a": jnp.log(theta[0]), "b": jnp.log(theta[1:])}
        value, aux = objective(x, theta, weight, 2)
        return x, value, aux["power"]

    def both(*at):
        return mode(by_minimize, (0, 1))(*at), mode(by_formula, (0, 1))(*at)

    with jax.checking_leaks():
        found, expected = jax.jit(both)(THETA, 1.5)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-6), found, expected)


def test_second_derivatives_of_x_and_fun():
    def outputs(theta):
        result = qnjax.minimize(exponential, jnp.zeros(2), (theta,))
        return jnp.stack([result.x[0] * result.x[1], result.fun])

    def exact(theta):
        return jnp.stack(
            [jnp.log(theta[0]) * jnp.log(theta[1]), exponential(jnp.log(theta), theta)]
        )

    found, expected = jax.jit(lambda t: (jax.hessian(outputs)(t), jax.hessian(exact)(t)))(THETA)
    assert_allclose(found, expected, atol=1e-6)


def test_gradient_of_nested_vmap_skips_failed_lanes_that_are_not_used():
    def total(scale, data, used):
        def solve(datum):
            return qnjax.minimize(lambda x: jnp.exp(x) - scale * datum * x, 0.0).x

        return jnp.sum(jnp.where(used, jax.vmap(jax.vmap(solve))(data), 0))

    gradient = jax.jit(jax.grad(total))
    data = np.array([[1.0, 2.0], [np.nan, 4.0]])
    assert_allclose(gradient(2.0, data, np.isfinite(data)), 3 / 2.0, rtol=1e-6)
    assert np.isnan(gradient(2.0, data, np.ones((2, 2), bool)))


def test_bounds_hold_variables_and_carry_them_along():
    def outputs(p):
        centre, lower, upper = p

        def objective(x):
            return (x[0] - centre) ** 2 + (x[1] - 2 * x[0]) ** 2

        bounds = (jnp.array([lower, -jnp.inf]), jnp.array([upper, jnp.inf]))
        result = qnjax.minimize(objective, jnp.zeros(2), bounds=bounds)
        return jnp.array([*result.x, result.fun, result.jac[0]])

    points = np.array([[0.5, 0, 1], [3, 0, 1], [-2, 0, 1], [3, 1, 1]])
    inside, above, below, pinned = jax.jit(jax.vmap(jax.jacrev(outputs)))(points)
    assert_allclose(inside, [[1, 0, 0], [2, 0, 0], [0, 0, 0], [0, 0, 0]], atol=1e-6)
    assert_allclose(above, [[0, 0, 1], [0, 0, 2], [4, 0, -4], [-2, 0, 2]], atol=1e-6)
    assert_allclose(below, [[0, 1, 0], [0, 2, 0], [-4, 4, 0], [-2, 2, 0]], atol=1e-6)
    assert_allclose(pinned, above, atol=1e-6)


def test_minimize_inside_minimize():
    def outer(target):
        def misfit(theta):
            return (qnjax.minimize(exponential, 0.0, (theta,)).x - target) ** 2

        return qnjax.minimize(misfit, 1.0).x

    assert_allclose(jax.jit(jax.value_and_grad(outer))(0.5), np.exp(0.5), rtol=1e-5)


def test_gradient_given_by_the_user_in_float32():
    def solve(theta):
        x0 = jnp.zeros(2, jnp.float32)
        return qnjax.minimize(exponential, x0, (theta,), jac=lambda x, t: jnp.exp(x) - t).x.sum()

    found = jax.jit(jax.grad(solve))(THETA.astype(np.float32))
    assert found.dtype == jnp.float32
    assert_allclose(found, 1 / THETA, rtol=1e-3)


def test_objective_with_a_reverse_rule_alone():
    @jax.custom_vjp
    def exp(x):
        return jnp.exp(x)

    exp.defvjp(lambda x: (exp(x), x), lambda x, cotangent: (cotangent * jnp.exp(x),))

    def solve(theta):
        return qnjax.minimize(lambda x: (exp(x) - theta) ** 2, 0.0).x

    assert_allclose(jax.jit(jax.grad(solve))(2.0), 0.5, rtol=1e-6)


# Each is a function of (x, y, a). With a slope, that is d(x + y)/da at a = 1.
REGULAR = {
    "rosenbrock": (lambda x, y, a: rosenbrock((x, y), a), 3),
    "badly scaled": (lambda x, y, a: 1e6 * (x - a) ** 2 + 1e-6 * jnp.cosh(y - 2 * a), 3),
    "ill-conditioned": (lambda x, y, a: (x - y) ** 2 + 1e-4 * (x + y - a) ** 2, 1),
    "at the origin": (lambda x, y, a: (x - a + 1) ** 2 + y**2 + y**4, 1),
}
SINGULAR = {
    "straight valley": lambda x, y, a: (0.3 * x + 0.7 * y - a) ** 2,
    "curved valley": lambda x, y, a: (x * y - a) ** 2,
    "circle": lambda x, y, a: (x**2 + y**2 - a) ** 2,
    "no effect": lambda x, y, a: (x - a) ** 2,
    "quartic": lambda x, y, a: (x - a) ** 4 + y**2,
    "quartic at zero": lambda x, y, a: (x - a + 1) ** 4 + (y - a) ** 2,
    "unbounded": lambda x, y, a: a * x + y**2,
}
FUNCTIONS = {name: f for name, (f, _) in REGULAR.items()} | SINGULAR
STARTS = np.vstack([np.random.default_rng(0).uniform(-2, 2, (20, 2)), [[1, 0], [2, 0], [1, 1]]])


def slopes(name, starts, tol, maxiter=1000):
    """The derivative of x + y, and the status, from each start."""
    return compiled_slopes(list(FUNCTIONS).index(name), starts, tol, maxiter)


@jax.jit
def compiled_slopes(index, starts, tol, maxiter):
    def solve(a, x0):
        def objective(x):
            return jax.lax.switch(index, list(FUNCTIONS.values()), *x, a)

        result = qnjax.minimize(objective, x0, tol=tol, maxiter=maxiter)
        return result.x.sum(), result.status

    derivative = (jax.jacfwd if tol is None else jax.grad)(solve, has_aux=True)
    return jax.vmap(derivative, (None, 0))(jnp.ones((), starts.dtype), starts)


@pytest.mark.parametrize("name", REGULAR)
@pytest.mark.parametrize("tol", [1e-10, 0.0])
def test_regular_minimum_has_its_derivative(name, tol):
    assert_allclose(slopes(name, STARTS, tol)[0], REGULAR[name][1], rtol=1e-4)


def test_a_usual_tolerance_is_enough():
    assert_allclose(slopes("rosenbrock", STARTS, 1e-4)[0], 3, rtol=1e-2)


@pytest.mark.parametrize("name", ["rosenbrock", "ill-conditioned", "at the origin"])
def test_regular_minimum_has_its_derivative_in_float32(name):
    found, _ = slopes(name, STARTS.astype(np.float32), None)
    assert_allclose(found, REGULAR[name][1], rtol=2e-2)


@pytest.mark.parametrize("name", SINGULAR)
def test_singular_minimum_has_no_derivative(name):
    for tol in (1e-5, 1e-10, 0.0):
        assert np.isnan(slopes(name, STARTS, tol)[0]).all()
    assert np.isnan(slopes(name, STARTS.astype(np.float32), None)[0]).all()


def test_unfinished_run_has_no_derivative():
    found, status = slopes("rosenbrock", STARTS, 1e-10, 3)
    assert (status[:-1] == Status.MAX_ITERATIONS).all()
    assert np.isnan(found[:-1]).all()


def test_value_has_a_derivative_in_a_valley_but_not_after_a_failure():
    def value(a, maxiter):
        def objective(x):
            return (x[0] * x[1] - 1) ** 2 + a**2

        return qnjax.minimize(objective, jnp.array([2.0, 3.0]), maxiter=maxiter).fun

    slope = jax.jit(jax.grad(value)).lower(3.0, 100).compile()
    assert "potrf" not in slope.as_text()  # no Cholesky factorisation
    assert_allclose(slope(3.0, 100), 6)
    assert np.isnan(slope(3.0, 1))


def test_many_variables_without_a_matrix():
    n, rng = 600, np.random.default_rng(0)
    b, weights = rng.normal(size=(2, n))
    differences = np.diff(np.eye(n), axis=0)
    laplacian = differences.T @ differences

    @jax.jit
    def gradient(units, ridge, power, x0):
        def weighted(b):
            def objective(x):
                z, last = x[:-1] / units, x[-1] - 1
                quadratic = (jnp.sum(jnp.diff(z) ** 2) + ridge * z @ z) / 2 - b @ z
                return quadratic + jnp.where(power == 4, last**4, last**2)

            return weights @ (qnjax.minimize(objective, x0, tol=1e-3).x[:-1] / units)

        return jax.grad(weighted)(b - b.mean())

    def from_minimum(units, ridge, power=2):
        z = np.linalg.lstsq(laplacian + ridge * np.eye(n), b - b.mean())[0]
        return gradient(units, ridge, power, np.append(units * z, 1.01))

    for spread, ridge in [(0, 1.0), (0, 1e-6), (6, 1e-2)]:
        expected = np.linalg.solve(laplacian + ridge * np.eye(n), weights)
        found = from_minimum(10 ** rng.uniform(-spread, spread, n), ridge)
        assert_allclose(found, expected, atol=1e-6 * abs(expected).max())
    assert np.isnan(from_minimum(np.ones(n), 0.0)).all()
    assert np.isnan(from_minimum(np.ones(n), 1.0, power=4)).all()


def test_solution_does_not_depend_on_the_start():
    slope = jax.jit(jax.grad(lambda x0: qnjax.minimize(exponential, x0, (2.0,)).x))(0.5)
    assert slope == 0


def test_black_box_is_refused():
    def solve(centre):
        return qnjax.minimize(qnjax.black_box(np.hypot), 1.0, (centre,), method="bfgs").x

    with pytest.raises(TypeError, match="has no derivative"):
        jax.eval_shape(jax.grad(solve), 1.0)


def test_grad_of_a_batch_needs_a_few_times_the_memory_of_its_fits():
    def total(penalties, X, y):
        def fit(penalty):
            def loss(w):
                return jnp.mean(jax.nn.softplus(-y * (X @ w))) + penalty * w @ w

            return qnjax.minimize(loss, jnp.zeros(50, jnp.float32), tol=1e-4).x

        return jax.vmap(fit)(penalties).sum()

    shapes = [jax.ShapeDtypeStruct(s, jnp.float32) for s in ((1000,), (100_000, 50), (100_000,))]
    forward, backward = (
        jax.jit(function).lower(*shapes).compile().memory_analysis().temp_size_in_bytes
        for function in (total, jax.grad(total))
    )

    assert backward <= 4 * forward


def test_lanes_that_are_differentiated_in_groups_each_get_their_own_derivative():
    data = jnp.linspace(0, 2, 2**21)  # so long that a group is two lanes

    def shrunk_mean(penalty):
        return qnjax.minimize(lambda x: jnp.mean((x - data) ** 2) + penalty * x**2, 0.0, tol=1e-8).x

    penalties = jnp.arange(5.0)
    slopes = jax.jit(jax.grad(lambda penalties: jax.vmap(shrunk_mean)(penalties).sum()))(penalties)

    np.testing.assert_allclose(slopes, -1 / (1 + penalties) ** 2)
