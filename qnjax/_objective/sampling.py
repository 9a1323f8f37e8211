"""Place the points of a difference, evaluate them in chunks, and read their values."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax._core.problem import Box, Objective
from qnjax._xla.inspection import points_at_once

# The most elements that the intermediate arrays of one chunk may hold together: 64 MiB.
_CHUNK_ELEMENTS = 2**23
# Over the short interval of a difference, no smooth function rises by so much. Fitted.
_PENALTY_OVER_EXPECTED, _PENALTY_OVER_SIZE = 1e3, 10


class Sampler:
    def __init__(self, objective: Objective, x0: Array, box: Box | None) -> None:
        self.objective, self.box = objective, box
        self.chunk = points_at_once(lambda x: objective.value(x)[0], x0, _CHUNK_ELEMENTS)

    def admissible(self, x: Array) -> Array:
        """The nearest point that the box and the dtypes of the parameters allow."""
        x = self.objective.representable(x)
        return x if self.box is None else self.box.clip(x)

    def room(self, x: Array) -> tuple[Array, Array]:
        """How far each variable may fall, and rise."""
        if self.box is None:
            return jnp.full_like(x, jnp.inf), jnp.full_like(x, jnp.inf)
        return x - self.box.lower, self.box.upper - x

    def values(self, point: Callable[[Any], Array], items: Any) -> Array:
        """f(point(item)) for each item, and no other evaluation. Points are built by the chunk."""

        def value(item: Any) -> Array:
            return self.objective.value(point(item))[0]

        count = jax.tree.leaves(items)[0].shape[0]
        if self.chunk >= count:
            return jax.vmap(value)(items)
        return lax.map(value, items, batch_size=self.chunk if self.chunk > 1 else None)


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


def without_penalties(changes: Array, expected: Array, size: Array) -> Array:
    """`changes` of f, with NaN for each that is a simulator's code for failure, such as 1e10.

    That is one far above both what was `expected` there and the `size` of f.
    """
    is_penalty = (changes > _PENALTY_OVER_EXPECTED * jnp.abs(expected)) & (
        changes > _PENALTY_OVER_SIZE * size
    )
    return jnp.where(is_penalty, jnp.nan, changes)
