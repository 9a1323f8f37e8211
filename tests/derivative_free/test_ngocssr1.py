import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import qnjax
from qnjax import Status

START = np.array([-1.2, 1.0, 0.5])


def textbook_path(x, iterations):
    """Algorithm 3.1 on H itself, with exact gradients: Sun's eqs. 1.5 and 1.6a."""
    H, trials = np.eye(x.size), 0
    for _ in range(iterations):
        g = rosen_der(x)
        s = -H @ g
        trials += 1
        while rosen(x + s) > rosen(x) + 1e-4 * g @ s:
            s, trials = s / 2, trials + 1
        x = x + s
        y = rosen_der(x) - g
        a, b, c = y @ H @ y, s @ y, s @ np.linalg.solve(H, s)
        if b > 0:
            theta = 1 if b > a else c / b - np.sqrt(c**2 / b**2 - c / a)
            w = s - theta * H @ y
            H = theta * H + np.outer(w, w) / (w @ y)
    return x, H, trials


@pytest.fixture(scope="module")
def as_published(bench):
    return bench(method=qnjax.NGOCSSR1(f_min=0.0))


@pytest.fixture(scope="module")
def by_name(bench):
    return bench(method="ngocssr1")


def test_it_follows_the_papers_formulas_and_count(as_published):
    x, H, trials = textbook_path(START, 5)

    result = as_published(rosen, START, maxiter=5)

    np.testing.assert_allclose(result.x, x, rtol=1e-4)
    np.testing.assert_allclose(result.hess_inv, H, atol=1e-3 * np.abs(H).max())
    np.testing.assert_allclose(result.jac, rosen_der(result.x), atol=1e-5)
    assert result.nfev == 1 + 2 * 3 * (5 + 1) + trials


def test_the_papers_stop_needs_the_right_minimum(as_published):
    assert as_published(rosen, START).success
    assert as_published(lambda x: rosen(x) + 1, START).status == Status.LINE_SEARCH_FAILED


def test_each_reading_of_the_interval(bench):
    for printed, moves in ((False, [1e-8, 1e-8]), (True, [1e-8 * 4, 1e-8 * 9])):
        method = qnjax.NGOCSSR1(f_min=0.0, printed_interval=printed)
        solve = bench(method=method, hess_inv0=np.diag([4.0, 9.0]))

        solve(rosen, [0, 0], maxiter=0)

        np.testing.assert_allclose(np.max(solve.points, axis=0), moves)


@pytest.mark.parametrize(
    "fun", [rosen, lambda x: np.float32(rosen(x) + 1), lambda x: 1e-30 * rosen(x)]
)
def test_without_the_minimum_it_succeeds_only_there(by_name, fun):
    result = by_name(fun, START)

    assert result.success
    assert rosen(result.x) < 1e-6


def test_without_the_minimum_it_reports_failures(by_name):
    assert by_name(np.sum, START).status == Status.UNBOUNDED
    assert by_name(lambda x: np.nan, START).status == Status.NONFINITE_VALUE
    for budget in range(1, 60):
        assert by_name(rosen, START, maxfev=budget).status == Status.MAX_EVALUATIONS


def test_a_callback_sees_each_iterate_and_can_stop(bench):
    seen = []

    def callback(x):
        seen.append(x)
        if len(seen) == 3:
            raise StopIteration

    result = bench(method=qnjax.NGOCSSR1(f_min=0.0), callback=callback)(rosen, START)

    assert (result.status, result.nit) == (Status.STOPPED, 3)
    np.testing.assert_array_equal(seen[-1], result.x)


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="derivative-free"):
        qnjax.minimize(jnp.sum, START, method="ngocssr1", bounds=(-2, 2))
    with pytest.raises(ValueError, match="f_min"):
        qnjax.NGOCSSR1(f_min=np.nan)


@pytest.mark.parametrize("settings", [{"method": "ngocssr1"}, {"jac": "3-point"}])
def test_a_batch_lowers_for_cuda(settings):
    """Without `f_min`, the program of "ngocssr1" holds that of "derivative-free" too."""

    def solve(x0):
        return qnjax.minimize(lambda x: jnp.sum(jnp.cosh(x)), x0, **settings).x

    exported = jax.export.export(jax.jit(jax.vmap(solve)), platforms=["cuda"])(np.ones((4, 3)))

    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()
