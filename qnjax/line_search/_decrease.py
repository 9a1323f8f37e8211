"""The test for sufficient decrease, with an allowance for rounding."""

import jax.numpy as jnp
from jax import Array

from qnjax.line_search._base import Line, Trial


def is_flat(line: Line, trial: Trial) -> Array:
    """Whether all that the method expects of this line is too little to show in the values."""
    promised = -jnp.maximum(trial.step, line.guess) * line.slope
    return (promised <= 10 * line.noise) & (trial.value <= line.value + line.noise)


def falls_by(share: Array | float, line: Line, trial: Trial) -> Array:
    """Whether φ(t) ≤ φ(0) + share·t·φ′(0), as far as the values can tell."""
    return (trial.value - line.value <= share * trial.step * line.slope) | is_flat(line, trial)
