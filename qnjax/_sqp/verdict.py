"""Whether a point is feasible and optimal, in any units of f, x and each constraint.

The powers of ε here are fitted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core import driver
from qnjax._core.linalg import all_, dot, max_abs, norm, sum_
from qnjax._core.margins import DISTINCT, GOOD_DIGITS, SIGNIFICANT
from qnjax._core.problem import Box, StepProblem
from qnjax._sqp.model import SQPDirection, SQPPoint, violations
from qnjax._sqp.scaling import largest_sizes

# Gradients still resolve a step whose decrease is 0.1% of the rounding error of f, so H is updated
# for steps down to that size.
BY_GRADIENTS = 1e-3
# In the test of feasibility, each |xᵢ| counts as at least 10⁻⁴ of the variable's size.
_NEAR_ZERO = 1e-4
# `Measures.floor` is ε^2.5 of the first slope, but at least this share, which is ε^1.5 in float64.
_LEAST_FLOOR = 3e-24
# A point is feasible if each violation is within ε^0.75 of the size of its constraint's terms.
_FEASIBLE = 0.75


class Measures(NamedTuple):
    """Measures of optimality and feasibility, at a point and for the QP step from it."""

    eps: float
    predicted: Array  # ‖z‖² + Σ|λ|·(distance to the side), about twice the decrease that is left
    gaps: Array  # the second term alone, which measures complementarity
    weighted_violation: Array  # λᵀ(side − c), less the gaps to the bounds
    slope: Array  # ‖size∘g‖
    rounding: Array  # of the Lagrangian
    # A decrease negligible beside the first slope, for a minimum where all terms are 0.
    floor: Array
    stationarity: Array  # the gradient of the Lagrangian, as a share of that of f
    infeasibility: Array  # the largest violation, relative to the terms of its constraint
    is_noisy: Array  # the noise of f and the active constraints is more than rounding explains

    @classmethod
    def of(
        cls,
        point: SQPPoint,
        way: SQPDirection,
        sides: Box,
        size: Array,
        first_slope: Array,
        eps: float,
    ) -> "Measures":
        weights = jnp.abs(way.multipliers)
        size = jnp.minimum(size, largest_sizes(point, sides, eps))
        side = jnp.where(way.multipliers > 0, sides.lower, sides.upper)
        shortfalls = jnp.where(weights > 0, way.multipliers * (side - point.c), 0)
        to_bounds = dot(jnp.abs(way.bound_multipliers), jnp.abs(way.d))
        gaps = sum_(jnp.abs(shortfalls)) + to_bounds
        rounding = eps * (jnp.abs(point.f) + dot(jnp.abs(point.g), jnp.abs(point.x)))
        slope = jnp.maximum(norm(size * point.g), eps**0.25 * first_slope)
        is_noisy = jnp.asarray(False)
        if point.noise is not None:
            terms = rounding / eps + dot(weights, point.reach(size)) + slope
            noise = point.noise[0] + dot(weights, point.noise[1:])
            is_noisy, rounding = noise > eps**GOOD_DIGITS * terms, rounding + point.noise[0]
        return cls(
            is_noisy=is_noisy,
            eps=eps,
            predicted=dot(way.z, way.z) + gaps,
            gaps=gaps,
            weighted_violation=sum_(shortfalls) - to_bounds,
            slope=norm(size * point.g),
            rounding=rounding + dot(weights, point.rounding(eps)),
            floor=max(eps**2.5, _LEAST_FLOOR) * first_slope,
            stationarity=norm(size * way.lagrangian_gradient(point.g, point)) / slope,
            infeasibility=infeasibility(point, sides, size, eps),
        )

    @property
    def noise(self) -> Array:
        return self.rounding + self.floor

    @property
    def is_feasible(self) -> Array:
        return self.infeasibility <= self.eps**_FEASIBLE

    @property
    def is_nearly_feasible(self) -> Array:
        return self.infeasibility <= self.eps**0.6

    @property
    def is_complementary(self) -> Array:
        """Whether complementarity holds, which the second-order check does not test."""
        return self.gaps <= self.rounding / self.eps**0.2 + DISTINCT * self.eps * self.slope

    @property
    def has_converged(self) -> Array:
        is_stationary = self.stationarity <= self.eps**0.25
        return (self.predicted <= DISTINCT * self.noise) & self.is_feasible & is_stationary

    @property
    def is_acceptable(self) -> Array:
        """A looser `has_converged`, for a run that can get no further."""
        is_small = self.predicted <= self.rounding / self.eps**0.4 + DISTINCT * self.floor
        return is_small & self.is_nearly_feasible & (self.stationarity <= self.eps**0.2)


def is_feasible(point: SQPPoint, sides: Box, size: Array, eps: float) -> Array:
    size = jnp.minimum(size, largest_sizes(point, sides, eps))
    return infeasibility(point, sides, size, eps) <= eps**_FEASIBLE


def infeasibility(point: SQPPoint, sides: Box, size: Array, eps: float) -> Array:
    # A step has an error of a few ε times each variable's size, even if the variable is zero, so
    # |x| gets a floor. `by_objective` caps one part of it, so that a large size from a distant
    # start does not excuse a violation here.
    by_objective = (jnp.abs(point.f) + dot(jnp.abs(point.g), jnp.abs(point.x))) / jnp.abs(point.g)
    least = jnp.maximum(_NEAR_ZERO * size, DISTINCT * eps**0.4 * jnp.fmin(size, by_objective))
    scale = point.reach(jnp.maximum(jnp.abs(point.x), least)) + jnp.abs(point.c)
    v = violations(sides, point.c)
    v = v if point.noise is None else jnp.maximum(v - SIGNIFICANT * point.noise[1:], 0)
    return max_abs(v / jnp.where(scale > 0, scale, 1))


def meets_tolerance(
    point: SQPPoint, way: SQPDirection, sides: Box, box: Box, problem: StepProblem
) -> Array:
    """The gradient of the Lagrangian, the violations and the products λ·gap are within `tol`."""
    tol = problem.tol
    assert tol is not None
    g = way._replace(bound_multipliers=jnp.zeros_like(point.g)).lagrangian_gradient(point.g, point)
    gaps = jnp.abs(point.c - jnp.where(way.multipliers > 0, sides.lower, sides.upper))
    products = jnp.where(way.multipliers == 0, 0, jnp.abs(way.multipliers) * gaps)
    is_stationary = driver.meets_tolerance(problem, jnp.where(box.active_set(point.x, g), 0, g))
    return is_stationary & all_(jnp.maximum(violations(sides, point.c), products) <= tol)
