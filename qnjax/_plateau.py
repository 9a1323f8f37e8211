"""The last check before success: has a variable strayed onto a plateau?

A rate that has grown until exp(−rate·t) vanishes has no gradient, yet a smaller one may fit far
better. So the run looks back along the way to x0. Variables that raise f there are at a true
minimum and are left out of the next look; the others go on until f changes. At an ordinary minimum
this ends after an evaluation or two.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._linalg import anywhere, max_abs

MOST_LOOKS = 12
FIRST_STEP = 0.5


class Look(NamedTuple):
    found: Array  # a lower point
    is_over: Array
    d: Array
    step: Array


def look(d: Array, step: Array, number: Array, change: Array, g: Array, noise: Array) -> Look:
    """Judge look `number`, at x + step·d, where f differs by `change` and the gradient is `g`."""
    # The first look moves every variable, and could only find another basin.
    found = (change < -noise) & (number > 1) & ~anywhere(~jnp.isfinite(g))
    is_flat = jnp.abs(change) <= noise
    blame = jnp.abs(g * d)
    d = jnp.where(is_flat | (blame < 1e-3 * max_abs(blame)), d, 0)
    is_over = ~anywhere(d != 0) | (number >= MOST_LOOKS)
    return Look(found, is_over, d, jnp.where(is_flat, (1 + step) / 2, step))
