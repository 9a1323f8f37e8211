"""The test for sufficient decrease, with an allowance for rounding."""

import jax.numpy as jnp
from jax import Array

from qnjax.line_search._base import Line, Trial

# A change of φ below so many times its noise says nothing of the decrease. Fitted.
_NOISE_MARGIN = 10


def is_unmeasurable(line: Line, step: Array, value: Array) -> Array:
    """Whether the decrease that the slope predicts up to `step` is lost in the noise of `value`."""
    return (-step * line.slope <= _NOISE_MARGIN * line.noise) & (value <= line.value + line.noise)


def is_flat(line: Line, trial: Trial) -> Array:
    """Whether even the method's own step is unmeasurable.

    A search that only backtracks could otherwise shorten any step until it passed.
    """
    return is_unmeasurable(line, jnp.maximum(trial.step, line.guess), trial.value)


def sufficient_decrease(c1: Array | float, line: Line, trial: Trial) -> Array:
    """Whether φ(t) ≤ φ(0) + c1·t·φ′(0), as far as the values can tell."""
    return (trial.value - line.value <= c1 * trial.step * line.slope) | is_flat(line, trial)


def sufficient_decrease_by_slope(c1: float, line: Line, trial: Trial) -> Array:
    """φ′(t) ≤ (2c1 − 1)·φ′(0): that test for a parabola, with no values (Hager & Zhang 2005)."""
    return trial.slope <= (2 * c1 - 1) * line.slope
