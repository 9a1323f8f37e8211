"""The rule for derivatives of the solution: the implicit function theorem.

At a minimum g(x, θ) = 0 over the free variables, so dx = −(∇²f)⁻¹ (∂g/∂θ) dθ, and a variable that
a bound holds moves with that bound. Where the theorem does not apply, the derivative is NaN.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from qnjax._core.linalg import dot
from qnjax._core.problem import Box, Objective, Solution
from qnjax._core.status import Status
from qnjax._solve.task import Inputs, Task
from qnjax._transforms.batching import solve_batchable
from qnjax._transforms.hessian import (
    CURVATURE_TOLERANCE,
    LARGEST_DENSE,
    LinearMap,
    curvatures_agree,
    hessian_product,
    invert,
)
from qnjax._xla.control_flow import vary, varying_axes

# The Hessian is probed at this multiple of the error of x, which rounding inside f cannot hide.
_MAGNIFICATION = 4


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_differentiable(task: Task, inputs: Inputs) -> Solution:
    return solve_batchable(task, inputs)


def _solution_jvp(task: Task, primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[Any, Any]:
    (inputs,), (d_inputs,) = primals, tangents
    return with_tangent(task, inputs, d_inputs, solve_differentiable(task, inputs))


def with_tangent(task: Task, inputs: Inputs, d_inputs: Any, solution: Solution) -> tuple[Any, Any]:
    """The solution, and how it moves with the inputs."""
    d_solution = zero_from_primal(solution, symbolic_zeros=True)
    theta, d_theta, constants_at = _moving_part(inputs.constants, d_inputs.constants)
    x, box = solution.x, inputs.box
    free, d_active = _active_set(box, d_inputs.box, x, solution.g)
    if not theta and d_active is None:
        return solution, d_solution
    if task.objective.is_opaque:
        raise TypeError(
            "fun calls Python, as a black_box does, so its minimum has no derivative in JAX: "
            "write fun with jax.numpy, or pass its data through jax.lax.stop_gradient."
        )

    def objective(theta: list[Array]) -> Objective:
        return task.objective.bind(constants_at(theta))

    def gradient(x: Array, theta: list[Array]) -> Array:
        return objective(theta).evaluate(x).gradient()

    def value_tangent(d_theta: list[Array], d_active: Array | None) -> Array:
        # The value is stationary in the free variables, so its derivative needs no Hessian.
        df = jax.jvp(lambda theta: objective(theta).value(x)[0], (theta,), (d_theta,))[1]
        if d_active is None:
            return df
        return df + dot(jnp.where(free, 0, gradient(x, theta)), d_active)

    def point_tangents(d_theta: list[Array], d_active: Array | None) -> dict[str, Any]:
        dg = jax.jvp(lambda theta: gradient(x, theta), (theta,), (d_theta,))[1]
        if d_active is not None:
            dg += hvp(d_active)
        b = jnp.where(free, -dg, 0)
        dx = lax.custom_linear_solve(_among(free, hvp), b, lambda _, b: inverse(b), symmetric=True)
        found: dict[str, Any] = {"x": dx if d_active is None else dx + d_active}
        if box is not None:
            found["g"] = jnp.where(free, 0, dg + hvp(dx))
        if solution.aux is not None:
            moves = (found["x"], d_theta)
            found["aux"] = jax.jvp(lambda x, t: objective(t).value(x)[1], (x, theta), moves)[1]
        return found

    by_transpose = task.objective.lacks_forward_mode
    hvp = hessian_product(lambda x: gradient(x, theta), x, by_transpose)
    fixed_x, fixed_theta, fixed_box = lax.stop_gradient((x, theta, box))
    inverse, is_isolated = _inverse_at_minimum(
        objective(fixed_theta), fixed_x, fixed_box, free, by_transpose
    )
    # A run that is stopped only by the precision of the arithmetic is at a minimum too.
    solved = (solution.status == Status.SUCCESS) | (solution.status == Status.TOLERANCE_UNREACHABLE)
    return solution, d_solution._replace(
        f=_nan_unless(solved, value_tangent, d_theta, d_active),
        **_nan_unless(solved & is_isolated, point_tangents, d_theta, d_active),
    )


solve_differentiable.defjvp(_solution_jvp, symbolic_zeros=True)


def _inverse_at_minimum(
    objective: Objective, x: Array, box: Box | None, free: Array, by_transpose: bool
) -> tuple[LinearMap, Array]:
    """The inverse Hessian over the free variables, and whether the minimum is a regular one."""

    def gradient(x: Array) -> Array:
        return objective.evaluate(x).gradient()

    eps, dense = objective.precision.coarsest, x.size <= LARGEST_DENSE
    here = _among(free, hessian_product(gradient, x, by_transpose))
    inverse = invert(here, x, eps, dense)

    # At a degenerate minimum the Hessian at x looks regular only because x is not exact. Within
    # the error of x, a Newton step plus rounding, some curvature then changes by a large share.
    newton = inverse.solve(jnp.where(free, gradient(x), 0))
    rounding = jnp.asarray(objective.precision.x, x.dtype) * jnp.abs(x)
    nearby = x + _MAGNIFICATION * jnp.where(free, newton + jnp.copysign(rounding, newton), 0)
    nearby = nearby if box is None else box.clip(nearby)
    there = _among(free, hessian_product(gradient, nearby, by_transpose))
    share = _MAGNIFICATION * CURVATURE_TOLERANCE
    return inverse.solve, inverse.is_regular & curvatures_agree(inverse, here, there, share)


def _among(free: Array, hvp: LinearMap) -> LinearMap:
    """The Hessian with the rows and columns of held variables replaced by the identity's."""
    return lambda v: jnp.where(free, hvp(jnp.where(free, v, 0)), v)


