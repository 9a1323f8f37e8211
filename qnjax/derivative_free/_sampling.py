"""Evaluate the objective at many points: as one batch, in chunks that bound the memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from qnjax._problem import Box, Objective
from qnjax._tracing import equations

# The most elements that the intermediate arrays of one chunk may hold together.
_CHUNK_ELEMENTS = 2**23


class Sampler:
    def __init__(self, objective: Objective, x0: Array, box: Box | None) -> None:
        self.objective, self.box = objective, box
        self.chunk = _chunk_size(objective, x0)

    def admissible(self, x: Array) -> Array:
        """The nearest point that the box and the dtypes of the parameters allow."""
        x = self.objective.representable(x)
        return x if self.box is None else self.box.clip(x)

    def room(self, x: Array) -> tuple[Array, Array]:
        """How far each variable may fall, and rise."""
        if self.box is None:
            return jnp.full_like(x, jnp.inf), jnp.full_like(x, jnp.inf)
        return x - self.box.lower, self.box.upper - x

    def values(self, point: Callable[[Any], Array], items: Any) -> Array:
        """f(point(item)) for each item, and no other evaluation. Points are built by the chunk."""

        def value(item: Any) -> Array:
            return self.objective.value(point(item))[0]

        count = jax.tree.leaves(items)[0].shape[0]
        if self.chunk >= count:
            return jax.vmap(value)(items)
        return lax.map(value, items, batch_size=self.chunk if self.chunk > 1 else None)


def _chunk_size(objective: Objective, x0: Array) -> int:
    def value(x: Array) -> Array:
        return objective.value(x)[0]

    program = jax.make_jaxpr(value)(x0)
    steps = list(equations(program.jaxpr))
    # A batch would merge effects, and call Python in branches that are not taken.
    if program.effects or any(map(_hides_a_callback, steps)):
        return 1
    try:
        jax.eval_shape(jax.vmap(value), x0[None])
    except (NotImplementedError, ValueError):  # an operation has no rule for vmap
        return 1
    elements = sum(getattr(var.aval, "size", 0) for eqn in steps for var in eqn.outvars)
    return max(1, _CHUNK_ELEMENTS // (elements + x0.size))


def _hides_a_callback(eqn: core.JaxprEqn) -> bool:
    if eqn.primitive.name not in ("cond", "while"):
        return False
    parts = core.jaxprs_in_params(eqn.params)
    return any(step.primitive.name == "pure_callback" for p in parts for step in equations(p))
