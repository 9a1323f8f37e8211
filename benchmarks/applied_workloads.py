"""Batches from eight fields of application."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.workloads import Workload


def survey_answers(count: int = 256) -> Workload:
    """An ordered logit with three covariates and four answers, for each survey of 150 people."""
    rng = np.random.default_rng(0)
    covariates = rng.normal(size=(150, 3))
    opinions = rng.normal(0, 0.7, (count, 3)) @ covariates.T + rng.logistic(size=(count, 150))

    def fun(p: jax.Array, answers: jax.Array) -> jax.Array:
        cuts = p[3] + jnp.concatenate([jnp.zeros(1), jnp.cumsum(jnp.exp(p[4:]))])
        below = jax.nn.sigmoid(cuts - (covariates @ p[:3])[:, None])
        chances = jnp.diff(below, axis=1, prepend=0.0, append=1.0)
        return -jnp.sum(jnp.log(jnp.sum(chances * answers, axis=1)))

    answers = np.eye(4)[np.digitize(opinions, [-1, 0, 1.2])]
    return Workload("survey answers", fun, np.array([0.0, 0, 0, -1, 0, 0]), answers, over_data=True)


def drug_levels(count: int = 2048) -> Workload:
    """Each patient's absorption, clearance and volume, from ten samples and a prior."""
    rng, hours = np.random.default_rng(0), np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24])
    typical = np.log([1.5, 3.0, 30.0])

    def levels(p: Any) -> jax.Array:
        absorption, clearance, volume = jnp.exp(p)
        elimination = clearance / volume
        shape = jnp.exp(-elimination * hours) - jnp.exp(-absorption * hours)
        return 300 * absorption / (volume * (absorption - elimination)) * shape

    def fun(p: jax.Array, seen: jax.Array) -> jax.Array:
        return jnp.sum(((levels(p) - seen) / 0.4) ** 2) + jnp.sum(((p - typical) / 0.3) ** 2)

    seen = np.asarray(jax.vmap(levels)(rng.normal(typical, 0.3, (count, 3))))
    return Workload("drug levels", fun, typical, rng.normal(seen, 0.4), over_data=True)


def floods(count: int = 1024) -> Workload:
    """Gumbel's distribution with trends in location and scale, for 60 yearly maxima a river."""
    rng, years = np.random.default_rng(0), np.linspace(-1, 1, 60)

    def fun(p: jax.Array, maxima: jax.Array) -> jax.Array:
        log_scale = p[2] + p[3] * years
        reduced = (maxima - p[0] - p[1] * years) * jnp.exp(-log_scale)
        return jnp.sum(log_scale + reduced + jnp.exp(-reduced))

    maxima = rng.gumbel(rng.normal(5, 1, (count, 1)) + 0.4 * years, 1.3)
    return Workload("floods", fun, np.array([4.0, 0, 0.5, 0]), maxima, over_data=True)


def yield_curves(count: int = 512) -> Workload:
    """Nelson and Siegel's curve, from each day's prices of 20 bonds with yearly coupons."""
    rng, years = np.random.default_rng(0), np.arange(1.0, 21)
    payments = np.tril(np.ones((20, 20))) * rng.uniform(1, 5, (20, 1)) + 100 * np.eye(20)

    def prices(p: Any) -> jax.Array:
        time = years * jnp.exp(-p[3])
        slope = -jnp.expm1(-time) / time
        percent = p[0] + p[1] * slope + p[2] * (slope - jnp.exp(-time))
        return payments @ jnp.exp(-percent / 100 * years)

    def fun(p: jax.Array, quotes: jax.Array) -> jax.Array:
        return jnp.sum((prices(p) - quotes) ** 2) + 0.01 * (p[3] - 1) ** 2

    quotes = np.asarray(jax.vmap(prices)(rng.normal([4, -2, 2, 1], 0.3, (count, 4))))
    start = np.array([3.0, -1, 1, 1])
    return Workload("yield curves", fun, start, rng.normal(quotes, 0.05), over_data=True)


def registration(count: int = 512) -> Workload:
    """The rotation and shift that bring 50 points onto each scan, with Cauchy's loss."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(50, 3))

    def moved(p: Any) -> jax.Array:
        turn = jnp.cross(p[:3], points)  # p[:3] is the Gibbs vector of the rotation
        return points + 2 * (turn + jnp.cross(p[:3], turn)) / (1 + p[:3] @ p[:3]) + p[3:]

    def fun(p: jax.Array, scan: jax.Array) -> jax.Array:
        return jnp.sum(jnp.log1p(jnp.sum((moved(p) - scan) ** 2, axis=1)))

    scans = np.asarray(jax.vmap(moved)(rng.normal(0, 0.25, (count, 6))))
    scans = scans + 0.05 * rng.standard_t(2, scans.shape)
    return Workload("registration", fun, np.zeros(6), scans, over_data=True)


def stars(count: int = 1024) -> Workload:
    """The position, flux, width and background of each star, from 9 × 9 pixels of counts."""
    rng, (rows, columns) = np.random.default_rng(0), np.mgrid[-4.0:5, -4.0:5]

    def image(p: Any) -> jax.Array:
        peak, width, background = jnp.exp(p[2:])
        squares = (rows - p[0]) ** 2 + (columns - p[1]) ** 2
        return background + peak * jnp.exp(-squares / (2 * width**2))

    def fun(p: jax.Array, seen: jax.Array) -> jax.Array:
        return jnp.mean(image(p) - seen * jnp.log(image(p)))

    start = np.array([0, 0, 4, 0.4, 1.5])
    seen = rng.poisson(jax.vmap(image)(rng.normal(start, 0.25, (count, 5)))).astype(float)
    return Workload("stars", fun, start, seen, over_data=True)


def steering(count: int = 256) -> Workload:
    """Ten steps of speed and turning that bring a vehicle to each goal."""

    def fun(controls: jax.Array, goal: jax.Array) -> jax.Array:
        def drive(pose: jax.Array, control: jax.Array) -> Any:
            speed, turning = control
            rates = jnp.array([speed * jnp.cos(pose[2]), speed * jnp.sin(pose[2]), turning])
            return pose + 0.2 * rates, None

        miss = lax.scan(drive, jnp.zeros(3), controls)[0] - goal
        effort = jnp.sum(controls**2) + jnp.sum(jnp.diff(controls, axis=0) ** 2)
        return 10 * miss @ miss + 0.1 * effort

    goals = np.random.default_rng(0).uniform([1, -1, -0.8], [3, 1, 0.8], (count, 3))
    return Workload("steering", fun, np.tile([1.0, 0], (10, 1)), goals, over_data=True)


def risk_parity(count: int = 1024) -> Workload:
    """The weights with which 12 assets add equally to the risk, for each covariance."""
    returns = np.random.default_rng(0).normal(size=(count, 60, 13))
    returns = (returns[..., 1:] + 0.7 * returns[..., :1]) * np.linspace(0.5, 2, 12)

    def fun(log_weights: jax.Array, covariance: jax.Array) -> jax.Array:
        weights = jnp.exp(log_weights)
        return weights @ covariance @ weights / 2 - jnp.mean(log_weights)

    covariances = returns.transpose(0, 2, 1) @ returns / 60
    return Workload("risk parity", fun, np.full(12, -2.0), covariances, over_data=True)


def applied(count: int | None = None) -> list[Workload]:
    """Each has `count` lanes, or by default enough to take a CPU some tens of milliseconds."""
    makers = (survey_answers, drug_levels, floods, yield_curves)
    makers += (registration, stars, steering, risk_parity)
    return [make() if count is None else make(count) for make in makers]
