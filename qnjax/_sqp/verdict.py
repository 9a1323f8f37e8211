"""Whether a point is feasible and optimal, in any units of f, x and each constraint.

The powers of ε here are fitted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.linalg import GOLDEN_ANGLE, all_, dot, max_abs, norm
from qnjax._core.problem import Box
from qnjax._sqp.model import Direction, Point, violations

# A change is told from rounding at so many times its estimate.
ROUNDINGS = 10
# Gradients still tell of a change that is this share of the rounding of f.
BY_GRADIENTS = 1e-3
# A variable below this share of its size is as good as zero.
_NEAR_ZERO = 1e-4
# ε^1.5 in float64.
_LEAST_FLOOR = 3e-24


class Measures(NamedTuple):
    """Of a point and the direction from it."""

    eps: float
    predicted: Array  # ‖z‖² + Σ|λ|·(distance to the side), about twice the decrease that is left
    along_constraints: Array  # ‖z‖² alone, which rests on gradients and so has less noise
    rounding: Array  # of the Lagrangian
    floor: Array  # a decrease that is nothing beside the start's, for a minimum where all is 0
    stationarity: Array  # the gradient of the Lagrangian, as a share of that of f
    infeasibility: Array  # the largest violation, as a share of what x can change

    @classmethod
    def of(
        cls, point: Point, way: Direction, sides: Box, size: Array, first_slope: Array, eps: float
    ) -> "Measures":
        weights = jnp.abs(way.multipliers)
        gaps = jnp.abs(point.c - jnp.where(way.multipliers > 0, sides.lower, sides.upper))
        predicted = dot(way.z, way.z) + dot(weights, jnp.where(weights > 0, gaps, 0))
        predicted += dot(jnp.abs(way.bound_multipliers), jnp.abs(way.d))
        rounding = eps * (jnp.abs(point.f) + dot(jnp.abs(point.g), jnp.abs(point.x)))
        slope = jnp.maximum(norm(size * point.g), eps**0.25 * first_slope)
        return cls(
            eps=eps,
            predicted=predicted,
            along_constraints=dot(way.z, way.z),
            rounding=rounding + dot(weights, point.rounding(eps)),
            floor=max(eps**2.5, _LEAST_FLOOR) * first_slope,
            stationarity=norm(size * way.lagrangian_gradient(point.g, point)) / slope,
            infeasibility=infeasibility(point, sides, size),
        )

    @property
    def noise(self) -> Array:
        return self.rounding + self.floor

    @property
    def is_feasible(self) -> Array:
        return self.infeasibility <= self.eps**0.75

    @property
    def is_nearly_feasible(self) -> Array:
        return self.infeasibility <= self.eps**0.6

    @property
    def has_converged(self) -> Array:
        is_stationary = self.stationarity <= self.eps**0.25
        return (self.predicted <= ROUNDINGS * self.noise) & self.is_feasible & is_stationary

    @property
    def is_acceptable(self) -> Array:
        """Good enough, for a run that can get no further."""
        is_small = self.predicted <= self.rounding / self.eps**0.4 + ROUNDINGS * self.floor
        return is_small & self.is_nearly_feasible & (self.stationarity <= self.eps**0.2)


def infeasibility(point: Point, sides: Box, size: Array) -> Array:
    # The size of a start that was far away must not excuse a violation here.
    scale = point.reach(jnp.maximum(jnp.abs(point.x), _NEAR_ZERO * size)) + jnp.abs(point.c)
    return max_abs(violations(sides, point.c) / jnp.where(scale > 0, scale, 1))


def meets_tolerance(point: Point, way: Direction, sides: Box, box: Box, tol: Array) -> Array:
    """The gradient of the Lagrangian, the violations and the products λ·gap are within `tol`."""
    g = way._replace(bound_multipliers=jnp.zeros_like(point.g)).lagrangian_gradient(point.g, point)
    gaps = jnp.abs(point.c - jnp.where(way.multipliers > 0, sides.lower, sides.upper))
    products = jnp.where(way.multipliers == 0, 0, jnp.abs(way.multipliers) * gaps)
    is_stationary = all_((jnp.abs(g) <= tol) | box.active_set(point.x, g))
    return is_stationary & all_(jnp.maximum(violations(sides, point.c), products) <= tol)


def is_vertex(point: Point, way: Direction, size: Array, eps: float) -> Array:
    """Whether constraints and bounds that clearly push leave no direction free."""
    least = eps**0.5 * norm(size * point.g)
    by_rows = jnp.abs(way.multipliers) * point.reach(size) > least
    by_bounds = (jnp.abs(way.bound_multipliers) * size > least) | (size == 0)
    return jnp.sum(jnp.concatenate([by_rows, by_bounds])) >= size.size


def nearby(x: Array, box: Box, distance: Array) -> Array:
    """A point that shares no symmetry with x, and lies on none of its bounds."""
    pattern = jnp.cos(GOLDEN_ANGLE * jnp.arange(1, x.size + 1, dtype=x.dtype))
    move = distance * (pattern + jnp.sign(pattern) / 2)
    return box.clip(x + jnp.where(box.is_active(x, move), -move, move))
