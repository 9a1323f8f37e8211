"""The batches behind the headline figure. Do not profile or tune the solver on them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

from benchmarks.workloads import Workload


def forecasts(count: int = 512) -> Workload:
    """The three weights of Holt's damped trend, with a weak prior, for each series of 80 sales."""
    rng, typical = np.random.default_rng(0), np.array([0.0, -1, 1.5])
    trends = np.cumsum(rng.normal(0, 0.1, (count, 80)), axis=1)
    sales = np.cumsum(trends + rng.normal(0, 0.3, trends.shape), axis=1)

    def fun(p: jax.Array, sales: jax.Array) -> jax.Array:
        to_level, to_trend, damping = jax.nn.sigmoid(p)

        def next_week(state: Any, sold: jax.Array) -> Any:
            level, trend = state[0] + damping * state[1], damping * state[1]
            miss = sold - level
            return (level + to_level * miss, trend + to_level * to_trend * miss), miss

        misses = lax.scan(next_week, (jnp.zeros(()), jnp.zeros(())), sales)[1]
        return 40 * jnp.log(jnp.mean(misses**2)) + jnp.sum((p - typical) ** 2)

    return Workload("forecasts", fun, typical, rng.normal(sales, 0.5), over_data=True)


def factor_analysis(count: int = 1024) -> Workload:
    """One common factor of five test scores, for each school's covariance."""
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(count, 200, 1)) * np.linspace(0.8, 1.2, 5)
    scores += rng.normal(size=scores.shape)

    def fun(p: jax.Array, covariance: jax.Array) -> jax.Array:
        lower = jnp.linalg.cholesky(jnp.outer(p[:5], p[:5]) + jnp.diag(jnp.exp(p[5:])))
        ratio = jax.scipy.linalg.cho_solve((lower, True), covariance)
        return 2 * jnp.sum(jnp.log(jnp.diag(lower))) + jnp.trace(ratio)

    start, covariances = np.r_[np.full(5, 0.7), np.zeros(5)], scores.mT @ scores / 200
    return Workload("factor analysis", fun, start, covariances, over_data=True)


def thresholds(count: int = 2048) -> Workload:
    """A psychometric curve with lapses, for each observer's 40 trials at 11 contrasts."""
    rng, contrasts = np.random.default_rng(0), np.linspace(-2.5, 2.5, 11)

    def chances(p: Any) -> jax.Array:
        seen = (1 + special.erf((contrasts - p[0]) * jnp.exp(-p[1]))) / 2
        return 0.25 + (0.75 - 0.2 * jax.nn.sigmoid(p[2])) * seen

    def fun(p: jax.Array, hits: jax.Array) -> jax.Array:
        fit = hits * jnp.log(chances(p)) + (40 - hits) * jnp.log1p(-chances(p))
        return p[1] ** 2 + (p[2] + 1) ** 2 - jnp.sum(fit)

    hits = rng.binomial(40, jax.vmap(chances)(rng.normal([0, 0, -1], 0.3, (count, 3))))
    return Workload("thresholds", fun, np.zeros(3), hits.astype(float), over_data=True)


def ground_cover(count: int = 512) -> Workload:
    """A beta regression with two covariates, for each species on 40 plots."""
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(40), rng.normal(size=(40, 2))]

    def fun(p: jax.Array, shares: jax.Array) -> jax.Array:
        mean, precision = jax.nn.sigmoid(design @ p[:3]), jnp.exp(p[3])
        a, b = mean * precision, (1 - mean) * precision
        normaliser = special.gammaln(a) + special.gammaln(b) - special.gammaln(precision)
        return jnp.sum(normaliser - a * jnp.log(shares) - b * jnp.log1p(-shares))

    means = 1 / (1 + np.exp(-rng.normal(0, 0.4, (count, 3)) @ design.T))
    shares = rng.beta(20 * means, 20 * (1 - means))
    return Workload("ground cover", fun, np.array([0, 0, 0, 2.0]), shares, over_data=True)


