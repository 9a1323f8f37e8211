"""Counts as a problem of least squares, by their deviance residuals (McCullagh & Nelder 1989).

For a count y with the mean μ the deviance is d = 2(μ − y − y·ln(μ/y)), and r = sign(μ − y)·√d.
Then ½Σr² is the negative log-likelihood but for a constant.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._xla.namespace import namespace

# An empty bin has r = √(2μ), whose slope is infinite at μ = 0. So 0.25 is added to its deviance. A
# constant does not move the minimum, and it is subtracted again in the statistics.
EMPTY_BIN_OFFSET = 0.25
# With v = (μ − y)/(μ + y), the formula for d suffers cancellation as v → 0. For |v| < 0.25 a series
# takes over, so that no more than one digit is lost.
_SERIES_BELOW = 0.25
# The deviance of an empty bin would fall without end as its mean goes below zero. NaN there would
# stop the solver short of the minimum, so the residual goes on smoothly, with the penalty 10⁷μ². A
# mean then ends about 10⁻⁷ below zero for each empty bin that pulls it down. Ten times the
# stiffness takes a third more evaluations.
_STIFFNESS = 1e7


def deviance_residuals(mean: Array, counts: Array) -> tuple[Array, Array]:
    """r and its derivative in the mean. They are NaN for a count that the mean cannot give."""
    xp, is_empty = namespace(mean), counts == 0
    positive, y = xp.where(is_empty, 1, mean), xp.where(is_empty, 1, counts)
    excess, total = positive - y, positive + y
    is_near = xp.abs(excess) < _SERIES_BELOW * total
    # ln(μ/y) = 2·artanh v, and so d = 2(μ − y)²/(μ + y)·(1 − (1 − v)(v/3 + v³/5 + ...)).
    v, series = xp.where(is_near, excess / total, 0), xp.zeros_like(mean)
    for k in range(int(np.log(jnp.finfo(mean.dtype).eps) / np.log(_SERIES_BELOW**2)), -1, -1):
        series = series * (v * v) + 1 / (2 * k + 3)
    far = 2 * (excess - y * xp.log(positive / y))
    square = xp.where(is_near, 2 * (1 - (1 - v) * v * series) / total, far)
    root = xp.sqrt(xp.where(is_empty, 2 * xp.where(mean < 0, 0, mean) + EMPTY_BIN_OFFSET, square))
    factor = xp.where(is_near, xp.where(is_empty, 1, excess), xp.sign(excess))
    slope = xp.where(is_near, 1, xp.abs(excess)) / (positive * root)
    below = xp.where(is_empty & (mean < 0), mean, 0)
    r = factor * root + below * (slope + _STIFFNESS * below)
    return xp.where(counts >= 0, r, np.nan), slope + 2 * _STIFFNESS * below
