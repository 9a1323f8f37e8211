"""The decisions of the default stopping rule, as tests on scalars. docs/stopping.md states it.

The decrease that Newton's step predicts from measured curvature is the EDM, Minuit's estimated
distance to the minimum. A run succeeds where the EDM is within the noise of f. The *height* of a
probe s is ½sᵀy, the rise of f that its curvature causes. The constants here are fitted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnjax._check.convergence import (
    CLOSE_BARRIER,
    TYPICAL_ROUNDING,
    Progress,
    allowed_rise,
    is_crawling,
    is_fruitless,
)
from qnjax._check.probe import BAND, Probe, Reading
from qnjax._core.margins import CLEAR, SIGNIFICANT
from qnjax._core.problem import Precision
from qnjax._core.status import RUNNING, Status, first_status
from qnjax._xla.control_flow import select

# A probe must raise f by 10 to 300 times its noise, so that the curvature can be read. Within that
# range it aims at 1% of f₀ − f, which keeps it near the minimum.
_HEIGHT_OVER_NOISE, _HEIGHT_SHARE = (10, 300), 0.01
# Noise of 15% of |f| or more rules out a success.
_TOLERABLE = 0.15
# A probe stops growing once the rounding error at its end exceeds 1% of |f| plus 10⁴ times the
# noise at x.
_ENDLESS_SHARE, _ENDLESS_NOISE = 0.01, 1e4
# Newton's step is backtracked by a factor of 0.2, for at most 8 trials. It gets 3 trials before a
# barrier is believed, since that may be a lone point at which a simulator fails.
_BACKTRACK, _MOST_BACKTRACKS, _TRIALS_AT_BARRIER = 0.2, 8, 3


def rounding_noise(precision: Precision, f: Array, q: Array) -> Array:
    """ε|f| + 0.01q + 0.1√(q|f|), where q = Σ∇²fᵢᵢ·(εxᵢ)².

    For a sum of squares, √q bounds the error of the residuals when each term of the model is
    rounded, and the last two terms are its effect on f.
    """
    # With finite differences `coarsest` exceeds the ε of the values, so this term is scaled down.
    mixed = precision.value / precision.coarsest * jnp.sqrt(q) * jnp.sqrt(jnp.abs(f))
    return precision.value * jnp.abs(f) + TYPICAL_ROUNDING * (TYPICAL_ROUNDING * q + mixed)


def wanted_height(
    precision: Precision,
    decrease: Array,
    rounding: Array,
    noise: Array,
    is_retry: Array | bool = False,
) -> Array:
    """The target height of a probe: clear of the noise, but low enough for f to be quadratic.

    A constant added to f raises its rounding error, and so lengthens the probes, until a curved
    valley looks flat. So the second round of probes (`is_retry`), which follows a flat direction,
    aims only as high as it would without that constant.
    """
    least, most = _HEIGHT_OVER_NOISE
    # Rounding is only estimated, so the margin over it grows with the digits to spare.
    margin = max(most, precision.coarsest ** (-1 / 3))
    share = jnp.where(is_retry, min(margin * precision.value, _HEIGHT_SHARE), _HEIGHT_SHARE)
    height = share.astype(jnp.result_type(rounding)) * decrease
    return jnp.clip(height, least * (rounding + noise), margin * rounding + most * noise)


def is_at_minimum(edm: Array, noise: Array, height: Array) -> Array:
    """Whether EDM ≤ 3·noise, and the probes that measured it had a height of 3·noise or more."""
    return (edm <= SIGNIFICANT * noise) & (height >= SIGNIFICANT * noise)


def confirms_model(reading: Reading) -> Array:
    """|φ′(1)| ≤ ½|φ′(0)| for Newton's step: the strong Wolfe condition, which a parabola meets."""
    return ~reading.is_barrier & (jnp.abs(reading.end_slope) <= jnp.abs(reading.slope) / 2)


def tolerable_noise(precision: Precision, f: Array, decrease: Array) -> Array:
    """0.15|f| + √ε·min(f₀ − f, 1). The second term allows some noise at a minimum with f = 0."""
    return _TOLERABLE * jnp.abs(f) + precision.coarsest**0.5 * jnp.minimum(decrease, 1)


def has_vanished(precision: Precision, f: Array, decrease: Array, rounding: Array) -> Array:
    """|f| ≤ 100·rounding + ε·min(f₀ − f, 1). A run that stalls at f = 0 is taken to be done."""
    return jnp.abs(f) <= CLEAR * rounding + precision.coarsest * jnp.minimum(decrease, 1)


