"""The rare part of a step: the start, the check of a point where the method halts, and restarts."""

import jax.numpy as jnp
from jax import Array

from qnjax._check import convergence
from qnjax._check.check import Candidate, aim, read
from qnjax._check.convergence import Progress
from qnjax._check.verdict import FollowUp
from qnjax._core.driver import initial_status, meets_tolerance, rounding_error
from qnjax._core.linalg import any_, dot, matvec, max_abs, sum_
from qnjax._core.margins import CLEAR
from qnjax._core.problem import Box, free_variables
from qnjax._core.status import RUNNING, Status, first_status
from qnjax._gradient_loop.initial_hessian import unit_free_diagonal
from qnjax._gradient_loop.span import Span
from qnjax._gradient_loop.state import Context, GradientPoint, GradientState
from qnjax._xla.control_flow import cond, select

# A second start inside the box is ε^0.25 of the variable's size from the bound: near, but clear of
# rounding error.
_INSIDE_POWER = 0.25


def after_halt(
    context: Context, state: GradientState, new: GradientPoint, is_start: Array
) -> GradientState:
    """Go on from the start, from a trial of the check, or from where the method stopped."""
    no = jnp.asarray(False)
    is_first = ~no if state.starts_inside is None else ~state.starts_inside
    was_probe, aims, has_scales = state.search.is_probe, no, no
    if state.check is None:
        status, is_settled = _verdict_with_tol(context, state)
        state, restarts = state._replace(status=status), ~no
    else:
        is_settled = state.check.verification.site.is_settled

        def without_probe() -> tuple[GradientState, FollowUp]:
            # If the direction is not one of descent, restart without checking the point.
            f, precision = state.point.f, context.problem.precision
            is_fruitless = convergence.is_fruitless(state.progress, f, rounding_error(precision, f))
            restarts = ~(state.search.line.slope <= 0) & ~is_fruitless
            return state, FollowUp(aims=~restarts & ~is_start, restarts=restarts, has_scales=no)

        state, follow_up = cond(was_probe, lambda: read_probe(context, state, new), without_probe)
        aims, restarts, has_scales = follow_up

    state = cond(is_start, lambda: _started(context, state, new, is_first), lambda: state)
    restarts = (restarts | is_start) & (state.status == RUNNING) & ~context.is_spent(state, steps=1)
    resumes = no
    if state.patience is not None:
        state, resumes = cond(
            restarts & was_probe, lambda: _resumed(context, state), lambda: (state, no)
        )
    state = cond(
        restarts & ~resumes,
        lambda: _restarted(context, state, is_start, is_settled, has_scales),
        lambda: state,
    )
    if context.problem.box is not None:
        state = _move_inside(context, state, context.problem.box, is_start & is_first)
    if state.check is None:
        return state
    # Where the gradient is zero, a restart leaves no direction to search.
    aims = jnp.where(restarts, state.search.line.slope == 0, aims) & (state.status == RUNNING)
    return cond(
        aims, lambda: aim_probe(context, state, begins=restarts | ~was_probe), lambda: state
    )


def _started(
    context: Context, state: GradientState, new: GradientPoint, is_first: Array
) -> GradientState:
    problem, no_gradient = context.problem, any_(~jnp.isfinite(new.g))
    is_differenced = problem.is_differenced
    status = initial_status(
        new.x,
        new.f,
        (no_gradient & is_differenced & context.is_spent(state, steps=1), Status.MAX_EVALUATIONS),
        (no_gradient, Status.NONFINITE_GRADIENT),
        (meets_tolerance(problem, context.projected_gradient(new)), Status.SUCCESS),
    )
    if problem.box is not None:
        new = select(is_first | (status <= Status.SUCCESS), new, state.point)
    # The start of the method counts as restart number zero.
    progress = Progress.begin(new.f)._replace(restarts=jnp.asarray(-1, jnp.int32))
    return state._replace(point=new, progress=progress, status=status)


def _verdict_with_tol(context: Context, state: GradientState) -> tuple[Array, Array]:
    """The status of a halt short of `tol`: restart while f falls, then name the likeliest cause."""
    problem, progress, (x, f, _, _) = context.problem, state.progress, state.point
    precision, g = problem.precision, context.projected_gradient(state.point)
    x_size, g_sum = max_abs(x), sum_(jnp.abs(g))
    from_x = convergence.x_rounding(precision, x, g)
    noise = convergence.resolution(precision, progress, f, from_x)
    is_settled = convergence.is_settled(
        precision, progress, f, g_sum * x_size, state.search.predicted_decrease
    )
    status = first_status(
        (~convergence.is_fruitless(progress, f, noise + rounding_error(precision, f)), RUNNING),
        (convergence.is_sliding(problem, progress, x_size, f, from_x), Status.UNBOUNDED),
        (progress.barrier == convergence.CLOSE_BARRIER, Status.BLOCKED),
        (is_settled | progress.was_settled, Status.TOLERANCE_UNREACHABLE),
        (progress.barrier == convergence.DISTANT_BARRIER, Status.BLOCKED),
        otherwise=Status.LINE_SEARCH_FAILED,
    )
    return status, is_settled


