"""Measure the error of the objective's values, and predict it elsewhere."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._core.linalg import any_, matvec, max_abs, norm, sum_
from qnjax._objective.sampling import Sampler, without_penalties
from qnjax._xla.control_flow import while_loop

# Uneven, because rounded values at even spacing can look free of noise.
_OFFSETS = np.array([-2.9, -1.93, -1.17, 0.79, 2.11, 3.07])
_POWERS = np.vander(np.insert(_OFFSETS, 3, 0), 4)
# From the six changes of f to what a cubic leaves unexplained.
_RESIDUAL = np.delete(np.linalg.svd(_POWERS)[0][:, 4:].T, 3, axis=1)
# The constants below are fitted. The spacing grows by this factor while f repeats its values.
_WIDENING = 30
# A measurement is out of date once |f| has fallen to this share of what it was then.
_STALE = 1e-4
# A new level below this share of the expected one is believed; a higher one may be low by chance.
_CLEAR_DROP = 0.01
# Noise above this share of |f| is not relative to f.
_LARGEST_RELATIVE = 0.1
_COST = len(_OFFSETS)


class Noise(NamedTuple):
    """The last measurement: `level` at a point where |f| was `size`; zeros before the first."""

    level: Array
    size: Array
    is_relative: Array

    def at(self, f: Array) -> Array:
        return self.level * jnp.where(self.is_relative, jnp.abs(f) / self.size, 1)

    def is_stale(self, f: Array) -> Array:
        return (self.size == 0) | (jnp.abs(f) < _STALE * self.size)

    def revised(self, level: Array, f: Array) -> "Noise":
        size, expected = jnp.maximum(jnp.abs(f), jnp.finfo(f.dtype).tiny), self.at(f)
        level = jnp.where(level > _CLEAR_DROP * expected, jnp.maximum(level, expected / 2), level)
        # Relative or absolute: whichever predicted this level better, once f has fallen enough.
        ratio = size / self.size
        is_relative = jnp.where(
            ratio < _CLEAR_DROP, level < self.level * jnp.sqrt(ratio), self.is_relative
        )
        is_relative = (is_relative | (self.level == 0)) & (level < _LARGEST_RELATIVE * size)
        return Noise(level, size, is_relative)


def measure_noise(
    sampler: Sampler, x: Array, f: Array, f_size: Array, spacing: Array, widest: Array, spare: Array
) -> tuple[Array, Array]:
    """About three standard deviations of f near x, or NaN, and the evaluations that this took.

    A kink at x counts as noise. The spacing grows while f repeats its values, up to `widest`.
    """
    offsets = jnp.asarray(_OFFSETS, x.dtype)
    room = jnp.minimum(*sampler.room(x))

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        spacing, level, used, _ = carry
        spacing = jnp.where(4 * jnp.abs(spacing) <= room, spacing, 0)
        changes = sampler.values(lambda t: sampler.admissible(x + t * spacing), offsets) - f
        changes = without_penalties(changes, jnp.nanmin(jnp.abs(changes)), f_size)
        residual = 3**0.5 * norm(matvec(jnp.asarray(_RESIDUAL, x.dtype), changes))
        repeats = sum_((changes[1:] == changes[:-1]).astype(jnp.int32))
        can_widen = any_(spacing != 0) & (max_abs(spacing / widest) * _WIDENING < 1)
        level = jnp.where(jnp.isfinite(residual), residual, level)
        return spacing * _WIDENING, level, used + _COST, (repeats >= 2) & can_widen

    used = jnp.zeros((), jnp.int32)
    start: tuple[Array, ...] = (spacing, jnp.full_like(f, jnp.nan), used, jnp.asarray(True))
    _, level, used, _ = while_loop(lambda c: c[3] & (c[2] + _COST <= spare), attempt, start)
    return level, used
