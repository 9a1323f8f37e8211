"""The error function, ln Γ and ψ, in the manner of `elementary.py`."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from qnjax._simd.elementary import exp, fma, log, polynomial, series

# The tail of the error function is a polynomial in (x − 3)/(x + 3). By 28 it has underflowed.
_CENTRE, _FARTHEST = 3, 28
# From 8 on, these Bernoulli numbers give Stirling's series the precision of float64.
_STIRLING_FROM = 8
_BERNOULLI = [
    float(Fraction(each))
    for each in ("1/6", "-1/30", "1/42", "-1/30", "5/66", "-691/2730", "7/6", "-3617/510")
]


def _scipy_special() -> Any:
    from scipy import special  # slow to import

    return special


def _upper_tail(a: Array) -> Array:
    """erfc a for a ≥ 0, as exp(−a²)·P/(1 + 2a), where P tends to a constant."""

    def scaled(t: Any) -> Any:
        x = _CENTRE * (1 + t) / (1 - t)
        return (1 + 2 * x) * _scipy_special().erfcx(x)

    a = jnp.where(a > _FARTHEST, _FARTHEST, a)
    last, degree = (_FARTHEST - _CENTRE) / (_FARTHEST + _CENTRE), 23 if a.dtype == float else 10
    # Many points average out the rounding of SciPy's values, and 1.2 is about their mean.
    nodes = (last - 1 + (last + 1) * chebyshev.chebpts1(1000)) / 2
    rest = Chebyshev.fit(nodes, scaled(nodes) - 1.2, degree).convert(kind=Polynomial)
    factor = polynomial((a - _CENTRE) / (a + _CENTRE), (rest + 1.2).coef.tolist())
    square = a * a
    return exp(-square, fma(-a, a, square)) * (factor / fma(a, 2, 1))


def _small_erf(x: Array) -> Array:
    def term(k: int) -> float:
        return 2 / math.sqrt(math.pi) * (-1) ** k / (math.factorial(k) * (2 * k + 1)) - (k == 0)

    return fma(x, series(x * x, term, (0, 1), (6, 12)), x)


def erf(x: Array) -> Array:
    return jnp.where(abs(x) < 1, _small_erf(x), jnp.sign(x) * (1 - _upper_tail(abs(x))))


def erfc(x: Array) -> Array:
    tail = _upper_tail(abs(x))
    return jnp.where(abs(x) < 0.5, 1 - _small_erf(x), jnp.where(x < 0, 2 - tail, tail))


def _taylor_term(k: int) -> float:
    """ln Γ(2 + z) = Σ term(k)·zᵏ⁺¹ (Abramowitz & Stegun 6.1.33)."""
    return (-1) ** (k + 1) * _scipy_special().zetac(k + 1) / (k + 1) if k else 1 - np.euler_gamma


def _recurrence(x: Array) -> tuple[Array, Array, Array]:
    """z within ±½, and p and p′, where Γ(x) is Γ(2 + z) times p, or over p below 1.5."""
    n = jnp.floor(x + 0.5)
    z = x - n
    product = jnp.where(n == 0, fma(x, x, x), jnp.where(n == 1, x, 1))
    slope = jnp.where(n == 0, fma(x, 2, 1), (n == 1).astype(x.dtype))
    for k in range(2, _STIRLING_FROM):
        slope = jnp.where(n > k, fma(slope, z + k, product), slope)
        product = jnp.where(n > k, product * (z + k), product)
    return z, product, slope


def _stirling(x: Array, divisor: Callable[[int], int]) -> Array:
    """Σ B₂ₖ/(divisor(2k)·x²ᵏ⁻²)."""
    numbers = _BERNOULLI if x.dtype == float else _BERNOULLI[:3]
    return polynomial(1 / (x * x), [b / divisor(2 * k) for k, b in enumerate(numbers, 1)])


def log_gamma(x: Array) -> Array:
    a, is_large = abs(x), abs(x) >= _STIRLING_FROM
    z, product, _ = _recurrence(a)
    logarithm = log(jnp.where(is_large, a, product))
    near = series(z, _taylor_term, (-0.5, 0.5), (8, 18))
    near = fma(z, near, jnp.where(a < 1.5, -logarithm, logarithm))
    rest = _stirling(a, lambda n: n * (n - 1)) / a + (math.log(2 * math.pi) - 1) / 2
    value = jnp.where(is_large, fma(a - 0.5, logarithm - 1, rest), near)

    def reflected() -> Array:
        sine = abs(jnp.sin(math.pi * (x - jnp.rint(x)))) / math.pi
        is_pole = jnp.isinf(x) | (sine == 0)
        return jnp.where(is_pole, np.inf, -log(sine) - (log(a) + value))

    return lax.cond(x < 0, reflected, lambda: value)


def digamma(x: Array) -> Array:
    a = abs(x)
    z, product, slope = _recurrence(a)
    near = series(z, lambda k: (k + 1) * _taylor_term(k), (-0.5, 0.5), (9, 19))
    near += jnp.where(a < 1.5, -slope, slope) / product
    far = log(a) - (0.5 + _stirling(a, lambda n: n) / a) / a
    value = jnp.where(a >= _STIRLING_FROM, far, near)

    def reflected() -> Array:
        fraction = x - jnp.rint(x)
        return jnp.where(
            fraction == 0, np.nan, value + 1 / a - math.pi / jnp.tan(math.pi * fraction)
        )

    return lax.cond(x < 0, reflected, lambda: jnp.where(x == 0, -1 / x, value))


def trigamma(x: Array) -> Array:
    """ψ′(x) = 1/x² + ψ′(x + 1), up to where Stirling's series holds."""
    a = jnp.where(x < 0, 1 - x, x)
    far = a + _STIRLING_FROM
    value = (1 + (0.5 + _stirling(far, lambda n: 1) / far) / far) / far
    for k in reversed(range(_STIRLING_FROM)):
        value += (1 / (a + k)) ** 2

    def reflected() -> Array:
        return (math.pi / jnp.sin(math.pi * (x - jnp.rint(x)))) ** 2 - value

    return lax.cond(x < 0, reflected, lambda: value)


FUNCTIONS = {"erf": erf, "erfc": erfc, "lgamma": log_gamma, "digamma": digamma}
