"""Before success is reported, measure the curvature and the noise at x, and try Newton's step.

This tests the second-order sufficient conditions (Nocedal & Wright, Theorems 2.4 and 12.6) along
the directions that no bound or constraint blocks. A *probe* is a short step from x, whose change of
gradient gives the curvature along it; finding its length may take several *trials*. Each trial is
one step of the method's own loop, so nothing here compiles the objective again or needs second
derivatives. A method calls `aim` for the first trial of each probe, and `read` with the values at
each trial. This file does the vector arithmetic, and `verdict` takes the decisions.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnjax._check import convergence
from qnjax._check.convergence import TYPICAL_ROUNDING, Progress
from qnjax._check.curvature import LEAST_PROBES, Curvature
from qnjax._check.probe import Probe, Reading
from qnjax._check.verdict import (
    Decision,
    Judge,
    Site,
    Verification,
    rounding_noise,
    wanted_height,
)
from qnjax._core.linalg import all_, any_, dot, each_max_abs, each_sum, max_abs
from qnjax._core.margins import CLEAR
from qnjax._core.problem import StepProblem
from qnjax._core.status import Status, first_status
from qnjax._xla.control_flow import select
from qnjax._xla.scalar_logic import scalar_logic


class Subspace(NamedTuple):
    """The null space of the active constraints, to which the probes of SQP are confined."""

    dimension: Array
    # For each variable, the sum of the absolute terms of the Lagrangian's gradient. They cancel in
    # the gradient, but their rounding errors remain in the value.
    terms: Array
    is_coupled: Array  # for each variable: an active constraint ties it to others
    extent: Array  # a scale for x, in case x and x0 are both small by accident
    free_part: Callable[[Array], Array]  # removes the constraints' normals from a gradient


class Candidate(NamedTuple):
    """The point at which a method has halted, and what the method knows there."""

    problem: StepProblem
    x: Array
    f: Array
    g: Array
    free: Array  # for each variable
    progress: Progress
    # r ↦ Hr by the method's own inverse Hessian, or None. With a `subspace`, H spans just that.
    precondition: Callable[[Array], Array | None]
    diagonal: Callable[[], Array | None]  # of H
    predicted: Array  # the decrease that H predicts
    # Rounding error of f that the method knows of, beyond what g implies.
    rounding: Array | float = 0.0
    follows_kinks: Array | bool = False  # a negligible gᵀHg at a kink shows a minimum
    # Probes that do not cover every direction can still give a success.
    trusts_few_probes: Array | bool = True
    subspace: Subspace | None = None

    @property
    def projected_gradient(self) -> Array:
        return self.problem.projected_gradient(self.x, self.g)


class Check(NamedTuple):
    curvature: Curvature
    verification: Verification

    @classmethod
    def blank(cls, x: Array) -> "Check":
        return cls(Curvature.blank(x), Verification.blank(jnp.zeros((), x.dtype)))


def _inside(candidate: Candidate, d: Array, is_probe: Array) -> Array:
    """Keep a probe in the box without clipping it, which would lose some of its components.

    The whole step is reversed if it then fits, which keeps it conjugate to the earlier probes.
    Otherwise only the components with much more room on the other side are reversed.
    """
    box, x = candidate.problem.box, candidate.x
    if box is None:
        return d
    ahead, behind = (box.clip(x + side) for side in (d, -d))
    reverses = any_(ahead != x + d) & all_(behind == x - d)
    return jnp.where(is_probe & (reverses | (abs(behind - x) > 2 * abs(ahead - x))), -d, d)


def _emptied(
    candidate: Candidate, curvature: Curvature, begins: Array, reorders: Array
) -> Curvature:
    """The curvature with its scales and residual reset, if a first or second round begins."""
    scales = curvature.scales
    if (own := candidate.diagonal()) is not None:
        is_new = begins | (reorders & (candidate.subspace is not None))
        scales = jnp.where(is_new & (own > 0) & (own < jnp.inf), own, scales)
    scales = jnp.where(reorders & (curvature.diagonal * scales > 1), 1 / curvature.diagonal, scales)
    curvature = curvature._replace(
        scales=scales,
        diagonal=jnp.where(begins, 0, curvature.diagonal),
        is_frozen=curvature.is_frozen & ~begins,
    )
    rhs = jnp.where(candidate.free & ~curvature.is_frozen, curvature.rhs, 0)
    return curvature._replace(residual=jnp.where(begins | reorders, rhs, curvature.residual))


def aim(candidate: Candidate, old: Check, begins: Array) -> tuple[Check, Array, Array]:
    """Begin the next probe, or after the last one Newton's step. Also return it and the status."""
    problem, x, f, progress = candidate.problem, candidate.x, candidate.f, candidate.progress
    precision, subspace, seen = problem.precision, candidate.subspace, old.verification
    fresh = Verification.blank(f)._replace(noise=seen.noise, met_barrier=seen.met_barrier)
    check = select(begins, fresh, seen)
    reorders = check.is_second_round_due
    curvature = _emptied(candidate, old.curvature, begins, reorders)
    free, g = candidate.free & ~curvature.is_frozen, candidate.projected_gradient
    roundings = jnp.asarray(precision.x, x.dtype) * x
    # An idle variable has a zero gradient at x and at every probe so far.
    is_idle = (g == 0) & (curvature.diagonal == 0) & (subspace is None or ~subspace.is_coupled)
    q, from_x, g_sum, unresolved, free_count, idle_count = each_sum(
        curvature.diagonal * roundings * roundings,
        jnp.abs(g * roundings),
        jnp.abs(g),
        curvature.is_unresolved(subspace and subspace.free_part).astype(x.dtype),
        free.astype(x.dtype),
        (free & is_idle).astype(x.dtype),
    )
    dimension, extent, hidden = free_count.astype(jnp.int32), problem.x0_size, candidate.rounding
    if subspace is not None:
        dimension = jnp.minimum(dimension, subspace.dimension)
        extent = jnp.maximum(extent, subspace.extent)
    spans = check.pairs >= dimension
    is_complete = ((unresolved == 0) & (check.pairs >= LEAST_PROBES)) | spans
    is_newton = is_complete | check.is_flat | (check.pairs >= curvature.capacity)

    def precondition(r: Array) -> Array:
        z, own = curvature.scales * r, candidate.precondition(r)
        if own is not None:
            is_trusted = (dot(own, r) > 0) & (is_newton | ~check.is_stiff_first)
            z = jnp.where(is_trusted, own, z) if subspace is None else own
        # H is left out in two cases. Along a flat direction it is huge, and would only carry x
        # away. Once the probes span the space, r is only their error, which H would magnify.
        return jnp.where(free & ~check.is_flat & ~spans, z, 0)

    v = jnp.where(is_newton, g, curvature.residual)
    u = curvature.solve(check.pairs, v, precondition)
    # Newton's step leaves an idle variable exactly where it is.
    u = jnp.where(curvature.is_frozen | (is_newton & is_idle), 0, u)
    square, slope = each_sum(v * u, g * u)
    x_size, u_size, moved = each_max_abs(x, u, jnp.where(x == 0, 0, u / roundings))

    def sized() -> tuple[Verification, Array, Array]:
        resolution = convergence.resolution(precision, progress, f, from_x)
        site = Site(
            rounding=rounding_noise(precision, f, q) + resolution + hidden,
            size=jnp.maximum(x_size, extent),
            free=dimension,
            is_sliding=convergence.is_sliding(
                problem.replace(x0_size=extent), progress, x_size, f, from_x
            ),
            is_settled=convergence.is_settled(
                precision, progress, f, g_sum * x_size, candidate.predicted
            ),
        )
        wanted = wanted_height(
            precision, progress.decrease(f), site.rounding, check.noise, check.is_stiff_first
        )
        length, longest = jnp.sqrt(2 * wanted) * lax.rsqrt(square), site.size / u_size
        length = jnp.where(length > 0, length, precision.coarsest**0.5 * longest)
        # Some variable must move by 100 times its rounding, so that x + s keeps two digits of s.
        length = jnp.minimum(jnp.maximum(length, jnp.where(moved > 0, CLEAR / moved, 0)), longest)
        edm = jnp.where(is_newton, jnp.abs(square) / 2, jnp.nan)
        # If the EDM is far below the rounding error of f, succeed without trying Newton's step.
        negligible = convergence.negligible_decrease(precision, progress, f, from_x)
        succeeds = edm <= TYPICAL_ROUNDING * negligible + hidden
        succeeds &= check.noise <= negligible + hidden
        succeeds &= ~check.has_kink & ~check.is_barred & ~site.is_sliding
        succeeds &= is_complete | candidate.trusts_few_probes | (g_sum == 0)
        aimed = check._replace(
            site=site,
            probe=Probe.begin(f),
            edm=edm,
            tries_newton=~jnp.isnan(edm),  # a measurement that is NaN counts as none
            is_complete=is_complete,
            is_degenerate=check.is_degenerate | (is_newton & (idle_count > 0)),
        )
        factor = jnp.where(is_newton, -1, jnp.where(slope < 0, length, -length))
        return aimed, factor, first_status((succeeds, Status.SUCCESS))

    aimed, factor, status = scalar_logic(sized)
    return Check(curvature, aimed), _inside(candidate, factor * u, ~is_newton), status


