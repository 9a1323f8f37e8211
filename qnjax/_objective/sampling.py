"""Place the points of a difference, evaluate them in chunks, and read their values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnjax._core.exchange import Answer, Points, Request
from qnjax._core.problem import Box
from qnjax._xla.control_flow import cond, repeat
from qnjax._xla.inspection import points_at_once
from qnjax._xla.namespace import namespace

# The most elements that the intermediate arrays of one chunk may hold together: 64 MiB in float64.
_CHUNK_ELEMENTS = 2**23
# A rise of more than 1,000 times the expected change and 10 times the size of f is taken for a
# penalty, since no smooth function rises that much over a difference interval. Fitted.
_PENALTY_OVER_EXPECTED, _PENALTY_OVER_SIZE = 1e3, 10


class Domain(NamedTuple):
    """Where the objective may be evaluated."""

    representable: Callable[[Array], Array]
    box: Box | None

    def admissible(self, x: Array) -> Array:
        """The nearest point that the box and the dtypes of the parameters allow."""
        x = self.representable(x)
        return x if self.box is None else self.box.clip(x)

    def room(self, x: Array) -> tuple[Array, Array]:
        """How far each variable may fall, and rise."""
        if self.box is None:
            unlimited = namespace(x).full_like(x, jnp.inf)
            return unlimited, unlimited
        return x - self.box.lower, self.box.upper - x


def values_at(value: Callable[[Array], Array], request: Request) -> Array:
    """The value at each point of a request along the axes, with no evaluation for padding."""
    chunk = points_at_once(value, request.x, _CHUNK_ELEMENTS)
    moves = (request.axes, request.targets)
    return _in_chunks(lambda move: value(request.along_axis(*move)), moves, chunk)


def values_of_rows(value: Callable[[Array], Array], rows: Array) -> Array:
    """The value at each row, with no evaluation for padding."""
    return _in_chunks(value, rows, points_at_once(value, rows[0], _CHUNK_ELEMENTS))


def answer_to_points(points: Points, function: Any, blank: Answer, in_batches: bool) -> Answer:
    """Evaluate `points` inside the compiled loop, one by one, so the objective is compiled once.

    An objective that calls Python takes them `in_batches`, which a pool of processes can share out.
    """
    most, wanted = max(points.counts), points.wanted
    values = jnp.zeros(most, blank.x.dtype)
    for count in sorted(set(points.counts) - {1}) if in_batches else ():

        def batch(count: int = count) -> Array:
            rows = jax.vmap(points.at)(jnp.arange(count, dtype=jnp.int32))
            return jnp.pad(function.rows(rows), (0, most - count))

        values = cond(wanted == count, batch, lambda values=values: values)  # type: ignore[misc]

    def evaluate(k: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x = points.at(k)
        f, outputs = function.value(x)
        return x, f, outputs.aux, jnp.where(jnp.arange(most, dtype=k.dtype) == k, f, carry[3])

    singly = jnp.where(wanted > 1, 0, wanted) if in_batches else wanted
    x, f, aux, values = repeat(singly, evaluate, (*blank[:3], values))
    return blank._replace(x=x, f=f, aux=aux, values=values)


def _in_chunks(value: Callable[[Any], Array], items: Any, chunk: int) -> Array:
    if chunk >= jax.tree.leaves(items)[0].shape[0]:
        return jax.vmap(value)(items)
    return lax.map(value, items, batch_size=chunk if chunk > 1 else None)


def offsets_within(interval: Array, below: Array, above: Array, sides: int) -> tuple[Array, ...]:
    """One or two offsets in [−below, above]: (h, −h) if they fit, else on the roomier side."""
    xp = namespace(interval, below, above)
    sign = xp.where(above >= below, 1, -1).astype(interval.dtype)
    inwards = sign * xp.minimum(interval, xp.maximum(below, above) / sides)
    if sides == 1:
        return (xp.where(interval <= above, interval, inwards),)
    fits = interval <= xp.minimum(below, above)
    return xp.where(fits, interval, inwards), xp.where(fits, -interval, 2 * inwards)


def parabola(a: Array, change_a: Array, b: Array, change_b: Array) -> tuple[Array, Array]:
    """The slope and curvature at 0 of the parabola through (0, 0), (a, change_a), (b, change_b).

    If only one of the two points is finite and distinct, the slope is that of its chord and the
    curvature is NaN. With no room to move, the slope is 0.
    """
    xp = namespace(a, change_a, b, change_b)
    chord_a, chord_b = change_a / a, change_b / b
    weight = a / (a - b)
    slope, curvature = (1 - weight) * chord_a + weight * chord_b, 2 * (chord_a - chord_b) / (a - b)
    if xp is np and xp.isfinite(slope).all():
        return slope, curvature
    has_a, has_b = xp.isfinite(chord_a), xp.isfinite(chord_b) & (a != b)
    one_sided = xp.where(has_a, chord_a, xp.where(has_b, chord_b, xp.nan))
    slope = xp.where(has_a & has_b, slope, one_sided)
    curvature = xp.where(has_a & has_b, curvature, xp.nan)
    return xp.where((a == 0) & (b == 0), 0, slope), curvature


def without_penalties(changes: Array, expected: Array, size: Array) -> Array:
    """`changes` of f, with NaN for each that is a simulator's code for failure, such as 1e10.

    That is one far above both what was `expected` there and the `size` of f.
    """
    is_penalty = (changes > _PENALTY_OVER_EXPECTED * abs(expected)) & (
        changes > _PENALTY_OVER_SIZE * size
    )
    return namespace(changes).where(is_penalty, jnp.nan, changes)
