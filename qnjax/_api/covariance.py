"""Standard errors from the exact Hessian, or from the Jacobian of a sum of squares."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._api.bounds import Bounds, bounds_of_variables, flat_box_with_masks
from qnjax._api.numpy_calls import check_precision, in_precision, is_numpy_start
from qnjax._api.registry import for_least_squares, shows_residuals
from qnjax._core.checks import is_traced
from qnjax._core.labels import check_start_labels
from qnjax._core.linalg import diagonal_matrix, matvec
from qnjax._core.problem import Box
from qnjax._least_squares.errors import LinearModel
from qnjax._objective.autodiff import pushed_forward
from qnjax._objective.partition import Parts
from qnjax._objective.rules import with_rules_in_key
from qnjax._objective.traced import DIFFERENCES, Constants, TracedObjective, trace_objective
from qnjax._transforms.batching import lane_by_lane
from qnjax._transforms.differenced import differenced_hessian, relative_error, steps_for, succeeds
from qnjax._transforms.hessian import LinearMap, among, hessian_product, invert
from qnjax._xla.cache import compiled_for_each
from qnjax._xla.namespace import is_on_host
from qnjax._xla.strong_zeros import finite_if_possible, with_strong_zeros

__all__ = ["covariance"]


def covariance(
    fun: Callable[..., Any],
    x: Any,
    args: tuple[Any, ...] = (),
    *,
    has_aux: bool = False,
    fixed: Any = None,
    bounds: Any = None,
    jac: str | bool | Callable[..., Any] | None = None,
    absolute_sigma: bool = False,
) -> Array:
    """The inverse of the exact Hessian of `fun` at `x`.

    If `fun` is a negative log-likelihood and `x` its minimum, this estimates the covariance of
    the parameters, and the square roots of its diagonal are their standard errors.

    For a `sum_of_squares` of m residuals in n variables it is s²(JᵀJ)⁻¹, with s² = 2f/(m − n), as
    in `curve_fit`.

    Args:
        fun: The objective, as for `minimize`.
        x: The point, usually `result.x`: any pytree that `minimize` takes.
        args: A tuple of further arguments for `fun`.
        has_aux: Whether `fun` returns (value, aux).
        fixed: As for `minimize`. A fixed variable has a row and a column of zeros.
        bounds: As for `minimize`. A variable at an active bound has a row and a column of zeros.
        jac: As for `minimize`. Where JAX has no second derivative, as with Diffrax's default
            adjoint, the Hessian comes from differences of the gradient.
        absolute_sigma: For a `sum_of_squares`: the residuals are already in units of their
            standard deviation, so s² is 1.

    Returns:
        A symmetric n × n array over the flattened `x`, in the order of `jax.tree.leaves`. Under
        `jit`, `vmap` or `grad` it is all NaN where the Hessian is not positive definite.

    Raises:
        ValueError: Outside those transformations, if the Hessian is not positive definite or is
            singular to rounding.

    Examples:
        >>> def negative_log_likelihood(mean, data):
        ...     return jnp.sum((data - mean) ** 2) / 2
        >>> data = jnp.array([1.0, 2.0, 4.0, 5.0])
        >>> round(float(qnjax.covariance(negative_log_likelihood, 3.0, (data,))[0, 0]), 4)
        0.25
    """

    def prepared() -> Callable[[], Array]:
        objective, constants, parts = trace_objective(
            fun, x, args, jac, has_aux, fixed=fixed, name="x"
        )
        check_precision(objective.programs, len(objective.layout.shapes))
        point, is_fit = parts.variables, shows_residuals(objective)
        objective = (
            for_least_squares(objective)
            if is_fit
            else twice_differentiable(objective, constants, point)
        )
        sides = bounds_of_variables(bounds, objective, parts.held)
        objective, constants = with_rules_in_key(objective, constants, point, 2, others=point)
        return functools.partial(_covariance, objective, constants, parts, sides, absolute_sigma)

    check_start_labels(x, bounds, fixed)
    return in_precision(prepared, is_numpy_start(x))()


def _covariance(
    objective: TracedObjective,
    constants: Constants,
    parts: Parts,
    sides: Bounds | None,
    absolute_sigma: bool,
) -> Array:
    x, is_fit = parts.variables, shows_residuals(objective)
    if is_fit:
        matrix = _of_a_fit(objective, bool(absolute_sigma), constants, x, sides, parts.masks)
    else:
        matrix = _of_a_likelihood(objective, constants, x, sides, parts.masks)
    if not is_traced(matrix) and jnp.isnan(matrix[0, 0]):
        for_a_fit = " There must be more residuals than variables." if is_fit else ""
        raise ValueError(
            "The Hessian of fun at x is not positive definite, so there is no covariance. Check "
            "that x is a minimum (result.success) inside the bounds and the domain of fun, and "
            f"remove any parameter that has no effect or that others can stand in for.{for_a_fit}"
        )
    if objective.partition.is_whole:
        return matrix
    rows, count = objective.partition.places(objective.layout, parts.held)
    return jnp.zeros((count, count), matrix.dtype).at[np.ix_(rows, rows)].set(matrix)


def twice_differentiable(
    objective: TracedObjective, constants: Constants, x: Any
) -> TracedObjective:
    """The objective, set to use the user's gradient or an exact one from autodiff."""
    if objective.gradient_is_given:
        return objective
    if objective.is_opaque:
        raise TypeError(
            "fun calls Python, as a black_box does, so it has no exact Hessian: write it with "
            "jax.numpy, or pass its gradient as jac."
        )
    if objective.mode in DIFFERENCES:
        objective = dataclasses.replace(objective, mode="reverse-mode")
    if objective.mode == "reverse-mode" and objective.may_lack_second_derivative:
        # The constants are traced too, as they are when compiled. A derivative rule may index them
        # with a tracer, as that of `odeint` does, and a NumPy array would refuse it.
        def gradient(constants: Constants, x: Array) -> Array:
            return objective.bind(constants).evaluate(x).gradient()

        if not succeeds(gradient, constants, objective.layout.flatten(x)):
            return dataclasses.replace(objective, mode="forward-mode")
    return objective