def _resumed(context: Context, state: GradientState) -> tuple[GradientState, Array]:
    """Resume with the same H, which took long to learn, if `Patience.keeps_model` allows it."""
    assert state.patience is not None
    point, patience, resumes = state.point, state.patience, jnp.asarray(False)
    d = context.method._precondition(state.model, -context.projected_gradient(point))
    if d is not None:
        progress = state.progress.after_restart(point.f, is_settled=jnp.asarray(False))
        d, guess = context.feasible(point, d), jnp.ones_like(point.f)
        search = context.begin_search(point, d, guess, progress, state.measured_noise)
        resumes = patience.keeps_model(state.nit) & (search.line.slope < 0)
        search, progress = select(resumes, (search, progress), (state.search, state.progress))
        state = state._replace(search=search, progress=progress)
    return state._replace(patience=patience.after_halt(state.nit, resumes)), resumes


def _restarted(
    context: Context, state: GradientState, is_start: Array, is_settled: Array, has_scales: Array
) -> GradientState:
    """Restart the method from a diagonal H, taken from the check's curvature if `has_scales`."""
    problem, point, precision = context.problem, state.point, context.problem.precision
    x, f, g = point.x, point.f, context.projected_gradient(point)
    farthest = jnp.maximum(max_abs(x), problem.x0_size) * precision.coarsest**-0.5
    # The first step moves each variable far enough for its effect on f to be measured.
    least = jnp.minimum(CLEAR * rounding_error(precision, f) / jnp.abs(g), farthest)
    diagonal = unit_free_diagonal(x, g, jnp.where(is_start | (g == 0), 0, least))
    if state.check is not None:
        curvature = state.check.curvature
        diagonal = jnp.where(
            has_scales & (curvature.diagonal > 0), 1 / curvature.diagonal, diagonal
        )
        check = state.check._replace(curvature=curvature._replace(scales=diagonal))
        state = state._replace(check=check)
    first = context.method._first_diagonal(g, diagonal)
    diagonal, guess = select(is_start, first, (diagonal, jnp.ones_like(f)))
    # H is zero for the padding of x: no step would shrink it there, and self-scaling could make it
    # overflow.
    model, d = context.method._restart(state.model, x, g, problem.without_padding(diagonal))
    model, is_first_model = context.method._stored(model), is_start
    if problem.hess_inv0 is not None:
        H = problem.hess_inv0
        warm_d = -(H @ g if hasattr(H, "todense") else matvec(H, g))
        is_warm = is_start & (dot(warm_d, g) < 0)
        model, d, guess = select(
            is_warm, (state.model, warm_d, jnp.ones_like(f)), (model, d, guess)
        )
        is_first_model &= ~is_warm
    progress = state.progress.after_restart(f, is_settled & ~is_start)
    search = context.begin_search(
        point, context.feasible(point, d), guess, progress, state.measured_noise
    )
    return context.charge_for_direction(state)._replace(
        model=model,
        is_first_model=is_first_model,
        progress=progress,
        span=None if state.span is None else Span.of(diagonal, g),
        # A new H cannot yet predict the remaining decrease, so it must not signal convergence.
        search=search._replace(predicted_decrease=jnp.full_like(f, jnp.inf)),
    )


def _move_inside(
    context: Context, state: GradientState, box: Box, is_start: Array
) -> GradientState:
    """Try once more, a little inside the box, if x0 is on a bound where f or g is not finite."""
    problem, (x, f, g, _) = context.problem, state.point
    inwards = jnp.where(x <= box.lower, 1, jnp.where(x >= box.upper, -1, 0)).astype(x.dtype)
    distance = problem.precision.coarsest**_INSIDE_POWER * jnp.where(
        x == 0, jnp.minimum(problem.x0_size, 1), jnp.abs(x)
    )
    d = inwards * jnp.minimum(distance, (box.upper - box.lower) / 2)
    d = jnp.where(jnp.isfinite(g) & jnp.isfinite(f), 0, d)
    retries = is_start & any_(d != 0) & (problem.maxiter > 0)
    retries &= (state.status != Status.NONFINITE_START) & ~context.is_spent(state, steps=1)
    return state._replace(
        search=state.search._replace(
            d=jnp.where(retries, d, state.search.d), step=jnp.where(retries, 1, state.search.step)
        ),
        starts_inside=retries,
        status=first_status((retries, RUNNING), otherwise=state.status),
    )


def aim_probe(context: Context, state: GradientState, begins: Array) -> GradientState:
    assert state.check is not None
    check, d, status = aim(_candidate(context, state), state.check, begins)
    step, is_probe = jnp.ones_like(state.point.f), jnp.asarray(True)
    search = state.search._replace(d=d, step=step, is_probe=is_probe)
    return state._replace(check=check, search=search, status=status)


def read_probe(
    context: Context, state: GradientState, new: GradientPoint
) -> tuple[GradientState, FollowUp]:
    assert state.check is not None
    candidate = _candidate(context, state)
    check, d, decision = read(candidate, state.check, state.search.d, new.x, new.f, new.g)
    return state._replace(
        point=select(decision.moves, new, state.point),
        check=check,
        search=state.search._replace(d=d),
        status=decision.status,
        nit=state.nit + decision.moves.astype(jnp.int32),
    ), decision.follow_up


def _candidate(context: Context, state: GradientState) -> Candidate:
    method, (x, f, g, _) = context.method, state.point
    return Candidate(
        problem=context.problem,
        x=x,
        f=f,
        g=g,
        free=free_variables(context.problem.box, x, g),
        progress=state.progress,
        precondition=lambda r: method._precondition(state.model, r),
        diagonal=lambda: method._diagonal(state.model),
        predicted=state.search.predicted_decrease,
        follows_kinks=method._follows_kinks(),
        trusts_few_probes=state.trusts_few_probes,
    )
