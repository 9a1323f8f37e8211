"""The elementary functions, in arithmetic that has vector instructions.

Each reduces its argument to a short range, and evaluates a polynomial there. The polynomials are
Taylor series, shortened by Chebyshev's economisation to within a bit of the best of their degree.
Subnormal numbers count as zero, as they do in XLA. docs/batches.md has the errors.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from numpy.polynomial import Chebyshev, Polynomial

_PI = Fraction("3.141592653589793238462643383279502884197169399375105820974944")
_LN_2 = Fraction("0.693147180559945309417232121458176568075500134360255254120680")
# Three parts of π reduce an angle accurately while its multiple of π has under 60% of the bits.
_EXACT_TURNS = 0.6


def _instruction(name: str) -> Callable[..., Array]:
    """An instruction that JAX has no primitive for. It can be traced, and not run."""
    primitive = core.Primitive(f"qnjax_{name}")
    primitive.def_abstract_eval(lambda first, *_: first)
    PRIMITIVES.append(primitive.name)
    return lambda x, *others: primitive.bind(x, *(jnp.asarray(each, x.dtype) for each in others))


PRIMITIVES: list[str] = []
fma, _copysign, _library_sin, _library_cos = map(
    _instruction, ("fma", "copysign", "library_sin", "library_cos")
)


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Horner's rule, with the odd and the even terms as two chains that run side by side."""

    def horner(x: Array, terms: Sequence[Any]) -> Any:
        return functools.reduce(lambda total, term: fma(x, total, term), terms[::-1])

    if len(coefficients) < 6:
        return horner(x, coefficients)
    square = x * x
    return horner(x, [coefficients[0], *(horner(square, coefficients[k::2]) for k in (1, 2))])


def series(x: Array, term: Callable[[int], float], ends: Any, degrees: tuple[int, int]) -> Array:
    """Σ term(k)·xᵏ between the `ends`, by a polynomial of these degrees in float32 and float64."""
    taylor = Polynomial([term(k) for k in range(40)])
    count, whole = 1 + degrees[x.dtype == np.float64], taylor.convert(ends, Chebyshev)
    # Subtracting the small terms rounds far less than converting the large ones back would.
    dropped = (whole - whole.truncate(count)).convert(kind=Polynomial)
    return polynomial(x, (taylor - dropped).coef[:count].tolist())


def _parts(number: Fraction, dtype: Any, count: int) -> list[float]:
    """Floats whose sum is the number."""
    first = float(np.dtype(dtype).type(float(number)))
    return [first, *_parts(number - Fraction(first), dtype, count - 1)] if count else []


def _bits(x: Any) -> Array:
    return lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")


def _nearest_integer(x: Array, factor: float, shift: float = 0) -> tuple[Array, Array]:
    """That to factor·x + shift: as a float, and in the low bits of an integer."""
    large = 1.5 * 2.0 ** jnp.finfo(x.dtype).nmant
    shifted = fma(x, factor, shift) + large if shift else fma(x, factor, large)
    return shifted - large, _bits(shifted)


def _times_power_of_two(x: Array, exponent: Array) -> Array:
    """Only the low bits of the exponent count, and the result must be a normal number."""
    return lax.bitcast_convert_type(_bits(x) + (exponent << jnp.finfo(x.dtype).nmant), x.dtype)


def _small_expm1(r: Array) -> Array:
    return fma(r * r, series(r, lambda k: 1 / math.factorial(k + 2), (-0.35, 0.35), (4, 9)), r)


def _reduced_expm1(x: Array, low: Array | None = None) -> tuple[Array, Array]:
    """p and k, with exp(x + low) = (1 + p)·2ᵏ."""
    k, bits = _nearest_integer(x, float(1 / _LN_2))
    first, second = _parts(_LN_2, x.dtype, 2)
    r = fma(k, -second, fma(k, -first, x))
    return _small_expm1(r if low is None else r + low), bits


def _within_range(x: Array, value: Array, per_bit: float, halvings: int = 0) -> Array:
    """`value`, or 0 or inf where an exponential that doubles with each `per_bit` of x would be."""
    limits = jnp.finfo(x.dtype)
    low, high = (per_bit * (exponent + halvings) for exponent in (limits.minexp, limits.maxexp))
    margin = 1 - float(limits.eps)
    return lax.select(
        x < low * margin, jnp.zeros_like(x), lax.select(x <= high * margin, value, x + np.inf)
    )


def exp(x: Array, low: Array | None = None, halvings: int = 0) -> Array:
    """exp(x + low)/2^halvings."""
    p, k = _reduced_expm1(x, low)
    value = _times_power_of_two(1 + p, k - halvings if halvings else k)
    return _within_range(x, value, float(_LN_2), halvings)


def exp2(x: Array) -> Array:
    k, bits = _nearest_integer(x, 1)
    return _within_range(x, _times_power_of_two(1 + _small_expm1((x - k) * float(_LN_2)), bits), 1)


