"""Form the Hessian, solve with it, and tell whether it is positive definite beyond doubt.

All tests are made after scaling the variables, so that none depends on their units. Where JAX has
no second derivative, as for an ODE solve with Diffrax's default adjoint, first ones are
differenced. Only x is then perturbed: the mixed derivative ∂g/∂θ is the change of ∂f/∂θ along x.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnjax._core.linalg import dot, max_abs, overall_size
from qnjax._core.problem import Box
from qnjax._objective.traced import Constants, TracedObjective
from qnjax._xla.control_flow import for_each, vary, varying_axes, while_loop
from qnjax._xla.namespace import namespace
from qnjax._xla.programs import full_precision

LinearMap = Callable[[Array], Array]

# Above this size the Hessian is never formed.
LARGEST_DENSE = 500
# A curvature is trusted only if rounding, or the error of x, changes it by less than 10%.
CURVATURE_TOLERANCE = 0.1
# An inverse that passes that test is right to 10%, so each refinement gains at least one digit.
_REFINEMENTS = 3
# Hessian-vector products are batched 64 at a time: enough for an efficient matrix product, and few
# enough to bound the memory.
_COLUMNS_AT_ONCE = 64
# With rounding, an ill-conditioned solve takes many times n iterations, so the limit is fixed.
_MOST_CG_ITERATIONS = 50_000
# The weights of the sweeps of Ruiz's iteration. Each full sweep halves the exponent of a bad scale,
# and the last three are damped to average out the noise of the random estimates.
_SWEEP_WEIGHTS = (1, 1, 1, 1, 1, 1, 1, 1 / 2, 1 / 3, 1 / 4)
_PROBES_PER_SWEEP = 4  # fitted
# If all scales lie within a factor of 8, their mean is used. They then differ mostly by noise,
# which would break up the clusters of eigenvalues that make conjugate gradients fast.
_LEAST_SPREAD = 8


class Inverse(NamedTuple):
    solve: LinearMap
    unit: Array  # scales the variables so that the Hessian's diagonal is about 1
    weakest: Array  # a direction of little curvature
    is_regular: Array


def hessian_product(gradient: LinearMap, x: Array, by_transpose: bool) -> LinearMap:
    """The map v ↦ ∇²f·v. `by_transpose` serves an objective that has no forward mode."""
    return gradient_and_product(gradient, x, by_transpose)[1]


def gradient_and_product(
    gradient: LinearMap, x: Array, by_transpose: bool
) -> tuple[Array, LinearMap]:
    if not by_transpose:
        return jax.linearize(gradient, x)
    g, pull_back = jax.vjp(gradient, x)
    return g, full_precision()(lambda v: pull_back(v)[0])


def among(free: Array, hvp: LinearMap) -> LinearMap:
    """The Hessian with the rows and columns of variables not `free` replaced by the identity's."""
    return lambda v: jnp.where(free, hvp(jnp.where(free, v, 0)), v)


def invert(hvp: LinearMap, x: Array, eps: float, dense: bool) -> Inverse:
    """Invert the Hessian at x, whose products have the relative error `eps`."""
    solve, unit = (_by_cholesky if dense else _by_conjugate_gradients)(hvp, x)
    probe = _random_signs(jnp.zeros((), jnp.uint32), x)
    weakest = solve(probe / unit)
    curvature = dot(weakest, probe / unit)
    above_rounding = curvature > 10 * eps * dot(weakest / unit, weakest / unit)
    # Rounding can raise a zero eigenvalue above that threshold, but a second, independent product
    # will not reproduce the same value.
    repeatable = jnp.abs(dot(weakest, hvp(weakest)) - curvature) < CURVATURE_TOLERANCE * curvature
    return Inverse(solve, unit, weakest, above_rounding & repeatable)