@functools.partial(compiled_for_each, static=2)
def _of_a_fit(
    traced: TracedObjective,
    absolute_sigma: bool,
    constants: Constants,
    x: Any,
    bounds: Bounds | None,
    masks: Any,
) -> Array:
    x = traced.layout.flatten(x)
    box = flat_box_with_masks(bounds, masks, x, traced.layout)

    def at(x: Array) -> Array:
        model, free = LinearModel.at(traced, constants, x, box), jnp.ones(x.shape, bool)
        if box is not None:
            free = ~box.active_set(x, model.gradient)
        found = model.covariance(free, absolute_sigma)
        return found.matrix * jnp.where(found.is_open.any(), jnp.nan, 1)

    return lane_by_lane(traced, at, x)


@compiled_for_each
def _of_a_likelihood(
    traced: TracedObjective, constants: Constants, x: Any, bounds: Bounds | None, masks: Any
) -> Array:
    x = traced.layout.flatten(x)
    return inverse_hessian(
        traced, constants, x, flat_box_with_masks(bounds, masks, x, traced.layout)
    )


def inverse_hessian(
    traced: TracedObjective, constants: Constants, x: Array, box: Box | None
) -> Array:
    if is_on_host(x):
        return _compiled_inverse_hessian(traced, constants, x, box)
    gradient, hvp, eps = _derivatives(traced, constants, x, box, traced.mends_derivatives)
    free = jnp.ones(x.shape, bool) if box is None else ~box.active_set(x, gradient(x))
    inverse = invert(among(free, hvp), x, eps, dense=True)
    matrix = jax.vmap(inverse.solve)(diagonal_matrix(free.astype(x.dtype)))
    # Multiplied, not selected, so that derivatives are NaN too.
    return (matrix + matrix.T) * jnp.where(inverse.is_regular, 0.5, jnp.nan)


def dense_hessian(
    traced: TracedObjective, constants: Constants, x: Array, box: Box | None
) -> tuple[Array, Any]:
    """The Hessian at x, and the relative error of its entries."""

    def at(x: Array, strong_zeros: bool) -> tuple[Array, Array]:
        if is_on_host(x):
            return jax.device_get(_compiled_hessian(traced, strong_zeros, constants, x, box))
        return _hessian(traced, strong_zeros, constants, x, box)

    matrix, eps = at(x, strong_zeros=False)
    if traced.mends_derivatives:
        matrix = finite_if_possible(matrix, lambda x: at(x, strong_zeros=True)[0], x)
    return matrix, eps


def _hessian(
    traced: TracedObjective, strong_zeros: bool, constants: Constants, x: Array, box: Box | None
) -> tuple[Array, Array]:
    _, hvp, eps = _derivatives(traced, constants, x, box, strong_zeros)
    rows = pushed_forward(hvp, x)
    return (rows + rows.T) / 2, jnp.asarray(eps, x.dtype)


def _derivatives(
    traced: TracedObjective, constants: Constants, x: Array, box: Box | None, strong_zeros: bool
) -> tuple[LinearMap, LinearMap, float]:
    """The gradient as a function, the product with the Hessian at x, and its relative error."""
    objective = traced.bind(constants, strong_zeros)

    def gradient(x: Array) -> Array:
        return objective.evaluate(x).gradient()

    def exact(x: Array) -> LinearMap:
        hvp = hessian_product(gradient, x, traced.lacks_forward_mode)
        return with_strong_zeros(hvp) if strong_zeros else hvp

    if not traced.may_lack_second_derivative or succeeds(lambda x: exact(x)(x), x):
        return gradient, exact(x), objective.precision.coarsest
    hessian = differenced_hessian(objective, x, steps_for(objective, x, box), box)
    return gradient, functools.partial(matvec, hessian), relative_error(objective)


_compiled_inverse_hessian = compiled_for_each(inverse_hessian)
_compiled_hessian = compiled_for_each(_hessian, static=2)
