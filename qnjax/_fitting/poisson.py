"""The statistics of a fit to counts: its likelihood, and the distribution of its deviance.

Below some ten counts a bin, the deviance D is far from χ². Its mean is then the sum of those of the
bins (Kaastra 2017). The fit also fixes the parts of D that follow the counts linearly, which at low
counts is most of it, so the moments are those given the fitted parameters (McCullagh 1986).
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jax import Array

from qnjax._core.linalg import dot, matmul, matvec, vecmat
from qnjax._fitting.factored import Covariance
from qnjax._objective.squares import Terms
from qnjax._xla.namespace import namespace

# Stirling's series is applied to y + 6, where four terms are exact to 1e-10.
_STIRLING_SHIFT = 6
# The moments of a bin are tabulated at even steps of √(μ/(1 + μ)), which 512 interpolate to 1e-4.
# The largest finite μ is then 255, for which no count above 400 matters.
_STEPS, _LARGEST_COUNT = 512, 400
# A mean below a millionth gets the weight of that one, which already pins it.
_LEAST_MEAN = 1e-6
# A D that is hardly skewed, or skewed to the left, is taken for a χ² that is all but normal.
_LEAST_SCALE = 0.05


class DevianceMoments(NamedTuple):
    """The first three cumulants of D, for counts drawn from the fitted means."""

    mean: Array
    variance: Array
    third: Array

    @classmethod
    def at(
        cls, terms: Terms, rows: Array, x: Array, free: Array, error: float
    ) -> "DevianceMoments":
        """The raw `terms` are the means, and `rows` their Jacobian."""
        xp, counts = namespace(rows), terms.slope != 0
        means = xp.maximum(terms.raw, _LEAST_MEAN)
        place = _STEPS * xp.sqrt(means / (1 + means))
        index = xp.clip(xp.floor(place), 0, _STEPS - 1)
        below, above = (
            xp.asarray(table, x.dtype)[index.astype(np.int32)]
            for table in (_moments_of_a_bin()[:-1], _moments_of_a_bin()[1:])
        )
        columns = xp.where(counts[:, None], below + (place - index)[:, None] * (above - below), 0)
        mean, linear, variance, third, by_z, by_z_squared = columns.T

        # With z = (y − μ)/√μ, the fit holds the projections of z on these orthonormal rows at 0.
        rows = rows / xp.sqrt(means)[None]
        basis = matmul(Covariance.of_jacobian(rows, x, free, error).directions, rows)
        leverage = xp.sum(basis * basis, axis=0)
        b = linear - vecmat(matvec(basis, linear), basis)
        mixed = b * (3 * by_z + b * (3 * by_z_squared + b / xp.sqrt(means)))
        return cls(
            mean=xp.sum(mean) - dot(leverage, by_z_squared) / 2,
            variance=dot(1 - leverage, variance) + dot(b, b),
            third=dot(1 - leverage, third) + xp.sum(mixed),
        )

    def with_normal_terms(self, count: Array) -> "DevianceMoments":
        """With the squares of so many more standard normal variables."""
        return DevianceMoments(self.mean + count, self.variance + 2 * count, self.third + 8 * count)

    def as_chi2(self, deviance: Array) -> tuple[Array, Array]:
        """The value and the degrees of freedom of a χ² with the same skewness (Pearson 1959)."""
        xp = namespace(deviance)
        scale = xp.maximum(self.third / (4 * self.variance), _LEAST_SCALE)
        dof = self.variance / (2 * scale * scale)
        return xp.maximum(dof + (deviance - self.mean) / scale, 0), dof


@functools.cache
def _moments_of_a_bin() -> np.ndarray:
    """For each μ: E d, b = E dz, and with u = d − E d − bz: E u², E u³, E u²z and E uz²."""
    squares = (np.arange(1, _STEPS) / _STEPS)[:, None] ** 2
    means, y = squares / (1 - squares), np.arange(_LARGEST_COUNT + 1.0)
    logs = np.log(np.maximum(y, 1))
    chances = np.exp(y * np.log(means) - means - np.cumsum(logs))
    d, z = 2 * (means - y + y * (logs - np.log(means))), (y - means) / np.sqrt(means)

    def expected(values: np.ndarray) -> np.ndarray:
        return np.sum(chances * values, axis=1, keepdims=True)

    u = d - expected(d) - expected(d * z) * z
    table = np.hstack([*map(expected, (d, d * z, u * u, u**3, u * u * z, u * z * z))])
    # For large μ, d = z² for a normal z.
    return np.vstack([np.zeros(6), table, [1, 0, 2, 8, 0, 2]])


def saturated_terms(counts: Array) -> Array:
    """2(ln y! − y·ln y + y), which is −2·ln L minus the deviance."""
    xp, shift = namespace(counts), _STIRLING_SHIFT
    y = xp.where(counts > 0, counts, 1)
    z = y + shift
    product, w = math.prod((y + k) / z for k in range(1, shift)), 1 / (z * z)
    series = (1 - w * (1 / 30 - w * (1 / 105 - w / 140))) / (6 * z)
    terms = xp.log(2 * math.pi * z / product**2) + series + 2 * (y * xp.log1p(shift / y) - shift)
    return xp.where(counts > 0, terms, 0)
