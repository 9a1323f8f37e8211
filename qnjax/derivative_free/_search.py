"""Choose a step inside the box, and search along it with values alone."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._control import select, while_loop
from qnjax._linalg import anywhere, dot, norm, outer, times
from qnjax.derivative_free._frame import Frame, first_true
from qnjax.derivative_free._sampling import Sampler

# A trial that wins more than this share of what the slope promises is far from the line's minimum.
_STEEP = 0.58
_MOST_EXTENSIONS = 10


class Point(NamedTuple):
    x: Array
    f: Array
    aux: Any


class Aim(NamedTuple):
    d: Array
    step: Array  # the same in the frame
    slope: Array
    gain: Array  # the fall of f that the model predicts


def aim(sampler: Sampler, x: Array, frame: Frame, closed: Array) -> Aim:
    """The step to the minimum of the model, without the `closed` columns."""
    downhill = jnp.where(closed, 0, -frame.slope)
    if sampler.box is None:
        step, d = downhill, times(frame.columns, downhill)
    else:
        step, d = _bent_by_bounds(*sampler.room(x), frame.columns, downhill)
    slope = dot(frame.slope, step)
    return Aim(d, step, slope, -slope - dot(step, step) / 2)


def _bent_by_bounds(below: Array, above: Array, C: Array, downhill: Array) -> tuple[Array, Array]:
    """Head for the model's minimum; at each bound, turn towards its minimum on that face."""
    index = jnp.arange(downhill.size)

    def leg(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        step, d, rest, face, held, _ = carry
        heading = times(face, rest)
        wall = jnp.where(heading > 0, above, -below)
        shares = jnp.where(held | (heading == 0), jnp.inf, jnp.maximum((wall - d) / heading, 0))
        share, i = jnp.minimum(jnp.min(shares), 1), first_true(shares == jnp.min(shares))
        hits = (index == i) & (share < 1)
        # A little too far, so that clipping lands exactly on the bound.
        beyond = wall * (1 + 4 * float(jnp.finfo(d.dtype).eps))
        d = jnp.where(hits, beyond, jnp.where(held, d, d + share * heading))
        normal = face[i] / norm(face[i])
        left = (1 - share) * (rest - dot(normal, rest) * normal)
        face = face - outer(times(face, normal), normal)
        return step + share * rest, d, left, face, held | hits, share < 1

    zeros, nowhere = jnp.zeros_like(downhill), jnp.zeros(downhill.shape, bool)
    start: tuple[Array, ...] = (zeros, zeros, downhill, C, nowhere, jnp.asarray(True))
    step, d, *_ = while_loop(lambda carry: carry[-1], leg, start)
    return step, d


class Outcome(NamedTuple):
    point: Point
    length: Array  # of the step to it, as a multiple of d; 0 if the search failed
    trials: Array
    met_hole: Array  # the last trial was not finite
    met_abyss: Array  # a trial gave −inf


class Limits(NamedTuple):
    first: Array  # the first length to try
    error: Array  # of f: a smaller fall is not worth a trial
    slack: Array  # by how much the first trial may be too high
    backtracks: Array
    trials: Array


def search(sampler: Sampler, start: Point, aim: Aim, limits: Limits) -> Outcome:
    """Backtrack until f falls enough. A gradient costs n values, so a good trial is improved on."""

    def trial(carry: tuple[Outcome, Array, Array]) -> tuple[Outcome, Array, Array]:
        best, length, _ = carry
        x = sampler.admissible(start.x + length * aim.d)
        f, aux = sampler.objective.value(x)
        is_finite = jnp.isfinite(f) & ~anywhere(~jnp.isfinite(x))
        fall, expected, is_first = start.f - f, -length * aim.slope, best.trials == 0
        is_better = (f < best.point.f) & (fall >= 1e-4 * expected)
        is_better |= is_first & (fall > -limits.slack) & anywhere(x != start.x)
        is_better &= is_finite

        # The minimum of the parabola, as a multiple of this length.
        vertex = jnp.where(fall < expected, expected / (2 * (expected - fall)), jnp.inf)
        shorter = length * jnp.clip(jnp.where(is_finite, vertex, 0), 0.1, 0.5)
        goes_back = ~is_better & (best.length == 0) & (best.trials + 1 < limits.backtracks)
        goes_back &= -shorter * aim.slope > limits.error

        extends = ((fall > _STEEP * expected) | (best.length > 0)) & (length >= limits.first)
        refines = is_first & (x.size * (vertex - 1) ** 2 > 0.3 * (2 * vertex - 1))
        further = length * jnp.where(extends, jnp.clip(vertex, 2, 4), vertex)
        goes_on = is_better & (extends | refines) & (fall > limits.error)
        goes_on &= best.trials < _MOST_EXTENSIONS
        goes_on &= anywhere(sampler.admissible(start.x + further * aim.d) != x)

        point, kept = select(is_better, (Point(x, f, aux), length), (best.point, best.length))
        best = Outcome(point, kept, best.trials + 1, ~is_finite, best.met_abyss | (f == -jnp.inf))
        return best, jnp.where(goes_on, further, shorter), goes_on | goes_back

    no = jnp.asarray(False)
    nothing = Outcome(start, jnp.zeros_like(start.f), jnp.zeros((), jnp.int32), no, no)
    is_possible = ~anywhere(~jnp.isfinite(aim.d)) & anywhere(aim.d != 0)
    carry = (nothing, limits.first, is_possible)
    return while_loop(lambda c: c[2] & (c[0].trials < limits.trials), trial, carry)[0]
