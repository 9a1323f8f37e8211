"""Check what the user's functions return."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._objective.black_box import BlackBox, black_box
from qnjax._objective.partition import Partition


def checked_pair(output: Any, setting: str, form: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            f"{setting}, but fun does not return a pair: return {form}, or leave {setting} out. "
            "With both jac=True and has_aux=True, return ((value, aux), gradient)."
        )
    return output[0], output[1]


def checked_value(output: Any) -> Array:
    if isinstance(output, tuple | list | dict):
        raise TypeError(
            f"fun returns a {type(output).__name__}, not a real scalar: pass has_aux=True if it "
            "is (value, aux), or jac=True if it is (value, gradient)."
        )
    if output is None or isinstance(output, str):
        raise TypeError(f"fun returns {output!r}, not a real scalar: return the value to minimise.")
    value = output if isinstance(output, jax.core.Tracer) else jnp.asarray(output)
    if value.size != 1:
        raise TypeError(
            f"fun returns an array of shape {value.shape}, not a real scalar: reduce it, as "
            "jnp.sum(residuals**2) does. For many starts, use jax.vmap over the first axis of x0."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"fun returns {value.dtype}, not a real scalar: return a floating-point value, "
            "such as jnp.abs(z)**2 or jnp.real(z) for a complex z."
        )
    return value.reshape(()).astype(value.dtype)


def checked_gradient(gradient: Any, x: Any, whole: Partition) -> Any:
    import chex  # slow to import

    try:
        parts = list(map(jnp.asarray, whole.of_variables(whole.structure.flatten_up_to(gradient))))
        chex.assert_trees_all_equal_shapes(parts, whole.of_variables(jax.tree.leaves(x)))
    except (TypeError, ValueError, AssertionError):
        raise ValueError(
            f"jac gives a gradient of shape {jax.tree.map(np.shape, gradient)}, but x0 has shape "
            f"{jax.tree.map(np.shape, x)}: return a derivative for each variable, laid out as x0."
        ) from None
    return parts


def checked_jacobian(
    jacobian: Callable[..., Any], whole: Partition, shape: tuple[int, int]
) -> Callable[..., Array]:
    jacobian = black_box(jacobian, shape=shape) if isinstance(jacobian, BlackBox) else jacobian

    def rows(inputs: Any, *args: Any) -> Array:
        matrix = jnp.atleast_2d(jnp.asarray(jacobian(whole.merge(inputs[1], inputs[0]), *args)))
        if matrix.shape != shape or jnp.iscomplexobj(matrix):
            raise ValueError(
                f"jac gives {matrix.dtype} of shape {matrix.shape}: return a real matrix of shape "
                f"{shape}, with a row for each residual and a column for each number in x0."
            )
        return matrix.T

    return rows