def _is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _moving_part(tree: Any, d_tree: Any) -> tuple[list[Array], list[Array], Callable[..., Any]]:
    """The leaves being differentiated, their tangents, and the tree as a function of them."""
    leaves, structure = jax.tree.flatten(tree)
    d_leaves = jax.tree.leaves(d_tree)
    moving = [i for i, tangent in enumerate(d_leaves) if _is_moving(tangent)]

    def tree_at(values: list[Array]) -> Any:
        replaced = dict(zip(moving, values, strict=True))
        return jax.tree.unflatten(structure, [replaced.get(i, v) for i, v in enumerate(leaves)])

    return [leaves[i] for i in moving], [d_leaves[i] for i in moving], tree_at


def _active_set(box: Box | None, d_box: Any, x: Array, g: Array) -> tuple[Array, Array | None]:
    """Which variables are free, and the tangent of the others if the bounds move."""
    if box is None:
        return jnp.ones(x.shape, bool), None
    active = box.active_set(x, g)
    at_lower = (x <= box.lower) & (g >= 0)
    sides = ((at_lower, d_box.lower), (active & ~at_lower, d_box.upper))
    moves = [jnp.where(held, d_bound, 0) for held, d_bound in sides if _is_moving(d_bound)]
    return ~active, functools.reduce(jnp.add, moves) if moves else None


def _nan_unless(valid: Array, linear: Callable[..., Any], *tangents: Any) -> Any:
    """`linear(*tangents)` if `valid`, and otherwise a map whose every coefficient is NaN.

    That map, and its transpose, take zero to zero: a failed lane that is not used spoils no sum.
    """

    def masked(tangent: Array) -> Array:
        # The objective was traced for data that all shards share, which a mask would make differ.
        is_shared = varying_axes(valid) - varying_axes(tangent)
        return tangent if is_shared else jnp.where(valid, tangent, 0)

    def alarm(tangent: Array) -> Array:
        def nan_if_used(_: Any, b: Array) -> Array:
            return jnp.where(valid | (b == 0), jnp.zeros_like(b), jnp.nan)

        # The one public way to give a linear map its own transpose that also works under vmap.
        tangent = vary(tangent, varying_axes(valid))
        return lax.custom_linear_solve(lambda b: b, tangent, nan_if_used, symmetric=True)

    dtype = jnp.result_type(float)
    alarms = sum(jnp.real(alarm(t)).sum().astype(dtype) for t in jax.tree.leaves(tangents))

    def guarded(output: Array) -> Array:
        if not _is_moving(output):
            return output
        return masked(output) + alarm(jnp.full(output.shape, alarms)).astype(output.dtype)

    return jax.tree.map(guarded, linear(*jax.tree.map(masked, tangents)))
