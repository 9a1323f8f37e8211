"""Seek a root, and tell it from a mere minimum: at a root, each equation is only rounding error.

Rounding x alone leaves ε·Σ|Jᵢⱼxⱼ| in equation i. Terms that cancel inside the equation can leave
much more, and that shows as noise between points close by.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qnjax._core.linalg import (
    GOLDEN_ANGLE,
    all_,
    any_,
    matmul,
    max_abs,
    power_of_two,
    typical_x,
    vecmat,
)
from qnjax._core.margins import DISTINCT
from qnjax._core.problem import Solution
from qnjax._core.status import Status, first_status
from qnjax._objective.oracle import Oracle
from qnjax._xla.control_flow import for_each, select, while_loop
from qnjax._xla.namespace import is_on_host, namespace
from qnjax._xla.phases import rarely

# The noise is what a parabola leaves of the values at these multiples of √ε times the size of x.
# They are uneven, so that the roundings at two of them are not alike.
_PLACES = np.array([-1.0, -0.71, -0.37, 0.13, 0.59, 1.07])
_POWERS = np.vander(_PLACES, 3)
_BEYOND_A_PARABOLA = np.eye(len(_PLACES)) - _POWERS @ np.linalg.pinv(_POWERS)
# Noise above ε^⅓ of an equation's scale is a jump, and no rounding.
_MOST_NOISE_POWER = 1 / 3
# An equation keeps its weight of 1 unless its terms are 16 times smaller than those of the largest.
# So where there is no root, equations in like units end at their plain least-squares solution.
_LIKE_UNITS = 16
# The terms of an equation may shrink on the way. Each further search, with new weights, resolves
# as many digits again.
_MOST_SEARCHES = 4

Search = Callable[[Array, Any, Array], Solution]  # (x0, weights, the evaluations so far)


class _Equations(NamedTuple):
    x: Array
    r: Array
    slopes: Array  # |J|
    evaluations: Any

    @classmethod
    def at(cls, oracle: Oracle, x: Array) -> "_Equations":
        xp, (r, _, derivative) = namespace(x), oracle.linearized(x)
        rows, retries = oracle.jacobian(x, r, derivative, spare=np.iinfo(np.int32).max)
        evaluations = xp.asarray(1 + oracle.objective.difference_sides * x.size + retries, np.int32)
        return cls(x, r, xp.where(xp.isfinite(rows), abs(rows), 0), evaluations)

    def weights(self, sizes: Array) -> Array:
        """They bring the equations to one scale, or one's rounding would hide another."""
        xp, terms = namespace(self.x), abs(self.r) + vecmat(sizes, self.slopes)
        terms = xp.where(xp.isfinite(terms), terms, 0)
        return xp.maximum(power_of_two(xp.max(terms) / (_LIKE_UNITS * terms)), 1)

    @property
    def is_flat(self) -> Array:
        limits = np.finfo(self.x.dtype)
        return self.slopes.sum(axis=0) < float(limits.tiny / limits.eps)

    def are_within(self, errors: Array, noise: Any = 0) -> Array:
        """Whether these `errors` of x, and this noise, explain what is left of each equation."""
        margin = DISTINCT if self.r.size == 1 else 2 * _LIKE_UNITS
        allowed = margin * vecmat(errors, self.slopes) + noise
        return all_(abs(self.r) <= allowed) & all_(allowed < np.inf)


class _Searches(NamedTuple):
    best: Solution
    x: Array  # where the next begins
    weights: Array
    r: Array  # the equations there
    number: Array
    goes_on: Array