def read(
    candidate: Candidate, old: Check, d: Array, x: Array, f: Array, g: Array
) -> tuple[Check, Array, Decision]:
    """Judge f and g at x, the trial point of the step d. Also return the probe's next step."""
    problem, (curvature, check) = candidate.problem, old
    precision, box = problem.precision, problem.box
    step, difference = x - candidate.x, jnp.where(candidate.free, g - candidate.g, 0)
    known_step, known_difference = curvature.measured_part(check.pairs, difference)
    s, y = step - known_step, difference - known_difference
    roundings = jnp.asarray(precision.x, s.dtype) * step
    is_silent = (candidate.g == 0) & (g == 0) & (curvature.diagonal == 0) & (step != 0)
    hidden = jnp.zeros_like(f)
    if candidate.subspace is not None:
        is_silent &= ~candidate.subspace.is_coupled
        hidden = dot(candidate.subspace.terms, jnp.abs(roundings))
    slope, height, new_height, old_height, q, along, silent, sloping = each_sum(
        candidate.projected_gradient * step,
        step * difference / 2,
        s * y / 2,
        known_step * known_difference / 2,
        curvature.diagonal * roundings * roundings,
        s * curvature.residual,
        is_silent.astype(s.dtype),
        (g != 0).astype(s.dtype),
    )
    is_wall = convergence.is_barrier(
        candidate.progress, candidate.f, f, jnp.abs(slope) + 2 * jnp.abs(height)
    )
    reading = Reading(
        change=f - candidate.f,
        slope=slope,
        height=height,
        new_height=new_height,
        old_height=old_height,
        length=max_abs(step),
        q=q,
        hidden_rounding=hidden,
        has_silent_part=(silent > 0) & (sloping > 0),
        is_barrier=is_wall | ~jnp.isfinite(height),
        is_stopped=jnp.asarray(False) if box is None else all_(box.is_active(x, d) | (d == 0)),
    )
    judge = Judge(
        precision,
        candidate.progress,
        candidate.f,
        curvature.capacity,
        candidate.follows_kinks,
        candidate.trusts_few_probes,
    )
    seen, decision = scalar_logic(lambda: judge(check, reading))

    # The next step is built from `d`, since `s` has lost the components too small to move x.
    d = decision.factor * jnp.where(decision.conjugates & ~curvature.is_frozen, d - known_step, d)
    curvature = curvature.with_pair(check.pairs, s, y, decision.pair_scale, along)
    new = Check(curvature.without(is_silent & decision.freezes), seen)
    return new, _inside(candidate, d, ~check.tries_newton), decision
