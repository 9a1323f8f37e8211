import jax
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from qnjax import Status

X = np.array([-1.2345, 0.789])
ACCURACY = {"2-point": 1e-6, "3-point": 1e-9}


@pytest.fixture(scope="module", params=["2-point", "3-point"])
def scheme(request):
    return request.param


@pytest.fixture(scope="module", params=[jax.jit, lambda solve: solve], ids=["loop", "Python"])
def runner(request):
    return request.param


@pytest.fixture(scope="module")
def solve(bench, scheme, runner):
    run = bench(runner, method="bfgs", jac=scheme)

    def solve(fun, x0, lower=-np.inf, upper=np.inf, **limits):
        bounds = tuple(np.broadcast_to(side, 2).astype(float) for side in (lower, upper))
        return run(fun, x0, bounds=bounds, **limits)

    return solve


@pytest.mark.parametrize("units", [(1, 1), (1e-12, 1e12)])
def test_gradient_at_any_scale_for_the_textbook_count(solve, scheme, units):
    result = solve(lambda x: rosen(x / units), X * units, maxiter=0)

    np.testing.assert_allclose(result.jac * units, rosen_der(X), rtol=ACCURACY[scheme])
    assert result.nfev == {"2-point": 3, "3-point": 5}[scheme]


def test_a_bound_costs_no_order_of_accuracy(solve, scheme):
    result = solve(rosen, X, [X[0], -5], [5, X[1]], maxiter=0)

    np.testing.assert_allclose(result.jac, rosen_der(X), rtol=ACCURACY[scheme])


def test_equal_bounds(solve):
    result = solve(rosen, X, [0.5, -5], [0.5, 5])

    assert result.success
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-6)


@pytest.mark.parametrize("side", [1, -1])
def test_nan_on_one_side_falls_back_on_the_other(solve, side):
    result = solve(lambda x: np.nan if any(side * (x - X) > 0) else rosen(x), X, maxiter=0)

    np.testing.assert_allclose(result.jac, rosen_der(X), rtol=1e-4)


def test_nan_on_both_sides_is_reported(solve):
    assert solve(lambda x: 1 if all(x == X) else np.nan, X).status == Status.NONFINITE_GRADIENT


@pytest.mark.parametrize(
    ("spoil", "x0", "error"),
    [(np.float32, X, 1e-5), (lambda f: np.round(f, 3), X, 0.01), (float, [1e-30, 1e-200], 1e-10)],
)
def test_a_flat_interval_is_widened(solve, spoil, x0, error):
    def bowl(x):
        return np.sum((x - [3, 2]) ** 2 * [1, 5])

    result = solve(lambda x: spoil(1 + bowl(x)), x0)

    assert bowl(result.x) < error


def test_widening_keeps_to_the_budget(solve):
    for budget in range(1, 25):
        result = solve(lambda x: np.round(rosen(x), 1), X, maxfev=budget)

        assert not result.success


def test_solves_rosenbrock(solve):
    result = solve(rosen, X)

    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_intervals_follow_the_dtype(bench):
    result = bench(method="bfgs", jac="3-point")(rosen, X, dtype=np.float32, maxiter=0)

    np.testing.assert_allclose(result.jac, rosen_der(X), rtol=2e-4)
