"""The residuals of a traced sum of squares, with the best Jacobian that they allow."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from qnjax._core.problem import Box, Residuals
from qnjax._objective.jacobian import (
    by_differences,
    by_forward_mode,
    by_reverse_mode,
    difference_error,
)
from qnjax._objective.squares import Terms
from qnjax._objective.traced import DIFFERENCES, Constants, TracedObjective


def residuals_of(
    traced: TracedObjective, constants: Constants, x0: Array, box: Box | None, *, raw: bool = False
) -> Residuals:
    """Those whose plain sum of squares is the objective, or with `raw` the user's own.

    With `raw` the further outputs are the `Terms`.
    """
    objective, length = traced.bind(constants), traced.residual_count

    def outputs(terms: Terms, f: Array, aux: Any) -> tuple[Array, Any]:
        return (terms.raw, terms) if raw else (terms.reduced, (f, aux))

    def function(x: Array) -> tuple[Array, Any]:
        return outputs(*traced.terms(constants, x))

    def by_users_function(x: Array) -> tuple[Array, Any, Callable[[], Array]]:
        terms, f, aux = traced.terms(constants, x)
        weights = jnp.abs(jnp.sign(terms.slope)) if raw else terms.slope
        return *outputs(terms, f, aux), lambda: traced.given_jacobian(constants, x, weights)

    if traced.mode in DIFFERENCES:
        sides = int(traced.mode[0]) - 1
        linearize = by_differences(function, objective, sides, x0, box)
        return Residuals(linearize, length, difference_error(objective, sides), sides * x0.size)
    automatic = by_reverse_mode if traced.lacks_forward_mode else by_forward_mode
    linearize = by_users_function if traced.mode == "jacobian" else automatic(function)
    return Residuals(linearize, length, objective.precision.coarsest)
