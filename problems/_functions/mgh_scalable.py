"""Numbers 20 to 35 of Moré, Garbow and Hillstrom (1981), whose size is free.

The three linear functions have m = 2n residuals, and Chebyquad has n.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from problems._family import Family, Sizes, blocks_of
from problems._functions.common import like, mgh, neighbours, one_to, squares
from problems._functions.mgh_fixed import powell, rosenbrock

_PENALTY_WEIGHT = 1e-5


def watson(x: Array) -> Array:
    powers = np.vander(one_to(29) / 29, x.size, increasing=True)
    value = like(x, powers) @ x
    slope = like(x, powers[:, :-1] * one_to(x.size - 1)) @ x[1:]
    return squares(slope - value**2 - 1, x[0], x[1] - x[0] ** 2 - 1)


def penalty_1(x: Array) -> Array:
    return _PENALTY_WEIGHT * squares(x - 1) + (squares(x) - 0.25) ** 2


def penalty_2(x: Array) -> Array:
    i = one_to(x.size)
    y = like(x, np.exp(i[1:] / 10) + np.exp(i[:-1] / 10))
    growth = jnp.exp(x / 10)
    penalty = squares(growth[1:] + growth[:-1] - y, growth[1:] - math.exp(-0.1))
    return _PENALTY_WEIGHT * penalty + squares(x[0] - 0.2, like(x, i[::-1]) @ x**2 - 1)


def variably_dimensioned(x: Array) -> Array:
    weighted = like(x, one_to(x.size)) @ (x - 1)
    return squares(x - 1, weighted, weighted**2)


def trigonometric(x: Array) -> Array:
    # 1 − cos x, in a form that does not cancel at the small x where this function lives.
    versine = 2 * jnp.sin(x / 2) ** 2
    return squares(jnp.sum(versine) + like(x, one_to(x.size)) * versine - jnp.sin(x))


def brown_almost_linear(x: Array) -> Array:
    return squares(x[:-1] + jnp.sum(x) - (x.size + 1), jnp.prod(x) - 1)


def discrete_boundary_value(x: Array) -> Array:
    h, t = 1 / (x.size + 1), like(x, _grid(x.size))
    left, right = neighbours(x)
    return squares(2 * x - left - right + h**2 * (x + t + 1) ** 3 / 2)


def discrete_integral_equation(x: Array) -> Array:
    h, t = 1 / (x.size + 1), like(x, _grid(x.size))
    cubes = (x + t + 1) ** 3
    up_to_i = jnp.cumsum(t * cubes)
    _, beyond_i = neighbours(jax.lax.cumsum((1 - t) * cubes, reverse=True))
    return squares(x + h * ((1 - t) * up_to_i + t * beyond_i) / 2)


def broyden_tridiagonal(x: Array) -> Array:
    left, right = neighbours(x)
    return squares((3 - 2 * x) * x - left - 2 * right + 1)


def broyden_banded(x: Array) -> Array:
    padded = jnp.pad(x * (1 + x), (5, 1))
    band = sum(padded[5 + offset : 5 + offset + x.size] for offset in (-5, -4, -3, -2, -1, 1))
    return squares(x * (2 + 5 * x**2) + 1 - band)


def linear_full_rank(x: Array) -> Array:
    return squares(jnp.pad(x, (0, x.size)) - jnp.mean(x) - 1)


def linear_rank_1(x: Array) -> Array:
    return squares(like(x, one_to(2 * x.size)) * (like(x, one_to(x.size)) @ x) - 1)


def linear_rank_1_with_zeros(x: Array) -> Array:
    weighted = like(x, one_to(x.size)[1:-1]) @ x[1:-1]
    return 2 + squares(like(x, one_to(2 * x.size - 2)) * weighted - 1)


def chebyquad(x: Array) -> Array:
    z = 2 * x - 1

    # The recurrence holds outside [0, 1] too, where cos(i·arccos z) is NaN.
    def raise_degree(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        previous, current = pair
        return (current, 2 * z * current - previous), jnp.mean(current)

    _, means = jax.lax.scan(raise_degree, (jnp.ones_like(z), z), length=x.size)
    integrals = np.zeros(x.size)
    integrals[1::2] = 1 / (1 - one_to(x.size)[1::2] ** 2)
    return squares(means - like(x, integrals))


def _grid(n: int) -> np.ndarray:
    return one_to(n) / (n + 1)


def _parabola(n: int) -> np.ndarray:
    return _grid(n) * (_grid(n) - 1)


def _penalty_1_minimum(n: int) -> float:
    # At a stationary point all entries equal one root t of a cubic.
    t = np.roots([2 * n, 0, _PENALTY_WEIGHT - 0.5, -_PENALTY_WEIGHT]).real
    return float(np.min(_PENALTY_WEIGHT * n * (t - 1) ** 2 + (n * t**2 - 0.25) ** 2))


# The paper prints six digits of each minimum; the rest come from polishing with SciPy.
_WATSON_MINIMA = {6: 2.28767005355e-3, 9: 1.39976013810e-6, 12: 4.72238110e-10}
_PENALTY_2_MINIMA = {4: 9.37629300736e-6, 10: 2.93660537457e-4}
# At n = 10 the paper's 6.50395e-3 is a local minimum.
_CHEBYQUAD_MINIMA = dict.fromkeys((1, 2, 3, 4, 5, 6, 7, 9), 0.0) | {
    8: 3.51687372568e-3,
    10: 4.77271369638e-3,
}

# fmt: off
FAMILIES = (
    Family("watson", watson, Sizes(9, smallest=2, largest=31), (0,), mgh(20), _WATSON_MINIMA.get),
    Family("extended-rosenbrock", rosenbrock, blocks_of(2, default=10), (-1.2, 1), mgh(21)),
    Family("extended-powell", powell, blocks_of(4, default=12), (3, -1, 0, 1), mgh(22)),
    Family("penalty-1", penalty_1, Sizes(10), one_to, mgh(23), _penalty_1_minimum),
    Family("penalty-2", penalty_2, Sizes(10), (0.5,), mgh(24), _PENALTY_2_MINIMA.get),
    Family("variably-dimensioned", variably_dimensioned, Sizes(10), lambda n: 1 - one_to(n) / n,
           mgh(25)),
    Family("trigonometric", trigonometric, Sizes(10), lambda n: np.full(n, 1 / n), mgh(26)),
    Family("brown-almost-linear", brown_almost_linear, Sizes(10), (0.5,), mgh(27)),
    Family("discrete-boundary-value", discrete_boundary_value, Sizes(10), _parabola, mgh(28)),
    Family("discrete-integral-equation", discrete_integral_equation, Sizes(10), _parabola, mgh(29)),
    Family("broyden-tridiagonal", broyden_tridiagonal, Sizes(10), (-1,), mgh(30)),
    Family("broyden-banded", broyden_banded, Sizes(10), (-1,), mgh(31)),
    Family("linear-full-rank", linear_full_rank, Sizes(10), (1,), mgh(32), lambda n: float(n)),
    Family("linear-rank-1", linear_rank_1, Sizes(10), (1,), mgh(33),
           lambda n: n * (2 * n - 1) / (4 * n + 1)),
    Family("linear-rank-1-with-zeros", linear_rank_1_with_zeros, Sizes(10, smallest=3), (1,),
           mgh(34), lambda n: (2 * n**2 + 3 * n - 3) / (4 * n - 3)),
    Family("chebyquad", chebyquad, Sizes(8), _grid, mgh(35), _CHEBYQUAD_MINIMA.get),
)
# fmt: on
