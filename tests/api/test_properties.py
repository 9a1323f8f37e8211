"""Promises that hold for every method, on seeded random problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnjax
from qnjax import Status
from qnjax._api.registry import METHODS, STRUCTURED_METHODS
from tests.watching import noting

N = 4


def residuals(x, problem):
    """Of a convex bowl, with ripples and a region of NaN if the problem has them."""
    A, centre, ripple, hole = problem
    z = A @ (x - centre)
    floor = 1 + 0 * jnp.sqrt(hole - x[:1])
    return jnp.concatenate([z, 0.1**0.5 * z**2, jnp.sqrt(2 * ripple) * jnp.sin(1.5 * z), floor])


@jax.jit
def objective(x, problem):
    return jnp.sum(residuals(x, problem) ** 2)


def random_problem(rng, convex=False):
    A, centre = np.eye(N) + 0.3 * rng.normal(size=(N, N)), rng.normal(size=N)
    x0 = centre + 2 * rng.normal(size=N)
    ripple, hole = (0.0, 1e9) if convex else (rng.uniform(0, 2), x0[0] + rng.exponential(2))
    return (A, centre, np.float64(ripple), np.float64(hole)), x0


gradient = jax.jit(jax.grad(objective))
seen = []


@jax.jit
def watched_residuals(x, problem):
    r = residuals(x, problem)
    return noting(seen.append, r @ r, 2**0.5 * r)


@jax.jit
def watched(x, problem):
    return jnp.sum(watched_residuals(x, problem) ** 2) / 2


@pytest.mark.parametrize("method", ["auto", *METHODS, *STRUCTURED_METHODS])
def test_invariants_budgets_and_counts(method):
    fun = qnjax.sum_of_squares(watched_residuals) if method == "levenberg-marquardt" else watched

    def solve(x0, problem, maxiter, maxfev):
        return qnjax.minimize(fun, x0, (problem,), method=method, maxiter=maxiter, maxfev=maxfev)

    rng = np.random.default_rng(0)
    with jax.checking_leaks():
        jax.eval_shape(solve, *random_problem(rng)[::-1], 1, 1)
    rng = np.random.default_rng(0)
    for case in range(24):
        problem, x0 = random_problem(rng, convex=case < 4)
        maxiter = int(rng.integers(0, 6)) if case % 4 == 1 and case > 4 else 10_000
        maxfev = int(rng.integers(1, 30)) if case % 2 == 0 and case > 4 else 100_000
        seen.clear()

        result = jax.device_get(solve(x0, problem, maxiter, maxfev))

        assert np.isfinite(result.x).all()
        np.testing.assert_allclose(result.fun, objective(result.x, problem), rtol=1e-13)
        assert result.fun <= objective(x0, problem) * (1 + 1e-13)
        assert result.nit <= maxiter and result.njev <= result.nfev <= maxfev
        assert result.success == (result.status == Status.SUCCESS)
        assert result.nfev == len(seen)
        if result.success:
            assert np.abs(gradient(result.x, problem)).max() < 1e-3
        if case < 4:
            assert result.success
            np.testing.assert_allclose(result.x, problem[1], atol=1e-4)
        if method == "auto" and result.status == Status.MAX_EVALUATIONS:
            assert result.fun <= np.nanmin(seen) * (1 + 1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_default_ignores_the_units_of_f_and_x(dtype):
    @jax.jit
    def in_units(x, problem, f_unit, x_unit):
        return f_unit * objective(x / x_unit, problem)

    def solve(x0, problem, f_unit, x_unit):
        return qnjax.minimize(in_units, x0 * x_unit, (problem, np.asarray(f_unit), x_unit))

    rng = np.random.default_rng(1)
    for _ in range(10):
        problem, x0 = jax.tree.map(lambda a: a.astype(dtype), random_problem(rng, convex=True))
        for f_unit in (1e-12, 1, 1e12):
            for x_unit in (1e-6, 1, 1e6, np.geomspace(1e-6, 1e6, N)):
                x_unit = np.broadcast_to(x_unit, N).astype(dtype)

                result = solve(x0, problem, dtype(f_unit), x_unit)

                assert result.success, (f_unit, x_unit)
                tolerance = 10 * np.finfo(dtype).eps ** 0.5
                np.testing.assert_allclose(
                    np.asarray(result.x) / x_unit, problem[1], atol=tolerance
                )


def test_eager_jit_and_each_way_of_batching_agree():
    rng = np.random.default_rng(2)
    cases = [random_problem(rng) for _ in range(12)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *cases)

    def solve(problem, x0, batching="auto"):
        result = qnjax.minimize(objective, x0, (problem,), options={"batching": batching})
        return result.success, result.fun

    success, values = map(np.array, zip(*(solve(*case) for case in cases), strict=True))
    for batching in ("sequential", "lockstep"):
        batched = jax.jit(jax.vmap(lambda *case, way=batching: solve(*case, way)))(*batch)

        np.testing.assert_array_equal(batched[0], success)
        np.testing.assert_allclose(batched[1][success], values[success], rtol=1e-9)
    assert success.sum() >= 6
