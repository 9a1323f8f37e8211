"""The Jacobian of a vector function. It has a row for each variable, which keeps rows long."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._core.problem import Box, Objective
from qnjax._objective.finite_differences import difference_sizes
from qnjax._objective.sampling import Sampler, offsets_within, parabola
from qnjax._xla.control_flow import vary, varying_axes

VectorFunction = Callable[[Array], tuple[Array, Any]]  # x ↦ (vector, further outputs)
# x ↦ (vector, further outputs, the Jacobian if it is called for)
Linearizer = Callable[[Array], tuple[Array, Any, Callable[[], Array]]]


def by_forward_mode(function: VectorFunction) -> Linearizer:
    def linearize(x: Array) -> tuple[Array, Any, Callable[[], Array]]:
        vector, push_forward, others = jax.linearize(function, x, has_aux=True)
        return vector, others, lambda: jax.vmap(push_forward)(_basis(x))

    return linearize


def by_reverse_mode(function: VectorFunction) -> Linearizer:
    def linearize(x: Array) -> tuple[Array, Any, Callable[[], Array]]:
        vector, pull_back, others = jax.vjp(function, x, has_aux=True)
        return vector, others, lambda: jax.vmap(pull_back, out_axes=1)(_basis(vector))[0]

    return linearize


def by_differences(
    function: VectorFunction, objective: Objective, sides: int, x0: Array, box: Box | None
) -> Linearizer:
    """With one value for each variable and side."""
    sampler = Sampler(objective._replace(value=function), x0, box)
    share = difference_error(objective, sides) ** (1 / sides)

    def jacobian(x: Array, vector: Array) -> Array:
        offsets = offsets_within(share * difference_sizes(x, x0), *sampler.room(x), sides)
        targets = jnp.stack([sampler.admissible(x + offset) for offset in offsets])
        values = sampler.values(
            lambda item: jnp.where(jnp.arange(x.size) == item[0], item[1], x),
            (jnp.tile(jnp.arange(x.size), sides), targets.ravel()),
        )
        moves = (targets - x[None])[:, :, None]
        changes = (values - vector[None]).reshape(sides, x.size, -1)
        return parabola(moves[0], changes[0], moves[-1], changes[-1])[0]

    def linearize(x: Array) -> tuple[Array, Any, Callable[[], Array]]:
        vector, others = function(x)
        return vector, others, lambda: jacobian(x, vector)

    return linearize


def difference_error(objective: Objective, sides: int) -> float:
    """The relative error of a derivative: √ε from one side, and ε^⅔ from two."""
    return objective.precision.coarsest ** (sides / (sides + 1))


def _basis(like: Array) -> Array:
    return vary(jnp.eye(like.size, dtype=like.dtype), varying_axes(like))
