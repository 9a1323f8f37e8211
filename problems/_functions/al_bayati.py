"""The functions of Al-Bayati and Shareef (2005) and Al-Bayati and Abdullah (2006) beyond MGH's.

Both appendices hold misprints, so these are the readings that fit the papers' BFGS counts. Three
are uncertain: neither paper defines Edgar, tan would fit Cantrell as well as arctan does, and
Dixon fits only loosely.
"""

import jax.numpy as jnp
from jax import Array

from problems._family import Family, Sizes, blocks_of
from problems._functions.common import blocks, neighbours, squares

SHAREEF = "Al-Bayati and Shareef (2005)"
ABDULLAH = "Al-Bayati and Abdullah (2006)"


def cubic(x: Array) -> Array:
    p, q = blocks(x, 2)
    return jnp.sum(100 * (q - p**3) ** 2 + (1 - p) ** 2)


def shallow(x: Array) -> Array:
    p, q = blocks(x, 2)
    return squares(p**2 - q, 1 - p)


def edgar(x: Array) -> Array:
    p, q = blocks(x, 2)
    return squares((p - 2) ** 2, (p - 2) * q, q + 1)


def non_diagonal(x: Array) -> Array:
    return jnp.sum(100 * (x[0] - x[1:] ** 2) ** 2 + (1 - x[1:]) ** 2)


def miele(x: Array) -> Array:
    p, q, r, s = blocks(x, 4)
    return jnp.sum(
        (jnp.exp(p) - q) ** 2 + 100 * (q - r) ** 6 + jnp.tan(r - s) ** 4 + p**8 + (s - 1) ** 2
    )


def cantrell(x: Array) -> Array:
    p, q, r, s = blocks(x, 4)
    return jnp.sum((jnp.exp(p) - q) ** 4 + 100 * (q - r) ** 6 + jnp.arctan(r - s) ** 4 + p**8)


def dixon(x: Array) -> Array:
    return squares(1 - x[0], 1 - x[-1], x[:-1] ** 2 - x[1:])


def wolfe(x: Array) -> Array:
    left, right = neighbours(x)
    return squares(left - x * (3 - x / 2) + 2 * right - 1)


FAMILIES = (
    Family("cubic", cubic, blocks_of(2), (-1.2, 1), SHAREEF),
    Family("shallow", shallow, blocks_of(2), (-2, -2), SHAREEF),
    Family("edgar", edgar, blocks_of(2), (1, 0), f"{SHAREEF}, as Gedger; formula inferred"),
    Family("non-diagonal", non_diagonal, Sizes(4, smallest=2), (-1,), SHAREEF),
    Family("miele", miele, blocks_of(4), (1, 2, 2, 2), ABDULLAH),
    Family("cantrell", cantrell, blocks_of(4), (1, 2, 2, 2), ABDULLAH),
    Family("dixon", dixon, Sizes(10, smallest=2), (-1,), ABDULLAH),
    Family("wolfe", wolfe, Sizes(3, smallest=2), (-1,), ABDULLAH),
)
