"""Finite differences along the axes: where to evaluate, and the derivatives from the values.

Nothing here calls a function. All of it works on NumPy's arrays as on JAX's.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from qnjax._core.exchange import Request
from qnjax._core.linalg import all_, any_, first_true, overall_size, rounded
from qnjax._core.problem import Precision
from qnjax._objective.sampling import Domain, offsets_within, parabola, without_penalties
from qnjax._xla.control_flow import select
from qnjax._xla.namespace import namespace

# A change of f below 100 rounding errors is too small to give a slope.
_LEAST_ROUNDINGS = 100
# Each retry widens the interval by the factor ε^−⅛ (90 in float64), until it reaches an eighth of
# the variable's size. After 3 retries it jumps to at least √ε times that size. All three are
# fitted.
_WIDENING_POWER, WIDEST_SHARE, _SLOW_RETRIES = -0.125, 1 / 8, 3


class Attempt(NamedTuple):
    """One attempt at a gradient. Each field has an entry for each variable."""

    interval: Array
    slope: Array
    change: Array  # the largest finite change of f
    is_single: Array  # all of this variable's values of f are exact in float32


class Stencil(NamedTuple):
    x: Array
    interval: Array
    targets: Array  # the values that each variable takes in turn, with a row for each side

    @property
    def request(self) -> Request:
        xp, (sides, n) = namespace(self.x), self.targets.shape
        return Request(self.x, xp.arange(n * sides) % n, self.targets.ravel())

    def jacobian(self, vector: Array, values: Array) -> Array:
        moves = (self.targets - self.x[None])[:, :, None]
        changes = (values - vector[None]).reshape(*self.targets.shape, -1)
        return parabola(moves[0], changes[0], moves[-1], changes[-1])[0]

    def attempt(self, f: Array, values: Array) -> Attempt:
        """`values` has an entry for each side and variable, or for each side alone."""
        xp, offsets = namespace(self.x), self.targets - self.x[None]
        values = xp.broadcast_to(values.reshape(len(offsets), -1), offsets.shape)
        changes = values - f
        # A forward difference has no other side to compare a large rise with. So any such rise is
        # taken for a penalty, and the difference is retried on both sides.
        other_side = changes[::-1] if len(changes) > 1 else xp.where(f == 0, xp.inf, 0 * changes)
        changes = without_penalties(changes, other_side, abs(f))
        return Attempt(
            interval=self.interval,
            slope=parabola(offsets[0], changes[0], offsets[-1], changes[-1])[0],
            change=xp.max(xp.where(xp.isfinite(changes), abs(changes), 0), axis=0),
            is_single=xp.all(rounded(values, np.float32) == values, axis=0),
        )


class Differences(NamedTuple):
    """Places the points of a difference."""

    domain: Domain
    precision: Precision
    x0: Array
    least_sizes: Array
    jacobian_share: float | None  # the user's relative interval, from `diff_step`

    @classmethod
    def of(
        cls, domain: Domain, precision: Precision, x0: Array, jacobian_share: float | None
    ) -> "Differences":
        xp = namespace(x0)
        least_sizes = xp.minimum(xp.where(x0 == 0, overall_size(x0), abs(x0)), 1)
        return cls(domain, precision, x0, least_sizes, jacobian_share)

    def for_gradient(self, x: Array, sides: int) -> Stencil:
        share: Any = np.asarray(self.precision.difference_interval(sides), x.dtype)
        return self.stencil(x, share * self.sizes(x), sides)

    def for_jacobian(self, x: Array, sides: int) -> Stencil:
        share = self.jacobian_share or self.precision.difference_error(sides) ** (1 / sides)
        return self.stencil(x, share * self.sizes(x), sides)

    def stencil(self, x: Array, interval: Array, sides: int) -> Stencil:
        offsets: tuple[Array, ...] = (interval, -interval)[:sides]
        if self.domain.box is not None:
            offsets = offsets_within(interval, *self.domain.room(x), sides)
        targets = [self.domain.admissible(x + offset) for offset in offsets]
        return Stencil(x, interval, namespace(x).asarray(targets))

    def reach(self, x: Array) -> Array:
        """How far each variable could be moved at most, by its size and by its bounds."""
        xp = namespace(x)
        size = xp.maximum(xp.maximum(abs(x), abs(self.x0)), 1)
        return xp.minimum(size, xp.maximum(*self.domain.room(x)))

    def sizes(self, x: Array) -> Array:
        """The size of each variable, to which its difference interval is proportional."""
        return namespace(x).maximum(abs(x), self.least_sizes)


class Retries(NamedTuple):
    attempt: Attempt  # the best for each variable
    is_pending: Array
    tries: Array  # the retries so far of the first pending variable
    evaluations: Array

    @property
    def gradient(self) -> Array:
        return namespace(self).where(self.is_pending, np.nan, self.attempt.slope)


class Refinement:
    """Retry, one variable at a time, the differences that were NaN or lost in rounding.

    A retry is a central difference, over a wider interval if the last was lost in rounding. If the
    `spare` evaluations run out first, the slope is NaN.
    """

    def __init__(
        self, differences: Differences, x: Array, f: Array, first: Attempt, sides: int, spare: Array
    ) -> None:
        self.differences, self.x, self.f, self.first = differences, x, f, first
        self.sides, self.spare, self.xp = sides, spare, (xp := namespace(x))
        self.eps = xp.asarray(differences.precision.each, x.dtype)
        self.size = xp.maximum(xp.maximum(abs(x), abs(differences.x0)), 1)
        self.widest = differences.reach(x)
        # If all its values fit float32, the function computes in float32 whatever its dtype.
        is_single = all_(first.is_single) & any_(first.change > 0)
        single_eps = float(np.finfo(np.float32).eps)
        self.rounding = xp.maximum(self.eps, is_single.astype(x.dtype) * single_eps)

    def begin(self) -> Retries:
        is_one_sided_nan = ~self.xp.isfinite(self.first.slope) & (self.sides == 1)
        zero = self.xp.zeros((), np.int32)
        return Retries(self.first, self._is_flat(self.first) | is_one_sided_nan, zero, zero)

    def goes_on(self, state: Retries) -> Array:
        return any_(state.is_pending) & (state.evaluations + 2 <= self.spare)

    def request(self, state: Retries) -> Request:
        axis = first_true(state.is_pending)
        return Request(self.x, self.xp.stack([axis, axis]), self._stencil(state).targets[:, axis])

    def step(self, state: Retries, values: Array) -> Retries:
        xp, axis = self.xp, first_true(state.is_pending)
        new, is_tried = self._stencil(state).attempt(self.f, values), xp.arange(self.x.size) == axis
        is_pending = xp.where(is_tried, self._is_flat(new), state.is_pending)
        return Retries(
            attempt=select(is_tried & xp.isfinite(new.slope), new, state.attempt),
            is_pending=is_pending,
            tries=xp.where(is_pending[axis], state.tries + 1, 0),
            evaluations=state.evaluations + 2,
        )

    def _stencil(self, state: Retries) -> Stencil:
        xp, old = self.xp, state.attempt
        wider = old.interval * self.eps**_WIDENING_POWER
        # For a variable that is tiny by accident, steady widening would take too many retries.
        least = xp.where(state.tries >= _SLOW_RETRIES, self.eps**0.5 * self.size, 0)
        wider = xp.minimum(xp.maximum(wider, least), self.widest)
        interval = xp.where(xp.isfinite(old.slope), wider, old.interval)
        return self.differences.stencil(self.x, interval, sides=2)

    def _is_flat(self, attempt: Attempt) -> Array:
        is_lost = attempt.change <= _LEAST_ROUNDINGS * self.rounding * abs(self.f)
        has_room = attempt.interval < WIDEST_SHARE * self.widest
        return is_lost & self.xp.isfinite(attempt.slope) & has_room