def refined(solve: LinearMap, hvp: LinearMap) -> LinearMap:
    """`solve`, with iterative refinement.

    The factored Hessian of a fit has the error ε·cond(J)², but a product Jᵀ(Jv) only ε·cond(J).
    """

    def improved(b: Array) -> Array:
        return lax.fori_loop(0, _REFINEMENTS, lambda _, v: v + solve(b - hvp(v)), solve(b))

    return improved


def curvatures_agree(inverse: Inverse, here: LinearMap, there: LinearMap, share: float) -> Array:
    """Whether two Hessians have the same curvature in every direction, to a relative `share`.

    One step of the power method finds the direction in which they differ most.
    """
    v = inverse.solve(there(inverse.weakest) - here(inverse.weakest))
    size = max_abs(v / inverse.unit)
    v = v / jnp.where(size > 0, size, 1)
    curvature = dot(v, here(v))
    return jnp.abs(dot(v, there(v)) - curvature) <= share * curvature


def _random_signs(seed: Array, x: Array) -> Array:
    """A fixed pseudo-random vector like x, with random signs and sizes from 0.5 to 1.5.

    A hash of the index compiles in a fraction of the time that `jax.random` takes.
    """
    bits = jnp.arange(1, x.size + 1, dtype=jnp.uint32) + seed * np.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35, 0x85EBCA6B):
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    uniform = (bits >> 8).astype(x.dtype) / 2**23 - 1
    return vary(jnp.where(uniform < 0, uniform - 0.5, uniform + 0.5), varying_axes(x))


def for_each_direction(function: Callable[[Array], Any], directions: Array) -> Any:
    """`function` of each row, in blocks of one width, so that it is compiled once."""
    count = len(directions)
    blocks = -(-count // _COLUMNS_AT_ONCE)
    if blocks == 1:
        return jax.vmap(function)(directions)
    indices = np.arange(blocks * -(-count // blocks)).reshape(blocks, -1) % count
    results = lax.map(jax.vmap(function), directions[indices])
    return jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:])[:count], results)


def _by_cholesky(hvp: LinearMap, x: Array) -> tuple[LinearMap, Array]:
    hessian = for_each_direction(hvp, vary(jnp.eye(x.size, dtype=x.dtype), varying_axes(x)))
    unit = lax.rsqrt(jnp.diagonal(hessian))
    factor = jnp.linalg.cholesky(hessian * unit[:, None] * unit[None, :])
    return lambda b: unit * jax.scipy.linalg.cho_solve((factor, True), unit * b), unit


def _by_conjugate_gradients(hvp: LinearMap, x: Array) -> tuple[LinearMap, Array]:
    """JAX's `cg` reports neither failure nor negative curvature, and both must give NaN here."""
    unit = _estimated_scales(hvp, x)
    eps = float(jnp.finfo(x.dtype).eps)

    def solve(b: Array) -> Array:
        size = max_abs(unit * b)
        b = unit * b / jnp.where(size > 0, size, 1)
        target = eps**1.5 * dot(b, b)

        def going(carry: tuple[Array, ...]) -> Array:
            count, _, _, _, square = carry
            return (square > target) & (count < _MOST_CG_ITERATIONS)

        def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            count, v, residual, direction, square = carry
            product = unit * hvp(unit * direction)
            curvature = dot(direction, product)
            is_curved = curvature > eps * dot(direction, direction)
            step = jnp.where(is_curved, square / curvature, jnp.nan)
            residual = residual - step * product
            new_square = dot(residual, residual)
            new_direction = residual + new_square / square * direction
            return count + 1, v + step * direction, residual, new_direction, new_square

        start: tuple[Array, ...] = (jnp.zeros((), jnp.int32), jnp.zeros_like(b), b, b, dot(b, b))
        _, v, _, _, square = while_loop(going, iterate, start)
        return jnp.where(square <= target, size * unit * v, jnp.nan)

    return solve, unit


