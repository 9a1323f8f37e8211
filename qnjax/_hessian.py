"""Solve with the exact Hessian at a minimum, giving NaN where it is singular or indefinite."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax._control import vary, varying_axes, while_loop
from qnjax._linalg import dot, max_abs

Vector = Callable[[Array], Array]

# Above this size the Hessian is never formed.
LARGEST_DENSE = 500


def hessian_solver(gradient: Vector, x: Array, free: Array, valid: Array) -> Vector:
    """The differentiable map b ↦ (∇²f)⁻¹b over the `free` variables, NaN unless `valid`."""

    def times_at(x: Array) -> Vector:
        def times(v: Array) -> Array:
            product = jax.jvp(gradient, (x,), (jnp.where(free, v, 0),))[1]
            return jnp.where(free, product, v)

        return times

    fixed_x = lax.stop_gradient(x)

    def fixed_times(v: Array) -> Array:
        return lax.stop_gradient(times_at(fixed_x)(v))

    make = _cholesky_solver if x.size <= LARGEST_DENSE else _conjugate_gradient_solver
    inverse, weakest = make(fixed_times, fixed_x, free)

    # At a degenerate minimum the Hessian at x looks regular only because x is not exact. One
    # Newton step then changes its least curvature by a large share, and otherwise hardly at all.
    newton = inverse(lax.stop_gradient(jnp.where(free, gradient(fixed_x), 0)))
    here = dot(weakest, fixed_times(weakest))
    there = dot(weakest, lax.stop_gradient(times_at(fixed_x - newton)(weakest)))
    valid &= jnp.abs(there - here) <= 0.2 * here

    def solve(_: Vector, b: Array) -> Array:
        # A zero stays zero, so that a failed lane whose result is not used spoils no sum.
        return jnp.where(jnp.all(b == 0), 0, jnp.where(valid, inverse(b), jnp.nan))

    return lambda b: lax.custom_linear_solve(times_at(x), b, solve, symmetric=True)


def _probe(free: Array, x: Array) -> Array:
    """A fixed vector with no pattern that a problem might share."""
    return jnp.where(free, jnp.cos(1 + 2.4 * jnp.arange(x.size, dtype=x.dtype)), 0)


def _cholesky_solver(times: Vector, x: Array, free: Array) -> tuple[Vector, Array]:
    """Return the inverse, and a direction of little curvature."""
    basis = vary(jnp.eye(x.size, dtype=x.dtype), varying_axes(x))
    hessian = lax.map(times, basis, batch_size=64)
    # A unit diagonal makes the test for singularity blind to the units of the variables.
    unit = lax.rsqrt(jnp.diagonal(hessian))
    factor = jnp.linalg.cholesky(hessian * unit[:, None] * unit[None, :])

    def scaled_inverse(b: Array) -> Array:
        return jax.scipy.linalg.cho_solve((factor, True), b)

    probe = _probe(free, x)
    weakest = scaled_inverse(probe)
    is_regular = max_abs(scaled_inverse(weakest)) * 10 * jnp.finfo(x.dtype).eps <= max_abs(weakest)
    weakest = jnp.where(is_regular, unit * weakest, jnp.nan)
    return lambda b: unit * scaled_inverse(unit * b), weakest


def _conjugate_gradient_solver(times: Vector, x: Array, free: Array) -> tuple[Vector, Array]:
    """As `_cholesky_solver`, from products alone.

    JAX's `cg` reports neither failure nor negative curvature, and both must give NaN here.
    """
    eps = jnp.finfo(x.dtype).eps

    def inverse(b: Array) -> Array:
        size = max_abs(b)
        b = b / jnp.where(size > 0, size, 1)
        target = eps**1.5 * dot(b, b)

        def going(carry: tuple[Array, ...]) -> Array:
            count, _, _, _, square = carry
            return (square > target) & (count < min(10 * x.size, 20_000))

        def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            count, v, residual, direction, square = carry
            product = times(direction)
            curvature = dot(direction, product)
            step = jnp.where(curvature > 0, square / curvature, jnp.nan)
            residual = residual - step * product
            new_square = dot(residual, residual)
            new_direction = residual + new_square / square * direction
            return count + 1, v + step * direction, residual, new_direction, new_square

        start = (jnp.zeros((), jnp.int32), jnp.zeros_like(b), b, b, dot(b, b))
        v = while_loop(going, iterate, vary(start, varying_axes(x)))[1]
        residual = b - times(v)
        return jnp.where(dot(residual, residual) <= eps**0.75 * dot(b, b), size * v, jnp.nan)

    return inverse, inverse(_probe(free, x))
