"""Goldstein's two-sided test on values."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from qnjax._core.checks import check_number
from qnjax.line_search._base import Line, LineSearch, Trial
from qnjax.line_search._conditions import is_flat, sufficient_decrease

# A jump in φ, or a region where it is not finite, may leave no step that passes both tests.
_MOST_BISECTIONS = 5
# The factors between which an interpolated trial may lengthen, or shorten, the step. Customary.
_LONGER, _SHORTER = (2, 10), (0.1, 0.5)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Goldstein(LineSearch):
    """Find t with (1 − c)·t·φ′(0) ≤ φ(t) − φ(0) ≤ c·t·φ′(0) (Goldstein 1965).

    It reads values alone, so a rejected trial costs no gradient. After five bisections that find
    no such t, the second test is enough.

    Attributes:
        c: Between 0 and ½. A larger value is a more exact search.

    Examples:
        >>> search = qnjax.Goldstein(c=0.25)
        >>> wood = problems.get("wood", n=4)
        >>> qnjax.minimize(wood.fun, wood.x0, line_search=search).x.round(2).tolist()
        [1.0, 1.0, 1.0, 1.0]
    """

    uses_slope: ClassVar[bool] = False

    c: float = 0.1

    def __post_init__(self) -> None:
        check_number("c", self.c, 0, 0.5)

    def start(self, line: Line) -> tuple[Array, Array]:
        """The state holds a step that is too short, one too long, and the bisections so far."""
        return jnp.zeros_like(line.value) + jnp.array([0, jnp.inf, 0], line.value.dtype), line.guess

    def accepts(self, state: Array, line: Line, trial: Trial) -> Array:
        long_enough = trial.value - line.value >= (1 - self.c) * trial.step * line.slope
        long_enough |= is_flat(line, trial) | (state[2] >= _MOST_BISECTIONS)
        return sufficient_decrease(self.c, line, trial) & long_enough

    def retry(self, state: Array, line: Line, trial: Trial) -> tuple[Array, Array]:
        t, is_short = trial.step, sufficient_decrease(self.c, line, trial)
        short, long = jnp.where(is_short, t, state[0]), jnp.where(is_short, state[1], t)
        bisects = (short > 0) & (long < jnp.inf)

        # The minimum of the parabola through φ(0), φ′(0) and φ(t), or inf if it has none.
        bend = 1 - (trial.value - line.value) / (t * line.slope)
        vertex = jnp.where(bend > 0, t / (2 * bend), jnp.inf)
        longer, shorter = (jnp.clip(vertex, a * t, b * t) for a, b in (_LONGER, _SHORTER))
        step = jnp.where(bisects, (short + long) / 2, jnp.where(is_short, longer, shorter))
        return jnp.array([short, long, jnp.where(bisects, state[2] + 1, 0)]), step
