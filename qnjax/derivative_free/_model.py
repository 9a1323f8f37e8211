"""Learn from the probes: scale each column to unit curvature, update, and conjugate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._linalg import anywhere, diagonal_matrix, dot, norm, total
from qnjax.derivative_free._frame import Frame, bfgs, conjugated
from qnjax.derivative_free._probing import Prober, Probes

# A change of f counts from this many times its error.
_SIGNIFICANT = 10


class Reading(NamedTuple):
    """What the probes say of each column."""

    slope: Array
    doubt: Array  # the error of the slope, from that of f
    curvature: Array  # NaN unless both sides gave a value
    resolution: Array  # the least curvature that would show
    is_flat: Array
    is_lost: Array  # no probe was finite
    has_hole: Array  # downhill, f is not finite
    is_held: Array  # downhill, there is a bound

    @classmethod
    def of(cls, probes: Probes, prober: Prober, error: Array) -> "Reading":
        slope, curvature = probes.slope_and_curvature
        is_lost = ~jnp.isfinite(slope)
        slope, change = jnp.where(is_lost, 0, slope), probes.largest_change
        error = error + prober.sampler.objective.precision.value * change
        is_flat, interval = change <= _SIGNIFICANT * error, jnp.abs(probes.offsets[0])
        return cls(
            slope,
            jnp.where(interval > 0, error / interval, 0),
            curvature,
            _SIGNIFICANT * error / interval**2,
            is_flat & (interval > 0),
            is_lost,
            probes.hole_downhill(slope) & (is_lost | ~is_flat),
            prober.is_held(slope),
        )

    @property
    def has_curvature(self) -> Array:
        return jnp.isfinite(self.curvature) & (self.resolution > 0) & (self.resolution < jnp.inf)

    @property
    def to_unit_curvature(self) -> Array:
        least = jnp.maximum(jnp.abs(self.curvature), self.resolution)
        return jnp.where(self.has_curvature, 1 / jnp.sqrt(least), 1)


def first_factors(reading: Reading, is_sized: Array) -> Array:
    """Factors for columns that are as yet a small share of the size of x.

    Curvature can vanish by accident, so among `is_sized` none gets far longer than the others.
    """
    guess = 1 / jnp.sqrt(1e3 * jnp.maximum(jnp.abs(reading.slope), reading.doubt))
    factors = jnp.where(reading.has_curvature, reading.to_unit_curvature, guess)
    factors = jnp.where(reading.is_lost | ~jnp.isfinite(factors), 1, factors)
    counted = is_sized & reading.has_curvature
    typical = jnp.sqrt(total(counted.astype(factors.dtype))) / norm(
        jnp.where(counted, 1 / factors, 0)
    )
    return jnp.where(counted & ~reading.is_flat, jnp.minimum(factors, 10 * typical), factors)


def later_factors(reading: Reading, prober: Prober, is_central: Array, repeats: Array) -> Array:
    """A flat column grows ever faster, which widens its interval; one that is held need not."""
    wanted = reading.to_unit_curvature
    factors = jnp.clip(wanted, 0.1, jnp.where(reading.is_held, 1, 10).astype(wanted.dtype))
    leap = jnp.minimum(10 ** (2 ** repeats.astype(wanted.dtype)), prober.headroom)
    factors = jnp.where(reading.is_flat & reading.has_curvature, jnp.maximum(wanted, leap), factors)
    return jnp.where(reading.is_lost & is_central, 0.03, factors)


def updated(
    frame: Frame, reading: Reading, factors: Array, fall: Array, error: Array, is_central: Array
) -> Frame:
    """The frame after a step that lowered f by `fall`."""
    y = jnp.where(anywhere(reading.is_lost), 0, (reading.slope - frame.slope) * factors)
    frame = frame._replace(slope=reading.slope).scaled(factors)
    b = dot(frame.step, y)

    # ŝᵀŷ is the mean curvature over the step. A cubic through both values gives that at its end.
    bend = 6 * fall + 3 * (2 * dot(frame.slope, frame.step) - b)
    correction = jnp.where(b > 1e4 * error, jnp.clip(1 + bend / b, 0.3, 3), 1)
    # Where the columns were not just measured, self-scaling lengthens them if they seem short.
    stretch = jnp.sqrt(jnp.clip(dot(frame.step, frame.step) / b, 1, 100))
    stretches = jnp.where(is_central | reading.is_held | reading.is_flat | ~(b > 0), 1, stretch)
    return bfgs(frame.scaled(stretches), correction * stretches * y)


def surveyed(
    prober: Prober, probes: Probes, reading: Reading, factors: Array
) -> tuple[Frame, Array]:
    """Newton's frame, and by what further factor each column grew; inf for negative curvature."""
    known = reading.has_curvature
    hessian = prober.mixed_derivatives(probes) * factors[:, None] * factors[None, :]
    hessian += diagonal_matrix(jnp.where(known, reading.curvature * factors * factors, 1))
    floor = jnp.where(known, jnp.maximum(reading.resolution * factors * factors, 1e-4), 1)
    frame = prober.frame._replace(slope=reading.slope).scaled(factors)
    frame, curvatures = conjugated(frame, hessian, floor, ~prober.near)
    more = 1 / jnp.sqrt(jnp.maximum(jnp.abs(curvatures), floor))
    more = jnp.where(reading.is_held & ~reading.is_flat, 1, more)
    return frame.scaled(more), jnp.where((curvatures < -floor) & ~prober.near, jnp.inf, more)
