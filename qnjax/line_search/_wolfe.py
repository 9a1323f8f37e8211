"""Searches for a step that meets the Wolfe conditions."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._linalg import computed_once
from qnjax._settings import check_number
from qnjax.line_search._base import Line, LineSearch, Trial


class End(NamedTuple):
    step: Array
    value: Array
    slope: Array


def open_bracket(line: Line) -> Array:
    """The two ends, as rows: φ falls at the short one; at the long one it rises or is too high.

    The long step is inf until one is found. One array compiles faster than six scalars.
    """
    zero = jnp.zeros_like(line.value)
    return jnp.array([[zero, line.value, line.slope], [zero + jnp.inf, zero, zero]])


def ends(bracket: Array) -> tuple[End, End]:
    return End(*bracket[0]), End(*bracket[1])


def cubic_minimum(short: End, long: End) -> Array:
    """The minimum of the cubic with these values and slopes, or NaN if it has none.

    Nocedal & Wright, eq. 3.59, with the root scaled against overflow.
    """
    width = long.step - short.step
    z = short.slope + long.slope - 3 * (long.value - short.value) / width
    size = jnp.maximum(jnp.abs(z), jnp.maximum(jnp.abs(short.slope), jnp.abs(long.slope)))
    w = size * jnp.sqrt((z / size) ** 2 - (short.slope / size) * (long.slope / size))
    return long.step - width * ((long.slope + w - z) / (long.slope - short.slope + 2 * w))


def _zero_of_slope(a: End, b: End) -> Array:
    return a.step + (b.step - a.step) * (a.slope / (a.slope - b.slope))


@dataclasses.dataclass(frozen=True, kw_only=True)
class StrongWolfe(LineSearch):
    """Find t with φ(t) ≤ φ(0) + c1·t·φ′(0) and |φ′(t)| ≤ c2·|φ′(0)| (Nocedal & Wright, eq. 3.7).

    Where φ is flat to rounding, the slope alone decides (Hager & Zhang 2005). Short of a point
    where φ is not finite or jumps, the first condition is enough.

    Attributes:
        c1: The share of the decrease promised by φ′(0) that a step must deliver.
        c2: How much of the slope may remain. A smaller value is a more exact search.

    Example:
        >>> search = qnjax.StrongWolfe(c2=0.1)
        >>> bool(qnjax.minimize(jnp.cosh, 1.0, line_search=search).success)
        True
    """

    c1: float = 1e-4
    c2: float = 0.9

    def __post_init__(self) -> None:
        check_number("c1", self.c1)
        check_number("c2", self.c2)
        if not 0 < self.c1 < self.c2 < 1:
            raise ValueError(
                f"c1={self.c1} and c2={self.c2} may leave no acceptable step: "
                "choose 0 < c1 < c2 < 1."
            )

    def start(self, line: Line) -> tuple[Array, Array]:
        return open_bracket(line), line.guess

    def accepts(self, state: Array, line: Line, trial: Trial) -> Array:
        _, long = ends(state)
        at_wall = (long.value > line.value + line.noise) & ~(jnp.abs(long.slope) > 0)
        at_wall &= long.step < jnp.inf
        levelled = (trial.slope >= self.c2 * line.slope) | at_wall
        return self._is_low(line, trial) & levelled & ~self._overshoots(line, trial)

    def retry(self, state: Array, line: Line, trial: Trial) -> tuple[Array, Array]:
        end, (last, _) = End(trial.step, trial.value, trial.slope), ends(state)
        falls = self._is_low(line, trial) & (trial.slope < 0)
        falls &= trial.value <= last.value + line.noise
        replaced = computed_once(falls) == jnp.array([[True], [False]])
        bracket = computed_once(jnp.where(replaced, jnp.array([end]), state))
        short, long = ends(bracket)

        width = long.step - short.step
        inside = jnp.where(
            _is_flat(line, long) & (long.slope > 0),
            _zero_of_slope(short, long),
            cubic_minimum(short, long),
        )
        near, far = short.step + 0.1 * width, long.step - 0.1 * width
        nearest = jnp.where(short.step > 0, near, 0.01 * width)
        inside = jnp.where(jnp.isfinite(inside), jnp.clip(inside, nearest, far), near)
        # Closing in further on a step that is never accepted would gain nothing.
        inside = jnp.where(width > 1e-3 * self.c2 * short.step, inside, jnp.nan)

        # The longer φ keeps falling the bolder the leap, so that any scale is soon reached.
        boldest = trial.step * 4 * trial.number.astype(width.dtype) ** 2
        beyond = jnp.where(end.slope > last.slope, _zero_of_slope(last, end), boldest)
        beyond = jnp.clip(beyond, 2 * trial.step, boldest)
        return bracket, jnp.where(long.step < jnp.inf, inside, beyond)

    def _is_low(self, line: Line, trial: Trial) -> Array:
        change, promised = trial.value - line.value, trial.step * line.slope
        # A slope that vanishes after a sliver of the promised decrease marks a plateau.
        on_plateau = (change > 0.1 * promised) & (jnp.abs(trial.slope) < -1e-3 * line.slope)
        low_by_slope = _is_flat(line, trial) & (trial.slope <= (2 * self.c1 - 1) * line.slope)
        return ((change <= self.c1 * promised) & ~on_plateau) | low_by_slope

    def _overshoots(self, line: Line, trial: Trial) -> Array:
        # At a kink the slope is nowhere small, so the demand lapses after ten trials.
        return (trial.slope > -self.c2 * line.slope) & (trial.number <= 10)


def _is_flat(line: Line, end: End | Trial) -> Array:
    unmeasurable = (end.value <= line.value + line.noise) & (
        -end.step * line.slope <= 10 * line.noise
    )
    return unmeasurable | (end.value == line.value)


@dataclasses.dataclass(frozen=True, kw_only=True)
class WeakWolfe(StrongWolfe):
    """As `StrongWolfe`, but the slope need only rise: φ′(t) ≥ c2·φ′(0) (Nocedal & Wright, eq. 3.6).

    Example:
        >>> bool(qnjax.minimize(jnp.cosh, 1.0, line_search=qnjax.WeakWolfe()).success)
        True
    """

    def _overshoots(self, line: Line, trial: Trial) -> Array:
        return jnp.asarray(False)
