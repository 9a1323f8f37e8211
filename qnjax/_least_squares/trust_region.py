"""Minimise the model within the trust radius and the bounds, and adapt the radius."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._core.arrow import Matrix, matvec, vecmat
from qnjax._core.linalg import dot, norm
from qnjax._core.margins import LONGEST_RETRY, SHORTEST_RETRY
from qnjax._core.problem import Box, free_variables
from qnjax._least_squares.kink import Kink
from qnjax._least_squares.model import LeastSquaresPoint, QuadraticModel
from qnjax._xla.control_flow import while_loop

# Moré's limits: a step may be 10% longer than the radius, and λ gets ten tries.
_SLACK, _MOST_DAMPINGS = 1.1, 10
# Each bound that a step meets costs a factorisation, so the step follows at most 10 of them.
_MOST_BOUNDS = 10
# The ratios of actual to predicted decrease from which a step is fair and good (Moré 1978).
FAIR, GOOD = 0.25, 0.75
# The largest geodesic correction, relative to the length of the step (Transtrum & Sethna 2012).
_LARGEST_CORRECTION = 0.75 / 4

# The limits of the first radius, relative to ‖r‖. A longer first step can throw a peak outside the
# range of the data, and the lower limit is for an x0 that is tiny by accident. Fitted.
_MOST_FIRST_RADIUS, _LEAST_FIRST_RADIUS = 0.5, 1e-3


class Proposal(NamedTuple):
    x: Array
    z: Array
    root: Matrix  # of the damped inverse Hessian
    is_damped: Array
    uses_secant: Array
    edm: Array  # the decrease that the model predicts with no radius


class _DampingSearch(NamedTuple):
    z: Array  # inside the bounds
    root: Matrix
    free: Array
    damping: Array
    uses_secant: Array
    edm: Array
    dampings: Array
    bounds_met: Array
    is_done: Array


def propose(
    model: QuadraticModel,
    kink: Kink,
    point: LeastSquaresPoint,
    radius: Array,
    uses_secant: Array,
    box: Box | None,
    size: Any = None,  # the variables that are not padding
) -> Proposal:
    """Find λ by Newton's method on 1/‖z‖ = 1/Δ (Moré 1978), and then follow the bounds."""
    # Work in units of ‖r‖, so that no square overflows.
    unit = jnp.where(point.f > 0, jnp.sqrt(2 * point.f), 1)
    model, radius, x = model._replace(c=model.c / unit), radius / unit, point.x
    kink = Kink(kink.jump / unit, kink.gap / unit / unit)
    room = box and Box(*((side - x) * model.scale / unit for side in box))

    def trip(old: _DampingSearch) -> _DampingSearch:
        z, root, is_convex = model.minimum(old.damping, old.uses_secant, old.free, old.z, size)
        z, weight = kink.deflected(z, root)
        slope = dot(model.c, vecmat(z, model.columns)) + weight * dot(kink.jump, z)
        length, is_first = jnp.sqrt(dot(z, z)), (old.dampings == 0) & (old.bounds_met == 0)
        drops_secant = ~is_convex & old.uses_secant
        is_long = (length > _SLACK * radius) & (old.bounds_met == 0) & ~drops_secant
        damps = is_long & (old.dampings < _MOST_DAMPINGS)
        weak = matvec(root, z / length)
        new = old._replace(
            root=root,
            damping=old.damping + jnp.where(damps, (length / radius - 1) / dot(weak, weak), 0),
            uses_secant=old.uses_secant & is_convex,
            edm=jnp.where(is_first, weight * kink.gap - slope / 2, old.edm),
            dampings=old.dampings + damps.astype(jnp.int32),
            is_done=~damps & ~drops_secant,
        )
        z = jnp.where(new.is_done, z * jnp.where(is_long, radius / length, 1), old.z)
        return new._replace(z=z) if room is None else _towards(model, z, new, room)

    zero, count = jnp.zeros_like(point.f), jnp.zeros((), jnp.int32)
    first = _DampingSearch(
        z=jnp.zeros_like(x),
        root=jax.tree.map(jnp.zeros_like, model.columns),
        free=free_variables(box, x, point.g),
        damping=zero,
        uses_secant=uses_secant,
        edm=zero,
        dampings=count,
        bounds_met=count,
        is_done=jnp.asarray(False),
    )
    found = while_loop(lambda search: ~search.is_done, trip, first)
    target = x + found.z * unit / model.scale
    if box is not None and room is not None:
        target = jnp.where(found.z <= room.lower, box.lower, box.clip(target))
        target = jnp.where(found.z >= room.upper, box.upper, target)
    return Proposal(
        x=target,
        z=found.z * unit,
        root=found.root,
        is_damped=found.damping > 0,
        uses_secant=found.uses_secant,
        edm=jnp.abs(found.edm) * unit * unit,
    )


def _towards(model: QuadraticModel, z: Array, search: _DampingSearch, room: Box) -> _DampingSearch:
    """Move towards z as far as the first bound, and fix the variables that reach it."""
    ends, move = room.clip(z), z - search.z
    shares = jnp.where((ends < z) | (ends > z), (ends - search.z) / move, jnp.inf)
    share, is_blocked = model.first_stops(shares), jnp.min(shares) < jnp.inf
    meets = (share < jnp.inf) & (shares <= share)
    return search._replace(
        z=jnp.where(meets | ~(share < jnp.inf), ends, search.z + share * move),
        free=search.free & ~meets,
        bounds_met=search.bounds_met + is_blocked.astype(jnp.int32),
        is_done=jnp.where(is_blocked, search.bounds_met >= _MOST_BOUNDS, search.is_done),
    )


def corrected(model: QuadraticModel, proposal: Proposal, bend: Array) -> tuple[Array, Array]:
    """The trial, corrected for the nonlinear part of its residuals, and whether that is safe.

    This is geodesic acceleration, with the second derivative along the step taken from the trial.
    """
    z = -vecmat(matvec(proposal.root, bend / model.scale), proposal.root)
    is_small = dot(z, z) <= _LARGEST_CORRECTION**2 * dot(proposal.z, proposal.z)
    return proposal.x + z / model.scale, is_small


def first_radius(model: QuadraticModel, point: LeastSquaresPoint, is_bold: Array) -> Array:
    """‖Dx‖ (Moré 1978). That depends on the origin of x, so it is capped unless `is_bold`."""
    size, misfit = norm(model.lengths * point.x), jnp.sqrt(2 * point.f)
    most = jnp.where(is_bold, jnp.inf, _MOST_FIRST_RADIUS * misfit)
    return jnp.where(size > 0, jnp.clip(size, _LEAST_FIRST_RADIUS * misfit, most), misfit)


def next_radius(
    radius: Array, proposal: Proposal, slope: Array, decrease: Array, ratio: Array
) -> Array:
    length = jnp.sqrt(dot(proposal.z, proposal.z))
    least = slope / (2 * (decrease + slope))  # the minimum of the parabola along the step
    factor = jnp.where(least > SHORTEST_RETRY, jnp.minimum(least, LONGEST_RETRY), SHORTEST_RETRY)
    grown = jnp.where(ratio > GOOD, jnp.maximum(radius, 2 * length), radius)
    grown = jnp.where(proposal.is_damped, grown, jnp.maximum(2 * length, radius / 2))
    return jnp.where(ratio >= FAIR, grown, factor * jnp.fmin(radius, length))
