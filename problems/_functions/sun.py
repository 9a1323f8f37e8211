"""The functions of Sun (1994) that no other source here has.

Cragg–Levy, Oren's power function and Tridia are inferred from the paper's names and counts.
"""

import jax.numpy as jnp
from jax import Array
from scipy import linalg

from problems._family import Family, Sizes, blocks_of
from problems._functions.common import blocks, like, one_to, squares

SUN = "Sun (1994)"


def cragg_levy(x: Array) -> Array:
    p, q, r, s = blocks(x, 4)
    return jnp.sum(
        (jnp.exp(p) - q) ** 4 + 100 * (q - r) ** 6 + jnp.tan(r - s) ** 4 + p**8 + (s - 1) ** 2
    )


def hilbert(x: Array) -> Array:
    return x @ like(x, linalg.hilbert(x.size)) @ x


def oren_power(x: Array) -> Array:
    return squares(like(x, one_to(x.size)) @ x**2)


def tridia(x: Array) -> Array:
    """Unlike CUTEst's TRIDIA it has no term (x₁ − 1)², so its minimisers form a line."""
    return like(x, one_to(x.size)[1:]) @ (2 * x[1:] - x[:-1]) ** 2


FAMILIES = (
    Family("cragg-levy", cragg_levy, blocks_of(4), (1, 2, 2, 2), f"{SUN}, TF.5; formula inferred"),
    Family("hilbert", hilbert, Sizes(4), lambda n: -4 / one_to(n), f"{SUN}, TF.9"),
    Family("oren-power", oren_power, Sizes(20), (1,), f"{SUN}, TF.10; formula inferred"),
    Family("tridia", tridia, Sizes(10, smallest=2), (1,), f"{SUN}, TF.13; formula inferred"),
)
