"""All the constraints as one function of the flat x, each with the best Jacobian that it allows."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._core.problem import Box, Constraints
from qnjax._objective.constraints import Constraint, TracedConstraint, trace_constraint
from qnjax._objective.jacobian import Linearizer, by_differences, by_forward_mode, by_reverse_mode
from qnjax._objective.partition import Parts
from qnjax._objective.traced import Constants, TracedObjective
from qnjax._xla.control_flow import vary, varying_axes
from qnjax._xla.inspection import axes_of_value, has_loop, lacks_forward_mode


def trace_with_constraints(
    trace: Callable[[Any], tuple[TracedObjective, Constants, Parts]],
    x0: Any,
    constraints: list[Constraint],
) -> tuple[TracedObjective, Constants, Parts]:
    """`trace(x0)`, with the constraints traced on the same variables."""
    traced, constants, parts = trace(x0)
    if not constraints:
        return traced, constants, parts
    whole = traced.partition
    each, own = zip(
        *(trace_constraint(c, whole, traced.layout, parts) for c in constraints), strict=True
    )
    axes = frozenset().union(*(axes_of_value(constraint.fun) for constraint in each))
    if axes - varying_axes(parts.variables):
        # Under shard_map, a start must differ as the data of the constraints do.
        return trace_with_constraints(
            trace, whole.merge(vary(parts.variables, axes), parts.held), constraints
        )
    return dataclasses.replace(traced, constraints=each), constants._replace(constraints=own), parts


def constraints_of(
    traced: TracedObjective, constants: Constants, x0: Array, box: Box | None
) -> Constraints:
    layout, objective = traced.layout, traced.bind(constants)
    pairs = list(zip(traced.constraints, constants.constraints, strict=True))

    def linearizer(constraint: TracedConstraint, own: list[list[Any]]) -> Linearizer:
        def function(x: Array) -> tuple[Array, None]:
            values = constraint.fun(own[0], (constants.held, layout.unflatten(x)))[0]
            return jnp.concatenate(
                [v.ravel().astype(x.dtype) for v in jax.tree.leaves(values)]
            ), None

        def by_users_function(x: Array) -> tuple[Array, None, Callable[[], Array]]:
            jac, inputs = constraint.jac, (constants.held, layout.unflatten(x))
            assert jac is not None
            return *function(x), lambda: jac(own[1], inputs).astype(x.dtype).T

        if constraint.jac is not None:
            return by_users_function
        if constraint.is_opaque:
            return by_differences(function, objective, 2, x0, box)
        is_reverse = lacks_forward_mode(constraint.fun) or (
            constraint.size < x0.size and not has_loop(constraint.fun)
        )
        return (by_reverse_mode if is_reverse else by_forward_mode)(function)

    linearizers = list(itertools.starmap(linearizer, pairs))
    start = (constants.held, layout.unflatten(x0))
    sides = [constraint.fun(own[0], start)[1:] for constraint, own in pairs]
    # A row that always holds stands in for none, since reductions need an entry.
    count = int(sum(constraint.size for constraint, _ in pairs) == 0)
    spare = jnp.zeros(count, x0.dtype)

    def linearize(x: Array) -> tuple[Array, Callable[[], Array]]:
        parts = [each(x) for each in linearizers]

        def jacobian() -> Array:
            return jnp.concatenate(
                [*(part[2]().T for part in parts), jnp.zeros((count, x.size), x.dtype)]
            )

        return jnp.concatenate([*(part[0] for part in parts), spare]), jacobian

    lower, upper = (
        jnp.concatenate([*(pair[k] for pair in sides), spare + end])
        for k, end in enumerate((-jnp.inf, jnp.inf))
    )
    outputs = jax.tree.leaves([constraint.fun.output[0] for constraint, _ in pairs])
    eps = max(
        [objective.precision.coarsest, *(float(jnp.finfo(leaf.dtype).eps) for leaf in outputs)]
    )
    return Constraints(linearize, Box(lower, upper), eps)


def for_each_constraint(traced: TracedObjective, vector: Array) -> tuple[Any, ...]:
    """A vector with an entry for each row, laid out as the constraints' values."""
    leaves, structure = jax.tree.flatten(tuple(each.fun.output[0] for each in traced.constraints))
    ends = itertools.accumulate(leaf.size for leaf in leaves)
    parts = (
        vector[end - leaf.size : end].reshape(leaf.shape)
        for leaf, end in zip(leaves, ends, strict=True)
    )
    return jax.tree.unflatten(structure, parts)
