import functools
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen, rosen_der, rosen_hess

import problems
import qnjax
from qnjax import Status

START = [-1.2, 1.0]


@pytest.fixture(scope="module")
def solve(bench):
    return bench()


def with_noise(fun, relative=0.0, absolute=0.0, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: fun(x) * (1 + relative * rng.uniform(-1, 1)) + absolute * rng.uniform(-1, 1)


def test_result_holds_the_minimum_its_gradient_and_inverse_hessian(solve):
    result = solve(lambda x: rosen(x) + 1, START)

    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    np.testing.assert_allclose(result.jac, rosen_der(result.x), atol=1e-7)
    np.testing.assert_allclose(result.hess_inv, np.linalg.inv(rosen_hess([1, 1])), rtol=1e-2)


@pytest.mark.parametrize(
    ("x_units", "f_unit", "x0"),
    [
        ([1e-20, 1e12], 1, START),
        ([1, 1], 1e200, START),
        ([1, 1], 1e-200, START),
        ([1e9, 1e9], 1, [0, 0]),
        ([1e-9, 1e-9], 1, [0, 0]),
        ([1, 1], 1, [1e-200, 1e-30]),
    ],
)
def test_units_and_a_start_that_is_tiny_by_accident_do_not_matter(solve, x_units, f_unit, x0):
    result = solve(lambda x: f_unit * rosen(x / x_units), np.multiply(x0, x_units))

    assert result.success
    np.testing.assert_allclose(result.x / x_units, 1, atol=1e-3)


@pytest.mark.parametrize("offset", [1e3, 1e9, 1e12])
def test_a_constant_added_to_f_costs_only_its_rounding(solve, offset):
    result = solve(lambda x: rosen(x) + offset, START)

    assert result.success
    assert rosen(result.x) <= 20 * np.spacing(offset)


def test_a_start_at_a_saddle_that_no_axis_shows_is_left(solve):
    result = solve(lambda x: x[0] * x[1] + (x @ x) ** 2, [0, 0])

    assert result.success
    assert result.fun == pytest.approx(-1 / 16)


def test_a_start_on_the_floor_of_a_narrow_valley_is_not_taken_for_the_minimum(solve):
    result = solve(lambda x: 1 + 1e10 * (x[0] - x[1]) ** 2 + 1e-3 * (x.sum() - 4) ** 2, [1, 1])

    assert result.success
    np.testing.assert_allclose(result.x, 2, atol=1e-4)


@pytest.mark.parametrize(
    ("fun", "x0", "minimum"),
    [
        (rosen, [1, 1], 0),
        (lambda x: np.sum(1 - np.cos(x)), [0, 0], 0),
        (lambda x: 1 + np.sum((x - 1) ** 4), [3, 0], 1),
        (lambda x: 1 + (x.sum() - 1) ** 2, [1, 2], 1),
        (lambda x: np.sum(np.maximum(x, 0) ** 2), [1, 2], 0),
        (lambda x: -np.exp(-x @ x), [6, 6], -1),
        (lambda x: np.sum(x * np.log(x)), [5, 1e-9], -2 / np.e),
        (lambda x: np.nan if x[0] > 2 else rosen(x), [2, 1], 0),
    ],
)
def test_awkward_minima_and_starts(solve, fun, x0, minimum):
    result = solve(fun, x0)

    assert result.success
    assert result.fun == pytest.approx(minimum, abs=1e-13)


def test_an_unused_variable_stays_where_it_was(solve):
    result = solve(lambda x: (x[0] - 1) ** 2 + 1, [3, 2])

    assert result.success
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("relative", "absolute"), [(0, 1e-8), (0, 1e-4), (1e-4, 0)])
def test_noise_is_reported_once_it_hides_all_progress(solve, relative, absolute, seed):
    result = solve(with_noise(lambda x: rosen(x) + 0.01, relative, absolute, seed), START)

    assert result.status == Status.NOISE_LIMIT
    assert rosen(result.x) <= 30 * (absolute + 0.01 * relative)


