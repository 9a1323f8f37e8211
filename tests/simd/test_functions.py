"""The elementary functions, over their ranges and at their edges, against mpmath and SciPy."""

import mpmath
import numpy as np
import pytest
from jax import lax
from scipy import special

from tests.simd.lanes import awkward, every_pair, in_lanes

# For each: its exact value, its value at the edges, and its largest error in units of the last
# place. docs/batches.md states these errors.
FUNCTIONS = {
    "exp": (mpmath.exp, np.exp, 2),
    "exp2": (lambda x: 2**x, np.exp2, 2),
    "expm1": (mpmath.expm1, np.expm1, 3),
    "log": (mpmath.log, np.log, 2),
    "log1p": (mpmath.log1p, np.log1p, 2),
    "logistic": (lambda x: 1 / (1 + mpmath.exp(-x)), special.expit, 3),
    "cbrt": (lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x)), np.cbrt, 2),
    "rsqrt": (lambda x: 1 / mpmath.sqrt(x), lambda x: 1 / np.sqrt(x), 2),
    "sin": (mpmath.sin, np.sin, 3),
    "cos": (mpmath.cos, np.cos, 3),
    "tan": (mpmath.tan, np.tan, 5),
    "asin": (mpmath.asin, np.arcsin, 4),
    "acos": (mpmath.acos, np.arccos, 4),
    "atan": (mpmath.atan, np.arctan, 3),
    "sinh": (mpmath.sinh, np.sinh, 3),
    "cosh": (mpmath.cosh, np.cosh, 3),
    "tanh": (mpmath.tanh, np.tanh, 4),
    "asinh": (mpmath.asinh, np.arcsinh, 3),
    "acosh": (mpmath.acosh, np.arccosh, 3),
    "atanh": (mpmath.atanh, np.arctanh, 3),
    "erf": (mpmath.erf, special.erf, 3),
    "erfc": (lambda x: mpmath.erfc(max(min(x, 50), -50)), special.erfc, 8),
    "lgamma": (
        lambda x: mpmath.loggamma(x).real,
        lambda x: special.gammaln(np.where(x == -np.inf, 0, x)),
        8,
    ),
    "digamma": (mpmath.digamma, special.digamma, 8),
}
COUNT = 400


def arguments(dtype, rng):
    """Spread over every exponent, and denser where a reduction changes or a result overflows."""
    limits = np.finfo(dtype)
    sizes = [
        2 ** rng.uniform(limits.minexp, limits.maxexp, COUNT),
        2 ** rng.uniform(-30, 40, COUNT),
    ]
    sizes += [rng.uniform(0, reach, COUNT) for reach in (1, 3, 10, 30, 1.02 * np.log(limits.max))]
    sizes += [1 + rng.choice([-1, 1], COUNT) * 2 ** rng.uniform(-limits.nmant, 0, COUNT)]
    sizes += [
        np.pi / 2 * rng.integers(1, 10**4, COUNT),
        np.log(limits.max) + rng.uniform(-2, 1, COUNT),
    ]
    return (np.concatenate(sizes) * rng.choice([-1, 1], len(sizes) * COUNT)).astype(dtype)


def largest_error(found, exact, plain, *columns, floor=0):
    """In units of the last place. Where the result is not a normal number, it must be `plain`'s."""
    limits = np.finfo(found.dtype)
    with np.errstate(all="ignore"):
        expected = plain(*(column.astype(float) for column in columns)).astype(found.dtype)
    is_tiny = abs(expected) < 1.001 * limits.tiny
    is_normal, is_zero = np.isfinite(expected) & ~is_tiny, expected == 0
    # The last numbers below the limit may overflow.
    found = np.where(
        (abs(expected) > 0.9999 * limits.max) & is_normal & np.isinf(found), expected, found
    )
    np.testing.assert_array_equal(found[~is_normal & ~is_tiny], expected[~is_normal & ~is_tiny])
    np.testing.assert_array_equal(np.signbit(found[is_zero]), np.signbit(expected[is_zero]))
    assert np.all(abs(found[is_tiny]) <= 1.002 * limits.tiny)
    places = np.frexp(np.maximum(abs(expected), floor))[1] - limits.nmant - 1
    rows = zip(*(a[is_normal].tolist() for a in (places, found, *columns)), strict=True)
    with mpmath.workprec(120):
        errors = [mpmath.ldexp(y - exact(*map(mpmath.mpf, x)), -place) for place, y, *x in rows]
    return np.max(np.abs(list(map(float, errors))))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_of_one_argument(name, dtype):
    x = np.r_[arguments(dtype, np.random.default_rng(0)), awkward(dtype)]
    exact, plain, most = FUNCTIONS[name]
    floor = 0
    if name.endswith("gamma"):
        # At their zeros terms cancel, so the error is that of the terms.
        x = x[(x > -1e3) | np.isinf(x)]
        floor = np.where(
            x < 0, 1 + np.log1p(abs(x)) * (1 + 2 * (name == "lgamma")), name == "digamma"
        )

    (found,) = in_lanes(getattr(lax, name), x)

    assert largest_error(found, exact, plain, x, floor=floor) <= most


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_powers_and_angles(dtype):
    rng, reach = np.random.default_rng(1), np.log(np.finfo(dtype).max)
    x = arguments(dtype, rng)
    with np.errstate(all="ignore"):
        exponents = (rng.uniform(-reach, reach, x.size) / np.log(abs(x))).astype(dtype)
    exponents = np.where(x < 0, np.rint(exponents), exponents)
    edges = every_pair(awkward(dtype))
    x, y, other = (
        np.r_[x, edges[0]],
        np.r_[exponents, edges[1]],
        np.r_[rng.permutation(x), edges[1]],
    )

    powers, angles = in_lanes(lambda x, y, z: (lax.pow(x, y), lax.atan2(x, z)), x, y, other)

    is_plain = np.isfinite(x) & np.isfinite(other) & (x != 0) & (other != 0)
    np.testing.assert_allclose(
        angles[~is_plain], np.arctan2(x, other)[~is_plain], np.finfo(dtype).eps
    )
    assert (
        largest_error(angles[is_plain], mpmath.atan2, np.arctan2, x[is_plain], other[is_plain]) <= 3
    )

    def power(x, y):
        return x**y if y and abs(x) != 1 and mpmath.isfinite(x * y) else float(x) ** float(y)

    assert largest_error(powers, power, np.power, x, y) <= 2
