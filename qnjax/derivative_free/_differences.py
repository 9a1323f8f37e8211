"""Gradients by differences along the coordinates, for any gradient method."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from qnjax._problem import Box, Evaluation, Objective


def with_differences(objective: Objective, scheme: str, x0: Array, box: Box | None) -> Objective:
    """The objective with its gradient taken by "2-point" or "3-point" differences."""
    central = scheme == "3-point"
    eps = objective.precision.coarsest
    relative = eps ** (1 / 3 if central else 1 / 2)

    def evaluate(x: Array) -> Evaluation:
        f, aux = objective.value(x)
        h = relative * jnp.maximum(jnp.abs(x), 1)

        def shifted(sign: int) -> Array:
            def one(i: Array) -> Array:
                return objective.value(x + sign * h * (jnp.arange(x.size) == i).astype(x.dtype))[0]

            return lax.map(one, jnp.arange(x.size), batch_size=64)

        gradient: Callable[[], Array] = (
            (lambda: (shifted(1) - shifted(-1)) / (2 * h))
            if central
            else lambda: (shifted(1) - f) / h
        )
        return Evaluation(f, aux, gradient)

    return objective._replace(
        evaluate=evaluate,
        precision=objective.precision._replace(x=eps / relative),
        values_per_gradient=x0.size * (2 if central else 1),
    )
