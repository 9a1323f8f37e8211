"""A diagonal scaling of the variables, estimated from the pairs (s, y)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnjax._core.linalg import each_sum

# The sums forget exponentially, over 10 steps plus a quarter of the run so far. Fitted.
_HORIZON, _HORIZON_GROWTH = 10, 0.25
# The diagonal is used only above a score of 1.5. Below that its noise does more harm, by giving
# different scales to variables that are alike. Fitted.
_TELLING_SCORE = 1.5


class Units(NamedTuple):
    """A diagonal E = √(Σs²/Σy²), by element, over recent pairs that are scaled to sᵀy = 1.

    That is the E which minimises Σ(sᵀE⁻¹s + yᵀEy), and it is exact for a diagonal Hessian.
    """

    steps: Array  # Σs²
    changes: Array  # Σy²
    diagonal: Array
    # The running mean of log(sᵀs·yᵀy / (sᵀE⁻¹s·yᵀEy)), where each pair is tested on the E from
    # before it. It measures how much closer to parallel s and y are after scaling by E.
    score: Array

    @classmethod
    def like(cls, diagonal: Array) -> "Units":
        """Sums that weigh as much as one pair, and give this diagonal."""
        n, diagonal = diagonal.size, jnp.where(diagonal == 0, 1, diagonal)  # zero is for padding
        return cls(diagonal / n, 1 / (diagonal * n), diagonal, jnp.zeros((), diagonal.dtype))

    @property
    def is_telling(self) -> Array:
        return self.score > _TELLING_SCORE

    def after(
        self, s2: Array, y2: Array, ss: Array, yy: Array, pairs: Array, is_curved: Array
    ) -> "Units":
        """Add a pair's squares `s2` and `y2`, which sum to `ss` and `yy`; `pairs` came before."""
        weight = 1 / (_HORIZON + _HORIZON_GROWTH * (pairs + 1).astype(s2.dtype))
        sEs, yEy = each_sum(s2 / self.diagonal, y2 * self.diagonal)
        gain = jnp.log((ss / sEs) * (yy / yEy))
        # The first diagonal is a guess that a few pairs could not correct, so the sums start from
        # equal values for all variables.
        is_first = pairs == 0

        def added(old: Array, level: Array, new: Array) -> Array:
            total = (1 - weight) * jnp.where(is_first, level / new.size, old) + new
            return jnp.where(is_curved, jnp.maximum(total, jnp.finfo(new.dtype).tiny), old)

        steps, changes = added(self.steps, 1 / yy, s2), added(self.changes, yy, y2)
        counts = is_curved & ~is_first & jnp.isfinite(gain)
        return Units(
            steps=steps,
            changes=changes,
            diagonal=jnp.sqrt(steps) * lax.rsqrt(changes),
            score=self.score + weight * jnp.where(counts, gain - self.score, 0),
        )
