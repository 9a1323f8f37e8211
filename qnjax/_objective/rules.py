"""Functions with custom derivative rules, which a traced program shows only once they are used.

Two such functions may share a compilation only if all the derivatives that it takes are the same.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._core.checks import is_traced
from qnjax._objective.traced import DIFFERENCES, Constants, TracedObjective
from qnjax._xla.eager import is_staged
from qnjax._xla.programs import Program, trace


def with_rules_in_key(
    objective: TracedObjective, constants: Constants, x0: Any, order: int, others: Any = ()
) -> tuple[TracedObjective, Constants]:
    """For a use that takes `order` derivatives in x. Its answer also depends on `others`."""
    if not objective.has_custom_rules:
        return objective, constants
    is_automatic = not objective.gradient_is_given and objective.mode not in DIFFERENCES
    if order > 0 and is_automatic and objective.fun.has_custom_rules:
        objective, constants = _with_gradient_in_key(objective, constants, x0)
    inputs, outer = (constants.held, x0), outer_derivatives((constants, others))
    highest = None if outer is None else max(order, 1) + outer

    def keyed(program: Any, own: list[Any]) -> Any:
        return program and told_apart_by_rules(program, own, inputs, highest)

    constraints = tuple(
        dataclasses.replace(each, fun=keyed(each.fun, own.fun), jac=keyed(each.jac, own.jac))
        for each, own in zip(objective.constraints, constants.constraints, strict=True)
    )
    objective = dataclasses.replace(objective, constraints=constraints)
    if highest == 1:  # the objective's gradient is in its key already, or is not JAX's to take
        return objective, constants
    fun, jac = keyed(objective.fun, constants.fun), keyed(objective.jac, constants.jac)
    return dataclasses.replace(objective, fun=fun, jac=jac), constants


def told_apart_by_rules(
    program: Program, constants: list[Any], inputs: Any, order: int | None
) -> Program:
    """Equal only to programs with the same derivatives up to `order`, or to none if it is None."""
    if not program.has_custom_rules:
        return program
    evidence = None if order is None else _derivative(program, constants, inputs, order)
    return program.told_apart_by(object() if evidence is None or is_traced(evidence) else evidence)


def outer_derivatives(data: Any) -> int | None:
    """How many enclosing transformations, at most, differentiate with respect to `data`.

    None under `jit`, where derivatives of any order may be asked for later.
    """
    traced = [leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.core.Tracer)]
    if traced and is_staged():
        return None
    deepest = 0

    def at_depth(depth: int) -> Callable[[Any], Any]:
        identity = jax.custom_jvp(lambda values: values)

        @identity.defjvp
        def rule(primals: Any, tangents: Any) -> Any:
            nonlocal deepest
            deepest = max(deepest, depth + 1)
            return at_depth(depth + 1)(primals[0]), tangents[0]

        return identity

    if inexact := list(filter(_is_inexact, traced)):
        at_depth(0)(inexact)
    return deepest


def _with_gradient_in_key(
    objective: TracedObjective, constants: Constants, x0: Any
) -> tuple[TracedObjective, Constants]:
    layout, known = objective.layout, objective.fun.derived
    if objective.mode in known:
        return dataclasses.replace(objective, fun=known[objective.mode]), constants

    def gradient(constants: Constants, x: Any) -> Array:
        return objective.gradient(constants, layout.flatten(x))

    program, closed_over = trace(lambda inputs: gradient(*inputs), (constants, x0))
    if not is_traced(closed_over):
        fun = known[objective.mode] = objective.fun.told_apart_by((program, closed_over))
        return dataclasses.replace(objective, fun=fun), constants

    # A rule closes over traced data, and so can run only here, where that data is in scope.
    def jac(inputs: Any) -> list[Array]:
        flat = gradient(constants._replace(held=inputs[0]), inputs[1])
        return jax.tree.leaves(layout.unflatten(flat, gradient=True))

    program, closed_over = trace(jac, (constants.held, x0))
    return dataclasses.replace(objective, jac=program), constants._replace(jac=closed_over)


def _derivative(program: Program, constants: list[Any], inputs: Any, order: int) -> Any:
    """A program that uses every rule up to this order, for x and for the data, or None."""
    leaves, structure = jax.tree.flatten((constants, inputs))

    def outputs(moving: list[Any], leaves: list[Any]) -> Any:
        values = iter(moving)
        merged = [next(values) if _is_inexact(leaf) else leaf for leaf in leaves]
        return program(*jax.tree.unflatten(structure, merged))

    def derivative(function: Callable[..., Any]) -> Callable[..., Any]:
        def total(*given: list[Any]) -> Array:
            parts = filter(_is_inexact, jax.tree.leaves(function(*given)))
            return jnp.stack([jnp.sum(jnp.real(part)).astype(float) for part in parts]).sum()

        return jax.grad(total)

    function: Callable[..., Any] = outputs
    for _ in range(order):
        function = derivative(function)
    try:
        return trace(lambda leaves: function(list(filter(_is_inexact, leaves)), leaves), leaves)
    except Exception:  # reverse mode has no such derivative, so equality cannot be shown
        return None


def _is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
