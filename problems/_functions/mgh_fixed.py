"""Numbers 1 to 19 of Moré, Garbow and Hillstrom (1981), which they state at one size.

Four of them also add up over consecutive blocks of variables, as later papers use them. Where the
number of residuals is free, it is the customary one.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from problems._family import Family, blocks_of, exactly
from problems._functions.common import blocks, like, mgh, one_to, squares

# fmt: off
_BARD = (0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.10, 4.39)
_GAUSSIAN = (
    0.0009, 0.0044, 0.0175, 0.0540, 0.1295, 0.2420, 0.3521, 0.3989,
    0.3521, 0.2420, 0.1295, 0.0540, 0.0175, 0.0044, 0.0009,
)
_MEYER = (
    34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744,
    8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872,
)
_KOWALIK_U = (4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625)
_KOWALIK_Y = (0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246)
_OSBORNE_1 = (
    0.844, 0.908, 0.932, 0.936, 0.925, 0.908, 0.881, 0.850, 0.818, 0.784, 0.751,
    0.718, 0.685, 0.658, 0.628, 0.603, 0.580, 0.558, 0.538, 0.522, 0.506, 0.490,
    0.478, 0.467, 0.457, 0.448, 0.438, 0.431, 0.424, 0.420, 0.414, 0.411, 0.406,
)
_OSBORNE_2 = (
    1.366, 1.191, 1.112, 1.013, 0.991, 0.885, 0.831, 0.847, 0.786, 0.725, 0.746, 0.679, 0.608,
    0.655, 0.616, 0.606, 0.602, 0.626, 0.651, 0.724, 0.649, 0.649, 0.694, 0.644, 0.624, 0.661,
    0.612, 0.558, 0.533, 0.495, 0.500, 0.423, 0.395, 0.375, 0.372, 0.391, 0.396, 0.405, 0.428,
    0.429, 0.523, 0.562, 0.607, 0.653, 0.672, 0.708, 0.633, 0.668, 0.645, 0.632, 0.591, 0.559,
    0.597, 0.625, 0.739, 0.710, 0.729, 0.720, 0.636, 0.581, 0.428, 0.292, 0.162, 0.098, 0.054,
)
# fmt: on


def rosenbrock(x: Array) -> Array:
    p, q = blocks(x, 2)
    return jnp.sum(100 * (q - p**2) ** 2 + (1 - p) ** 2)


def freudenstein_roth(x: Array) -> Array:
    p, q = x
    return squares(p - 13 + ((5 - q) * q - 2) * q, p - 29 + ((q + 1) * q - 14) * q)


def powell_badly_scaled(x: Array) -> Array:
    p, q = x
    return squares(1e4 * p * q - 1, jnp.exp(-p) + jnp.exp(-q) - 1.0001)


def brown_badly_scaled(x: Array) -> Array:
    p, q = x
    return squares(p - 1e6, q - 2e-6, p * q - 2)


def beale(x: Array) -> Array:
    p, q = blocks(x, 2)
    return squares(1.5 - p * (1 - q), 2.25 - p * (1 - q**2), 2.625 - p * (1 - q**3))


def jennrich_sampson(x: Array) -> Array:
    i = like(x, one_to(10))
    return squares(2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1]))


def helical_valley(x: Array) -> Array:
    p, q, r = x
    # The published arctan(q/p)/2π, plus ½ for p < 0, without its division by zero at p = 0.
    turn = jnp.arctan2(q, p) / (2 * jnp.pi)
    turn = jnp.where(turn < -0.25, turn + 1, turn)
    return squares(10 * (r - 10 * turn), 10 * (jnp.sqrt(p**2 + q**2) - 1), r)


def bard(x: Array) -> Array:
    u = like(x, one_to(15))
    v = 16 - u
    return squares(like(x, _BARD) - x[0] - u / (v * x[1] + jnp.minimum(u, v) * x[2]))


def gaussian(x: Array) -> Array:
    t = like(x, (8 - one_to(15)) / 2)
    return squares(x[0] * jnp.exp(-x[1] * (t - x[2]) ** 2 / 2) - like(x, _GAUSSIAN))


def meyer(x: Array) -> Array:
    t = like(x, 45 + 5 * one_to(16))
    return squares(x[0] * jnp.exp(x[1] / (t + x[2])) - like(x, _MEYER))


def gulf(x: Array) -> Array:
    t = one_to(99) / 100
    y = like(x, 25 + (-50 * np.log(t)) ** (2 / 3))
    return squares(jnp.exp(-(jnp.abs(y - x[1]) ** x[2]) / x[0]) - like(x, t))


def box_3d(x: Array) -> Array:
    t = like(x, one_to(10) / 10)
    return squares(
        jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (jnp.exp(-t) - jnp.exp(-10 * t))
    )


def powell(x: Array) -> Array:
    p, q, r, s = blocks(x, 4)
    return jnp.sum((p + 10 * q) ** 2 + 5 * (r - s) ** 2 + (q - 2 * r) ** 4 + 10 * (p - s) ** 4)


def wood(x: Array) -> Array:
    p, q, r, s = blocks(x, 4)
    valleys = 100 * (q - p**2) ** 2 + (1 - p) ** 2 + 90 * (s - r**2) ** 2 + (1 - r) ** 2
    return jnp.sum(valleys + 10 * (q + s - 2) ** 2 + 0.1 * (q - s) ** 2)


def kowalik_osborne(x: Array) -> Array:
    u = like(x, _KOWALIK_U)
    return squares(like(x, _KOWALIK_Y) - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3]))


def brown_dennis(x: Array) -> Array:
    t = like(x, one_to(20) / 5)
    return squares(
        (x[0] + t * x[1] - jnp.exp(t)) ** 2 + (x[2] + x[3] * jnp.sin(t) - jnp.cos(t)) ** 2
    )


def osborne_1(x: Array) -> Array:
    t = like(x, 10 * np.arange(33))
    model = x[0] + x[1] * jnp.exp(-t * x[3]) + x[2] * jnp.exp(-t * x[4])
    return squares(like(x, _OSBORNE_1) - model)


def biggs_exp6(x: Array) -> Array:
    t = like(x, one_to(13) / 10)
    y = jnp.exp(-t) - 5 * jnp.exp(-10 * t) + 3 * jnp.exp(-4 * t)
    return squares(
        x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y
    )


def osborne_2(x: Array) -> Array:
    t = like(x, np.arange(65) / 10)
    peaks = x[1:4] @ jnp.exp(-((t[None, :] - x[8:11, None]) ** 2) * x[5:8, None])
    return squares(like(x, _OSBORNE_2) - x[0] * jnp.exp(-t * x[4]) - peaks)


# The paper prints six digits of each minimum; the rest come from polishing with SciPy.
# fmt: off
FAMILIES = (
    Family("rosenbrock", rosenbrock, blocks_of(2), (-1.2, 1), mgh(1)),
    Family("freudenstein-roth", freudenstein_roth, exactly(2), (0.5, -2), mgh(2)),
    Family("powell-badly-scaled", powell_badly_scaled, exactly(2), (0, 1), mgh(3)),
    Family("brown-badly-scaled", brown_badly_scaled, exactly(2), (1, 1), mgh(4)),
    Family("beale", beale, blocks_of(2), (1, 1), mgh(5)),
    Family("jennrich-sampson", jennrich_sampson, exactly(2), (0.3, 0.4), mgh(6), 124.362182356),
    Family("helical-valley", helical_valley, exactly(3), (-1, 0, 0), mgh(7)),
    Family("bard", bard, exactly(3), (1, 1, 1), mgh(8), 8.21487730658e-3),
    Family("gaussian", gaussian, exactly(3), (0.4, 1, 0), mgh(9), 1.12793276962e-8),
    Family("meyer", meyer, exactly(3), (0.02, 4000, 250), mgh(10), 87.945855171),
    Family("gulf", gulf, exactly(3), (5, 2.5, 0.15), mgh(11)),
    Family("box-3d", box_3d, exactly(3), (0, 10, 20), mgh(12)),
    Family("powell", powell, blocks_of(4), (3, -1, 0, 1), mgh(13)),
    Family("wood", wood, blocks_of(4), (-3, -1, -3, -1), mgh(14)),
    Family("kowalik-osborne", kowalik_osborne, exactly(4), (0.25, 0.39, 0.415, 0.39), mgh(15),
           3.07505603849e-4),
    Family("brown-dennis", brown_dennis, exactly(4), (25, 5, -5, -1), mgh(16), 85822.2016263563),
    Family("osborne-1", osborne_1, exactly(5), (0.5, 1.5, -1, 0.01, 0.02), mgh(17),
           5.46489469748e-5),
    Family("biggs-exp6", biggs_exp6, exactly(6), (1, 2, 1, 1, 1, 1), mgh(18)),
    Family("osborne-2", osborne_2, exactly(11), (1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5),
           mgh(19), 4.01377362935e-2),
)
# fmt: on
