"""When the adaptive method stops.

When the model predicts no further decrease, a *verification* measures the noise again, and the full
Hessian in the frame. That exposes a narrow valley or a saddle point, which differences along single
columns cannot show. If several verifications in a row bring no decrease, the run ends with the
status of the likeliest cause.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.driver import RUNAWAY_WHEN_HALTED, RUNAWAY_WHILE_MOVING, Stall, has_run_away
from qnjax._core.problem import StepProblem
from qnjax._core.status import Status, first_status
from qnjax.derivative_free._space import SampledPoint

# After more than 4 verifications without a decrease the run counts as stuck, and after more than 8
# it ends in any case.
_MOST_FRUITLESS = 4  # fitted


class VerificationProgress(NamedTuple):
    f_record: Array
    stall: Stall
    f_verified: Array
    fruitless: Array  # verifications since f last fell, the latest included

    @classmethod
    def begin(cls, f: Array) -> "VerificationProgress":
        return cls(f_record=f, stall=Stall.none(), f_verified=f, fruitless=jnp.zeros((), jnp.int32))

    def after(
        self, f: Array, worthwhile: Array, is_asked: Array
    ) -> tuple["VerificationProgress", Array]:
        """Record a new value of f, and return also whether a verification is due."""
        is_record = f < self.f_record - worthwhile
        verifies = is_asked | self.stall.is_long
        fruitless = jnp.where(f < self.f_verified - worthwhile, 1, self.fruitless + 1)
        progress = VerificationProgress(
            f_record=jnp.where(is_record, f, self.f_record),
            stall=self.stall.after(is_record | verifies),
            f_verified=jnp.where(verifies, f, self.f_verified),
            fruitless=jnp.where(verifies, fruitless, self.fruitless),
        )
        return progress, verifies


class TerminationTests(NamedTuple):
    meets_tolerance: Array  # the user's `tol`
    is_at_zero: Array  # f has fallen to 0, and stays there
    is_verification: Array  # this iteration made a complete verification
    is_stationary: Array  # no decrease is predicted, and the measured curvatures match the model
    is_nearly_stationary: Array
    has_lower_probe: Array
    is_noisy: Array
    signal_is_below_noise: Array  # no probe changed f beyond its error
    is_blocked: Array
    met_minus_inf: Array


def verdict(
    problem: StepProblem,
    f_start: Array,
    point: SampledPoint,
    progress: VerificationProgress,
    tests: TerminationTests,
) -> Array:
    """The status, or RUNNING."""
    ran_away = functools.partial(has_run_away, problem, f_start, point.x, point.f)
    is_verified = tests.is_verification & tests.is_stationary
    is_verified &= ~tests.is_blocked & ~tests.signal_is_below_noise
    gives_up = progress.fruitless > 2 * _MOST_FRUITLESS
    # A simulator may fail at lone points, so a wall must be met by one more verification.
    most_fruitless = _MOST_FRUITLESS + tests.is_blocked.astype(jnp.int32)
    is_stuck = tests.is_verification & (progress.fruitless > most_fruitless)
    is_stuck = (is_stuck & ~tests.has_lower_probe) | gives_up
    at_minimum = Status.SUCCESS if problem.tol is None else Status.TOLERANCE_UNREACHABLE
    return first_status(
        (tests.met_minus_inf | ran_away(RUNAWAY_WHILE_MOVING), Status.UNBOUNDED),
        (tests.meets_tolerance, Status.SUCCESS),
        (tests.is_at_zero, Status.SUCCESS),
        ((is_verified | is_stuck) & ran_away(RUNAWAY_WHEN_HALTED), Status.UNBOUNDED),
        (is_verified & ~tests.is_noisy, at_minimum),
        (is_stuck & tests.is_blocked, Status.BLOCKED),
        (is_stuck & (tests.is_noisy | tests.signal_is_below_noise), Status.NOISE_LIMIT),
        (is_stuck & tests.is_verification & tests.is_nearly_stationary, at_minimum),
        (gives_up, Status.LINE_SEARCH_FAILED),
    )
