"""Batches of the objectives that users write: likelihoods, differential equations and tensors.

Each is written the plain way, with no thought for the compiler. Every draw is seeded.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.workloads import Workload


def _near(centre: Any, spread: float, count: int) -> np.ndarray:
    return np.asarray(centre) + spread * np.random.default_rng(1).normal(size=(count, len(centre)))


def local_level(count: int = 512) -> Workload:
    """The Kalman filter's likelihood of a noisy AR(1) state, for many series."""
    rng, states = np.random.default_rng(0), np.zeros((count, 100))
    for t in range(1, 100):
        states[:, t] = 0.8 * states[:, t - 1] + rng.normal(size=count)

    def fun(p: jax.Array, series: jax.Array) -> jax.Array:
        phi, q, r = jnp.tanh(p[0]), jnp.exp(p[1]), jnp.exp(p[2])

        def update(belief: Any, y: jax.Array) -> Any:
            mean, variance = phi * belief[0], phi**2 * belief[1] + q
            total, error = variance + r, y - mean
            posterior = (mean + variance / total * error, variance * r / total)
            return posterior, jnp.log(total) + error**2 / total

        return (lax.scan(update, (0.0, 1.0), series)[1].sum() + p @ p / 4) / 2

    series = states + 0.7 * rng.normal(size=states.shape)
    return Workload("state space", fun, np.array([0.5, 0, 0]), series, over_data=True)


def garch(count: int = 256) -> Workload:
    rng, returns, variance = np.random.default_rng(0), np.zeros((count, 300)), np.ones(count)
    for t in range(300):
        returns[:, t] = np.sqrt(variance) * rng.normal(size=count)
        variance = 0.1 + 0.2 * returns[:, t] ** 2 + 0.7 * variance

    def fun(p: jax.Array, returns: jax.Array) -> jax.Array:
        omega, alpha, beta = jnp.exp(p[1]), jax.nn.sigmoid(p[2]), jax.nn.sigmoid(p[3])

        def update(variance: jax.Array, r: jax.Array) -> Any:
            square = (r - p[0]) ** 2
            return omega + alpha * square + beta * variance, jnp.log(variance) + square / variance

        return (lax.scan(update, 1.0, returns)[1].sum() + p @ p / 4) / 2

    return Workload("GARCH", fun, np.array([0.0, -1, -1, 0]), returns, over_data=True)


def predator_and_prey(count: int = 128) -> Workload:
    """Lotka and Volterra's rates, through 40 steps of Runge and Kutta's method."""

    def path(log_rates: Any) -> jax.Array:
        a, b, c, d = jnp.exp(log_rates)

        def slope(u: jax.Array) -> jax.Array:
            return jnp.array([a * u[0] - b * u[0] * u[1], d * u[0] * u[1] - c * u[1]])

        def step(u: jax.Array, _: None, h: float = 0.1) -> Any:
            k1 = slope(u)
            k2 = slope(u + h / 2 * k1)
            k3 = slope(u + h / 2 * k2)
            u += h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(u + h * k3))
            return u, u

        return lax.scan(step, jnp.array([2.0, 1.0]), length=40)[1]

    truth = np.log([1.1, 0.6, 0.9, 0.5])
    seen = np.asarray(path(truth)) + 0.05 * np.random.default_rng(0).normal(size=(40, 2))
    starts = _near(truth, 0.2, count)
    return Workload("ODE by fixed steps", lambda p, y: jnp.sum((path(p) - y) ** 2), starts, seen)


def gaussian_process(count: int = 128) -> Workload:
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 6, 30))

    def fun(p: jax.Array, y: jax.Array) -> jax.Array:
        length, height, noise = jnp.exp(p)
        kernel = height * jnp.exp(-(((t[:, None] - t[None]) / length) ** 2) / 2)
        factor = jnp.linalg.cholesky(kernel + (noise + 1e-6) * jnp.eye(t.size))
        white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        return white @ white / 2 + jnp.log(jnp.diag(factor)).sum()

    y = np.sin(2 * t) + 0.2 * rng.normal(size=t.size)
    return Workload("kernel, Cholesky", fun, _near([0, 0, -2], 0.4, count), y)


