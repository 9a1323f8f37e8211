"""Starts near the standard ones, which no method can have been tuned on."""

import numpy as np
from numpy.typing import ArrayLike


def perturb(x0: ArrayLike, seed: int) -> np.ndarray:
    """Multiply each entry of `x0` by 1 + U(−0.05, 0.05), the same way for the same `seed`.

    Zeros stay zero: a zero has no scale to take 5% of, and an absolute shift would be huge for
    some variables and nothing for others. A start of all zeros therefore comes back unchanged.
    The result can lie outside a problem's bounds.

    Examples:
        >>> perturb([100.0, 0.0], seed=0).round(2).tolist()
        [101.37, 0.0]
    """
    x0 = np.asarray(x0, dtype=np.float64)
    return x0 * (1 + np.random.default_rng(seed).uniform(-0.05, 0.05, x0.shape))
