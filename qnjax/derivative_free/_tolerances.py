"""The sizes of the variables, and the levels below which a change of f means nothing."""

import jax.numpy as jnp
from jax import Array

from qnjax._core.linalg import max_abs, norm, row_norms, sum_, typical_x
from qnjax._core.margins import GOOD_DIGITS
from qnjax._core.problem import StepProblem
from qnjax.derivative_free._frame import Frame
from qnjax.derivative_free._noise import MeasuredNoise
from qnjax.derivative_free._space import Space

_SINGLE_EPS = 2.0**-23
# The constants below are fitted, on Sun's problems and the small CUTEst set.
# When intervals are chosen, the relative error of f is capped at 1%.
_LARGEST_RELATIVE_ERROR = 1e-2
# The rounding error of a variable near zero is that of 1e-4 times its typical size, or of 1e-4 if
# that is less.
_LEAST_SCALE = 1e-4
# `floor` is max(ε^1.5, 1e-18)·min(f₀ − f, 1).
_FLOOR_POWER, _LEAST_FLOOR = 1.5, 1e-18
# A step is small if it changes no variable by more than max(1e-4, ε^0.4) of its size.
_SMALL_STEP, _SMALL_STEP_POWER = 1e-4, 0.4
# How many rounding errors `arithmetic_noise` allows for the terms of f, and for x.
_TERM_ROUNDINGS, _X_ROUNDINGS = 4, 100
# The noise that is put down to cancellation is capped at ε^0.75·max(1, ε·(f₀ − f)).
_CANCELLATION_POWER = 0.75


class Tolerances:
    def __init__(self, problem: StepProblem, space: Space, f_start: Array) -> None:
        self.space, self.f_start = space, f_start
        self.precision = problem.precision
        self.eps = self.precision.coarsest
        self.tiny = float(jnp.finfo(f_start.dtype).tiny)
        self.typical = typical_x(problem.x0)

    def size(self, x: Array) -> Array:
        return jnp.maximum(jnp.abs(x), self.typical)

    def extent(self, x: Array) -> Array:
        """The size that caps steps and intervals: a variable may be tiny by accident."""
        return jnp.maximum(self.size(x), 1)

    def range(self, f: Array) -> Array:
        """|f|, or its decrease if that is less: a constant added to f should loosen no test."""
        return jnp.clip(self.f_start - f, 0, jnp.abs(f))

    def span(self, f: Array) -> Array:
        """The scale of the values seen so far: |f|, or its decrease if that is more."""
        return jnp.maximum(jnp.abs(f), self.f_start - f)

    def value_error(self, noise: MeasuredNoise, f: Array) -> Array:
        return jnp.maximum(noise.at(f), self.precision.value * jnp.abs(f))

    def relative_error(self, noise: MeasuredNoise, f: Array, size: Array) -> Array:
        share = self.value_error(noise, f) / jnp.maximum(size, self.tiny)
        return jnp.clip(share, self.eps, _LARGEST_RELATIVE_ERROR)

    def x_rounding(self, x: Array, frame: Frame) -> Array:
        """The length of the rounding error of x, in the coordinates of the frame."""
        size = jnp.maximum(jnp.abs(x), _LEAST_SCALE * jnp.minimum(self.typical, 1))
        roundings = row_norms(frame.inverse.T) * jnp.asarray(self.precision.x, x.dtype) * size
        return norm(self.space.only_variables(roundings)) / 2

    def error(self, noise: MeasuredNoise, f: Array, x_rounding: Array, slope_norm: Array) -> Array:
        """The error of a value near x: that of f itself, and the effect of rounding x.

        `slope_norm` is ‖ĝ‖, and the model's curvature in the frame is 1.
        """
        return self.value_error(noise, f) + x_rounding * (slope_norm + x_rounding) + self.tiny

    def floor(self, f: Array) -> Array:
        """A negligible decrease, or a minimum with f = 0 at x = 0 would be chased to underflow."""
        return max(self.precision.value**_FLOOR_POWER, _LEAST_FLOOR) * jnp.clip(
            self.f_start - f, 0, 1
        )

    def is_small_step(self, x: Array, d: Array) -> Array:
        """Whether d is small relative to x. Unlike `floor`, this ignores the units of f."""
        return max_abs(d / self.size(x)) <= max(_SMALL_STEP, self.eps**_SMALL_STEP_POWER)

    def arithmetic_noise(self, x: Array, f: Array, frame: Frame, x_rounding: Array) -> Array:
        """The most noise that rounding can explain. With more, the run ends in `NOISE_LIMIT`."""
        digits = self.eps**GOOD_DIGITS * jnp.abs(f)
        digits += _TERM_ROUNDINGS * _SINGLE_EPS * self.range(f)
        # Near f = 0 the noise comes from terms that cancel, whose size the curvatures suggest.
        logarithms = self.space.only_variables(jnp.log(row_norms(frame.inverse.T) * self.size(x)))
        terms = jnp.exp(2 * sum_(logarithms) / self.space.real_n)
        cancellation = _TERM_ROUNDINGS * self.eps * terms + _X_ROUNDINGS * x_rounding * (
            x_rounding + jnp.sqrt(jnp.abs(f))
        )
        # Noise inflates the measured curvatures and with them this allowance, so it needs a cap.
        most = self.eps**_CANCELLATION_POWER * jnp.maximum(1, self.eps * (self.f_start - f))
        return digits + jnp.fmin(cancellation, most) + self.floor(f)
