"""The cubic search of the 2005 and 2006 papers."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from qnjax._settings import check_number
from qnjax.line_search._base import Line, LineSearch, Trial
from qnjax.line_search._wolfe import End, cubic_minimum, ends, open_bracket


@dataclasses.dataclass(frozen=True, kw_only=True)
class BundayCubic(LineSearch):
    """Bracket a minimum by doubling, then interpolate until a point is below both ends.

    The first step is min(cap, |2φ(0)/φ′(0)|), which is exact for a parabola whose minimum is
    zero. The search takes two trials or more and is nearly exact. It is a reconstruction of
    Bunday's (1984), fitted to the counts of Al-Bayati and Shareef (2005).

    Attributes:
        cap: The longest first step, as a multiple of the step that the method suggests.

    Example:
        >>> bool(qnjax.minimize(jnp.cosh, 1.0, line_search=qnjax.BundayCubic(cap=1)).success)
        True
    """

    cap: float = 2.0

    def __post_init__(self) -> None:
        check_number("cap", self.cap, above=0)

    def start(self, line: Line) -> tuple[Array, Array]:
        cap, to_zero = self.cap * line.guess, jnp.abs(2 * line.value / line.slope)
        # A value that is zero, or nearly so by accident, says nothing about the distance.
        is_usable = to_zero > jnp.finfo(to_zero.dtype).eps * cap
        return open_bracket(line), jnp.where(is_usable, jnp.minimum(cap, to_zero), cap)

    def accepts(self, state: Array, line: Line, trial: Trial) -> Array:
        short, long = ends(state)
        below_both = trial.value <= jnp.minimum(short.value, long.value) + line.noise
        # A path that bounds have brought to a halt never turns upwards.
        has_halted = (trial.slope == 0) & (trial.value < short.value)
        return jnp.where(long.step < jnp.inf, below_both, has_halted)

    def retry(self, state: Array, line: Line, trial: Trial) -> tuple[Array, Array]:
        end, (last, _) = End(trial.step, trial.value, trial.slope), ends(state)
        falls = (trial.slope <= 0) & (trial.value <= last.value + line.noise)
        bracket = jnp.where(falls == jnp.array([[True], [False]]), jnp.array([end]), state)
        short, long = ends(bracket)

        width = long.step - short.step
        # Where rounding hides the change in value, the slopes still place the minimum.
        is_flat = (jnp.abs(long.value - short.value) <= line.noise) & (long.slope > 0)
        by_slopes = short.step + width * (short.slope / (short.slope - long.slope))
        inside = jnp.where(is_flat, by_slopes, cubic_minimum(short, long))
        is_inside = (inside >= short.step) & (inside <= long.step) & (inside > 0)
        inside = jnp.where(is_inside, inside, short.step + 0.1 * width)
        beyond = trial.step + 2 * (trial.step - last.step)
        return bracket, jnp.where(long.step < jnp.inf, inside, beyond)
