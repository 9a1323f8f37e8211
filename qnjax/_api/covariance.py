"""Standard errors from the exact Hessian."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._objective.traced import Constants, TracedObjective, trace_objective
from qnjax._transforms.hessian import hessian_product, invert

__all__ = ["covariance"]


def covariance(
    fun: Callable[..., Any], x: Any, args: tuple[Any, ...] = (), *, has_aux: bool = False
) -> Array:
    """The inverse of the exact Hessian of `fun` at `x`.

    If `fun` is a negative log-likelihood and `x` its minimum, this estimates the covariance of
    the parameters, and the square roots of its diagonal are their standard errors.

    Args:
        fun: The objective, as for `minimize`.
        x: The point, usually `result.x`: any pytree that `minimize` takes.
        args: A tuple of further arguments for `fun`.
        has_aux: Whether `fun` returns (value, aux).

    Returns:
        A symmetric n × n array over the flattened `x`, in the order of `jax.tree.leaves`. Under
        `jit`, `vmap` or `grad` it is all NaN where the Hessian is not positive definite.

    Raises:
        ValueError: Outside those transformations, if the Hessian is not positive definite or is
            singular to rounding.

    Example:
        >>> def negative_log_likelihood(mean, data):
        ...     return jnp.sum((data - mean) ** 2) / 2
        >>> data = jnp.array([1.0, 2.0, 4.0, 5.0])
        >>> round(float(qnjax.covariance(negative_log_likelihood, 3.0, (data,))[0, 0]), 4)
        0.25
    """
    objective, constants, x = trace_objective(fun, x, args, has_aux=has_aux)
    if objective.is_opaque:
        raise TypeError(
            "fun calls Python, as a black_box does, so it has no exact Hessian: write it with "
            "jax.numpy."
        )
    matrix = _inverse_hessian(objective.with_rules_in_key(constants, x), constants, x)
    if not isinstance(matrix, jax.core.Tracer) and jnp.isnan(matrix[0, 0]):
        raise ValueError(
            "The Hessian of fun at x is not positive definite, so there is no covariance. Check "
            "that x is a minimum (result.success) inside the bounds and the domain of fun, and "
            "remove any parameter that has no effect or that others can stand in for."
        )
    return matrix


@functools.partial(jax.jit, static_argnums=0)
def _inverse_hessian(traced: TracedObjective, constants: Constants, x: Any) -> Array:
    objective, x = traced.bind(constants), traced.layout.flatten(x)
    hvp = hessian_product(lambda x: objective.evaluate(x).gradient(), x, traced.lacks_forward_mode)
    inverse = invert(hvp, x, objective.precision.coarsest, dense=True)
    matrix = jax.vmap(inverse.solve)(jnp.eye(x.size, dtype=x.dtype))
    # Multiplied, not selected, so that derivatives are NaN too.
    return (matrix + matrix.T) * jnp.where(inverse.is_regular, 0.5, jnp.nan)
