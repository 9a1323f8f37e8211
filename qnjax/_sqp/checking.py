"""Hand a point that meets the first-order (KKT) conditions to the second-order check.

The check gets the Lagrangian, with the multipliers fixed, and the null space of the active
constraints (Nocedal & Wright, Theorem 12.6). A point that seems to minimise the violation is
checked in the same way before the problem is called infeasible. Its Lagrangian leaves out f.
"""

import jax.numpy as jnp
from jax import Array

from qnjax._check.check import Candidate, Subspace, aim, read
from qnjax._check.probe import QUADRATIC
from qnjax._core.linalg import (
    diagonal_matrix,
    dot,
    first_true,
    matvec,
    max_abs,
    norm,
    outer,
    vecmat,
)
from qnjax._core.margins import DISTINCT, SIGNIFICANT
from qnjax._core.problem import Box
from qnjax._core.status import RUNNING, Status
from qnjax._sqp import walls
from qnjax._sqp.decision import Transition, after_check
from qnjax._sqp.model import SQPPoint, violations
from qnjax._sqp.scaling import largest_sizes
from qnjax._sqp.state import Setting, SQPState, Tangents
from qnjax._sqp.verdict import is_feasible
from qnjax._xla.control_flow import cond, select, while_loop

# The step off a saddle point is lengthened to lower the Lagrangian by about 1% of Σ|λᵢ·∂cᵢ/∂xⱼ·xⱼ|.
# From as near as a probe, the curvature of the constraints would make the line search reject every
# step away.
_ESCAPE = 0.01


def aim_probe(setting: Setting, state: SQPState, begins: Array) -> tuple[SQPState, Array]:
    """The state with the first trial of the next probe, and the check's status."""
    retries = ~begins & state.check.verification.is_second_round_due
    state = cond(begins | retries, lambda: _prepared(setting, state, retries), lambda: state)
    check, step, status = aim(_candidate(setting, state), state.check, begins)
    return _with_step(setting, state._replace(check=check), step), status


def read_probe(setting: Setting, state: SQPState, trial: SQPPoint) -> tuple[SQPState, Array, Array]:
    """Judge a trial of the check. Return the state, the `Transition` and the status."""
    candidate, is_newton = _candidate(setting, state), state.check.verification.tries_newton
    f, g = _lagrangian(state, trial, setting.sides)
    check, step, decision = read(candidate, state.check, state.probe_step, trial.x, f, g)

    seen, v = check.verification, violations(setting.sides, trial.c)
    noise = seen.site.rounding + seen.noise
    move, change = jnp.where(decision.moves, trial.x - candidate.x, 0), f - candidate.f
    height = dot(move, g - candidate.g) / 2
    mismatch = jnp.abs(change - dot(candidate.g, move) - height)
    is_of_higher_order = mismatch > QUADRATIC * jnp.abs(height) + SIGNIFICANT * noise
    crosses = jnp.any((v > state.merit.violations[0]) & ~state.tangents.is_active)
    # A higher value does not count as a return to the same point, since a restoration in between
    # may have changed its units.
    has_returned = jnp.abs(state.progress.f_restarted - candidate.f) <= DISTINCT * noise
    is_fruitless = decision.moves & has_returned & (state.progress.restarts > 0)
    is_usable = is_feasible(trial, setting.sides, state.size(candidate.x), setting.eps)
    is_usable &= decision.moves & ~state.merit.is_restoring
    transition, status = after_check(
        decision.status,
        aims=decision.follow_up.aims,
        restarts=decision.follow_up.restarts,
        is_left_behind=decision.moves & ~is_usable & (change < -SIGNIFICANT * noise),
        is_in_vain=is_fruitless & (crosses | is_of_higher_order),
    )

    # If the point is accepted although the Lagrangian falls from it, the check has no EDM to
    # report, so that of the method's own H is used.
    stands = (status == Status.SUCCESS) & (decision.status == RUNNING)
    seen = seen._replace(
        edm=jnp.where(stands, candidate.predicted, seen.edm),
        is_degenerate=seen.is_degenerate | (stands & is_of_higher_order),
    )
    lower = state.best._replace(x=trial.x, f=trial.f, g=trial.g, aux=trial.aux, violations=v)
    state = _with_step(setting, state, step)._replace(
        check=check._replace(verification=seen),
        best=select(is_usable & (decision.status != RUNNING), lower, state.best),
    )
    resumed = _resumed(setting, state, move, jnp.where(is_newton, jnp.inf, change), candidate.f)
    return select(transition == Transition.RESUME, resumed, state), transition, status


def _resumed(setting: Setting, state: SQPState, move: Array, change: Array, f: Array) -> SQPState:
    """Prepare a restart from x + `move`, lengthened if its `change` of f is small (`_ESCAPE`)."""
    point = state.point
    terms = dot(jnp.abs(state.way.multipliers), point.reach(jnp.abs(point.x)))
    stretch = jnp.where(change < 0, jnp.maximum(jnp.sqrt(_ESCAPE * terms / -change), 1), 1)
    # A variable's size is limited to the distance over which its curvature alone would change the
    # Lagrangian by about `terms`.
    longest = jnp.where(terms > 0, jnp.sqrt(terms / state.check.curvature.diagonal), jnp.inf)
    return state._replace(
        trial=setting.box.clip(point.x + stretch * move),
        least_size=jnp.minimum(jnp.maximum(state.least_size, jnp.abs(move)), longest),
        progress=state.progress.after_restart(f, is_settled=jnp.asarray(False)),
    )


