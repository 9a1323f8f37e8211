"""Least-squares problems of Moré, Garbow and Hillstrom (1981), with their standard starts."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Problem(NamedTuple):
    name: str
    residuals: Callable[[Array], Array]
    x0: np.ndarray
    has_large_residuals: bool = False


def _count(m: int, x: Array) -> Array:
    return jnp.arange(1, m + 1, dtype=x.dtype)


def _freudenstein_roth(x: Array) -> Array:
    return jnp.stack(
        [x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1], x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1]]
    )


def _jennrich_sampson(x: Array) -> Array:
    i = _count(10, x)
    return 2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1])


def _brown_dennis(x: Array) -> Array:
    t = _count(20, x) / 5
    return (x[0] + t * x[1] - jnp.exp(t)) ** 2 + (x[2] + x[3] * jnp.sin(t) - jnp.cos(t)) ** 2


def _chebyquad(x: Array) -> Array:
    lower, higher, rows = jnp.ones_like(x), 2 * x - 1, []
    for i in range(1, x.size + 1):
        rows.append(higher.mean() + (0 if i % 2 else 1 / (i * i - 1)))
        lower, higher = higher, 2 * (2 * x - 1) * higher - lower
    return jnp.stack(rows)


def _penalty_1(x: Array) -> Array:
    return jnp.append(1e-5**0.5 * (x - 1), x @ x - 0.25)


def _penalty_2(x: Array) -> Array:
    i, grown, root = _count(x.size, x), jnp.exp(x / 10), 1e-5**0.5
    pairs = grown[1:] + grown[:-1] - jnp.exp(i[1:] / 10) - jnp.exp(i[:-1] / 10)
    last = jnp.sum(i[::-1] * x * x) - 1
    return jnp.r_[x[0] - 0.2, root * pairs, root * (grown[1:] - np.exp(-0.1).item()), last]


def _trigonometric(x: Array) -> Array:
    return x.size - jnp.sum(jnp.cos(x)) + _count(x.size, x) * (1 - jnp.cos(x)) - jnp.sin(x)


def _helical_valley(x: Array) -> Array:
    turn = jnp.arctan(x[1] / x[0]) / (2 * jnp.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return jnp.stack([10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def _box(x: Array) -> Array:
    t = _count(10, x) / 10
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (jnp.exp(-t) - jnp.exp(-10 * t))


def _powell_singular(x: Array) -> Array:
    a, b, c, d = x
    return jnp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def _wood(x: Array) -> Array:
    a, b, c, d = x
    valleys = [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c]
    return jnp.stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def _biggs(x: Array) -> Array:
    t = _count(13, x) / 10
    y = jnp.exp(-t) - 5 * jnp.exp(-10 * t) + 3 * jnp.exp(-4 * t)
    return x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y


def _watson(x: Array) -> Array:
    t = _count(29, x) / 29
    fit = jnp.polyval(jnp.polyder(x[::-1]), t) - jnp.polyval(x[::-1], t) ** 2 - 1
    return jnp.r_[fit, x[0], x[1] - x[0] ** 2 - 1]


def _brown_almost_linear(x: Array) -> Array:
    return jnp.append(x[:-1] + x.sum() - (x.size + 1), jnp.prod(x) - 1)


def load() -> list[Problem]:
    large = [
        ("Freudenstein-Roth", _freudenstein_roth, [0.5, -2]),
        ("Jennrich-Sampson", _jennrich_sampson, [0.3, 0.4]),
        ("Brown-Dennis", _brown_dennis, [25, 5, -5, -1]),
        ("Chebyquad 8", _chebyquad, np.arange(1, 9) / 9),
        ("Chebyquad 10", _chebyquad, np.arange(1, 11) / 11),
        ("Penalty I", _penalty_1, np.arange(1, 11)),
        ("Penalty II", _penalty_2, np.full(10, 0.5)),
        ("Trigonometric", _trigonometric, np.full(10, 0.1)),
        ("Linear, rank 1", lambda x: _count(10, x) * (_count(5, x) @ x) - 1, np.ones(5)),
    ]
    small = [
        ("Rosenbrock", lambda x: jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1]),
        (
            "Powell, badly scaled",
            lambda x: jnp.stack([1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001]),
            [0, 1],
        ),
        (
            "Brown, badly scaled",
            lambda x: jnp.stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]),
            [1, 1],
        ),
        (
            "Beale",
            lambda x: (
                jnp.array([1.5, 2.25, 2.625], x.dtype) - x[0] * (1 - jnp.cumprod(jnp.full(3, x[1])))
            ),
            [1, 1],
        ),
        ("Helical valley", _helical_valley, [-1, 0, 0]),
        ("Box", _box, [0, 10, 20]),
        ("Powell, singular", _powell_singular, [3, -1, 0, 1]),
        ("Wood", _wood, [-3, -1, -3, -1]),
        ("Biggs", _biggs, [1, 2, 1, 1, 1, 1]),
        ("Watson", _watson, np.zeros(9)),
        ("Brown, almost linear", _brown_almost_linear, np.full(30, 0.5)),
    ]
    return [
        Problem(name, residuals, np.array(x0, float), group is large)
        for group in (large, small)
        for name, residuals, x0 in group
    ]
