"""What the practical mode does next, and when it stops.

A gradient that predicts no gain is not believed until a *review* has measured the noise again and
surveyed the whole Hessian in the frame. That exposes a narrow valley or a saddle, which no single
column can see. A run that wins nothing over several reviews ends with the likeliest cause.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _stopping as stopping
from qnjax._problem import Problem
from qnjax._status import Status
from qnjax._stopping import first_status
from qnjax.derivative_free._search import Point

_IDLE_TRIPS = 20
_IDLE_REVIEWS = 4


class Patience(NamedTuple):
    f_record: Array
    idle_trips: Array
    f_reviewed: Array
    idle_reviews: Array  # since f last fell, with the latest

    @classmethod
    def fresh(cls, f: Array) -> "Patience":
        zero = jnp.zeros((), jnp.int32)
        return cls(f, zero, f, zero)

    def after(self, f: Array, worthwhile: Array, is_asked: Array) -> tuple["Patience", Array]:
        """The patience left at a new value, and whether to review."""
        is_record = f < self.f_record - worthwhile
        reviews = is_asked | (self.idle_trips >= _IDLE_TRIPS)
        count = jnp.where(f < self.f_reviewed - worthwhile, 1, self.idle_reviews + 1)
        left = Patience(
            jnp.where(is_record, f, self.f_record),
            jnp.where(is_record | reviews, 0, self.idle_trips + 1),
            jnp.where(reviews, f, self.f_reviewed),
            jnp.where(reviews, count, self.idle_reviews),
        )
        return left, reviews


class Evidence(NamedTuple):
    meets_tolerance: Array  # the user's
    is_at_zero: Array  # f has fallen to 0, and stays there
    is_reviewed: Array  # this trip was a whole review
    is_quiet: Array  # no gain is predicted, and the frame proved right
    is_nearly_quiet: Array
    has_lower_probe: Array
    is_noisy: Array
    is_blind: Array  # no probe changed f beyond its error
    is_blocked: Array
    met_abyss: Array


def verdict(
    problem: Problem, f_start: Array, point: Point, patience: Patience, seen: Evidence
) -> Array:
    """The status, or RUNNING."""

    def has_run_away(power: float) -> Array:
        return stopping.has_run_away(problem, stopping.begin(f_start), point.x, point.f, power)

    is_verified = seen.is_reviewed & seen.is_quiet & ~seen.is_blocked & ~seen.is_blind
    is_stuck = seen.is_reviewed & (patience.idle_reviews > _IDLE_REVIEWS) & ~seen.has_lower_probe
    gives_up = patience.idle_reviews > 2 * _IDLE_REVIEWS
    is_stuck |= gives_up
    at_minimum = Status.SUCCESS if problem.tol is None else Status.TOLERANCE_UNREACHABLE
    return first_status(
        (seen.met_abyss | has_run_away(2), Status.UNBOUNDED),
        (seen.meets_tolerance, Status.SUCCESS),
        (seen.is_at_zero, Status.SUCCESS),
        ((is_verified | is_stuck) & has_run_away(0.75), Status.UNBOUNDED),
        (is_verified & ~seen.is_noisy, at_minimum),
        (is_stuck & seen.is_blocked, Status.BLOCKED),
        (is_stuck & (seen.is_noisy | seen.is_blind), Status.NOISE_LIMIT),
        (is_stuck & seen.is_reviewed & seen.is_nearly_quiet, at_minimum),
        (gives_up, Status.LINE_SEARCH_FAILED),
    )