def _prepared(setting: Setting, state: SQPState, retries: Array) -> SQPState:
    """Prepare a round of probes.

    The first round is scaled by H. If it meets a flat direction, H may have hidden a slope in some
    small variable. So the second round (`retries`) scales the variables to have equal first-order
    effects on the Lagrangian.
    """
    terms, size = state.terms, state.size(state.point.x)
    total = jnp.where(dot(terms, size) > 0, dot(terms, size), 1)
    # A slope may be small by accident, so the curvature that was measured limits each variable too.
    reach = jnp.minimum(total / terms, jnp.sqrt(total / state.check.curvature.diagonal))
    reach = jnp.where(terms > 0, jnp.minimum(reach, size / setting.eps**0.5), size)
    even = diagonal_matrix(reach / jnp.sqrt(total))
    # The check scales its probes by the decrease of f so far. f may have risen on the way to
    # feasibility, so its slope at the start stands in for that decrease.
    height = jnp.where(state.merit.is_restoring, 0, state.first_slope)
    f_start = _lagrangian(state, state.point, setting.sides)[0] + height
    return state._replace(
        tangents=_tangents(
            setting, state, jnp.where(retries, even, walls.factor_for_probes(setting, state))
        ),
        progress=state.progress._replace(f_start=f_start),
        is_checking=jnp.asarray(True),
    )


def _with_step(setting: Setting, state: SQPState, step: Array) -> SQPState:
    return state._replace(probe_step=step, trial=setting.box.clip(state.point.x + step))


def _lagrangian(state: SQPState, point: SQPPoint, sides: Box) -> tuple[Array, Array]:
    """The Lagrangian and its gradient at `point`.

    A constant is added so that at the point being checked its value is f, or while restoring the
    weighted violation.
    """
    multipliers, centre, is_restoring = state.way.multipliers, state.point, state.merit.is_restoring
    violation = dot(jnp.abs(multipliers), violations(sides, centre.c))
    f, g = select(is_restoring, (violation, jnp.zeros_like(point.g)), (point.f, point.g))
    return f - dot(multipliers, point.c - centre.c), g - vecmat(multipliers, point.jacobian)


def _candidate(setting: Setting, state: SQPState) -> Candidate:
    (basis, projector, dimension, free, is_active, scales, extent), x = (
        state.tangents,
        state.point.x,
    )
    is_coupled = jnp.any(is_active[:, None] & (state.point.jacobian != 0), axis=0)
    f, g = _lagrangian(state, state.point, setting.sides)
    return Candidate(
        problem=setting.problem,
        x=x,
        f=f,
        g=jnp.where(free, g, 0),
        free=free,
        progress=state.progress,
        precondition=lambda r: matvec(basis, vecmat(r, basis)),
        diagonal=lambda: scales,
        predicted=dot(state.way.z, state.way.z) / 2,
        subspace=Subspace(
            dimension, state.terms, is_coupled, extent, lambda g: vecmat(g, projector)
        ),
        rounding=state.rounding,
    )


def _tangents(setting: Setting, state: SQPState, factor: Array) -> Tangents:
    """The null space of the active constraints and bounds, by projection of the `factor` of H.

    An inequality is active only if its multiplier accounts for more than √ε of the terms in some
    entry of the gradient. Otherwise the probes must be free to cross it.
    """
    point, way, sides = state.point, state.way, setting.sides
    is_restoring, least = state.merit.is_restoring, setting.eps**0.5 * state.terms
    pulls = jnp.abs(way.multipliers)
    is_active = jnp.any(pulls[:, None] * jnp.abs(point.jacobian) > least[None], axis=1)
    # At a minimum of the violation the active normals, weighted by their multipliers, sum to zero.
    # So the one with the largest weight depends on the others, and is left out.
    strongest = jnp.arange(pulls.size) == jnp.argmax(pulls * state.merit.units)
    is_active = jnp.where(
        is_restoring, is_active & ~strongest, is_active | (sides.lower == sides.upper)
    )
    is_held = (jnp.abs(way.bound_multipliers) > least) | state.is_at_wall
    moves = setting.first_size > 0
    normals = jnp.concatenate([jnp.eye(point.x.size, dtype=factor.dtype), point.jacobian])

    def without(normal: Array, basis: Array, whole: Array) -> tuple[Array, Array]:
        rest = vecmat(normal, basis)
        is_new = norm(rest) > setting.eps**0.75 * norm(vecmat(normal, whole))
        unit = jnp.where(is_new, rest / norm(rest), 0)
        return basis - outer(matvec(basis, unit), unit), is_new

    def take_out(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        basis, even_basis, dimension, waiting = carry
        row = first_true(waiting)
        basis, is_new = without(normals[row], basis, factor)
        return (
            basis,
            without(normals[row], even_basis, even)[0],
            dimension - is_new.astype(jnp.int32),
            waiting & (jnp.arange(waiting.size) != row),
        )

    scales = jnp.sum(factor * factor, axis=1)
    even, waiting = diagonal_matrix(jnp.sqrt(scales)), jnp.concatenate([is_held & moves, is_active])
    first: tuple[Array, ...] = factor, even, jnp.sum(moves, dtype=jnp.int32), waiting
    basis, even_basis, dimension, _ = while_loop(lambda carry: jnp.any(carry[3]), take_out, first)
    free, sizes = moves & ~is_held, largest_sizes(point, sides, setting.eps)
    return Tangents(
        basis=jnp.where(free[:, None], basis, 0),
        projector=jnp.where(free[None], even_basis / jnp.sqrt(scales)[None], 0),
        dimension=dimension,
        free=free,
        is_active=is_active,
        scales=scales,
        extent=max_abs(jnp.where((sizes < jnp.inf) & ~state.is_curved, sizes, state.size(point.x))),
    )
