"""The units of the variables, as the pairs (s, y) show them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnjax._core.linalg import each_sum

# The sums forget pairs that are older than this many steps, plus this share of the run. Fitted.
_HORIZON, _HORIZON_GROWTH = 10, 0.25
# The score from which the diagonal is worth its noise, which sets equal variables apart. Fitted.
_TELLING_SCORE = 1.5


class Units(NamedTuple):
    """A diagonal E = √(Σs²/Σy²), by element, over recent pairs that are scaled to sᵀy = 1.

    That is the E which minimises Σ(sᵀE⁻¹s + yᵀEy), and it is exact for a diagonal Hessian.
    """

    steps: Array  # Σs²
    changes: Array  # Σy²
    diagonal: Array
    # The mean of log(sᵀs·yᵀy / (sᵀE⁻¹s·yᵀEy)), each pair with the E from before it. It says how
    # much nearer to parallel s and y are in these units.
    score: Array

    @classmethod
    def like(cls, diagonal: Array) -> "Units":
        """Sums that weigh as much as one pair, and give this diagonal."""
        n = diagonal.size
        return cls(diagonal / n, 1 / (diagonal * n), diagonal, jnp.zeros((), diagonal.dtype))

    @property
    def is_telling(self) -> Array:
        return self.score > _TELLING_SCORE

    def after(
        self, s2: Array, y2: Array, ss: Array, yy: Array, pairs: Array, is_curved: Array
    ) -> "Units":
        """Add the squares of a pair, whose sums are `ss` and `yy`, to so many earlier `pairs`."""
        weight = 1 / (_HORIZON + _HORIZON_GROWTH * (pairs + 1).astype(s2.dtype))
        sEs, yEy = each_sum(s2 / self.diagonal, y2 * self.diagonal)
        gain = jnp.log((ss / sEs) * (yy / yEy))
        # The first diagonal is a guess, which a few pairs could not mend. So the sums start level.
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