def _moderate_expm1(x: Array) -> Array:
    p, k = _reduced_expm1(x)
    scale = _times_power_of_two(jnp.ones_like(x), k)
    return fma(scale, p, scale - 1)


def expm1(x: Array) -> Array:
    # Beyond ±40, eˣ or 1 is below the rounding of the other.
    value = jnp.where(x > 40, exp(x), jnp.where(x < -40, -1, _moderate_expm1(x)))
    return jnp.where((x == 0) | (x != x), x, value)


def tanh(x: Array) -> Array:
    growth = _moderate_expm1(2 * jnp.where(abs(x) > 20, 20, abs(x)))
    return _copysign(growth / (growth + 2), x)


def cosh(x: Array) -> Array:
    half = exp(abs(x), halvings=1)
    return half + 0.25 / half


def sinh(x: Array) -> Array:
    half, square = exp(abs(x), halvings=1), x * x
    near = series(square, lambda k: 1 / math.factorial(2 * k + 3), (0, 1), (3, 6))
    return _copysign(jnp.where(square < 1, fma(x * square, near, x), half - 0.25 / half), x)


def _mantissa(x: Array) -> tuple[Array, Array, Array]:
    """m between √½ and √2, and k with x = m·2ᵏ: as a float, and in the bits of an exponent."""
    width = jnp.finfo(x.dtype).nmant
    above = _bits(x) - np.array(0.5**0.5, x.dtype).view(_bits(x).dtype)
    exponent = above & -(1 << width)
    k = (above >> width).astype(np.int32).astype(x.dtype)
    return lax.bitcast_convert_type(_bits(x) - exponent, x.dtype), k, exponent


def _small_log1p(f: Array) -> Array:
    """2·artanh s, for s = f/(2 + f). It uses 2s = f − sf, so that f itself is not rounded."""
    s = f / (2 + f)
    rest = series(s * s, lambda k: 2 / (2 * k + 3), (0, 0.0295), (2, 6))
    return fma(s, fma(s * s, rest, -f), f)


def _with_edges_of_log(x: Array, value: Array) -> Array:
    edge = jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))
    return jnp.where((x > 0) & (x < np.inf), value, edge)


def log(x: Array) -> Array:
    m, k, _ = _mantissa(x)
    return _with_edges_of_log(x, fma(k, float(_LN_2), _small_log1p(m - 1)))


def log2(x: Array) -> Array:
    m, k, _ = _mantissa(x)
    return _with_edges_of_log(x, fma(_small_log1p(m - 1), float(1 / _LN_2), k))


def log1p(x: Array) -> Array:
    u = 1 + x
    m, k, exponent = _mantissa(u)
    scale = lax.bitcast_convert_type(_bits(jnp.ones_like(x)) - exponent, x.dtype)
    lost = jnp.where(u < 1 / jnp.finfo(x.dtype).eps, (x - (u - 1)) * scale, 0)
    value = _with_edges_of_log(u, fma(k, float(_LN_2), _small_log1p((m - 1) + lost)))
    return jnp.where(x == 0, x, value)


def _sum_and_error(large: Array, small: Array) -> tuple[Array, Array]:
    total = large + small
    return total, (large - total) + small


def _product_and_error(a: Array, b: Any) -> tuple[Array, Array]:
    product = a * b
    return product, fma(a, b, -product)


def _precise_log(x: Array) -> tuple[Array, Array]:
    """ln x as the sum of two float64, with ten more bits than one has."""
    m, k, _ = _mantissa(x)
    f = m - 1
    below, below_low = _sum_and_error(jnp.full_like(x, 2), f)
    s = f * (inverse := 1 / below)
    s_low = fma(-s, below_low, fma(-s, below, f)) * inverse
    square, square_low = _product_and_error(s, s)
    cube, cube_low = _product_and_error(square, s)
    cube_low += fma(square_low, s, 3 * square * s_low)
    third, third_low = _parts(Fraction(2, 3), x.dtype, 2)
    term, low = _product_and_error(cube, third)
    low += fma(cube, third_low, cube_low * third) + 2 * s_low
    low = fma(cube * square, series(square, lambda k: 2 / (2 * k + 5), (0, 0.0295), (7, 7)), low)
    first, second = _parts(_LN_2, x.dtype, 2)
    whole, whole_low = _product_and_error(k, first)
    small, small_low = _sum_and_error(2 * s, term)
    high, high_low = _sum_and_error(whole, small)
    return _sum_and_error(high, low + small_low + high_low + fma(k, second, whole_low))


def power(x: Array, y: Array) -> Array:
    """exp(y·ln|x|), whose exponent needs more digits than the result. The edges are those of C."""
    if x.dtype == np.float32:
        size = exp(y.astype(float) * log(abs(x).astype(float))).astype(x.dtype)
    else:
        high, low = _precise_log(abs(x))
        exponent, error = _product_and_error(y, _with_edges_of_log(abs(x), high))
        size = exp(exponent, fma(y, low, error))
    is_whole = jnp.floor(y) == y
    value = jnp.where(is_whole & (jnp.floor(y / 2) != y / 2), _copysign(size, x), size)
    value = jnp.where((x < 0) & (x > -np.inf) & ~is_whole, np.nan, value)
    return jnp.where((y == 0) | (x == 1) | ((x == -1) & jnp.isinf(y)), 1, value)


