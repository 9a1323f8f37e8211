"""The sizes of the variables, and the levels below which a change of f means nothing."""

import jax.numpy as jnp
from jax import Array

from qnjax._linalg import max_abs, norm, total
from qnjax._problem import Problem
from qnjax.derivative_free._frame import Frame, row_norms
from qnjax.derivative_free._noise import Noise

_SINGLE_EPS = 2.0**-23


class Levels:
    def __init__(self, problem: Problem, f_start: Array) -> None:
        self.f_start = f_start
        self.precision = problem.objective.precision
        self.eps = self.precision.coarsest
        self.tiny = float(jnp.finfo(f_start.dtype).tiny)
        self.typical = jnp.where(problem.x0 == 0, 1, jnp.abs(problem.x0))

    def size(self, x: Array) -> Array:
        return jnp.maximum(jnp.abs(x), self.typical)

    def extent(self, x: Array) -> Array:
        """The size that caps steps and intervals: a variable may be tiny by accident."""
        return jnp.maximum(self.size(x), 1)

    def range(self, f: Array) -> Array:
        """|f|, or its fall if that is less: a constant added to f should loosen no test."""
        return jnp.clip(self.f_start - f, 0, jnp.abs(f))

    def value_error(self, noise: Noise, f: Array) -> Array:
        return jnp.maximum(noise.at(f), self.precision.value * jnp.abs(f))

    def relative_error(self, noise: Noise, f: Array, size: Array) -> Array:
        share = self.value_error(noise, f) / jnp.maximum(size, self.tiny)
        return jnp.clip(share, self.eps, 1e-2)

    def grain(self, x: Array, frame: Frame) -> Array:
        """The length, in the frame, of a rounding of x."""
        size = jnp.maximum(jnp.abs(x), 1e-4 * jnp.minimum(self.typical, 1))
        return norm(row_norms(frame.inverse.T) * jnp.asarray(self.precision.x, x.dtype) * size) / 2

    def error(self, noise: Noise, f: Array, grain: Array, pace: Array) -> Array:
        """Of a value near x, where the slope in the frame has the length `pace`."""
        return self.value_error(noise, f) + grain * (pace + grain) + self.tiny

    def floor(self, f: Array) -> Array:
        """Without it, a minimum with f = 0 at x = 0 would be chased until underflow."""
        return max(self.precision.value**1.5, 1e-18) * jnp.clip(self.f_start - f, 0, 1)

    def is_still(self, x: Array, d: Array) -> Array:
        """Whether the step is small too. The floor alone depends on the units of f."""
        return max_abs(d / self.size(x)) <= max(1e-4, self.eps**0.4)

    def harmless_noise(self, x: Array, f: Array, frame: Frame) -> Array:
        """As much noise as ordinary arithmetic makes. More than this spoils a success."""
        digits = self.eps**0.6 * jnp.abs(f)
        digits += 4 * _SINGLE_EPS * self.range(f)
        # Near f = 0 the noise comes from terms that cancel, whose size the curvatures suggest.
        terms = jnp.exp(2 * total(jnp.log(row_norms(frame.inverse.T) * self.size(x))) / x.size)
        grain = self.grain(x, frame)
        cancellation = 4 * self.eps * terms + 100 * grain * (grain + jnp.sqrt(jnp.abs(f)))
        # But noise inflates the curvatures.
        most = jnp.maximum(self.eps**0.75, self.eps**1.75 * (self.f_start - f))
        return digits + jnp.fmin(cancellation, most) + self.floor(f)
