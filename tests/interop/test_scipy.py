import contextlib
import os
import sqlite3
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.optimize import rosen, rosen_der

import qnjax
from tests.compilations import count_compilations

X0 = [-1.2, 1.0]


def solve(fun=rosen, method="auto", **settings):
    return optimize.minimize(fun, X0, method=qnjax.scipy_method(method), **settings)


def test_result_holds_numpy_values_and_true_counts():
    calls = []

    def fun(x, scale, label):
        assert (type(x), x.dtype, label) == (np.ndarray, np.float64, "text")
        calls.append("fun")
        value = scale * rosen(x)
        x[:] = np.nan  # the function may write to its argument
        return value

    def jac(x, scale, label):
        calls.append("jac")
        return list(scale * rosen_der(x))

    result = solve(fun, jac=jac, args=(2.0, "text"))

    assert isinstance(result, optimize.OptimizeResult)
    assert (result.success, result.status) == (True, 0)
    assert (result.nfev, result.njev) == (calls.count("fun"), calls.count("jac"))
    assert not any(isinstance(value, jax.Array) for value in result.values())
    assert_allclose(result.x, 1, atol=1e-8)
    assert result.hess_inv.shape == (2, 2)


def test_jac_true_calls_the_function_once_for_each_point():
    points = []

    def fun(x):
        points.append(x)
        return rosen(x), rosen_der(x)

    result = solve(fun, jac=True)
    assert_allclose(result.x, 1, atol=1e-8)
    assert len(points) <= result.nfev


def test_without_a_gradient():
    result = solve()
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5), (None, None)],
        ((-2, 0.5), (0.6, 2)),
        np.array([[-2, 0.5], [0.6, 2]]),
        optimize.Bounds([-2, -2], [0.5, np.inf]),
        optimize.Bounds(-2, 0.5),
    ],
)
def test_bounds_mean_what_they_mean_to_scipy(bounds):
    start = {"x0": [0.0, 1.0], "jac": rosen_der, "bounds": bounds}
    expected = optimize.minimize(rosen, **start, method="L-BFGS-B", tol=1e-14)
    result = optimize.minimize(rosen, **start, method=qnjax.scipy_method())
    assert_allclose(result.x, expected.x, atol=1e-6)


def test_tol_and_options(capsys):
    loose, tight = (
        solve(jac=rosen_der, tol=1.0),
        solve(jac=rosen_der, tol=1, options={"gtol": 1e-9}),
    )
    assert abs(tight.jac).max() <= 1e-9 < abs(loose.jac).max() <= 1
    with pytest.warns(optimize.OptimizeWarning, match="xatol"):
        short = solve(jac=rosen_der, tol=1e-9, options={"maxiter": 3, "disp": True, "xatol": 1})
    assert (short.nit, short.status, short.success) == (3, 1, False)
    assert short.message in capsys.readouterr().out.replace("\n" + " " * 11, " ")


def test_callbacks_of_both_kinds():
    path = []
    result = solve(jac=rosen_der, callback=path.append, options={"return_all": True})
    assert len(path) == result.nit
    assert_array_equal([X0, *path], result.allvecs)

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    stopped = solve(jac=rosen_der, callback=stop)
    assert stopped.status == qnjax.Status.STOPPED
    assert_array_equal(stopped.x, next(x for x in path if rosen(x) < 1))


@pytest.mark.parametrize("where", ["fun", "jac", "callback", "fun without jac"])
@pytest.mark.parametrize("error", [KeyError("mine"), KeyboardInterrupt()])
def test_exception_arrives_as_it_is_and_ends_the_calls(where, error):
    functions = {"fun": rosen} if "without" in where else {"fun": rosen, "jac": rosen_der}
    name, calls = where.split()[0], []
    original = functions.get(name, len)

    def failing(x):
        calls.append(x)
        if len(calls) >= 5:
            raise error
        return original(x)

    with pytest.raises(type(error)) as caught:
        solve(**functions | {name: failing})
    assert caught.value is error
    assert len(calls) == 5


def test_basinhopping_compiles_nothing_new():
    def fun(x):
        return x @ x - 3 * np.cos(3 * x).sum(), 2 * x + 9 * np.sin(3 * x)

    solve(jac=rosen_der)
    local = {"method": qnjax.scipy_method(), "jac": True}
    with count_compilations() as compiled:
        result = optimize.basinhopping(
            fun, [4.0, -4.0], 30, stepsize=2, minimizer_kwargs=local, seed=0
        )
    assert_allclose(result.x, 0, atol=1e-6)
    assert compiled == []


def test_the_objective_and_the_callback_run_on_the_callers_thread():
    with contextlib.closing(sqlite3.connect(":memory:")) as database:  # refuses any other thread

        def fun(x):
            return rosen(x) + database.execute("select 7").fetchone()[0]

        result = solve(fun, jac=rosen_der, callback=fun)

    assert result.fun == pytest.approx(7)
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        solve(lambda x: 1 / (0 * x[0]), jac=rosen_der)


def test_the_objective_may_itself_use_jax():
    fun = jax.jit(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)

    assert_allclose(solve(fun, jac=jax.jit(jax.grad(fun))).x, 1)


def test_shgo_stays_inside_its_bounds():
    def fun(x):
        return (x[0] - 9) ** 2 + x[1] ** 2

    result = optimize.shgo(fun, [(-5, 4)] * 2, minimizer_kwargs={"method": qnjax.scipy_method()})

    assert_allclose(result.x, [4, 0], atol=1e-5)


@pytest.mark.filterwarnings("error")
def test_what_statsmodels_passes_is_taken_in_silence():
    result = solve(jac=rosen_der, hess=optimize.rosen_hess, options={"maxiter": 2.5})

    assert result.nit == 3


def test_limited_memory_gives_an_operator():
    H = solve(method="l-bfgs", jac=rosen_der).hess_inv
    assert_allclose(H @ np.array([1.0, 2.0]), H.todense() @ [1, 2])
    assert np.linalg.eigvalsh(H.todense()).min() > 0


def test_bad_input():
    with pytest.raises(ValueError, match="type of constraints"):
        solve(constraints={"type": "equal", "fun": sum})
    with pytest.raises(ValueError, match=r"one \(low, high\) pair for each"):
        solve(bounds=[(0, 1)] * 3)
    with pytest.raises(ValueError, match="return one real number"):
        solve(rosen_der, jac=rosen_der)
    with pytest.raises(ValueError, match="return 2 real numbers"):
        solve(jac=rosen)
    with pytest.raises(ValueError, match="hess_inv0 is not positive definite"):
        solve(jac=rosen_der, options={"hess_inv0": np.diag([1.0, -1.0])})
    with pytest.raises(ValueError, match="Did you mean 'bfgs'"):
        qnjax.scipy_method("bfsg")
    with pytest.raises(ValueError, match="finite-difference-newton"):
        qnjax.scipy_method("newton")


def test_float64_in_a_process_that_has_it_off():
    program = """
import jax.numpy as jnp, numpy as np, qnjax
from scipy.optimize import minimize

centre, path = np.linspace(1, 2, 400) + 1e-10, []
result = minimize(
    lambda x: np.sum((x - centre) ** 2), np.zeros(400), jac=lambda x: 2 * (x - centre),
    method=qnjax.scipy_method(), callback=path.append,
)
print(abs(result.x - centre).max() < 1e-13, (path[-1] == result.x).all(), jnp.zeros(1).dtype)
"""
    environment = os.environ | {"JAX_ENABLE_X64": "0"}
    output = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert output.split() == ["True", "True", "float32"]