def cbrt(x: Array) -> Array:
    root = exp(log(abs(x)) / 3)
    root = fma(abs(x) / (root * root) - root, 1 / 3, root)
    return jnp.where((x == 0) | jnp.isinf(x), x, _copysign(root, x))


def _sine_near(x: Array, is_cosine: bool) -> Array:
    """sin r for r = x − kπ, with the sign that k gives. For the cosine, k is half an odd number."""
    k, bits = _nearest_integer(x, float(1 / _PI), 0.5 * is_cosine)
    k = k - 0.5 if is_cosine else k
    r = functools.reduce(lambda r, part: fma(k, -part, r), _parts(_PI, x.dtype, 3), x)
    square = r * r
    rest = series(square, lambda k: (-1) ** (k + 1) / math.factorial(2 * k + 3), (0, 2.5), (3, 7))
    flip = bits << (8 * x.dtype.itemsize - 1)
    return lax.bitcast_convert_type(_bits(fma(r * square, rest, r)) ^ flip, x.dtype)


def _unless_huge(x: Array, value: Array, by_library: Callable[[Array], Array]) -> Array:
    is_huge = abs(x) > 2.0 ** (_EXACT_TURNS * jnp.finfo(x.dtype).nmant)
    return lax.cond(is_huge, lambda: by_library(x), lambda: value)


def sin(x: Array) -> Array:
    return _unless_huge(x, jnp.where(x == 0, x, _sine_near(x, False)), _library_sin)


def cos(x: Array) -> Array:
    # The polynomial must not pass 1, and cos 0 must be exact.
    value = jnp.where(x * x < jnp.finfo(x.dtype).eps / 2, 1, _sine_near(x, True))
    return _unless_huge(x, value, _library_cos)


def atan2(y: Array, x: Array) -> Array:
    """From the angle in the first eighth of the circle, or from its distance to 45°."""
    is_steep = abs(y) > abs(x)
    large, small = jnp.where(is_steep, abs(y), abs(x)), jnp.where(is_steep, abs(x), abs(y))
    # Scaled, so that neither their sum overflows nor their difference underflows.
    scale = jnp.where(large > 1, 0.5, 1 / jnp.finfo(x.dtype).eps).astype(x.dtype)
    small, large = small * scale, large * scale
    is_diagonal = small >= (2**0.5 - 1) * large
    above, below = (
        jnp.where(is_diagonal, small - large, small),
        jnp.where(is_diagonal, small + large, large),
    )
    t = jnp.where(small == large, 0, above / below)
    rest = series(t * t, lambda k: (-1) ** (k + 1) / (2 * k + 3), (0, 0.172), (4, 10))
    angle = fma(t * t * t, rest, t)
    angle = jnp.where(is_diagonal & (large > 0), angle + math.pi / 4, angle)
    angle = jnp.where(is_steep, math.pi / 2 - angle, angle)
    return _copysign(jnp.where(_bits(x) < 0, math.pi - angle, angle), y)


def _other_side(x: Array) -> Array:
    return jnp.sqrt(fma(-x, x, 1))


def _is_large(x: Array) -> Array:
    """Whether 1 is lost beside x²."""
    return x > jnp.finfo(x.dtype).eps ** -0.5


def asinh(x: Array) -> Array:
    a = abs(x)
    near = a + a * a / (1 + jnp.sqrt(fma(a, a, 1)))
    value = log1p(jnp.where(_is_large(a), a - 1, near))
    return _copysign(jnp.where(_is_large(a), value + float(_LN_2), value), x)


def acosh(x: Array) -> Array:
    t = x - 1
    value = log1p(jnp.where(_is_large(x), t, t + jnp.sqrt(fma(t, t, 2 * t))))
    return jnp.where(x < 1, np.nan, jnp.where(_is_large(x), value + float(_LN_2), value))


FUNCTIONS: dict[str, Callable[..., Array]] = {
    "exp": exp,
    "exp2": exp2,
    "expm1": expm1,
    "log": log,
    "log2": log2,
    "log1p": log1p,
    "logistic": lambda x: 1 / (1 + exp(-x)),
    "pow": power,
    "cbrt": cbrt,
    "sin": sin,
    "cos": cos,
    "tan": lambda x: sin(x) / cos(x),
    "asin": lambda x: atan2(x, _other_side(x)),
    "acos": lambda x: atan2(_other_side(x), x),
    "atan": lambda x: atan2(x, jnp.ones_like(x)),
    "atan2": atan2,
    "sinh": sinh,
    "cosh": cosh,
    "tanh": tanh,
    "asinh": asinh,
    "acosh": acosh,
    "atanh": lambda x: _copysign(log1p(2 * abs(x) / (1 - abs(x))) / 2, x),
}