@pytest.mark.parametrize("spoilt", [lambda x: np.float32(rosen(x)), with_noise(rosen, 1e-8)])
def test_relative_errors_do_not_hide_a_minimum_of_zero(solve, spoilt):
    result = solve(spoilt, START)

    assert result.success
    assert rosen(result.x) < 1e-14


def test_a_rounded_objective_widens_its_intervals(solve):
    result = solve(lambda x: np.round(1 + np.sum((x - 3) ** 2), 2), [0.5, 0.5])

    assert result.fun <= 1.01


@pytest.mark.parametrize(
    ("fun", "x0", "status"),
    [
        (lambda x: x[1] ** 2 - x[0], [1, 1], Status.UNBOUNDED),
        (lambda x: -x @ x, [0, 0], Status.UNBOUNDED),
        (lambda x: np.sum(x**3), [0, 0], Status.UNBOUNDED),
        (lambda x: -np.sum(np.log(x)), [1, 1], Status.UNBOUNDED),
        (lambda x: -np.exp(x[0]), [0, 0], Status.UNBOUNDED),
        (lambda x: np.nan if x[0] > 0.5 else rosen(x), START, Status.BLOCKED),
        (lambda x: 1 if all(x == 1) else np.nan, [1, 1], Status.BLOCKED),
        (lambda x: 1e10 if x[0] > 0.5 else rosen(x), START, Status.BLOCKED),
        (lambda x: np.floor(10 * rosen(x)), START, Status.NOISE_LIMIT),
        (lambda x: 1, [1, 2], Status.NOISE_LIMIT),
        (lambda x: np.inf, [1, 2], Status.NONFINITE_VALUE),
        (rosen, [np.nan, 2], Status.NONFINITE_START),
    ],
)
def test_what_is_no_minimum_gets_its_status(solve, fun, x0, status):
    assert solve(fun, x0).status == status


def test_budgets_hold_wherever_they_end(solve):
    def fun(x):
        return 1 + np.sum(np.cosh(x - 1))

    needed = solve(fun, [0, 3]).nfev

    for budget in range(1, needed - 8):
        assert solve(fun, [0, 3], maxfev=budget).status == Status.MAX_EVALUATIONS
    assert all(solve(fun, [0, 3], maxfev=k).fun < 3 + 1e-12 for k in range(needed - 8, needed + 3))
    assert [solve(rosen, START, maxiter=k).nit for k in (0, 1, 5)] == [0, 1, 5]


@pytest.mark.parametrize("name", ["beale", "brown-badly-scaled", "rosenbrock"])
def test_suns_rows_in_two_variables(solve, name):
    problem = problems.get(name)

    result = solve(jax.jit(problem.fun), problem.x0)

    assert result.success and result.fun < 1e-10 and result.nfev < 250


def test_float32(solve):
    result = solve(lambda x: rosen(x) + 1, START, dtype=np.float32)

    assert result.success and result.x.dtype == np.float32
    assert rosen(result.x.astype(float)) < 1e-5


