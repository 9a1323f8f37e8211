"""The rule for derivatives of the solution: the implicit function theorem.

At a minimum g(x, θ) = 0 over the free variables, so dx = −(∇²f)⁻¹ (∂g/∂θ) dθ, and a variable at an
active bound moves with that bound. Where the theorem does not apply, the derivative is NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from qnjax._core.linalg import dot
from qnjax._core.problem import Box, Solution
from qnjax._core.status import Status
from qnjax._objective.traced import TracedObjective
from qnjax._solve.problem import Problem
from qnjax._transforms.batching import lane_by_lane
from qnjax._transforms.hessian import among
from qnjax._transforms.optimality import Lagrangian, constrained_derivatives
from qnjax._transforms.sensitivity import ParametricProblem, derivatives_at, has_moving_kink
from qnjax._xla.control_flow import vary, varying_axes
from qnjax._xla.inspection import contents, is_reference, writes_to_references

T = TypeVar("T")


def without_derivative(tree: T) -> T:
    return jax.tree.map(lambda leaf: leaf if is_reference(leaf) else lax.stop_gradient(leaf), tree)


def with_derivative(problem: Problem, solution: Solution) -> Solution:
    """Make a `solution` that was found `without_derivative` differentiable in its problem."""
    constants = problem.constants._replace(weights=solution.weights)
    given = contents((problem.x0, constants, problem.box))
    # JAX keeps every input of a custom rule, even if nothing reads it, so these stay outside.
    outside = {name: getattr(solution, name) for name in ("hess_inv", "trace", "edm")}
    inside = solution._replace(**dict.fromkeys(outside))  # type: ignore[arg-type]
    return _with_derivative(problem.objective, given, inside)._replace(**outside)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivative(objective: TracedObjective, given: Any, solution: Solution) -> Solution:
    return solution


def _solution_jvp(
    objective: TracedObjective, primals: Any, d_primals: Any
) -> tuple[Solution, Solution]:
    (x0, constants, box), (_, d_constants, d_box) = primals[0], d_primals[0]
    solution = _with_derivative(objective, *primals)
    d_solution = zero_from_primal(solution, symbolic_zeros=True)
    theta, d_theta, constants_at = _moving_part(constants, d_constants)
    d_box = [d if _is_moving(d) else None for d in d_box or ()]
    if not theta and all(d is None for d in d_box):
        return solution, d_solution
    if objective.is_opaque or any(each.is_opaque for each in objective.constraints):
        raise TypeError(
            "fun or a constraint calls Python, as a black_box does, so the minimum has no "
            "derivative in JAX: write it with jax.numpy, or pass its data through "
            "jax.lax.stop_gradient."
        )
    if any(map(writes_to_references, objective.programs)):
        raise TypeError(
            "fun writes to a jax.Ref, and JAX can lose such a write in a second derivative, which "
            "that of a minimum needs: use array.at[...].set(...) in its place."
        )
    # A run that is stopped only by the precision of the arithmetic is at a minimum too.
    solved = (solution.status == Status.SUCCESS) | (solution.status == Status.TOLERANCE_UNREACHABLE)

    def tangents(x: Array, d_theta: list[Array], d_box: Any) -> dict[str, Any]:
        every, has_aux = jnp.ones(x.shape, bool), solution.aux is not None
        site = ParametricProblem(objective, constants_at, x0, x, theta, box, every)
        if solution.multipliers is None:
            free, d_active = _active_set(box, d_box, x, solution.g)
            return _tangents(site._replace(free=free), solved, has_aux, d_theta, d_active)
        lagrangian = Lagrangian(site, solution.multipliers)
        return _constrained_tangents(lagrangian, solved, has_aux, d_theta, d_box)

    found = lane_by_lane(objective, tangents, solution.x, d_theta, d_box, is_linear=True)
    return solution, d_solution._replace(**found)


_with_derivative.defjvp(_solution_jvp, symbolic_zeros=True)


def _tangents(
    site: ParametricProblem,
    solved: Array,
    has_aux: bool,
    d_theta: list[Array],
    d_active: Array | None,
) -> dict[str, Any]:
    free, maps = site.free, derivatives_at(site)

    def value_tangent(d_theta: list[Array], d_active: Array | None) -> Array:
        # The value is stationary in the free variables, so its derivative needs no Hessian.
        df = maps.of_value(d_theta)
        if d_active is None:
            return df
        return df + dot(jnp.where(free, 0, site.gradient(site.x, site.theta)), d_active)

    def point_tangents(d_theta: list[Array], d_active: Array | None) -> dict[str, Any]:
        dg = maps.of_gradient(d_theta)
        if d_active is not None:
            dg += maps.hvp(d_active)
        b, hessian = jnp.where(free, -dg, 0), among(free, maps.hvp)
        dx = lax.custom_linear_solve(hessian, b, lambda _, b: maps.inverse(b), symmetric=True)
        found: dict[str, Any] = {"x": dx if d_active is None else dx + d_active}
        if site.box is not None:
            found["g"] = jnp.where(free, 0, dg + maps.hvp(dx))
        if has_aux:
            found["aux"] = site.aux_tangent(found["x"], d_theta)
        return found

    return {
        "f": _nan_unless(solved & ~has_moving_kink(site), value_tangent, d_theta, d_active),
        **_nan_unless(solved & maps.is_isolated, point_tangents, d_theta, d_active),
    }


def _constrained_tangents(
    lagrangian: Lagrangian, solved: Array, has_aux: bool, d_theta: list[Array], d_box: Any
) -> dict[str, Any]:
    site, n = lagrangian.site, lagrangian.site.x.size
    g = lagrangian.gradient(lagrangian.w, site.theta)[:n]
    is_inside, d_active = _active_set(site.box, d_box, site.x, g)
    free = jnp.concatenate([is_inside, lagrangian.is_active])
    maps, has_multipliers = constrained_derivatives(lagrangian, free)

    def value_tangent(d_theta: list[Array], d_active: Array | None) -> Array:
        df = maps.of_value(d_theta)
        return df if d_active is None else df + dot(jnp.where(is_inside, 0, g), d_active)

    def point_tangents(d_theta: list[Array], d_active: Array | None) -> dict[str, Any]:
        dg = maps.of_gradient(d_theta)
        moved = None if d_active is None else jnp.pad(d_active, (0, free.size - n))
        b = jnp.where(free, -dg if moved is None else -dg - maps.hvp(moved), 0)
        dw = lax.custom_linear_solve(
            among(free, maps.hvp), b, lambda _, b: maps.inverse(b), symmetric=True
        )
        dx, d_multipliers = jnp.split(dw if moved is None else dw + moved, [n])
        found = {"x": dx, "multipliers": _nan_unless(has_multipliers, lambda d: d, d_multipliers)}
        return {**found, "aux": site.aux_tangent(dx, d_theta)} if has_aux else found

    return {
        "f": _nan_unless(solved & ~has_moving_kink(site), value_tangent, d_theta, d_active),
        **_nan_unless(solved & maps.is_isolated, point_tangents, d_theta, d_active),
    }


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
    sides = ((at_lower, d_box[0]), (active & ~at_lower, d_box[1]))
    moves = [jnp.where(held, d_bound, 0) for held, d_bound in sides if d_bound is not None]
    return ~active, functools.reduce(jnp.add, moves) if moves else None


def _nan_unless(valid: Array, linear: Callable[..., Any], *tangents: Any) -> Any:
    """`linear(*tangents)` if `valid`, and otherwise a map whose every coefficient is NaN.

    That map and its transpose still take zero to zero. So under `vmap`, a failed solve whose result
    is not used does not turn the gradient of the whole batch into NaN.
    """

    def masked(tangent: Array) -> Array:
        # Under `shard_map`, the objective was traced for data that all shards share. A mask that
        # differs between shards would change that type, so such a tangent is left unmasked.
        is_shared = varying_axes(valid) - varying_axes(tangent)
        return tangent if is_shared else jnp.where(valid, tangent, 0)

    def alarm(tangent: Array) -> Array:
        def nan_if_used(_: Any, b: Array) -> Array:
            return jnp.where(valid | (b == 0), jnp.zeros_like(b), jnp.nan)

        # `custom_linear_solve` is JAX's only public way to give a linear map a custom transpose
        # that also works under vmap.
        tangent = vary(tangent, varying_axes(valid))
        return lax.custom_linear_solve(lambda b: b, tangent, nan_if_used, symmetric=True)

    dtype = jnp.result_type(float)
    alarms = sum(jnp.real(alarm(t)).sum().astype(dtype) for t in jax.tree.leaves(tangents))

    def guarded(output: Array) -> Array:
        if not _is_moving(output):
            return output
        return masked(output) + alarm(jnp.full(output.shape, alarms)).astype(output.dtype)

    return jax.tree.map(guarded, linear(*jax.tree.map(masked, tangents)))
