"""Second derivatives by differences of first ones, for an objective of which JAX has none.

The usual case is an ODE solve with Diffrax's default adjoint. Only x is ever perturbed: the mixed
derivative ∂g/∂θ is taken as the change of ∂f/∂θ along each variable.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._core.linalg import overall_size
from qnjax._core.problem import Box
from qnjax._objective.traced import Constants, TracedObjective
from qnjax._transforms.hessian import LinearMap
from qnjax._xla.control_flow import for_each
from qnjax._xla.namespace import namespace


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
