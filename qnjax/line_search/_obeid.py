"""The cubic search of Obeid's thesis."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from qnjax._settings import check_number
from qnjax.line_search._base import Line, LineSearch, Trial
from qnjax.line_search._decrease import falls_by, is_flat
from qnjax.line_search._wolfe import End, cubic_minimum, ends, open_bracket


@dataclasses.dataclass(frozen=True, kw_only=True)
class ObeidCubic(LineSearch):
    """Find t with φ(t) ≤ φ(0) + c1·t·φ′(0) and φ′(t) > c2·φ′(0) (Obeid 1998, section 2.4).

    It doubles t until the first test fails, and then interpolates a cubic. The thesis has no
    guards; here a trial keeps a tenth of the bracket from either end, and bisects if the cubic
    has no minimum.

    Attributes:
        c1: The share of the decrease promised by φ′(0) that a step must deliver.
        c2: How much of the slope may remain.

    Example:
        >>> bool(qnjax.minimize(jnp.cosh, 1.0, line_search=qnjax.ObeidCubic()).success)
        True
    """

    c1: float = 1e-4
    c2: float = 0.9

    def __post_init__(self) -> None:
        check_number("c1", self.c1, 0, 1)
        check_number("c2", self.c2, self.c1, 1)

    def start(self, line: Line) -> tuple[Array, Array]:
        return open_bracket(line), line.guess

    def accepts(self, state: Array, line: Line, trial: Trial) -> Array:
        return self._is_low(line, trial) & (trial.slope > self.c2 * line.slope)

    def retry(self, state: Array, line: Line, trial: Trial) -> tuple[Array, Array]:
        replaced = self._is_low(line, trial) == jnp.array([[True], [False]])
        bracket = jnp.where(replaced, jnp.array([End(trial.step, trial.value, trial.slope)]), state)
        short, long = ends(bracket)
        width, inside = long.step - short.step, cubic_minimum(short, long)
        inside = jnp.where(jnp.isfinite(inside), inside, short.step + width / 2)
        inside = jnp.clip(inside, short.step + 0.1 * width, long.step - 0.1 * width)
        return bracket, jnp.where(long.step < jnp.inf, inside, 2 * trial.step)

    def _is_low(self, line: Line, trial: Trial) -> Array:
        # Where the values cannot tell, this is the same test on a parabola.
        low_by_slope = trial.slope <= (2 * self.c1 - 1) * line.slope
        return falls_by(self.c1, line, trial) & (low_by_slope | ~is_flat(line, trial))