class TestBounds:
    """In five variables, with a tolerance."""

    @pytest.fixture
    def solve(self, solve):
        def bounded(fun, x0, lower, upper, tol=1e-6):
            bounds = tuple(np.broadcast_to(side, 5).astype(float) for side in (lower, upper))
            return solve(fun, x0, bounds=bounds, tol=tol)

        return bounded

    @pytest.mark.parametrize("seed", range(12))
    def test_least_squares_matches_scipys_exact_solver(self, solve, seed):
        rng = np.random.default_rng(seed)
        A, b = rng.normal(size=(7, 5)) + 2 * rng.normal(size=(7, 1)), rng.normal(size=7)
        lower, upper = -rng.uniform(0, 0.4, 5), rng.uniform(0, 0.4, 5)
        exact = scipy.optimize.lsq_linear(A, b, (lower, upper), method="bvls", tol=1e-14)

        result = solve(lambda x: np.sum((A @ x - b) ** 2), rng.normal(size=5), lower, upper)

        assert result.success
        np.testing.assert_allclose(result.x, exact.x, atol=1e-5)
        np.testing.assert_array_equal(
            (result.x == lower) | (result.x == upper), exact.active_mask != 0
        )

    def test_equal_bounds_fix_a_variable(self, solve):
        lower, upper = [-2, -2, 1, -2, -2], [2, 2, 1, 2, 2]

        result = solve(rosen, np.full(5, 0.5), lower, upper)

        assert result.success
        np.testing.assert_allclose(result.x, 1, atol=1e-5)

    def test_an_infinite_slope_at_a_bound(self, solve):
        result = solve(lambda x: np.sqrt(x).sum(), np.ones(5), 0, 2)

        assert result.success and result.fun == 0

    @pytest.mark.parametrize("tol", [1e-1, 1e-4, 1e-7])
    def test_tol_bounds_the_true_gradient(self, solve, tol):
        result = solve(rosen, np.zeros(5), -np.inf, np.inf, tol)

        assert result.success
        assert np.abs(rosen_der(result.x)).max() <= 1.01 * tol

    def test_a_tol_below_what_differences_resolve_is_reported(self, solve):
        result = solve(lambda x: rosen(x) + 1, np.zeros(5), -np.inf, np.inf, 1e-14)

        assert result.status == Status.TOLERANCE_UNREACHABLE


def test_batches_of_mixed_dtypes_with_aux_trace_and_hess_inv0_and_no_derivative():
    @jax.custom_jvp
    def square(x):
        return x**2

    @square.defjvp
    def refuse(primals, tangents):
        raise AssertionError("the objective was differentiated")

    def fun(x, centre):
        a, b = x["a"].astype(float), x["b"].astype(float)
        return 1 + square(a - centre) + square(b - a), a + b

    def solve(centre):
        x0 = {"a": jnp.float32(0.5), "b": jnp.float16(-1)}
        settings = {"has_aux": True, "hess_inv0": jnp.eye(2), "options": {"trace": 40}}
        return qnjax.minimize(fun, x0, (centre,), method="derivative-free", **settings)

    centres = jnp.array([2.0, -3.0])
    results = jax.vmap(solve)(centres)

    assert results.success.all()
    np.testing.assert_allclose(results.x["b"], centres, rtol=1e-2)
    np.testing.assert_array_equal((results.fun, results.aux), fun(results.x, centres))
    np.testing.assert_array_equal(np.nanmin(results.trace.fun, axis=1), results.fun)


def test_what_it_cannot_use_is_refused():
    def run(**settings):
        return qnjax.minimize(jnp.sum, jnp.ones(2), method="derivative-free", **settings)

    with pytest.raises(ValueError, match="search of its own"):
        run(line_search="strong-wolfe")
    with pytest.raises(ValueError, match="values alone"):
        run(jac=lambda x: x)


@pytest.mark.parametrize("code", [np.nan, np.inf, 1e10])
@pytest.mark.parametrize("jac", [None, "3-point"])
def test_a_simulator_that_fails_at_scattered_points_is_solved(solve, bench, code, jac):
    times = np.linspace(0, 4, 30)
    solve = solve if jac is None else by_differences(bench)
    for seed in range(4):
        data = 3 * np.exp(-0.7 * times) + np.random.default_rng(seed).normal(0, 0.05, 30)

        def residuals(x, data=data):
            return x[0] * np.exp(-x[1] * times) - data

        def simulator(x, residuals=residuals):
            fails = zlib.crc32(x.tobytes()) % 20 == 0
            return code if fails else np.sum(residuals(x) ** 2)

        result = solve(simulator, [1, 0.3])

        assert result.success
        best = scipy.optimize.least_squares(residuals, [3, 0.7]).x
        np.testing.assert_allclose(result.x, best, rtol=1e-4)


@functools.cache
def by_differences(bench):
    return bench(jac="3-point")


def test_a_variable_without_effect_is_marked_and_the_edm_is_measured(solve):
    regular, flat = solve(lambda x: rosen(x) + 1, START), solve(lambda x: np.cosh(x[0]), START)

    assert (regular.degenerate, flat.degenerate) == (False, True)
    assert 0 <= regular.edm < 1e-12
