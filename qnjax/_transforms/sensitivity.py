"""The first and second derivatives at a minimum, by the best means that the objective allows."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax._check.curvature import uneven_vector
from qnjax._core.linalg import dot, matvec, max_abs
from qnjax._core.margins import CLEAR, DISTINCT
from qnjax._core.problem import Box
from qnjax._objective.traced import Constants, TracedObjective
from qnjax._transforms.hessian import (
    CURVATURE_TOLERANCE,
    LARGEST_DENSE,
    LinearMap,
    among,
    curvatures_agree,
    differences,
    hessian_product,
    invert,
    refined,
    steps_for,
    succeeds,
    times_tangents,
)

# The Hessian is evaluated again at 4 times the error of x, a distance that rounding inside f cannot
# hide.
MAGNIFICATION = 4
# Forward mode makes one pass for each entry of θ, so its Jacobian is formed for 1,000 at most.
_MOST_COLUMNS = 1000


class ParametricProblem(NamedTuple):
    """The objective as a function of the data θ that are being differentiated, at its minimum."""

    traced: TracedObjective
    constants_at: Callable[[list[Array]], Constants]
    x0: Array
    x: Array
    theta: list[Array]
    box: Box | None
    free: Array

    def value(self, x: Array, theta: list[Array]) -> Array:
        return self.traced.call(self.constants_at(theta), x)[0]

    def gradient(self, x: Array, theta: list[Array]) -> Array:
        return self.traced.gradient(self.constants_at(theta), x)

    def aux_tangent(self, dx: Array, d_theta: list[Array]) -> Any:
        def aux(x: Array, theta: list[Array]) -> Any:
            return self.traced.call(self.constants_at(theta), x)[1]

        return jax.jvp(aux, (self.x, self.theta), (dx, d_theta))[1]


class SensitivityMaps(NamedTuple):
    """Linear maps at the minimum."""

    hvp: LinearMap
    inverse: LinearMap  # of the Hessian over the free variables
    is_isolated: Array
    of_value: Callable[[list[Array]], Array]  # these two take dθ
    of_gradient: Callable[[list[Array]], Array]


def derivatives_at(site: ParametricProblem) -> SensitivityMaps:
    x, theta = site.x, site.theta
    if not site.traced.may_lack_second_derivative:
        return _exact(site)
    if succeeds(jax.grad(lambda *at: site.gradient(*at).sum(), (0, 1)), x, theta):
        return _exact(site)
    if succeeds(jax.grad(site.value, (0, 1)), x, theta):
        return _differenced(site)
    # Only forward mode works. Reverse mode needs to transpose these maps, which it can if they are
    # products with explicit Jacobians.
    if not 0 < sum(leaf.size for leaf in theta) <= _MOST_COLUMNS or x.size > LARGEST_DENSE:
        return _exact(site)
    jacobians = jax.jacfwd(lambda theta: (site.value(x, theta), site.gradient(x, theta)))(theta)
    return _exact(site)._replace(
        hvp=functools.partial(matvec, jax.jacfwd(site.gradient)(x, theta)),
        of_value=lambda d_theta: times_tangents(jacobians[0], d_theta, x[0]),
        of_gradient=lambda d_theta: times_tangents(jacobians[1], d_theta, x),
    )


def _exact(site: ParametricProblem) -> SensitivityMaps:
    x, theta, by_transpose = site.x, site.theta, site.traced.lacks_forward_mode
    fixed_x, fixed_theta, fixed_box = lax.stop_gradient((x, theta, site.box))
    inverse, is_isolated = _inverse_at_minimum(
        site.traced, site.constants_at(fixed_theta), fixed_x, fixed_box, site.free
    )
    return SensitivityMaps(
        hvp=hessian_product(lambda x: site.gradient(x, theta), x, by_transpose),
        inverse=inverse,
        is_isolated=is_isolated,
        of_value=lambda d: jax.jvp(functools.partial(site.value, x), (theta,), (d,))[1],
        of_gradient=lambda d: jax.jvp(functools.partial(site.gradient, x), (theta,), (d,))[1],
    )


def _differenced(site: ParametricProblem) -> SensitivityMaps:
    x, theta, objective = site.x, site.theta, site.traced
    steps = lax.stop_gradient(steps_for(objective, site.constants_at(theta), x, site.box))
    slopes = jax.grad(site.value, (0, 1))
    rows, mixed = differences(lambda x: slopes(x, theta), x, steps, site.box)
    hvp, by_theta = functools.partial(matvec, (rows + rows.T) / 2), slopes(x, theta)[1]
    inverse = invert(among(site.free, hvp), x, objective.precision.difference_error(2), dense=True)
    return SensitivityMaps(
        hvp=hvp,
        inverse=inverse.solve,
        is_isolated=inverse.is_regular,
        of_value=lambda d_theta: times_tangents(by_theta, d_theta, x[0]),
        of_gradient=lambda d_theta: times_tangents(mixed, d_theta, x),
    )


def _inverse_at_minimum(
    objective: TracedObjective, constants: Constants, x: Array, box: Box | None, free: Array
) -> tuple[LinearMap, Array]:
    """The inverse Hessian over the free variables, and whether the minimum is a regular one."""
    gradient = functools.partial(objective.gradient, constants)
    by_transpose = objective.lacks_forward_mode
    eps, dense = objective.precision.coarsest, x.size <= LARGEST_DENSE
    here = among(free, hessian_product(gradient, x, by_transpose))
    inverse = invert(here, x, eps, dense)

    # At a degenerate minimum the Hessian at x looks regular only because x is not exact. Within the
    # error of x, estimated as a Newton step plus rounding, some curvature then changes greatly.
    f, _, gradient_at_x = objective.linearized(constants, x)
    g = jnp.where(free, gradient_at_x(), 0)
    newton = inverse.solve(g)
    rounding = jnp.asarray(objective.precision.x, x.dtype) * jnp.abs(x)
    nearby = x + MAGNIFICATION * jnp.where(free, newton + jnp.copysign(rounding, newton), 0)
    nearby = nearby if box is None else box.clip(nearby)
    there = among(free, hessian_product(gradient, nearby, by_transpose))
    share = MAGNIFICATION * CURVATURE_TOLERANCE
    is_regular = inverse.is_regular & curvatures_agree(inverse, here, there, share)

    # At a kink the gradient is not zero. The Newton step then predicts a decrease above rounding,
    # while f in fact rises, by no more than the slope at the end of the step explains.
    end = x - newton if box is None else box.clip(x - newton)
    f_end, _, gradient_at_end = objective.linearized(constants, end)
    rise, end_slope = f_end - f, dot(gradient_at_end(), end - x)
    noise = CLEAR * (eps * jnp.abs(f) + dot(rounding / inverse.unit, rounding / inverse.unit))
    is_kink = (dot(g, newton) > noise) & (rise > 0) & (rise <= 2 * end_slope)
    return refined(inverse.solve, here) if dense else inverse.solve, is_regular & ~is_kink


def has_moving_kink(site: ParametricProblem) -> Array:
    """Whether the slopes in both x and θ jump at x. This takes four gradients, and no Hessian.

    By the envelope theorem, the minimum of f has the derivative ∂f/∂θ. That holds at a smooth
    minimum, and at a kink that does not move with θ, such as the lasso's. If a kink moves with θ
    and takes the minimum along, ∂f/∂θ differs on its two sides, and neither is right.

    A jump is a difference across x that hardly grows when the step is made ten times longer.
    """
    if not site.theta:
        return jnp.asarray(False)
    x, x0, theta, box = lax.stop_gradient((site.x, site.x0, site.theta, site.box))
    eps = site.traced.precision.coarsest
    size = jnp.abs(x) + eps**0.25 * jnp.maximum(max_abs(x), max_abs(x0))
    step = jnp.where(site.free, eps**0.5 * uneven_vector(x) * size, 0)
    d_theta = list(map(_uneven_change, theta))

    def slopes(length: Array) -> Array:
        near = x + length * step if box is None else box.clip(x + length * step)
        if site.traced.lacks_forward_mode:
            pairs = zip(jax.grad(site.value, 1)(near, theta), d_theta, strict=True)
            by_theta = sum(jnp.real(jnp.sum(slope * d)).astype(x.dtype) for slope, d in pairs)
        else:
            by_theta = jax.jvp(lambda theta: site.value(near, theta), (theta,), (d_theta,))[1]
        return jnp.stack([dot(site.gradient(near, theta), step), jnp.asarray(by_theta, x.dtype)])

    found = lax.map(slopes, jnp.array([1, -1, DISTINCT, -DISTINCT], x.dtype))
    jump = jnp.abs(found[0] - found[1])
    return jnp.all((jump > jnp.ptp(found, axis=0) / 2) & (jump > CLEAR * eps * jnp.abs(found[0])))


def _uneven_change(leaf: Array) -> Array:
    weights = uneven_vector(jnp.real(leaf).ravel()).reshape(leaf.shape)
    return jnp.where(jnp.isfinite(leaf) & (leaf != 0), leaf, 1) * weights.astype(leaf.dtype)
