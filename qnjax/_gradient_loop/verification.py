"""Before success is reported, measure the curvature and the noise at x, and try Newton's step.

Each trial is one step of the loop, so nothing here compiles the objective again or needs its second
derivatives. This file has the vectors, and `verdict` the decisions.
"""

import jax.numpy as jnp
from jax import Array, lax

from qnjax._core.linalg import all_, dot, each_max_abs, each_sum, max_abs
from qnjax._core.status import Status, first_status
from qnjax._gradient_loop import convergence
from qnjax._gradient_loop.convergence import TYPICAL_ROUNDING
from qnjax._gradient_loop.curvature import LEAST_PROBES, Curvature
from qnjax._gradient_loop.probe import Probe, Reading
from qnjax._gradient_loop.state import Context, Point, State
from qnjax._gradient_loop.verdict import (
    Judge,
    Sequel,
    Site,
    Verification,
    rounding_noise,
    wanted_height,
)
from qnjax._xla.control_flow import select
from qnjax._xla.scalar_logic import scalar_logic

# A probe moves some variable by so many roundings at least. Fitted.
_LEAST_ROUNDINGS = 100


def _free_set(context: Context, point: Point) -> Array:
    """The variables that no bound holds by a gradient other than zero."""
    box = context.problem.box
    if box is None:
        return jnp.ones_like(point.x, bool)
    return ~(box.active_set(point.x, point.g) & (point.g != 0)) & (box.lower < box.upper)


def _inside(context: Context, x: Array, d: Array, is_probe: Array) -> Array:
    """Reflect the parts of a probe that would leave the box. Clipping would lose them."""
    box = context.problem.box
    if box is None:
        return d
    ahead, behind = (jnp.abs(box.clip(x + side) - x) for side in (d, -d))
    return jnp.where(is_probe & (behind > 2 * ahead), -d, d)


def _emptied(context: Context, state: State, begins: Array, reorders: Array) -> Curvature:
    """The curvature with a new right-hand side, if the probes begin or begin again."""
    assert state.curvature is not None
    curvature, scales = state.curvature, state.curvature.scales
    if (own := context.method._diagonal(state.model)) is not None:
        scales = jnp.where(begins & (own > 0) & (own < jnp.inf), own, scales)
    scales = jnp.where(reorders & (curvature.diagonal * scales > 1), 1 / curvature.diagonal, scales)
    curvature = curvature._replace(
        scales=scales,
        diagonal=jnp.where(begins, 0, curvature.diagonal),
        is_frozen=curvature.is_frozen & ~begins,
    )
    rhs = jnp.where(_free_set(context, state.point) & ~curvature.is_frozen, curvature.rhs, 0)
    return curvature._replace(residual=jnp.where(begins | reorders, rhs, curvature.residual))


