"""Where to place the points of a difference, and what their values say. All is elementwise."""

import jax.numpy as jnp
from jax import Array


def offsets_within(interval: Array, below: Array, above: Array, sides: int) -> tuple[Array, ...]:
    """One or two offsets in [−below, above]: (h, −h) if they fit, else on the roomier side."""
    sign = jnp.where(above >= below, 1, -1).astype(interval.dtype)
    inwards = sign * jnp.minimum(interval, jnp.maximum(below, above) / sides)
    if sides == 1:
        return (jnp.where(interval <= above, interval, inwards),)
    fits = interval <= jnp.minimum(below, above)
    return jnp.where(fits, interval, inwards), jnp.where(fits, -interval, 2 * inwards)


def parabola(a: Array, change_a: Array, b: Array, change_b: Array) -> tuple[Array, Array]:
    """The slope and curvature at 0 of the parabola through (0, 0), (a, change_a), (b, change_b).

    If only one of the two points is finite and distinct, the slope is that of its chord and the
    curvature is NaN. With no room to move, the slope is 0.
    """
    chord_a, chord_b = change_a / a, change_b / b
    has_a, has_b = jnp.isfinite(chord_a), jnp.isfinite(chord_b) & (a != b)
    weight = a / (a - b)
    one_sided = jnp.where(has_a, chord_a, jnp.where(has_b, chord_b, jnp.nan))
    slope = jnp.where(has_a & has_b, (1 - weight) * chord_a + weight * chord_b, one_sided)
    curvature = jnp.where(has_a & has_b, 2 * (chord_a - chord_b) / (a - b), jnp.nan)
    return jnp.where((a == 0) & (b == 0), 0, slope), curvature