def _estimated_scales(hvp: LinearMap, x: Array) -> Array:
    """The scales that equilibrate ∇²f, with the sizes of its rows taken from random products."""

    def row_sizes(unit: Array, sweep: Array) -> Array:
        seeds = 1 + sweep * _PROBES_PER_SWEEP + jnp.arange(_PROBES_PER_SWEEP, dtype=jnp.uint32)
        probes = jax.vmap(lambda seed: _random_signs(seed, x))(seeds)
        products = jax.vmap(lambda probe: unit * hvp(unit * probe))(probes)
        return jnp.abs(products).sum(axis=0) / jnp.abs(probes).sum(axis=0)

    unit = equilibrated(row_sizes, vary(jnp.ones_like(x), varying_axes(x)), _SWEEP_WEIGHTS)
    return jnp.where(unit.max() < _LEAST_SPREAD * unit.min(), unit.mean(), unit)


def equilibrated(
    row_sizes: Callable[[Array, Array], Array], unit: Array, weights: Sequence[float]
) -> Array:
    """u such that the rows of diag(u)·A·diag(u) have a size of about 1, by Ruiz's iteration.

    From `unit`, it makes a sweep for each weight. `row_sizes` takes u and the sweep's number.
    """

    def sweep(unit: Array, plan: tuple[Array, Array]) -> tuple[Array, None]:
        number, weight = plan
        return unit * row_sizes(unit, number) ** (-weight / 2), None

    plans = jnp.arange(len(weights), dtype=jnp.uint32), jnp.asarray(weights, unit.dtype)
    return lax.scan(sweep, unit, plans)[0]


def succeeds(function: Callable[..., Any], *inputs: Any) -> bool:
    """Whether JAX can trace this derivative."""
    try:
        jax.eval_shape(function, *inputs)
    except (TypeError, ValueError, NotImplementedError, RuntimeError):
        return False
    return True


def differences(function: Callable[[Array], Any], x: Array, steps: Array, box: Box | None) -> Any:
    """Central differences of a pytree, with a row for each variable. They stay inside the box."""
    xp = namespace(x)

    def along(index: Array) -> Any:
        move = xp.where(xp.arange(x.size) == index, steps, 0)
        ends = xp.stack([end if box is None else box.clip(end) for end in (x + move, x - move)])
        width = ends[0, index] - ends[1, index]
        width, values = xp.where(width > 0, width, 1), for_each(function, ends)
        return jax.tree.map(lambda v: (v[0] - v[1]) / width.astype(v.dtype), values)

    return for_each(along, xp.arange(x.size))


def differenced_hessian(gradient: LinearMap, x: Array, steps: Array, box: Box | None) -> Array:
    rows = differences(gradient, x, steps, box)
    return (rows + rows.T) / 2


def steps_for(objective: TracedObjective, constants: Constants, x: Array, box: Box | None) -> Array:
    """The difference steps: ∛ε times the larger of |xᵢ| and √(|f|/∇²fᵢᵢ)."""
    eps, gradient = objective.precision.coarsest, functools.partial(objective.gradient, constants)
    # A variable that is zero but for rounding still needs a step that changes the gradient.
    share, sizes = eps ** (1 / 3), jnp.maximum(jnp.abs(x), eps**0.5 * overall_size(x))
    curvature = jnp.diagonal(differenced_hessian(gradient, x, share * sizes, box))
    reach = jnp.sqrt(jnp.abs(objective.call(constants, x)[0]) / curvature)
    return share * jnp.maximum(sizes, jnp.where(curvature > 0, reach, overall_size(x)))


def times_tangents(jacobians: list[Array], tangents: list[Array], like: Array) -> Array:
    """Σ J·dθ, for Jacobians whose first axes are those of `like` and whose last are dθ's."""
    pairs = zip(jacobians, tangents, strict=True)
    terms = [jnp.tensordot(J, t.astype(J.dtype), t.ndim, precision="highest") for J, t in pairs]
    first, *rest = [jnp.real(term).astype(like.dtype) for term in terms] or [jnp.zeros_like(like)]
    return sum(rest, start=first)
