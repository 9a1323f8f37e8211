"""The derivative of a constrained minimum, from its KKT conditions on the active set.

With the Lagrangian L = f − λᵀ(c − side), where `side` is the active limit of each constraint, the
gradient of L in (x, λ) is zero for every θ. So d(x, λ) = −K⁻¹·∂(∇L)/∂θ·dθ, where the KKT matrix K
is the Hessian of L in the free variables and the multipliers of the active constraints.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax._core.driver import Needs
from qnjax._core.linalg import diagonal_matrix, dot, matvec, max_abs, typical_x, vecmat
from qnjax._core.margins import DISTINCT
from qnjax._core.problem import Box
from qnjax._objective.constraint_values import sides_of
from qnjax._objective.oracle import Oracle
from qnjax._transforms.hessian import (
    CURVATURE_TOLERANCE,
    among,
    equilibrated,
    hessian_product,
    succeeds,
)
from qnjax._transforms.sensitivity import MAGNIFICATION, ParametricProblem, SensitivityMaps
from qnjax._xla.control_flow import vary, varying_axes
from qnjax._xla.inspection import calls_python, lacks_forward_mode

# Each sweep of Ruiz's iteration halves the exponent of a bad scale.
_SWEEPS = 12


class Lagrangian(NamedTuple):
    """A function of w = (x, λ) and θ."""

    site: ParametricProblem
    multipliers: Array

    @property
    def w(self) -> Array:
        return jnp.concatenate([self.site.x, self.multipliers])

    def value(self, theta: list[Array]) -> Array:
        gaps, _ = self._gaps(self.site.x, theta)
        return self.site.value(self.site.x, theta) - dot(self.multipliers, gaps)

    def gradient(self, w: Array, theta: list[Array]) -> Array:
        x, multipliers = jnp.split(w, [self.site.x.size])
        gaps, jacobian = self._gaps(x, theta)
        return jnp.concatenate(
            [self.site.gradient(x, theta) - vecmat(multipliers, jacobian), -gaps]
        )

    @property
    def is_active(self) -> Array:
        return self._is_active(sides_of(self.site.traced, self.site.constants_at(self.site.theta)))

    def _is_active(self, sides: Box) -> Array:
        return (self.multipliers != 0) | (sides.lower == sides.upper)

    def _gaps(self, x: Array, theta: list[Array]) -> tuple[Array, Array]:
        """c − side and its Jacobian, with zeros for the inactive constraints."""
        site, constants = self.site, self.site.constants_at(theta)
        # A user's Jacobian in NumPy has no derivative, so that of the constraint itself is taken.
        own = tuple(
            dataclasses.replace(each, jac=None) if each.jac and calls_python(each.jac) else each
            for each in site.traced.constraints
        )
        traced = dataclasses.replace(site.traced, constraints=own)
        c, jacobian = Oracle.of(traced, constants, site.x, site.box, Needs.CONSTRAINTS).constraints(
            x
        )
        sides = sides_of(site.traced, constants)
        is_active = self._is_active(sides)
        side = jnp.where(self.multipliers < 0, sides.upper, sides.lower)
        return jnp.where(is_active, c - side, 0), jnp.where(is_active[:, None], jacobian(), 0)


def constrained_derivatives(lagrangian: Lagrangian, free: Array) -> tuple[SensitivityMaps, Array]:
    """The linear maps on w = (x, λ), of which `free` marks free variables and active constraints.

    Also return whether the multipliers are unique. They are not if the active constraints are
    linearly dependent, as at a degenerate vertex. K is then singular, but only along the
    multipliers, and x still has a derivative.
    """
    site, w = lagrangian.site, lagrangian.w
    by_transpose = any(map(lacks_forward_mode, site.traced.programs))

    def product(w: Array, theta: list[Array]) -> Any:
        return hessian_product(lambda w: lagrangian.gradient(w, theta), w, by_transpose)

    if site.traced.may_lack_second_derivative and not succeeds(
        lambda w: product(w, site.theta)(w), w
    ):
        raise TypeError(
            "JAX has no second derivative of fun or of a constraint, and that of a constrained "
            "minimum needs one: write loops with lax.scan, or use Diffrax's DirectAdjoint."
        )
    fixed_w, fixed_theta = lax.stop_gradient((w, site.theta))

    def matrix(w: Array) -> Array:
        basis = vary(diagonal_matrix(jnp.ones_like(w)), varying_axes(w))
        return lax.stop_gradient(jax.vmap(among(free, product(w, fixed_theta)))(basis))

    here, n = matrix(fixed_w), site.x.size
    unit = _scales_of(here, typical_x(fixed_w), n)
    eigenvalues, vectors = jnp.linalg.eigh(here * unit[:, None] * unit[None])

    eps = site.traced.precision.coarsest
    is_null = jnp.abs(eigenvalues) <= DISTINCT * eps * max_abs(eigenvalues)

    def inverse(b: Array) -> Array:
        parts = vecmat(unit * b, vectors)
        return unit * matvec(vectors, jnp.where(is_null, 0, parts / eigenvalues))

    def inverse_if_consistent(b: Array) -> Array:
        """K⁻¹b, or NaN if b makes dependent constraints contradict each other."""
        parts = vecmat(unit * b, vectors)
        contradicts = max_abs(jnp.where(is_null, parts, 0)) > eps**0.4 * max_abs(parts)
        return jnp.where(contradicts, jnp.nan, inverse(b))

    # If the reduced Hessian is positive definite, K has one eigenvalue that is negative or zero for
    # each active constraint, and its null vectors have no part in x.
    is_regular = jnp.sum((eigenvalues < 0) | is_null) == jnp.sum(free[n:])
    is_regular &= max_abs(jnp.where(is_null[None], vectors[:n], 0).ravel()) <= eps**0.4
    # At a degenerate minimum K looks regular only because x is not exact. That shows as a large
    # change of K within the error of x.
    residual = lax.stop_gradient(jnp.where(free, lagrangian.gradient(fixed_w, fixed_theta), 0))
    newton = inverse(residual)
    change = matrix(fixed_w + MAGNIFICATION * newton) - here
    relative = jax.vmap(inverse)(change * unit[:, None]) / unit[None]
    is_steady = max_abs(relative.ravel()) <= MAGNIFICATION * CURVATURE_TOLERANCE
    if site.box is not None:
        # If the Newton step leaves the box, a bound that seems inactive is in fact active.
        end = (fixed_w - newton)[:n]
        beyond = jnp.abs(end - lax.stop_gradient(site.box).clip(end))
        allowed = eps**0.25 * max_abs(fixed_w / unit) * unit[:n] + eps**0.75 * max_abs(end)
        is_steady &= jnp.all(beyond <= allowed)

    def along(function: Any) -> Any:
        return lambda d_theta: jax.jvp(function, (site.theta,), (d_theta,))[1]

    return SensitivityMaps(
        hvp=product(w, site.theta),
        inverse=inverse_if_consistent,
        is_isolated=is_regular & is_steady,
        of_value=along(lagrangian.value),
        of_gradient=along(functools.partial(lagrangian.gradient, w)),
    ), ~jnp.any(is_null)


def _scales_of(matrix: Array, size: Array, n: int) -> Array:
    """u such that each row of diag(u)·K·diag(u) has a largest entry of about 1.

    Many such u exist, and some make the Hessian's block tiny. So that block is scaled first.
    """
    block = max_abs((matrix[:n, :n] * size[:n, None] * size[None, :n]).ravel())
    of_x = size[:n] / jnp.sqrt(jnp.where(block > 0, block, 1))
    rows = jnp.max(jnp.abs(matrix[n:, :n]) * of_x[None], axis=1)

    def row_sizes(unit: Array, _: Array) -> Array:
        largest = unit * jnp.max(jnp.abs(matrix) * unit[None], axis=1)
        return jnp.where(largest > 0, largest, 1)

    first = jnp.concatenate([of_x, 1 / jnp.where(rows > 0, rows, 1)])
    return equilibrated(row_sizes, first, [1] * _SWEEPS)
