"""`minimize` on an objective that shows its residuals."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from scipy import optimize

import qnjax
from benchmarks.sets import mgh
from qnjax import Status, minimize, sum_of_squares

T = np.linspace(0, 4, 30)
Y = 3 * np.exp(-1.3 * T) + 0.5 + np.random.default_rng(0).normal(0, 0.05, T.size)
START = np.ones(3)
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def decay(p, y=Y):
    return p[0] * jnp.exp(-p[1] * T.astype(p.dtype)) + p[2] - y


OBJECTIVE = sum_of_squares(decay)
BEST = optimize.least_squares(lambda p: p[0] * np.exp(-p[1] * T) + p[2] - Y, START, "cs", **TIGHT)


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-7), ("float32", 1e-3)])
def test_auto_uses_the_structure_and_reaches_scipys_fit(dtype, rtol):
    result = minimize(OBJECTIVE, START.astype(dtype), (Y.astype(dtype),))

    assert result.success and not result.degenerate and result.nfev < 15
    assert result.x.dtype == result.fun.dtype == result.hess_inv.dtype == dtype
    np.testing.assert_allclose(result.x, BEST.x, rtol)
    np.testing.assert_allclose(result.hess_inv, np.linalg.inv(BEST.jac.T @ BEST.jac), 10 * rtol)
    assert 0 <= float(result.edm) < rtol * BEST.cost


def test_to_another_method_and_as_a_function_it_is_half_the_sum():
    result = minimize(OBJECTIVE, START, method="bfgs")

    np.testing.assert_allclose(result.x, BEST.x, 1e-6)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(OBJECTIVE))(BEST.x), BEST.cost)
    assert result.nfev > 15


def test_a_bad_lane_gets_its_status_and_spoils_no_other():
    starts = np.array([START, [np.nan, 1, 1], START, START])
    data = np.array([Y, Y, np.where(T > 3, np.nan, Y), Y])

    def solve(x0, y, maxfev):
        return minimize(OBJECTIVE, x0, (y,), maxfev=maxfev, options={"batching": "lockstep"})

    results = jax.vmap(solve)(starts, data, np.array([99, 99, 99, 3]))

    wanted = Status.SUCCESS, Status.NONFINITE_START, Status.NONFINITE_VALUE, Status.MAX_EVALUATIONS
    assert tuple(results.status) == wanted
    np.testing.assert_allclose(results.x[0], BEST.x, 1e-7)
    assert results.nfev[3] == 3 and results.fun[3] < OBJECTIVE(START)


def test_pytrees_fixed_leaves_aux_and_watching():
    seen = []

    def residuals(p):
        assert jnp.shape(p["rate"]) == ()
        r = decay(jnp.stack([p["height"], p["rate"], p["floor"]]))
        return {"early": r[:10], "late": r[10:].reshape(2, -1)}, 2 * p["rate"]

    result = minimize(
        sum_of_squares(residuals),
        {"height": 1.0, "rate": 1.0, "floor": 0.5},
        fixed={"height": False, "rate": False, "floor": True},
        has_aux=True,
        callback=lambda x: seen.append(x["rate"]),
        options={"trace": True},
    )

    best = optimize.least_squares(lambda p: p[0] * np.exp(-p[1] * T) + 0.5 - Y, [1, 1], **TIGHT)
    np.testing.assert_allclose([result.x["height"], result.x["rate"]], best.x, 1e-6)
    assert result.x["floor"] == 0.5 and result.aux == 2 * result.x["rate"] == 2 * seen[-1]
    assert len(seen) == result.nit and result.trace.fun[result.nit] == result.fun


def test_complex_residuals_and_variables():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(8, 2, 2)) @ [1, 1j], rng.normal(size=(8, 2)) @ [1, 1j]

    result = minimize(sum_of_squares(lambda z: A @ z - b), np.zeros(2, complex))

    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, b)[0])


def test_many_variables_and_too_many_for_a_jacobian():
    def chain(x):
        return jnp.concatenate([x**3 + x - 2, jnp.diff(x)])

    some, many = (minimize(sum_of_squares(chain), jnp.zeros(n)) for n in (40, 5000))

    np.testing.assert_allclose(np.r_[some.x, many.x], 1)
    assert some.success and some.nfev < 15 and many.success
    assert isinstance(many.hess_inv, qnjax.LimitedMemoryInverseHessian)


def test_multistart_finds_the_frequency():
    objective = sum_of_squares(lambda w: jnp.sin(w[0] * T) - np.sin(5 * T))

    search = qnjax.multistart(objective, np.linspace(0.5, 9, 16)[:, None], bounds=(0, 10))

    np.testing.assert_allclose(search.best.x, 5)
    assert search.all.success.all() and search.all.fun.max() > 1


def test_the_derivative_of_a_linear_fit_is_the_pseudoinverse():
    A = np.vander(T, 3)

    jacobian = jax.jacrev(lambda y: minimize(sum_of_squares(lambda p: A @ p - y), START).x)(Y)

    np.testing.assert_allclose(jacobian, np.linalg.pinv(A), atol=1e-10)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("residuals", "cost"),
    [
        (lambda p: p[:1] * p[1] + p[2] - 5, 0),
        (
            lambda p: (
                (p[0] + p[1]) * jnp.arange(3, dtype=p.dtype) + p[2] - jnp.array([0, 1, 0], p.dtype)
            ),
            1 / 3,
        ),
    ],
    ids=["too few residuals", "dependent columns"],
)
def test_what_the_residuals_do_not_fix_is_solved_and_marked(residuals, cost, dtype):
    result = minimize(sum_of_squares(residuals), START.astype(dtype))

    assert result.success and result.degenerate
    np.testing.assert_allclose(result.fun, cost, atol=1e-6)


def test_it_leaves_a_start_at_which_the_jacobian_is_zero():
    result = minimize(
        sum_of_squares(lambda p: p[0] * jnp.sin(p[1] * T) - 2 * np.sin(T)), np.zeros(2)
    )

    np.testing.assert_allclose(np.abs(result.x), [2, 1])


def test_an_infinite_slope_at_a_start_on_a_bound():
    result = minimize(sum_of_squares(lambda x: jnp.sqrt(x) - 2), np.zeros(1), bounds=(0, None))

    assert result.success
    np.testing.assert_allclose(result.x, 4)


def test_a_wall_of_nan_short_of_the_minimum_is_a_failure():
    result = minimize(sum_of_squares(lambda x: jnp.where(x < 1, x - 3, jnp.nan)), np.zeros(1))

    assert result.status == Status.BLOCKED
    np.testing.assert_allclose(result.x, 1, 1e-3)


def test_the_secant_term_solves_brown_and_dennis_in_a_fraction_of_minpacks_evaluations():
    (problem,) = (p for p in mgh.load() if "dennis" in p.name.lower())

    result = minimize(sum_of_squares(problem.residuals), problem.x0)

    np.testing.assert_allclose(2 * result.fun, 85822.2, 1e-6)  # Moré, Garbow & Hillstrom (1981)
    assert result.success and result.nfev < 60  # MINPACK takes over 250


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_peaks_are_found_from_two_widths_off(dtype):
    t, rng = np.linspace(590, 610, 64, dtype=dtype), np.random.default_rng(5)

    def peak(p, y=0):
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3] + p[4] * (t - 600) - y

    truth = rng.uniform([2, 597, 0.7, -1, -0.1], [10, 603, 1.5, 1, 0.1], (200, 5)).astype(dtype)
    data = jax.vmap(peak)(truth) + rng.normal(0, 0.1, (200, 64)).astype(dtype)
    starts = truth * np.array([1.2, 1, 0.9, 0, 0], dtype)
    starts[:, 1] += 2 * truth[:, 2]

    results = jax.vmap(lambda p, y: minimize(sum_of_squares(peak), p, (y,)))(starts, data)

    is_found = np.abs(results.x[:, 1] - truth[:, 1]) < 0.2
    assert is_found.mean() >= 0.95 and results.success[is_found].all()


def test_it_lowers_for_cuda():
    solve = jax.jit(jax.vmap(lambda y: minimize(OBJECTIVE, START, (y,), bounds=(0, 9)).x))

    text = export.export(solve, platforms=["cuda"])(np.array([Y, Y])).mlir_module()

    assert "stablehlo.while" in text and "lapack" not in text


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sum_of_squares(Y), "residuals is a ndarray"),
        (lambda: sum_of_squares(decay, "hubber"), "loss.*huber"),
        (lambda: sum_of_squares(decay, f_scale=0), "f_scale is 0"),
        (lambda: sum_of_squares(decay, where=np.ones(7, bool))(START), "where does not match"),
        (lambda: sum_of_squares(lambda x: None)(START), "residuals returns None"),
        (lambda: minimize(jnp.sum, START, method="lm"), "needs the residuals"),
        (lambda: qnjax.as_optax(method="lm"), "residuals"),
        (lambda: qnjax.scipy_method("lm"), "least_squares"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
