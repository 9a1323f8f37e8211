"""One probe: find a step from x that is long enough to show the curvature, and read what it shows.

A step s changes the gradient by y and f by Δ. Its *height* is h = ½sᵀy. If f is quadratic along it,
Δ = gᵀs + h, whatever the units of f and x. The constants here are fitted.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.status import first_of

# A height is usable if it is within a factor of 10 of the target, `wanted`.
BAND = 10
# f counts as quadratic along s if Δ − gᵀs is within 15% of h, or 1% if the step is too long.
QUADRATIC, _EXACTLY_QUADRATIC = 0.15, 0.01
# Two steps show the same curvature if they agree within 20%.
_AGREEMENT = 0.2
# Δ is put down to noise or to a bump if it differs from gᵀs + h by more than 5h. For a convex f
# the difference is at most h.
_SUSPECT = 5
# A slope |gᵀs| above 10% of h indicates a kink, since at a smooth minimum it is far smaller.
_KINK_SLOPE = 0.1
# From one trial to the next the step shrinks by a factor of 0.03 at most, and grows by 100 at most,
# or by 1.5 in a curved valley.
_SHRINK, _GROW, _GROW_IN_A_VALLEY = 0.03, 100, 1.5
# A pair is inaccurate if less than 5% of its height belongs to directions not yet measured.
_LEAST_NEW = 0.05
# A probe is on the floor of a valley if a step along the earlier probes would lower f by less than
# 3% of its height. With 25%, twice as many float32 fits are wrongly marked as degenerate.
_ON_THE_FLOOR = 0.03
# The step on the opposite side is 3 times as long, so that its curvature cross-checks the first.
_OTHER_SIDE = -3
# The most trials on one side: 16 are enough to bisect for the edge of a plateau. Of those, 4 may go
# to making the step conjugate to earlier probes. A curved valley is followed for 8.
_MOST_TRIALS, _MOST_TRIALS_TO_CONJUGATE, _MOST_TRIALS_IN_A_VALLEY = 16, 4, 8


class Reading(NamedTuple):
    change: Array  # Δ
    slope: Array  # gᵀs
    height: Array  # h
    new_height: Array  # of the part of s that is conjugate to the earlier probes
    old_height: Array  # of the part along earlier probes; a step along them would lower f by this
    length: Array  # max|sᵢ|
    q: Array  # Σ∇²fᵢᵢ·(εsᵢ)², for the rounding that the step adds
    hidden_rounding: Array  # that the step adds to a Lagrangian, whose terms cancel
    has_silent_part: Array  # s moves some variables whose gradient has always been zero
    is_barrier: Array
    is_stopped: Array  # the bounds keep the step from growing

    @property
    def end_slope(self) -> Array:
        return self.slope + 2 * self.height

    @property
    def mismatch(self) -> Array:
        """Δ − gᵀs − h: zero for a parabola, −h/2 for a quartic, and h at a kink."""
        return self.change - self.slope - self.height

    @property
    def unexplained(self) -> Array:
        """How far Δ lies outside the range that the end slopes allow. For convex f, it is noise."""
        return jnp.maximum(jnp.abs(self.mismatch) - jnp.abs(self.height), 0)

    def is_quadratic(self, wanted: Array, noise: Array) -> Array:
        is_long = self.height > BAND * wanted
        share = jnp.where(is_long, _EXACTLY_QUADRATIC, QUADRATIC).astype(wanted.dtype)
        return jnp.abs(self.mismatch) <= share * self.height + noise

    @property
    def is_mixed(self) -> Array:
        """Whether much of the height belongs to directions that are already measured."""
        return jnp.abs(self.height - self.new_height) > jnp.abs(self.new_height) / 2

    @property
    def is_new(self) -> Array:
        """Whether the new directions have enough positive height to give an accurate pair."""
        return (self.new_height > _LEAST_NEW * self.height) & (self.new_height < 2 * self.height)

    @property
    def leaves_a_valley(self) -> Array:
        """Whether the step has left the floor of a curved valley, as a tangent to it would."""
        return self.old_height > _ON_THE_FLOOR * jnp.abs(self.height)

    @property
    def is_suspect(self) -> Array:
        """Whether Δ is far from what the gradients imply: f is noisy, or has a bump on the way."""
        return (self.height != 0) & (jnp.abs(self.mismatch) > _SUSPECT * jnp.abs(self.height))

    @property
    def is_kink(self) -> Array:
        """For a step that is not quadratic: whether f is sharper than a parabola, not flatter."""
        return (self.mismatch > 0) | (jnp.abs(self.slope) > _KINK_SLOPE * self.height)


class _Traits(NamedTuple):
    """What one trial is like, for a probe that wants a certain height."""

    is_long: Array  # it met a barrier, or rose too high for its curvature to be trusted
    is_short: Array
    is_endless: Array  # it is too short, and may not grow
    is_mixed: Array  # it is yet to be made conjugate to the earlier probes
    is_measured: Array  # it gives an accurate pair
    is_quadratic: Array
    is_kink: Array
    enters_valley: Array  # it is the first to show that the valley bends
    is_curved: Array  # the probe follows such a valley


class ProbeAction(enum.IntEnum):
    RESIZE = 0  # try another length on the same side
    TURN = 1  # try the opposite side
    RECORD = 2  # keep the curvature
    DESCEND = 3  # move to the lower point
    GIVE_UP = 4  # neither side has a curvature, so the direction is flat


class Finding(NamedTuple):
    """What a probe has shown. At most one of the first three holds; if none, it continues."""

    has_curvature: Array
    is_descent: Array  # f is lower, and not by a parabola that Newton's step will follow
    is_flat: Array
    is_kink: Array
    factor: Array  # on the step, for the next trial
    is_conjugable: Array  # the step was short enough for its conjugate part to be accurate


class Probe(NamedTuple):
    """The search for the length of one probe."""

    trials: Array
    shortest: Array  # the bracket's lower end: the longest step that was too short, or 0
    longest: Array  # its upper end: the shortest step that was too long, or inf
    expected: Array  # the height of a parabola with the last trial's curvature, or NaN
    unexplained: Array  # `Reading.unexplained` at the last trial of the Newton step
    has_turned: Array
    is_unusable: Array  # the first side was flat or a curved valley, so its curvature is not kept
    is_curved: Array  # the probe follows a valley that bends

    @classmethod
    def begin(cls, like: Array) -> "Probe":
        zero, no = jnp.zeros_like(like), jnp.asarray(False)
        return cls(
            trials=jnp.zeros((), jnp.int32),
            shortest=zero,
            longest=zero + jnp.inf,
            expected=zero + jnp.nan,
            unexplained=zero,
            has_turned=no,
            is_unusable=no,
            is_curved=no,
        )

    def agrees(self, reading: Reading) -> Array:
        """Whether the gradients of two trials fit one parabola. A mismatch is then f's noise."""
        return jnp.abs(reading.new_height - self.expected) < _AGREEMENT * self.expected

    def shows_noise(self, reading: Reading) -> Array:
        """Whether the unexplained change of f is noise, and not a bump that the step crossed."""
        return self.agrees(reading) | (self.has_turned & ~self.is_unusable & reading.is_suspect)

    def after(
        self,
        reading: Reading,
        wanted: Array,
        noise: Array,
        is_lower: Array,
        room: Array,
        may_bend: Array,
    ) -> tuple["Probe", Finding]:
        """Judge a trial whose height should be `wanted`. The step may grow by the factor `room`."""
        traits = self._traits(reading, wanted, noise, is_lower, room, may_bend)
        action = self._action(traits, reading, wanted, is_lower)
        probe, factor = self._next(action == ProbeAction.TURN, traits, reading, wanted, room)
        is_accurate = (reading.new_height < 2 * reading.height) | (reading.height < 0)
        return probe, Finding(
            has_curvature=action == ProbeAction.RECORD,
            is_descent=action == ProbeAction.DESCEND,
            is_flat=action == ProbeAction.GIVE_UP,
            is_kink=(action == ProbeAction.RECORD) & traits.is_kink,
            factor=factor,
            is_conjugable=~traits.is_long & (traits.is_short | is_accurate),
        )

    def _traits(
        self,
        reading: Reading,
        wanted: Array,
        noise: Array,
        is_lower: Array,
        room: Array,
        may_bend: Array,
    ) -> _Traits:
        is_quadratic = reading.is_quadratic(wanted, noise) | self.agrees(reading)
        is_cross_check = self.has_turned & (self.trials == 0) & (self.expected > 0)
        is_high = jnp.abs(reading.height) > BAND * wanted
        is_long = reading.is_barrier | (is_high & ~is_quadratic & ~is_lower & ~is_cross_check)
        is_short = ~is_long & (jnp.abs(reading.new_height) <= wanted / BAND)
        is_measured = ~reading.is_barrier & ~is_short & reading.is_new
        bends = may_bend & ~is_long & ~is_short & ~is_quadratic & reading.leaves_a_valley
        # If the probe is back on the valley's floor and f is quadratic there, the floor itself
        # rises, and the valley need not be followed further.
        is_on_floor = is_measured & (reading.old_height < _ON_THE_FLOOR * reading.new_height)
        floor_rises = is_on_floor & reading.is_quadratic(wanted, jnp.zeros_like(noise))
        return _Traits(
            is_long=is_long,
            is_short=is_short,
            is_endless=is_short & (room < 2),
            is_mixed=~is_long & reading.is_mixed,
            is_measured=is_measured,
            is_quadratic=is_quadratic,
            is_kink=~is_quadratic & reading.is_kink & ~reading.is_suspect & ~is_cross_check,
            enters_valley=bends & ~self.is_curved,
            is_curved=(self.is_curved | bends) & ~floor_rises,
        )

    def _action(self, traits: _Traits, reading: Reading, wanted: Array, is_lower: Array) -> Array:
        resizes = self._needs_another_length(traits, reading)
        # A lower point does not always end the check. A decrease along a parabola is left to the
        # Newton step, and one that may be noise waits for the trial on the opposite side.
        may_be_noise = reading.is_suspect & ~self.has_turned
        can_wait = jnp.where(
            resizes,
            (reading.new_height >= 0) | (reading.change >= -wanted),
            traits.is_measured & (traits.is_quadratic | may_be_noise),
        )
        has_shape = traits.is_measured & (traits.is_quadratic | traits.is_kink)
        return first_of(
            (is_lower & (traits.is_curved | ~can_wait), ProbeAction.DESCEND),
            (resizes, ProbeAction.RESIZE),
            (has_shape & ~self.is_unusable & ~traits.is_curved, ProbeAction.RECORD),
            (~self.has_turned, ProbeAction.TURN),
            otherwise=ProbeAction.GIVE_UP,
        )

    def _needs_another_length(self, traits: _Traits, reading: Reading) -> Array:
        trials = self.trials + 1
        is_walled_in = reading.is_barrier & (self.shortest == 0) & (trials > 1) & ~self.has_turned
        is_stuck = is_walled_in | traits.is_endless | (traits.is_short & reading.is_stopped)
        conjugates = traits.is_mixed & (trials < _MOST_TRIALS_TO_CONJUGATE)
        return jnp.where(
            traits.is_curved,
            trials < _MOST_TRIALS_IN_A_VALLEY,
            (traits.is_short | traits.is_long | conjugates) & ~is_stuck & (trials < _MOST_TRIALS),
        )

    def _next(
        self, turns: Array, traits: _Traits, reading: Reading, wanted: Array, room: Array
    ) -> tuple["Probe", Array]:
        """The search after this trial, and the factor on the step for the next."""
        h, is_long, is_curved = reading.new_height, traits.is_long, traits.is_curved
        shortest = jnp.where(traits.is_short, reading.length, self.shortest)
        # Conjugation changes the direction, so the upper end of the bracket no longer applies.
        longest = jnp.where(traits.is_mixed, jnp.inf, self.longest)
        longest = jnp.where(is_long, reading.length, longest)
        # Conjugation leads back to a valley's floor only from nearby, so the steps are kept short.
        in_valley = jnp.where(is_long | (reading.height > wanted), 1 / 2, 1)
        in_valley = jnp.where(traits.is_short, _GROW_IN_A_VALLEY, in_valley).astype(h.dtype)
        reverse = jnp.where(traits.is_measured & ~is_curved, _OTHER_SIDE, -1).astype(h.dtype)
        factor = _towards(wanted, reading, is_long, shortest, longest, room)
        factor = jnp.where(turns, reverse, jnp.where(is_curved, in_valley, factor))
        is_comparable = ~reading.is_barrier & (h > 0) & (jnp.abs(factor) > 2)
        return self._replace(
            trials=jnp.where(turns | traits.enters_valley, 0, self.trials + 1),
            shortest=jnp.where(turns, 0, shortest),
            longest=jnp.where(turns, jnp.inf, longest),
            expected=jnp.where(is_comparable, factor * factor * h, jnp.nan),
            has_turned=self.has_turned | turns,
            is_unusable=self.is_unusable | (turns & (traits.is_endless | is_curved)),
            is_curved=is_curved & ~turns,
        ), factor


def _towards(
    wanted: Array, reading: Reading, is_long: Array, shortest: Array, longest: Array, room: Array
) -> Array:
    """The factor that would give a parabola the `wanted` height, or that bisects a bracket."""
    height = jnp.abs(jnp.where(is_long, reading.height, reading.new_height))
    factor = jnp.where(height == 0, _GROW, jnp.clip(jnp.sqrt(wanted / height), _SHRINK, _GROW))
    factor = jnp.where(reading.is_barrier, _SHRINK, jnp.minimum(factor, jnp.maximum(room, 1)))
    bisecting = jnp.sqrt((shortest / reading.length) * (longest / reading.length))
    return jnp.where((shortest > 0) & (longest < jnp.inf), bisecting, factor)