class Site(NamedTuple):
    """What is known of the point before a probe."""

    rounding: Array  # the noise of f there that rounding explains
    size: Array  # of x
    free: Array  # the number of free directions
    is_sliding: Array  # see `convergence.is_sliding`
    is_settled: Array  # the method's own H predicts little further decrease


class Verification(NamedTuple):
    """The state of the measurement at the point where the method has stopped."""

    site: Site
    probe: Probe
    pairs: Array  # how many directions are measured
    noise: Array  # of f, as measured
    edm: Array  # NaN unless the probes have measured it
    tries_newton: Array  # the probes are over, and the trials are of Newton's step
    is_complete: Array  # the probes left no direction in doubt
    is_stiff_first: Array  # this is the second round of probes, with high curvature first
    is_flat: Array  # the probes have ended at a flat direction
    is_degenerate: Array
    has_kink: Array
    met_barrier: Array
    is_barred: Array  # a barrier cut off a probe that led downhill, before any step was too short

    @property
    def is_second_round_due(self) -> Array:
        """Whether the probes are to begin again, with the stiff directions first."""
        return self.is_stiff_first & (self.pairs == 0)

    @classmethod
    def blank(cls, like: Array) -> "Verification":
        zero, count, no = jnp.zeros_like(like), jnp.zeros((), jnp.int32), jnp.asarray(False)
        return cls(
            site=Site(rounding=zero, size=zero, free=count, is_sliding=no, is_settled=no),
            probe=Probe.begin(zero),
            pairs=count,
            noise=zero,
            edm=zero + jnp.nan,
            tries_newton=no,
            is_complete=no,
            is_stiff_first=no,
            is_flat=no,
            is_degenerate=no,
            has_kink=no,
            met_barrier=no,
            is_barred=no,
        )


class FollowUp(NamedTuple):
    """What follows a trial. With neither of the first two, the same probe goes on."""

    aims: Array  # the next probe, or Newton's step, begins
    restarts: Array  # the method restarts
    has_scales: Array  # the restart may take its H from the measured diagonal


class Decision(NamedTuple):
    status: Array
    factor: Array  # on the step, for the next trial
    conjugates: Array  # the next trial is first made conjugate to the earlier probes
    pair_scale: Array  # 1/√sᵀy for a pair that is kept, and otherwise 0
    moves: Array  # the trial point becomes the iterate
    freezes: Array  # later probes leave out the variables that moved and showed no gradient
    follow_up: FollowUp

    @classmethod
    def freezing(cls, like: Array) -> "Decision":
        no, zero = jnp.asarray(False), jnp.zeros_like(like)
        return cls(
            status=first_status(),
            factor=zero,
            conjugates=no,
            pair_scale=zero,
            moves=no,
            freezes=~no,
            follow_up=FollowUp(aims=~no, restarts=no, has_scales=no),
        )


