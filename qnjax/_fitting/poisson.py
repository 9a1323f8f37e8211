"""Counts as a problem of least squares, by their deviance residuals (McCullagh & Nelder 1989).

For a count y with the mean μ the deviance is d = 2(μ − y − y·ln(μ/y)), and r = sign(μ − y)·√d.
Then ½Σr² is the negative log-likelihood but for a constant.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from qnjax._xla.namespace import is_on_host, namespace

# An empty bin has r = √(2μ), whose slope is infinite at μ = 0. So 0.25 is added to its deviance. A
# constant does not move the minimum, and it is subtracted again in the statistics.
EMPTY_BIN_OFFSET = 0.25
# With v = (μ − y)/(μ + y), the formula for d suffers cancellation as v → 0. For |v| < 0.25 a series
# takes over, so that no more than one digit is lost.
_SERIES_BELOW = 0.25
# Stirling's series is applied to y + 6, where four terms are exact to 1e-10.
_STIRLING_SHIFT = 6

Elementwise = Callable[[Array, Array], Array]


def deviance_residuals(mean: Array, counts: Array) -> Array:
    """NaN where either is negative."""
    return (_residuals if is_on_host(mean) else _with_shared_slope(_residuals))(mean, counts)


@functools.cache
def _with_shared_slope(function: Elementwise) -> Elementwise:
    """`function`, with its derivative in the mean computed once for all columns of a Jacobian."""

    def slope(mean: Array, counts: Array) -> Array:
        return jax.jvp(lambda mean: function(mean, counts), (mean,), (jnp.ones_like(mean),))[1]

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (mean, counts), (by_mean, by_counts), value = primals, tangents, shared(*primals)
        change = jnp.zeros_like(value)
        if not isinstance(by_mean, SymbolicZero):
            change = _with_shared_slope(slope)(mean, counts) * by_mean
        if not isinstance(by_counts, SymbolicZero):
            change += jax.jvp(lambda counts: function(mean, counts), (counts,), (by_counts,))[1]
        return value, change

    shared = jax.custom_jvp(function)
    shared.defjvp(rule, symbolic_zeros=True)
    return shared


def _residuals(mean: Array, counts: Array) -> Array:
    xp, limits, is_empty = namespace(mean), jnp.finfo(mean.dtype), counts == 0
    excess, total = mean - counts, xp.where(is_empty, 1, mean + counts)
    is_near = (xp.abs(excess) < _SERIES_BELOW * total) & ~is_empty
    # ln(μ/y) = 2·artanh v, and so d = 2(μ − y)²/(μ + y)·(1 − (1 − v)(v/3 + v³/5 + ...)).
    v, series = xp.where(is_near, excess / total, 0), xp.zeros_like(mean)
    for k in range(int(np.log(limits.eps) / np.log(_SERIES_BELOW**2)), -1, -1):
        series = series * (v * v) + 1 / (2 * k + 3)
    ratio = xp.where(is_empty, xp.maximum(mean, np.sqrt(limits.tiny)), mean)
    far = 2 * (excess - counts * xp.log(ratio / xp.where(is_empty, 1, counts)))
    far += xp.where(is_empty, xp.full_like(far, EMPTY_BIN_OFFSET), 0)
    root = xp.sqrt(xp.where(is_near, 2 * (1 - (1 - v) * v * series) / total, far))
    r = xp.where(is_near, excess * root, xp.where(excess < 0, -root, root))
    return xp.where((mean >= 0) & (counts >= 0), r, xp.nan)


def saturated_terms(counts: Array) -> Array:
    """2(ln y! − y·ln y + y), which is −2·ln L minus the deviance."""
    xp, shift = namespace(counts), _STIRLING_SHIFT
    y = xp.where(counts > 0, counts, 1)
    z = y + shift
    product, w = math.prod((y + k) / z for k in range(1, shift)), 1 / (z * z)
    series = (1 - w * (1 / 30 - w * (1 / 105 - w / 140))) / (6 * z)
    terms = xp.log(2 * math.pi * z / product**2) + series + 2 * (y * xp.log1p(shift / y) - shift)
    return xp.where(counts > 0, terms, 0)