def orbits(count: int = 512) -> Workload:
    """An eccentric orbit of known period, for each star's 30 radial velocities."""
    rng = np.random.default_rng(0)
    phases = np.sort(rng.uniform(0, 2 * np.pi, 30))

    def velocities(p: Any) -> jax.Array:
        eccentricity, anomaly = 0.8 * jax.nn.sigmoid(p[0]), phases - p[1]
        for _ in range(3):  # Newton's method on Kepler's equation
            miss = anomaly - eccentricity * jnp.sin(anomaly) - (phases - p[1])
            anomaly -= miss / (1 - eccentricity * jnp.cos(anomaly))
        along, across = jnp.cos(anomaly), jnp.sin(anomaly)
        return p[4] + (p[2] * along + p[3] * across) / (1 - eccentricity * along)

    def fun(p: jax.Array, seen: jax.Array) -> jax.Array:
        return jnp.sum((velocities(p) - seen) ** 2) + 0.01 * p[0] ** 2

    start = np.array([-0.5, 1, 2, 1, 0])
    seen = np.asarray(jax.vmap(velocities)(rng.normal(start, 0.2, (count, 5))))
    return Workload("orbits", fun, start, rng.normal(seen, 0.1), over_data=True)


def homographies(count: int = 1024) -> Workload:
    """The projective map that carries 24 corners of a target into each photograph."""
    rng, corners = np.random.default_rng(0), np.mgrid[-1:1:6j, -1:1:4j].reshape(2, -1).T

    def mapped(p: Any) -> jax.Array:
        rays = np.c_[corners, np.ones(24)] @ jnp.append(p, 1.0).reshape(3, 3).T
        return rays[:, :2] / rays[:, 2:]

    def fun(p: jax.Array, seen: jax.Array) -> jax.Array:
        return jnp.sum((mapped(p) - seen) ** 2)

    start = np.eye(3).ravel()[:8]
    seen = np.asarray(jax.vmap(mapped)(rng.normal(start, 0.1, (count, 8))))
    return Workload("homographies", fun, start, rng.normal(seen, 0.01), over_data=True)


def travel_choices(count: int = 256) -> Workload:
    """A multinomial logit of four modes with six attributes, for each town's 80 trips."""
    rng = np.random.default_rng(0)
    attributes = rng.normal(size=(80, 4, 6))
    appeal = np.einsum("tma,ca->ctm", attributes, rng.normal(0, 0.6, (count, 6)))

    def fun(tastes: jax.Array, chosen: jax.Array) -> jax.Array:
        logs = jax.nn.log_softmax(attributes @ tastes)
        return -jnp.sum(jnp.take_along_axis(logs, chosen[:, None], axis=1))

    chosen = np.argmax(appeal + rng.gumbel(size=appeal.shape), axis=-1)
    return Workload("travel choices", fun, np.zeros(6), chosen, over_data=True)


def dielectrics(count: int = 1024) -> Workload:
    """Cole and Cole's relaxation, for each complex permittivity at 32 frequencies."""
    rng, log_frequencies = np.random.default_rng(0), np.linspace(-5, 5, 32)

    def permittivity(p: Any) -> jax.Array:
        exponent = jax.nn.sigmoid(p[3]) * (log_frequencies + p[2] + 0.5j * np.pi)
        return p[0] + p[1] / (1 + jnp.exp(exponent))

    def fun(p: jax.Array, seen: jax.Array) -> jax.Array:
        miss = permittivity(p) - seen
        return jnp.sum(miss.real**2 + miss.imag**2)

    start = np.array([2.0, 5, 0, 1])
    seen = np.asarray(jax.vmap(permittivity)(rng.normal(start, 0.4, (count, 4))))
    noise = rng.normal(0, 0.05, (2, *seen.shape))
    return Workload("dielectrics", fun, start, seen + noise[0] + 1j * noise[1], over_data=True)


def held_out(count: int | None = None) -> list[Workload]:
    """Each has `count` lanes, or by default enough to take a CPU some tens of milliseconds."""
    makers = (forecasts, factor_analysis, thresholds, ground_cover)
    makers += (orbits, homographies, travel_choices, dielectrics)
    return [make() if count is None else make(count) for make in makers]