class Judge(NamedTuple):
    """Decides what follows one trial of the check. `f` is the value at the point being checked."""

    precision: Precision
    progress: Progress
    f: Array
    capacity: int  # the most directions that can be measured
    follows_kinks: Array | bool
    trusts_few_probes: Array | bool = True  # see `_gradient_loop/patience.py`

    def __call__(self, check: Verification, reading: Reading) -> tuple[Verification, Decision]:
        is_newton = check.tries_newton
        is_confirmed = is_newton & (check.probe.trials == 0) & confirms_model(reading)
        noise = self._measured_noise(check, reading, is_newton, is_confirmed)
        # The rounding error of f at the trial point.
        there = (
            check.site.rounding
            + reading.hidden_rounding
            + rounding_noise(self.precision, self.f, reading.q)
            - self.precision.value * jnp.abs(self.f)
        )
        least = SIGNIFICANT * jnp.maximum(check.site.rounding + noise, there)
        is_lower = ~reading.is_barrier & (reading.change < -least)
        # The length of a probe's first trial is a guess, which may be far too long.
        is_barrier = reading.is_barrier & (is_newton | (check.probe.trials > 0))
        # A slope is NaN where H has underflowed, and such a probe has shown nothing.
        is_steep = ~is_newton & (check.probe.shortest == 0) & ~(reading.slope >= -least)
        seen = check._replace(
            noise=noise,
            met_barrier=check.met_barrier | is_barrier,
            is_barred=check.is_barred | (is_barrier & is_steep),
        )
        seen, decision = select(
            is_newton,
            self._after_newton(seen, reading, check.noise, is_lower, is_confirmed),
            self._after_probe(seen, reading, there, is_lower),
        )
        # A variable that changes f but has no gradient, as under `stop_gradient`, must not move. If
        # the probe may have felt one, it is repeated without such variables.
        freezes = reading.has_silent_part & ~is_newton
        freezes &= decision.moves | (reading.unexplained > CLEAR * there + check.noise)
        seen, decision = select(
            freezes,
            (check._replace(is_degenerate=freezes), Decision.freezing(self.f)),
            (seen, decision),
        )
        # After a decrease of over 100 times the noise, the noise and barriers seen no longer apply.
        has_left = decision.moves & (-reading.change > CLEAR * noise)
        seen = seen._replace(
            noise=jnp.where(has_left, 0, noise), met_barrier=seen.met_barrier & ~has_left
        )
        status = first_status(
            (reading.change == -jnp.inf, Status.UNBOUNDED),
            (
                decision.follow_up.restarts
                & (decision.status == RUNNING)
                & is_crawling(self.progress, self.f),
                Status.BLOCKED,
            ),
            otherwise=decision.status,
        )
        seen = seen._replace(is_degenerate=seen.is_degenerate & (status != Status.BLOCKED))
        return seen, decision._replace(status=status)

    def _measured_noise(
        self, check: Verification, reading: Reading, is_newton: Array, is_confirmed: Array
    ) -> Array:
        """The largest change of f so far that its gradients cannot explain."""
        has_fallen = reading.change < -SIGNIFICANT * (check.site.rounding + check.noise)
        # Newton's step may be too long for f to be quadratic. A mismatch that does not shrink with
        # the step is noise.
        persists = (check.probe.trials > 0) & (reading.unexplained > check.probe.unexplained / 2)
        is_short = -reading.slope <= CLEAR * (check.site.rounding + check.noise)
        by_newton = ~has_fallen & ~reading.is_barrier & (is_confirmed | is_short | persists)
        is_evidence = jnp.where(is_newton, by_newton, check.probe.shows_noise(reading))
        shown = jnp.where(is_confirmed, jnp.abs(reading.mismatch), reading.unexplained)
        tolerable = tolerable_noise(self.precision, self.f, self.progress.decrease(self.f))
        # Newton's step can be long, so a large mismatch there is a bump on the way, and not noise.
        shown = jnp.where(shown <= tolerable, shown, jnp.where(is_newton, 0, tolerable))
        return jnp.where(is_evidence, jnp.maximum(check.noise, shown), check.noise)

    def _after_probe(
        self, check: Verification, reading: Reading, there: Array, is_lower: Array
    ) -> tuple[Verification, Decision]:
        site, decrease = check.site, self.progress.decrease(self.f)
        wanted = wanted_height(
            self.precision, decrease, site.rounding, check.noise, check.is_stiff_first
        )
        wanted = jnp.maximum(wanted, BAND * SIGNIFICANT * there)
        farthest = jnp.maximum(site.size, 1) * self.precision.coarsest**-0.5
        is_endless = there > _ENDLESS_SHARE * jnp.abs(self.f) + _ENDLESS_NOISE * (
            site.rounding + check.noise
        )
        room = jnp.where(is_endless, 1, farthest / reading.length)
        probe, found = check.probe.after(
            reading, wanted, check.noise, is_lower, room, may_bend=check.is_stiff_first
        )

        # A flat direction can hide others. If there is room to measure every direction, the probes
        # begin a second round that leaves the flat one for last.
        reorders = (
            found.is_flat & ~check.is_stiff_first & (site.free <= self.capacity) & (site.free > 1)
        )
        is_flat = found.is_flat & ~reorders
        is_loose = found.has_curvature & (reading.length > site.size)
        check = check._replace(
            probe=probe,
            pairs=jnp.where(reorders, 0, check.pairs + found.has_curvature.astype(jnp.int32)),
            is_stiff_first=check.is_stiff_first | reorders,
            is_flat=is_flat,
            is_degenerate=check.is_degenerate | is_flat | is_loose,
            has_kink=(check.has_kink & ~reorders) | found.is_kink,
        )
        return check, Decision(
            status=first_status(),
            factor=found.factor,
            conjugates=found.is_conjugable,
            pair_scale=jnp.where(found.has_curvature, lax.rsqrt(2 * reading.new_height), 0),
            moves=found.is_descent,
            freezes=jnp.asarray(False),
            follow_up=FollowUp(
                aims=found.has_curvature | found.is_flat,
                restarts=found.is_descent,
                has_scales=jnp.asarray(False),
            ),
        )

    def _after_newton(
        self,
        check: Verification,
        reading: Reading,
        old_noise: Array,
        is_lower: Array,
        is_confirmed: Array,
    ) -> tuple[Verification, Decision]:
        precision, progress, f, site = self.precision, self.progress, self.f, check.site
        decrease, trials, noise = (
            progress.decrease(f),
            check.probe.trials + 1,
            site.rounding + check.noise,
        )
        height = wanted_height(precision, decrease, site.rounding, old_noise, check.is_stiff_first)
        # Where there are kinks, an incomplete set of probes may see only those and miss a descent
        # between them.
        is_close = is_at_minimum(check.edm, noise, height) & (check.is_complete | ~check.has_kink)
        is_within_probes = check.is_complete & ~check.has_kink & (check.edm <= height)
        is_close |= is_within_probes & is_confirmed & is_lower

        is_noisy = SIGNIFICANT * check.noise > jnp.maximum(
            precision.value**0.5 * jnp.abs(f), CLEAR * site.rounding
        )
        is_walled = (is_noisy & check.met_barrier) | (check.is_flat & check.is_barred)
        is_blind = is_noisy & (
            (check.pairs == 0) | (check.noise >= tolerable_noise(precision, f, decrease))
        )
        tries_again = reading.is_barrier & (trials < _TRIALS_AT_BARRIER)
        may_end = check.is_complete | self.trusts_few_probes
        succeeds = is_close & may_end & ~tries_again & ~is_walled & ~is_blind
        allowed = jnp.where(is_confirmed, allowed_rise(precision, progress, f, site.rounding), 0)
        moves = is_lower | (succeeds & ~reading.is_barrier & (reading.change <= allowed))
        backtracks = (trials < _MOST_BACKTRACKS) & (
            tries_again | (-reading.slope > SIGNIFICANT * noise)
        )
        is_stuck = ~moves & ~succeeds & ~backtracks

        gives_up = (
            is_stuck
            & may_end
            & is_fruitless(progress, f, noise)
            & (check.noise <= 2 * old_noise + site.rounding)
        )
        has_kink = check.has_kink | (reading.end_slope > 0)
        is_at_kink_minimum = (
            has_kink & self.follows_kinks & (site.is_settled | progress.was_settled) & ~is_noisy
        )
        # Noise in the gradient inflates the EDM, and promises a decrease that no step finds.
        is_in_noise = is_noisy & ~is_blind & check.is_complete & (check.edm <= CLEAR * noise)
        status = first_status(
            ((succeeds | is_stuck) & site.is_sliding, Status.UNBOUNDED),
            (succeeds, Status.SUCCESS),
            (~gives_up, RUNNING),
            (has_vanished(precision, f, decrease, site.rounding), Status.SUCCESS),
            (reading.is_barrier | is_walled | (progress.barrier == CLOSE_BARRIER), Status.BLOCKED),
            (is_at_kink_minimum | is_in_noise, Status.SUCCESS),
            (has_kink | is_noisy, Status.NOISE_LIMIT),
            otherwise=Status.LINE_SEARCH_FAILED,
        )
        # A move that confirms the parabola shrinks the EDM by the squared ratio of the slopes.
        left = jnp.where(moves & is_confirmed, (reading.end_slope / reading.slope) ** 2, 1)
        check = check._replace(
            probe=check.probe._replace(trials=trials, unexplained=reading.unexplained),
            edm=jnp.where(gives_up & has_kink, jnp.nan, check.edm * jnp.where(left <= 1, left, 1)),
            is_degenerate=check.is_degenerate & ~(gives_up & has_kink & (check.edm > noise)),
        )
        no = jnp.asarray(False)
        return check, Decision(
            status=status,
            factor=jnp.full_like(f, _BACKTRACK),
            conjugates=no,
            pair_scale=jnp.zeros_like(f),
            moves=moves,
            freezes=no,
            follow_up=FollowUp(
                aims=no, restarts=moves | is_stuck, has_scales=moves & ~check.has_kink
            ),
        )
