"""The sine and cosine of an array, in vector instructions that the two share.

XLA's own forms are ready for any angle in every entry, which makes them several times slower.
These are within three units in the last place, and leave large angles to XLA.
"""

import math
from fractions import Fraction

import jax.numpy as jnp
from jax import Array, lax
from jax.lax import optimization_barrier

from qnjax._xla.control_flow import cond
from qnjax._xla.kernels import padded

_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755")


def sine(x: Array) -> Array:
    return _sine_or_cosine(x, is_cosine=False)


def cosine(x: Array) -> Array:
    return _sine_or_cosine(x, is_cosine=True)


def _sine_or_cosine(x: Array, is_cosine: bool) -> Array:
    """Taylor series in r = x − kπ/2, where |r| ≤ π/4, with π/2 subtracted in four parts."""
    # Fused with what computes it, a flattened matrix would be indexed one entry at a time.
    angles = x if x.ndim == 1 else optimization_barrier(optimization_barrier(x).ravel())
    # k and each leading part of π/2 get half the bits, so that their product is exact.
    bits = (jnp.finfo(x.dtype).nmant + 1) // 2
    k, r, rest = jnp.rint(angles * (2 / math.pi)), angles, _HALF_PI
    for unit in (2 ** (bits * count - 1) for count in (1, 2, 3)):
        part = Fraction(int(rest * unit), unit)
        r, rest = r - k * float(part), rest - part
    r -= k * float(rest)
    sin, cos = optimization_barrier((r + r * _series_tail(r * r, 3), 1 + _series_tail(r * r, 2)))

    def by_quadrant() -> Array:
        quadrant = k.astype(jnp.int32) + int(is_cosine)
        value = jnp.where(quadrant & 1, cos, sin)
        return jnp.where(quadrant & 2, -value, value)

    plain = lax.cos if is_cosine else lax.sin
    rows = padded(lax.abs(angles), x.size + -x.size % 8).reshape(-1, 8)
    is_moderate = jnp.max(optimization_barrier(jnp.max(rows, axis=0))) < 2**bits
    return cond(is_moderate, by_quadrant, lambda: plain(angles)).reshape(x.shape)


def _series_tail(square: Array, first: int) -> Array:
    """−r²/first! + r⁴/(first + 2)! − …, until the terms are below rounding."""
    least = float(jnp.finfo(square.dtype).eps) / 8
    tail = jnp.zeros_like(square)
    for order in reversed(range(first, 20, 2)):
        if (math.pi / 4) ** order / math.factorial(order) > least:
            tail = -square * (1 / math.factorial(order) + tail)
    return tail