def root_by(search: Search, oracle: Oracle, x0: Array) -> Solution:
    """The `oracle` gives the raw residuals. Without a root, the first search's minimum stands."""
    xp, eps = namespace(x0), oracle.objective.precision.coarsest
    start = _Equations.at(oracle, x0)

    def searched(old: _Searches) -> _Searches:
        spent = start.evaluations if old.best is None else old.best.nfev
        found = search(old.x, old.weights, spent)._replace(weights=old.weights)
        end = _Equations.at(oracle, found.x)
        is_root, evaluations = _is_root(oracle, end, x0, start.r)
        # An equation such as eˣ = 0 shrinks with each search, until its slopes underflow.
        has_underflowed = any_(end.is_flat & (old.r != 0)) & (old.number > 0)
        is_root &= ~has_underflowed
        weights = end.weights(abs(end.x))
        has_stalled = (found.status == Status.SUCCESS) | (found.status == Status.NOISE_LIMIT)
        is_new_scale = any_(weights != old.weights) | (max_abs(end.r) < eps * max_abs(old.r))
        goes_on = has_stalled & is_new_scale & (old.number + 1 < _MOST_SEARCHES)
        goes_on &= ~is_root & ~has_underflowed
        # A root at zero has no rounding to end in, so in the end that point itself is tried.
        is_zero = abs(end.x) <= eps * typical_x(x0)
        tries_zero = (any_(is_zero & (end.x != 0)) | all_(is_zero)) & ~goes_on & ~is_root

        def is_root_at_zero() -> Array:
            x = oracle.differences.domain.admissible(xp.where(is_zero, 0, end.x))
            return end._replace(r=oracle.functions[0].value(x)[0]).are_within(eps * abs(x))

        is_root = rarely(tries_zero, is_root_at_zero, is_root)
        evaluations += tries_zero.astype(np.int32)
        status = first_status(
            (is_root & (found.status != Status.INVALID_BOUNDS), Status.SUCCESS),
            (found.status == Status.SUCCESS, Status.NO_ROOT),
            otherwise=found.status,
        )
        found = found._replace(status=status, nfev=found.nfev + end.evaluations + evaluations)
        best = old.best or found._replace(nit=0 * status, nfev=spent, njev=0 * status)
        counts = {k: getattr(best, k) + getattr(found, k) for k in ("nit", "nfev", "njev")}
        best = select((old.number == 0) | (status == Status.SUCCESS), found, best)
        return _Searches(best._replace(**counts), end.x, weights, end.r, old.number + 1, goes_on)

    blank: Any = None  # from Python, the first search needs nothing in its place
    weights = start.weights(typical_x(x0))
    first = _Searches(blank, x0, weights, start.r, xp.int32(0), xp.asarray(True))
    if not is_on_host(x0):
        blank = jax.tree.map(xp.zeros_like, jax.eval_shape(searched, first).best)
        first = first._replace(best=blank._replace(nfev=start.evaluations))
    return while_loop(lambda state: state.goes_on, searched, first).best


def _is_root(oracle: Oracle, end: _Equations, x0: Array, first: Array) -> tuple[Array, Array]:
    """Also return the evaluations that this has taken. The equations were `first` at x0."""
    xp, (x, r, slopes, _), domain = namespace(x0), end, oracle.differences.domain
    eps = oracle.objective.precision.coarsest
    is_plain = end.are_within(eps * abs(x))

    def is_within_noise() -> Array:
        sizes = xp.maximum(abs(x), eps**0.25 * typical_x(x0))
        step = eps**0.5 * sizes * xp.cos(GOLDEN_ANGLE * xp.arange(x.size, dtype=x.dtype))
        below, above = domain.room(x)
        is_inside = xp.minimum(below, above) > 2 * abs(step)
        step = xp.where(is_inside, step, xp.where(above > below, abs(step), -abs(step)))
        centre = xp.where(is_inside, x, x + step)

        def change(place: Array) -> Array:
            return oracle.functions[0].value(domain.admissible(centre + place * step))[0] - r

        changes = for_each(change, xp.asarray(_PLACES, x.dtype))
        noise = xp.max(abs(matmul(xp.asarray(_BEYOND_A_PARABOLA, x.dtype), changes)), axis=0)
        # The rounding of these changes is no noise of the equations at x.
        noise = xp.where(noise > DISTINCT * eps * xp.max(abs(changes), axis=0), noise, 0)
        # At a double root the slopes vanish, so the value at the start gives a scale too.
        scale = xp.maximum(vecmat(sizes, slopes), abs(first))
        jump = eps**_MOST_NOISE_POWER * scale
        return end.are_within(eps * abs(x), xp.minimum(DISTINCT * noise, jump))

    measures = all_(xp.isfinite(r)) & ~is_plain
    return rarely(measures, is_within_noise, is_plain), measures.astype(np.int32) * len(_PLACES)
