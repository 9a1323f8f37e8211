"""What an SQP run does next. These functions take and return scalars only.

A run *optimises* until the first-order (KKT) conditions hold, and then has that point checked. If
it fails to approach feasibility, it enters a *restoration* phase, which minimises the violation
alone. A minimum of the violation above zero is checked too, and then *polished*: the violation is
minimised again, in the user's own units instead of scaled ones.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.status import RUNNING, Status, first_of, first_status


class Transition(enum.IntEnum):
    CONTINUE = 0  # with the trial that is planned
    FINISH = 1
    CHECK = 2  # begin the check
    PROBE = 3  # begin its next probe
    # The rest begin a phase, with a fresh H.
    OPTIMISE = 4
    RESTORE = 5
    POLISH = 6
    RESTART = 7  # the same phase, from the same point
    RESUME = 8  # the same phase, from the point that the check has found
    RETREAT = 9  # optimise from the last feasible point


class Facts(NamedTuple):
    is_stuck: Array  # no step makes progress
    is_nearly_feasible: Array
    may_restart: Array
    # While optimising:
    meets_users_rule: Array  # `tol` or `ftol`
    has_converged: Array  # by the method's own H; never with `tol`
    is_acceptable: Array  # nearly converged, which is enough if the run is stuck
    is_complementary: Array  # each constraint with a nonzero multiplier is active
    # The linearised constraints conflict, and steps do not reduce the violation.
    is_inconsistent: Array
    runs_away: Array  # x diverges while f falls
    met_barrier: Array  # a trial gave NaN or inf
    # While restoring:
    is_restored: Array
    is_stationary: Array  # the model promises no lower violation
    has_certificate: Array  # the multipliers show a conflict among the most violated constraints
    is_polishing: Array
    # With finite differences:
    is_noisy: Array | bool = False  # the functions are too noisy for the check
    is_lost_in_noise: Array | bool = False  # the predicted decrease is within the noise


def while_optimising(facts: Facts, has_tol: bool) -> tuple[Array, Array]:
    """The `Transition`, and the status if that is to finish."""
    is_stuck, is_lost = facts.is_stuck, facts.is_stuck | facts.runs_away | facts.is_inconsistent
    may_check = facts.is_complementary & ~jnp.asarray(facts.is_noisy) & (not has_tol)
    return _first_of(
        (facts.meets_users_rule, Transition.FINISH, Status.SUCCESS),
        (facts.is_nearly_feasible & facts.is_lost_in_noise, Transition.FINISH, Status.NOISE_LIMIT),
        (may_check & (facts.has_converged | (is_stuck & facts.is_acceptable)), Transition.CHECK),
        (is_lost & ~facts.is_nearly_feasible, Transition.RESTORE),
        (facts.runs_away, Transition.FINISH, Status.UNBOUNDED),
        (~is_stuck, Transition.CONTINUE),
        (facts.is_acceptable & has_tol, Transition.FINISH, Status.TOLERANCE_UNREACHABLE),
        (facts.may_restart, Transition.RESTART),
        (facts.met_barrier, Transition.FINISH, Status.BLOCKED),
        (may_check, Transition.CHECK),
        (jnp.asarray(facts.is_noisy), Transition.FINISH, Status.NOISE_LIMIT),
    )


def while_restoring(facts: Facts) -> tuple[Array, Array]:
    """The `Transition`, and the status if that is to finish."""
    is_least = facts.is_stuck | facts.is_stationary
    return _first_of(
        (facts.is_restored | (is_least & facts.is_nearly_feasible), Transition.OPTIMISE),
        (~is_least, Transition.CONTINUE),
        (facts.is_polishing, Transition.FINISH, Status.INFEASIBLE),
        (facts.has_certificate, Transition.CHECK),
        (facts.may_restart, Transition.RESTART),
        (facts.met_barrier, Transition.FINISH, Status.BLOCKED),
    )


def after_check(
    status: Array, aims: Array, restarts: Array, is_left_behind: Array, is_in_vain: Array
) -> tuple[Array, Array]:
    """What follows a trial of the check, which has this `status`.

    The check may succeed with a last step to a point where the Lagrangian is lower. If that point
    is not feasible, it cannot be returned, and the checked point is not the minimum either
    (`is_left_behind`). The run then goes on.

    The Lagrangian can fall where f cannot: across an inactive constraint, or along the tangent to a
    curved valley of minima. Such a descent `is_in_vain` if the run has followed one before and come
    back to the same f. The checked point is then accepted.
    """
    goes_on = jnp.where(status == RUNNING, restarts, is_left_behind & (status == Status.SUCCESS))
    return _first_of(
        (goes_on & is_in_vain, Transition.FINISH, Status.SUCCESS),
        (goes_on, Transition.RESUME),
        (status != RUNNING, Transition.FINISH, status),
        (aims, Transition.PROBE),
        (~aims, Transition.CONTINUE),
    )


def after_least_violation(was_feasible: Array, may_restart: Array) -> tuple[Array, Array]:
    """What follows a local minimum of the violation above zero.

    If an earlier iterate was feasible, the problem is not infeasible, and the run goes back there.
    """
    return _first_of((~was_feasible, Transition.POLISH), (may_restart, Transition.RETREAT))


def _first_of(
    *cases: tuple[Array, Transition] | tuple[Array, Transition, int | Array],
) -> tuple[Array, Array]:
    """The transition and status of the first case that holds. If none does, the run has failed."""
    transition = first_of(*(case[:2] for case in cases), otherwise=Transition.FINISH)
    statuses = ((case[0], case[-1] if len(case) == 3 else RUNNING) for case in cases)
    return transition, first_status(*statuses, otherwise=Status.LINE_SEARCH_FAILED)
