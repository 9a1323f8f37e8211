"""Four more everyday batches. Nothing was tuned with them in view: keep it so."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.workloads import Workload


def hidden_markov(count: int = 256) -> Workload:
    """Two hidden states with Gaussian readings, by the forward algorithm."""
    rng = np.random.default_rng(0)
    states = np.cumsum(rng.random((count, 80)) < 0.15, axis=1) % 2

    def fun(p: jax.Array, readings: jax.Array) -> jax.Array:
        stay = jax.nn.sigmoid(p[:2])
        moves = jnp.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])

        def forward(chances: jax.Array, y: jax.Array) -> Any:
            joint = chances @ moves * jax.scipy.stats.norm.pdf(y, p[2:4], jnp.exp(p[4]))
            return joint / joint.sum(), jnp.log(joint.sum())

        return p @ p / 50 - lax.scan(forward, jnp.full(2, 0.5), readings)[1].sum()

    readings = 3.0 * states + rng.normal(size=states.shape)
    return Workload("hidden Markov", fun, np.array([1.0, 1, 0.5, 2, 0]), readings, over_data=True)


def robot_arm(count: int = 2048) -> Workload:
    """The six angles nearest to rest that bring the hand to each target."""
    lengths = np.array([1.0, 0.9, 0.7, 0.5, 0.3, 0.2])

    def fun(angles: jax.Array, target: jax.Array) -> jax.Array:
        headings = jnp.cumsum(angles)
        hand = jnp.array([lengths @ jnp.cos(headings), lengths @ jnp.sin(headings)])
        return jnp.sum((hand - target) ** 2) + 0.01 * angles @ angles

    targets = np.random.default_rng(0).uniform(0.3, 2.2, (count, 2))
    return Workload("robot arm", fun, np.full(6, 0.3), targets, over_data=True)


def option_prices(count: int = 512) -> Workload:
    """A quadratic smile of volatility, through Black and Scholes's formula."""
    rng, moneyness = np.random.default_rng(0), np.linspace(-0.3, 0.3, 25)

    def prices(p: Any) -> jax.Array:
        spread, cdf = jnp.exp(p[0] + p[1] * moneyness + p[2] * moneyness**2), jax.scipy.special.ndtr
        upper = spread / 2 - moneyness / spread
        return 100 * (cdf(upper) - np.exp(moneyness) * cdf(upper - spread))

    quotes = jax.vmap(prices)(rng.normal([-1.5, -0.4, 1], 0.2, (count, 3)))
    quotes = np.asarray(quotes) + 0.02 * rng.normal(size=quotes.shape)
    start = np.array([-1.2, 0, 0])
    return Workload(
        "option prices", lambda p, y: jnp.sum((prices(p) - y) ** 2), start, quotes, over_data=True
    )


def ratings(count: int = 256) -> Workload:
    """Bradley and Terry's strengths of 16 teams, for each season of 120 games."""
    rng, (home, away) = np.random.default_rng(0), np.triu_indices(16, k=1)
    strengths = rng.normal(size=(count, 16))
    signs = np.sign(strengths[:, home] - strengths[:, away] + rng.logistic(size=(count, 120)))

    def fun(x: jax.Array, signs: jax.Array) -> jax.Array:
        return x @ x / 8 - jax.nn.log_sigmoid(signs * (x[home] - x[away])).sum()

    return Workload("ratings", fun, np.zeros(16), signs, over_data=True)


def untuned() -> list[Workload]:
    return [hidden_markov(), robot_arm(), option_prices(), ratings()]
