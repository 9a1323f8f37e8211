"""The edge of `minimize`: what it accepts, what it refuses, and when it compiles."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import qnjax
from qnjax import Status
from tests.compilations import count_compilations

X0 = np.array([-1.2, 1.0, 0.7])


def rosenbrock(x, a=1.0):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (a - x[:-1]) ** 2)


@pytest.mark.parametrize("x0", [X0, jnp.asarray(X0), [-1.2, 1.0, 0.7], [-1, 1, 0], np.arange(3)])
def test_a_start_is_any_array_or_list_of_numbers(x0):
    result = qnjax.minimize(rosenbrock, x0, method="AUTO")

    assert result.success
    np.testing.assert_allclose(result.x, np.ones(3), atol=1e-10)


def test_an_integer_start_beyond_int32_keeps_its_value():
    with jax.enable_x64(False):
        assert qnjax.minimize(jnp.abs, np.array([2**40]), maxiter=0).x == 2.0**40
        assert jax.jit(lambda: qnjax.minimize(jnp.abs, np.array([2**40]), maxiter=0).x)() == 2.0**40


def test_a_pytree_comes_back_as_it_went_in_with_its_aux():
    def fun(p, target, label):
        assert label == "any Python object"
        misfit = p["matrix"] - target
        value = jnp.sum(misfit**2) + (p["pair"][0] - 1) ** 2 + jnp.sum((p["pair"][1] + 2) ** 2)
        return value + 3, {"misfit": misfit, "count": 7}

    x0 = {"matrix": [[0, 0], [0, 0]], "pair": (5, np.ones(1)), "unused": None}
    target = np.arange(4.0).reshape(2, 2)

    result = qnjax.minimize(fun, x0, (target, "any Python object"), has_aux=True)

    np.testing.assert_allclose(result.x["matrix"], target, atol=1e-8)
    np.testing.assert_allclose([result.x["pair"][0], *result.x["pair"][1]], [1, -2])
    chex.assert_trees_all_equal_shapes_and_dtypes(result.jac, result.x)
    assert result.hess_inv.shape == (6, 6)
    np.testing.assert_allclose(result.aux["misfit"], result.x["matrix"] - target, atol=1e-15)
    assert result.aux["count"] == 7


@pytest.mark.parametrize(
    ("fun", "jac", "has_aux"),
    [
        (rosenbrock, "forward-mode", False),
        (rosenbrock, jax.grad(rosenbrock), False),
        (jax.value_and_grad(lambda x: (rosenbrock(x), x), has_aux=True), True, True),
    ],
)
def test_every_source_of_the_gradient_takes_the_same_path(fun, jac, has_aux):
    result = qnjax.minimize(fun, X0, jac=jac, has_aux=has_aux, maxiter=8)

    np.testing.assert_allclose(result.x, qnjax.minimize(rosenbrock, X0, maxiter=8).x, rtol=1e-9)
    np.testing.assert_allclose(result.jac, scipy.optimize.rosen_der(np.asarray(result.x)))
    assert (result.status, result.nit) == (Status.MAX_ITERATIONS, 8)


def test_forward_mode_goes_through_a_while_loop():
    def fun(x):
        return (
            jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * x), (0, x))[1] - 16
        ) ** 2

    np.testing.assert_allclose(qnjax.minimize(fun, 1.5, jac="forward-mode").x, 2)
    with pytest.raises(ValueError, match="jac='forward-mode'"):
        qnjax.minimize(fun, 1.5)


@pytest.mark.parametrize("tol", [1e-1, 1e-4, 1e-9])
def test_tol_stops_at_the_first_point_that_meets_it(tol):
    result = qnjax.minimize(rosenbrock, X0, options={"gtol": tol})
    before = qnjax.minimize(rosenbrock, X0, tol=tol, maxiter=int(result.nit) - 1)

    assert result.success and not before.success
    assert np.abs(result.jac).max() <= tol < np.abs(before.jac).max()


def test_ftol_stops_at_the_first_small_decrease():
    result = qnjax.minimize(rosenbrock, X0, options={"ftol": 1e-4, "trace": 200})

    decreases = -np.diff(result.trace.fun[: result.nit + 1])
    assert result.success
    assert decreases[-1] < 1e-4 <= decreases[:-1].min()


def test_the_objective_is_traced_once_and_compiled_in_once():
    traces = []

    def fun(x):
        traces.append(x)
        return jnp.sum(jnp.tan(x) ** 2)

    solve = jax.vmap(lambda x0: qnjax.minimize(fun, x0, options={"batching": "sequential"}))
    lowered = jax.jit(solve).lower(np.ones((5, 3)))

    assert len(traces) == 1
    assert lowered.as_text().count(".tan ") == 1


def test_new_values_do_not_compile_again_and_are_never_stale():
    closed_over = {"array": np.array([1.0, 2.0])}

    def fun(x, shift):
        return jnp.sum(jax.nn.softplus(x - closed_over["array"] - shift) * 2 - x)

    with count_compilations() as first:
        qnjax.minimize(fun, np.zeros(2), (0.0,), tol=1e-9, maxiter=50)
    with count_compilations() as later:
        closed_over["array"][0] = 5
        changed_in_place = qnjax.minimize(fun, np.ones(2), (0.5,), tol=1e-10, maxiter=60)
        closed_over["array"] = np.array([-3.0, 4.0])
        replaced = qnjax.minimize(fun, np.ones(2), (1.0,), tol=1e-10)

    assert first and not later
    np.testing.assert_allclose(changed_in_place.x, [5.5, 2.5])
    np.testing.assert_allclose(replaced.x, [-2, 5])


def test_a_changed_python_number_or_derivative_rule_is_never_stale():
    settings = {"centre": 1.0, "factor": 1.0}
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda x, dx: (x[0], settings["factor"] * dx[0]))

    def gradient():
        return qnjax.minimize(lambda x: (identity(x) - settings["centre"]) ** 2, 3.0, maxiter=0).jac

    assert gradient() == 4
    settings["centre"] = 2.0
    assert gradient() == 2
    settings["factor"] = 10.0
    assert gradient() == 20


def test_a_number_in_args_may_be_used_as_a_size():
    def fun(x, count):
        return sum((x - k) ** 2 for k in range(count))

    np.testing.assert_allclose(qnjax.minimize(fun, 0.0, (5,)).x, 2)


def test_a_warm_start_saves_evaluations_on_related_problems():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(40, 15)) * np.geomspace(1, 30, 15)

    def fun(x, b):
        return jnp.sum(jnp.log(jnp.cosh(A @ x - b)))

    b = 0.3 * rng.normal(size=40)
    for method, share in (("auto", 0.5), (qnjax.LBFGS(memory=200), 0.7)):
        first = qnjax.minimize(fun, np.zeros(15), (b,), method=method, tol=1e-6)
        near = (b + 0.01 * rng.normal(size=40),)
        cold = qnjax.minimize(fun, first.x, near, method=method, tol=1e-6)
        warm = qnjax.minimize(fun, first.x, near, tol=1e-6, hess_inv0=first.hess_inv)

        assert warm.success and int(warm.nfev) < share * int(cold.nfev)
        np.testing.assert_allclose(warm.x, cold.x, atol=1e-6)


def test_the_exact_inverse_hessian_takes_one_step_and_a_useless_one_does_no_harm():
    A = np.array([[4.0, 1.0], [1.0, 3.0]])

    def solve(H):
        return qnjax.minimize(lambda x: x @ A @ x / 2 - x[0], np.ones(2), hess_inv0=H, tol=1e-10)

    assert solve(np.linalg.inv(A)).nit == 1
    for useless in (-np.eye(2), np.zeros((2, 2)), np.full((2, 2), np.nan), 1e-30 * np.eye(2)):
        np.testing.assert_allclose(solve(useless).x, np.linalg.solve(A, [1, 0]))


def test_auto_turns_to_limited_memory_for_large_n():
    weights = np.linspace(1, 100, 20_000)

    result = qnjax.minimize(lambda x: jnp.sum(weights * (jnp.exp(x) - 2 * x)), np.zeros(20_000))

    assert result.success
    assert isinstance(result.hess_inv, qnjax.LimitedMemoryInverseHessian)
    np.testing.assert_allclose(result.x, np.log(2), atol=1e-6)


@pytest.mark.parametrize(
    ("n", "rows", "jac", "is_dense"),
    [
        (100, 1, None, True),
        (101, 1, None, False),
        (101, 1, "2-point", True),
        (500, 500, None, True),
        (501, 600, None, False),
    ],
)
def test_auto_stays_dense_for_longer_when_the_objective_is_costly(n, rows, jac, is_dense):
    def solve(data):
        return qnjax.minimize(lambda x: jnp.sum(jnp.cosh(data @ x)), np.ones(n), jac=jac)

    H = jax.eval_shape(solve, np.ones((rows, n))).hess_inv

    assert isinstance(H, qnjax.LimitedMemoryInverseHessian) != is_dense


def test_the_restart_that_confirms_l_bfgs_leaves_a_useful_warm_start():
    scales = np.geomspace(1, 1000, 3000)

    def fun(x, signal):
        z = scales * x
        return jnp.sum(jnp.sqrt(1 + (z - signal) ** 2)) + jnp.sum(jnp.diff(z) ** 2)

    signal = np.sin(np.arange(3000.0))
    first = qnjax.minimize(fun, np.zeros(3000), (signal,))

    nearby = functools.partial(qnjax.minimize, fun, first.x, (1.01 * signal,))
    warm, cold = nearby(hess_inv0=first.hess_inv), nearby()

    assert first.success and warm.success and cold.success
    assert int(warm.nfev) < 0.5 * int(cold.nfev)


def test_the_dense_limit_can_be_raised():
    def shape(**options):
        start = np.zeros(20_000)
        solve = lambda: qnjax.minimize(rosenbrock, start, method="bfgs", options=options)  # noqa: E731
        return jax.eval_shape(solve).hess_inv.shape

    with pytest.raises(ValueError, match=r"3\.2 GB.*l-bfgs.*max_dense_size"):
        shape()
    assert shape(max_dense_size=20_000) == (20_000, 20_000)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"fun": 3.0}, TypeError, "fun is a float.*pass the objective"),
        ({"fun": lambda x: x - 1}, TypeError, r"fun returns an array of shape \(3,\).*jnp.sum"),
        ({"fun": lambda x: (x[0], x)}, TypeError, "fun returns a tuple.*has_aux=True"),
        ({"fun": lambda x: None}, TypeError, "fun returns None"),
        ({"fun": lambda x: jnp.argmax(x)}, TypeError, "fun returns int.*floating"),
        ({"fun": lambda x: x[0].astype(complex)}, TypeError, "fun returns complex.*jnp.abs"),
        ({"fun": lambda x: np.exp(x).sum()}, TypeError, "jax.numpy.*black_box"),
        ({"fun": lambda x: x[0] if x[0] > 0 else x[1]}, TypeError, "jnp.where"),
        ({"has_aux": True}, TypeError, r"has_aux=True.*\(value, aux\)"),
        ({"x0": []}, ValueError, "x0 is empty"),
        ({"x0": np.zeros((0, 3))}, ValueError, "x0 is empty"),
        ({"x0": {"a": 1.0, "b": "text"}}, TypeError, r"x0\['b'\].*args"),
        ({"x0": [[1, 2], [3]]}, TypeError, "x0 .*not an array"),
        ({"x0": np.ma.masked_less(X0, 0)}, TypeError, "(?s)x0 .*not an array"),
        ({"args": np.ones(3)}, TypeError, r"args=\(data,\)"),
        ({"method": "bgfs"}, ValueError, "Did you mean 'bfgs'"),
        ({"method": "Nelder-Mead"}, ValueError, "method='derivative-free'"),
        ({"method": qnjax.BFGS}, TypeError, r"method .*qnjax.BFGS\(\)"),
        ({"line_search": "strong_wolf"}, ValueError, "Did you mean 'strong-wolfe'"),
        ({"options": {"max_iter": 5}}, ValueError, "Did you mean 'maxiter'"),
        ({"options": {"batching": "lock"}}, ValueError, "Did you mean 'lockstep'"),
        ({"options": {"maxiter": 5}, "maxiter": 6}, ValueError, "keep one"),
        ({"options": [("maxiter", 5)]}, TypeError, "options .*dict"),
        ({"tol": -1e-3}, ValueError, "tol=-0.001.*zero or more"),
        ({"tol": np.nan}, ValueError, "tol=nan"),
        ({"tol": "small"}, TypeError, "tol .*real number"),
        ({"maxiter": -1}, ValueError, "maxiter=-1.*0 or more"),
        ({"maxfev": 0}, ValueError, "maxfev=0.*1 or more"),
        ({"maxfev": 2.5}, ValueError, "maxfev=2.5.*integer"),
        ({"jac": "forward"}, ValueError, "Did you mean 'forward-mode'"),
        ({"jac": lambda x: x[:2]}, ValueError, r"jac .*\(2,\).*\(3,\)"),
        ({"jac": True}, TypeError, r"jac=True.*\(value, gradient\)"),
        ({"jac": np.ones(3)}, TypeError, "jac is a ndarray"),
        ({"jac": lambda x: x, "method": "ngocssr1"}, ValueError, "leave jac out"),
        ({"hess_inv0": np.eye(2)}, ValueError, "hess_inv0 .*3 × 3"),
        ({"hess_inv0": np.eye(3), "method": "l-bfgs"}, ValueError, "hess_inv0 .*dense method"),
        ({"callback": 1}, TypeError, "callback"),
    ],
)
def test_bad_input_names_the_argument_and_the_remedy(arguments, error, message):
    with pytest.raises(error, match=message):
        qnjax.minimize(**{"fun": rosenbrock, "x0": X0, **arguments})
