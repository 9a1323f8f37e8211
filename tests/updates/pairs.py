"""Steps to feed an update with, and the textbook formulas to judge it by."""

import functools

import jax
import numpy as np

import qnjax

N = 6


def positive_definite(rng):
    root = np.eye(N) + 0.25 * rng.normal(size=(N, N))
    return root @ root.T + 0.1 * np.eye(N)


def make_step(s, y, old_g, t=1.0, is_first=False):
    t, d = np.float64(t), s / t
    return qnjax.Step(s, old_g + y, s, y, d, t, old_g @ d, np.bool_(is_first))


def random_step(seed, curvature=1.0, size=1.0, is_first=False):
    """A positive definite H, and a step along −Hg on a convex quadratic."""
    rng = np.random.default_rng(seed)
    H, g = positive_definite(rng), size * rng.normal(size=N)
    s = -0.7 * H @ g
    return H, make_step(s, curvature * positive_definite(rng) @ s, g, 0.7, is_first)


def padded(*entries):
    return np.pad(np.array(entries, float), (0, N - len(entries)))


@functools.partial(jax.jit, static_argnums=0)
def advance(method, state, step):
    return method.update(state, step)


@functools.partial(jax.jit, static_argnums=0)
def _update(method, H, step):
    state, d = method.update(method._resume(H, step.x), step)
    return method.inverse_hessian(state), d


def update(method, H, step):
    """H₊ and the next direction."""
    return jax.device_get(_update(method, H, step))


def bfgs(H, s, y):
    V = np.eye(len(s)) - np.outer(s, y) / (s @ y)
    return V @ H @ V.T + np.outer(s, s) / (s @ y)


def dfp(H, s, y):
    return H - np.outer(H @ y, H @ y) / (y @ H @ y) + np.outer(s, s) / (s @ y)


def sr1(H, s, y):
    v = s - H @ y
    return H + np.outer(v, v) / (v @ y)


def exact_searches(method, curvatures, most=60):
    """How many it takes to minimise ½Σcᵢxᵢ² from all ones."""
    x = np.ones(N)
    state, d = jax.device_get(method.start(x, curvatures * x, np.ones(N)))
    for count in range(1, most):
        g, d = curvatures * x, np.asarray(d)
        t = -(g @ d) / (d @ (curvatures * d))
        x = x + t * d
        if np.abs(curvatures * x).max() < 1e-8:
            return count
        state, d = advance(method, state, make_step(t * d, t * curvatures * d, g, t, count == 1))
    return most


def assert_close(actual, expected, rtol=1e-10):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=rtol * np.abs(expected).max())


def is_positive_definite(H):
    return np.linalg.eigvalsh(H).min() > 0
