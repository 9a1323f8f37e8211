"""The loop under `jit` and the loop in Python take the same steps."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnjax
from qnjax import Status

N, M = 4, 9
CASES = 20


@jax.jit
def residuals(x, A, y):
    return jnp.tanh(A @ x / 4) + A @ x - y


@jax.jit
def misfit(x, A, y):
    return jnp.sum(residuals(x, A, y) ** 2) / 2


@jax.jit
def gradient(x, A, y):
    return jax.grad(misfit)(x, A, y)


@jax.jit
def inside_a_ball(x):
    return 1 - x @ x


BALL = {"type": "ineq", "fun": inside_a_ball}
SQUARES = qnjax.sum_of_squares(residuals)
FAMILIES = {
    "gradient": (misfit, {}),
    "least squares": (SQUARES, {}),
    "SQP": (misfit, {"constraints": BALL}),
}
OTHER_DERIVATIVES = {
    "given, for a search without slopes": (
        misfit,
        {"jac": gradient, "line_search": "armijo", "tol": 1e-6},
    ),
    "Newton by differences": (misfit, {"method": "finite-difference-newton", "tol": 1e-6}),
    "least squares by differences": (SQUARES, {"jac": "3-point"}),
    "SQP by differences": (misfit, {"constraints": BALL, "jac": "3-point"}),
}


def solve(name, x0, A, y, bounds, maxfev):
    fun, settings = (FAMILIES | OTHER_DERIVATIVES)[name]
    options = {"trace": 4}
    return qnjax.minimize(
        fun, x0, (A, y), bounds=bounds, maxfev=maxfev, options=options, **settings
    )


def by_both_runners(name, dtype):
    """Two results, each with a row for each case. Every fourth case has a small budget."""
    rng, pairs = np.random.default_rng(0), []
    in_the_loop = jax.jit(functools.partial(solve, name))
    for case in range(CASES):
        x0, A, y = (rng.normal(size=shape).astype(dtype) for shape in (N, (M, N), M))
        bounds = tuple((side * rng.exponential(2, N)).astype(dtype) for side in (-1, 1))
        given = (x0, A, 2 * y, bounds, 3 if case % 4 == 3 else 10_000)
        pairs.append(jax.device_get((in_the_loop(*given), solve(name, *given))))
    return jax.tree.map(lambda *rows: np.stack(rows), *pairs)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        *((name, dtype) for name in FAMILIES for dtype in ("float64", "float32")),
        *((name, "float64") for name in OTHER_DERIVATIVES),
    ],
)
def test_both_runners_agree(name, dtype):
    loop, python = by_both_runners(name, dtype)

    eps, is_cut = np.finfo(dtype).eps, np.arange(CASES) % 4 == 3
    wanted = np.where(is_cut, Status.MAX_EVALUATIONS, Status.SUCCESS)
    np.testing.assert_array_equal([loop.status, python.status], [wanted] * 2)
    for ours, theirs in zip(jax.tree.leaves(python), jax.tree.leaves(loop), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    np.testing.assert_allclose(python.x, loop.x, atol=10 * eps**0.5)
    np.testing.assert_allclose(python.fun, loop.fun, rtol=eps**0.6)
    np.testing.assert_allclose(python.trace.fun[:, :3], loop.trace.fun[:, :3], rtol=eps**0.4)
    # The two round differently, which can shift the last steps of a run, where only rounding acts.
    assert np.mean(python.nfev == loop.nfev) >= 0.6
    assert python.nfev.sum() == pytest.approx(loop.nfev.sum(), rel=0.05)
    assert python.njev.sum() == pytest.approx(loop.njev.sum(), rel=0.05)