def aim(context: Context, state: State, begins: Array) -> State:
    """Begin the next probe, or else Newton's step."""
    assert state.verification is not None
    problem, progress, (x, f, _, _) = context.problem, state.progress, state.point
    precision, old = problem.objective.precision, state.verification
    fresh = Verification.blank(f)._replace(noise=old.noise, met_barrier=old.met_barrier)
    check = select(begins, fresh, old)
    curvature = _emptied(context, state, begins, reorders=check.is_stiff_first & (check.pairs == 0))
    free = _free_set(context, state.point) & ~curvature.is_frozen
    g = context.projected_gradient(state.point)
    roundings = jnp.asarray(precision.x, x.dtype) * x
    q, from_x, g_sum, unresolved, free_count = each_sum(
        curvature.diagonal * roundings * roundings,
        jnp.abs(g * roundings),
        jnp.abs(g),
        curvature.is_unresolved.astype(x.dtype),
        free.astype(x.dtype),
    )
    is_complete = ((unresolved == 0) & (check.pairs >= LEAST_PROBES)) | (
        check.pairs >= free_count.astype(jnp.int32)
    )
    is_newton = is_complete | check.is_flat | (check.pairs >= curvature.capacity)

    def precondition(r: Array) -> Array:
        z = curvature.scales * r
        if (own := context.method._precondition(state.model, r)) is not None:
            z = jnp.where((dot(own, r) > 0) & (is_newton | ~check.is_stiff_first), own, z)
        # Along a flat direction H is huge, and would only carry x away.
        return jnp.where(free & ~check.is_flat, z, 0)

    v = jnp.where(is_newton, g, curvature.residual)
    u = curvature.solve(check.pairs, v, precondition)
    # Newton's step leaves a variable without any effect exactly where it is.
    u = jnp.where(curvature.is_frozen | (is_newton & (g == 0) & (curvature.diagonal == 0)), 0, u)
    square, slope = each_sum(v * u, g * u)
    x_size, u_size, moved = each_max_abs(x, u, jnp.where(x == 0, 0, u / roundings))

    def sized() -> tuple[Verification, Array, Array]:
        resolution = convergence.resolution(precision, progress, f, from_x)
        is_settled = convergence.is_settled(
            precision, progress, f, g_sum * x_size, state.search.predicted_decrease
        )
        site = Site(
            rounding=rounding_noise(precision, f, q) + resolution,
            size=jnp.maximum(x_size, problem.x0_size),
            free=free_count.astype(jnp.int32),
            is_sliding=convergence.is_sliding(problem, progress, x_size, f, g_sum),
            is_settled=is_settled,
        )
        wanted = wanted_height(precision, progress.decrease(f), site.rounding, check.noise)
        length, longest = jnp.sqrt(2 * wanted) * lax.rsqrt(square), site.size / u_size
        length = jnp.where(length > 0, length, precision.coarsest**0.5 * longest)
        length = jnp.minimum(
            jnp.maximum(length, jnp.where(moved > 0, _LEAST_ROUNDINGS / moved, 0)), longest
        )
        edm = jnp.where(is_newton, jnp.abs(square) / 2, jnp.nan)
        # With so little to gain, Newton's step is not worth an evaluation.
        negligible = convergence.negligible_decrease(precision, progress, f, from_x)
        succeeds = (edm <= TYPICAL_ROUNDING * negligible) & (check.noise <= negligible)
        succeeds &= ~check.has_kink & ~check.is_barred & ~site.is_sliding
        succeeds &= is_complete | state.trusts_few_probes | (g_sum == 0)
        aimed = check._replace(site=site, probe=Probe.begin(f), edm=edm, is_complete=is_complete)
        factor = jnp.where(is_newton, -1, jnp.where(slope < 0, length, -length))
        return aimed, factor, first_status((succeeds, Status.SUCCESS))

    aimed, factor, status = scalar_logic(sized)
    d = _inside(context, x, factor * u, ~is_newton)
    return state._replace(
        curvature=curvature,
        verification=aimed,
        search=state.search._replace(d=d, step=jnp.ones_like(f), is_probe=jnp.asarray(True)),
        status=status,
    )


def judge_trial(context: Context, state: State, new: Point) -> tuple[State, Sequel]:
    """Read the trial of a probe or of Newton's step, and act on it."""
    assert state.curvature is not None and state.verification is not None
    problem, old, d = context.problem, state.point, state.search.d
    precision, curvature, check = (
        problem.objective.precision,
        state.curvature,
        state.verification,
    )
    step, difference = new.x - old.x, jnp.where(_free_set(context, old), new.g - old.g, 0)
    known_step, known_difference = curvature.measured_part(check.pairs, difference)
    s, y = step - known_step, difference - known_difference
    roundings = jnp.asarray(precision.x, s.dtype) * step
    is_silent = (old.g == 0) & (new.g == 0) & (curvature.diagonal == 0) & (step != 0)
    slope, height, new_height, old_height, q, along, silent, sloping = each_sum(
        context.projected_gradient(old) * step,
        step * difference / 2,
        s * y / 2,
        known_step * known_difference / 2,
        curvature.diagonal * roundings * roundings,
        s * curvature.residual,
        is_silent.astype(s.dtype),
        (new.g != 0).astype(s.dtype),
    )
    box = problem.box
    reading = Reading(
        change=new.f - old.f,
        slope=slope,
        height=height,
        new_height=new_height,
        old_height=old_height,
        length=max_abs(step),
        q=q,
        has_silent_part=(silent > 0) & (sloping > 0),
        is_barrier=convergence.is_barrier(state.progress, old.f, new.f) | ~jnp.isfinite(height),
        is_stopped=jnp.asarray(False) if box is None else all_(box.is_active(new.x, d) | (d == 0)),
    )
    judge = Judge(
        precision,
        state.progress,
        old.f,
        curvature.capacity,
        context.method._follows_kinks(),
        state.trusts_few_probes,
    )
    seen, decision = scalar_logic(lambda: judge(check, reading))

    # From `d` and not from `s`, which has lost the parts that were too small to move x.
    d = decision.factor * jnp.where(decision.conjugates & ~curvature.is_frozen, d - known_step, d)
    curvature = curvature.with_pair(check.pairs, s, y, decision.pair_scale, along)
    state = state._replace(
        point=select(decision.moves, new, old),
        curvature=curvature.without(is_silent & decision.freezes),
        verification=seen,
        search=state.search._replace(d=_inside(context, old.x, d, jnp.isnan(check.edm))),
        status=decision.status,
        nit=state.nit + decision.moves.astype(jnp.int32),
    )
    return state, decision.sequel