def counts(count: int = 512) -> Workload:
    """A negative binomial regression for each gene."""
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(60), rng.normal(size=(60, 3))]
    means = np.exp(2 + 0.3 * rng.normal(size=(count, 4)) @ design.T)

    def fun(p: jax.Array, y: jax.Array) -> jax.Array:
        size, mean, log_gamma = jnp.exp(p[4]), jnp.exp(design @ p[:4]), jax.scipy.special.gammaln
        terms = log_gamma(y + size) - log_gamma(size) + size * jnp.log(size / (size + mean))
        return -jnp.sum(terms + y * jnp.log(mean / (size + mean)))

    seen = rng.negative_binomial(3, 3 / (3 + means)).astype(float)
    return Workload("counts", fun, np.array([1.0, 0, 0, 0, 0]), seen, over_data=True)


def survival(count: int = 256) -> Workload:
    """Weibull's proportional hazards with censoring, for each bootstrap sample."""
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(200), rng.normal(size=(200, 5))]
    lives = rng.weibull(1.5, 200) * np.exp(design @ rng.normal(0, 0.3, 6))
    times, has_died = np.minimum(lives, 2), (lives < 2).astype(float)

    def fun(p: jax.Array, weights: jax.Array) -> jax.Array:
        log_hazard = design @ p[:6] + jnp.exp(p[6]) * np.log(times)
        return weights @ (jnp.exp(log_hazard) - has_died * (log_hazard + p[6]))

    weights = rng.multinomial(200, np.full(200, 1 / 200), count).astype(float)
    return Workload("survival", fun, np.zeros(7), weights, over_data=True)


def softmax(count: int = 128) -> Workload:
    rng = np.random.default_rng(0)
    features = rng.normal(size=(150, 5))
    labels = np.argmax(features @ rng.normal(size=(5, 4)) + rng.gumbel(size=(150, 4)), axis=1)

    def fun(weights: jax.Array, penalty: jax.Array) -> jax.Array:
        log_chances = jax.nn.log_softmax(features @ weights)
        return penalty * jnp.sum(weights**2) - log_chances[np.arange(150), labels].sum()

    return Workload("softmax", fun, np.zeros((5, 4)), np.logspace(-2, 1, count), over_data=True)


def low_rank(count: int = 128) -> Workload:
    """Complete a matrix of rank 2."""
    rng = np.random.default_rng(0)
    matrix, is_seen = rng.normal(size=(12, 2)) @ rng.normal(size=(2, 8)), rng.random((12, 8)) < 0.7

    def fun(factors: Any, matrix: jax.Array) -> jax.Array:
        left, right = factors
        misfit = jnp.where(is_seen, left @ right - matrix, 0)
        return jnp.sum(misfit**2) + 0.1 * (jnp.sum(left**2) + jnp.sum(right**2))

    starts = rng.normal(size=(count, 12, 2)), rng.normal(size=(count, 2, 8))
    return Workload("low rank", fun, starts, matrix)


def circuit(count: int = 128) -> Workload:
    """The energy of three qubits after two layers of rotations, in complex tensors."""
    rng = np.random.default_rng(0)
    half = rng.normal(size=(8, 8)) + 1j * rng.normal(size=(8, 8))
    bits = np.indices((2, 2, 2))
    entangler = (-1.0 + 0j) ** (bits[0] * bits[1] + bits[1] * bits[2])

    def fun(angles: jax.Array, hamiltonian: jax.Array) -> jax.Array:
        state = jnp.zeros((2, 2, 2), complex).at[0, 0, 0].set(1)
        for layer in angles.astype(complex):
            for tilt, turn in layer:
                c, s, phase = jnp.cos(tilt / 2), jnp.sin(tilt / 2), jnp.exp(1j * turn)
                gate = jnp.array([[c, -s], [phase * s, phase * c]])
                state = jnp.einsum("ab,bcd->cda", gate, state)
            state *= entangler
        return jnp.vdot(state.ravel(), hamiltonian @ state.ravel()).real

    starts = rng.uniform(0, 6, (count, 2, 3, 2))
    return Workload("complex tensors", fun, starts, (half + half.conj().T) / 4)


def everyday() -> list[Workload]:
    makers = (local_level, garch, predator_and_prey, gaussian_process, counts, survival)
    return [make() for make in (*makers, softmax, low_rank, circuit)]
