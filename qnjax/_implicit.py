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

from qnjax import _batching
from qnjax._hessian import hessian_solver
from qnjax._problem import Box, Solution
from qnjax._status import Status
from qnjax._task import Inputs, Task


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(task: Task, inputs: Inputs) -> Solution:
    return _batching.solve(task, inputs)


def _solve_jvp(task: Task, primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[Any, Any]:
    (inputs,), (d_inputs,) = primals, tangents
    solution = solve(task, inputs)
    d_solution = zero_from_primal(solution, symbolic_zeros=True)
    theta, d_theta, constants_at = _moving_part(inputs.constants, d_inputs.constants)
    if not theta and not _moving_part(inputs.box, d_inputs.box)[0]:
        return solution, d_solution

    x, solved = solution.x, solution.status == Status.SUCCESS

    def value(x: Array, theta: list[Array]) -> tuple[Array, Any]:
        return task.objective.bind(constants_at(theta)).value(x)

    def gradient(x: Array, theta: list[Array]) -> Array:
        return task.objective.bind(constants_at(theta)).evaluate(x).gradient()

    free, d_held = _held_by_bounds(inputs.box, d_inputs.box, x, solution.g)
    d_gradient = jax.jvp(gradient, (x, theta), (d_held, d_theta))[1]
    inverse = hessian_solver(lambda x: gradient(x, theta), x, free, solved)
    dx = d_held - inverse(jnp.where(free, d_gradient, 0))

    # The value is stationary in the free variables, so its derivative needs no Hessian.
    df = jax.jvp(lambda *at: value(*at)[0], (x, theta), (d_held, d_theta))[1]
    d_solution = d_solution._replace(x=dx, f=_nan_unless(solved, df))
    if inputs.box is not None:
        d_solution = d_solution._replace(g=jax.jvp(gradient, (x, theta), (dx, d_theta))[1])
    if solution.aux is not None:
        d_aux = jax.jvp(lambda *at: value(*at)[1], (x, theta), (dx, d_theta))[1]
        d_solution = d_solution._replace(aux=d_aux)
    return solution, d_solution


solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _moving_part(tree: Any, d_tree: Any) -> tuple[list[Array], list[Array], Callable[..., Any]]:
    """The leaves being differentiated, their tangents, and the tree as a function of them."""
    leaves, structure = jax.tree.flatten(tree)
    d_leaves = jax.tree.leaves(d_tree)
    moving = [
        i
        for i, tangent in enumerate(d_leaves)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    ]

    def tree_at(values: list[Array]) -> Any:
        replaced = dict(zip(moving, values, strict=True))
        return structure.unflatten(replaced.get(i, leaf) for i, leaf in enumerate(leaves))

    return [leaves[i] for i in moving], [d_leaves[i] for i in moving], tree_at


def _held_by_bounds(box: Box | None, d_box: Any, x: Array, g: Array) -> tuple[Array, Array]:
    """Which variables are free, and the tangent of the others."""
    d_held = jnp.zeros_like(x)
    if box is None:
        return jnp.ones(x.shape, bool), d_held
    at_lower = (x <= box.lower) & (g >= 0)
    at_upper = (x >= box.upper) & (g <= 0) & ~at_lower
    for held, d_bound in ((at_lower, d_box.lower), (at_upper, d_box.upper)):
        if not isinstance(d_bound, SymbolicZero):
            d_held += jnp.where(held, d_bound, 0)
    return ~(at_lower | at_upper), d_held


def _nan_unless(valid: Array, tangent: Array) -> Array:
    """A zero stays zero, so that a failed lane whose result is not used spoils no sum."""

    def spoil(_: Any, b: Array) -> Array:
        return jnp.where(valid | (b == 0), b, jnp.nan)

    return lax.custom_linear_solve(lambda b: b, tangent, spoil, symmetric=True)
