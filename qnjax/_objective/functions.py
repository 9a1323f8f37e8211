"""The user's functions on the flat x, each with the best derivative that it allows."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._core.driver import Needs
from qnjax._core.exchange import Request
from qnjax._objective.autodiff import Linearization, Valued, by_forward_mode, by_reverse_mode
from qnjax._objective.constraints import ConstraintData, TracedConstraint
from qnjax._objective.sampling import values_at, values_of_rows
from qnjax._objective.squares import Terms
from qnjax._objective.traced import Constants, TracedObjective
from qnjax._xla.control_flow import gathered
from qnjax._xla.inspection import has_loop, lacks_forward_mode


class Outputs(NamedTuple):
    """The further outputs of the objective, or of its residuals."""

    f: Array
    aux: Any
    terms: Terms | None


class Function(NamedTuple):
    """A function of x. Its derivative is `automatic`, `given`, or else from differences."""

    value: Valued
    values: Callable[[Request], Array]  # at the points of a request along the axes
    rows: Callable[[Array], Array]  # at each row of a matrix
    automatic: Callable[[Array], Linearization] | None = None  # it shares work with the value
    given: Callable[[Array, Any], Array] | None = None  # (x, further outputs) ↦ derivative
    sides: int = 0  # 1 for forward differences, 2 for central ones, 0 for none
    retry: Callable[[Array], Array] | None = None  # `automatic`'s derivative, with 0·∞ = 0
    tries_forward: bool = False  # forward differences replace central ones while they suffice

    @classmethod
    def of(cls, value: Valued, **derivative: Any) -> "Function":
        def alone(x: Array) -> Array:
            return value(x)[0]

        along_axes, rows = (functools.partial(at, alone) for at in (values_at, values_of_rows))
        return cls(value, along_axes, rows, **derivative)


def functions_of(traced: TracedObjective, constants: Constants, needs: Needs) -> list[Function]:
    """The objective or its residuals, and then each constraint."""
    if needs is Needs.VALUES:
        return [Function.of(_scalar(traced, constants).value)]
    if needs in (Needs.RESIDUALS, Needs.RAW_RESIDUALS):
        return [_residuals(traced, constants, needs)]
    pairs = zip(traced.constraints, constants.constraints, strict=True)
    return [_scalar(traced, constants), *(_constraint(traced, constants, *pair) for pair in pairs)]


def _scalar(traced: TracedObjective, constants: Constants) -> Function:
    def value(x: Array) -> tuple[Array, Outputs]:
        f, aux, terms = traced.call(constants, x)
        return f, Outputs(f, aux, terms if traced.mode == "jacobian" else None)

    def automatic(x: Array) -> Linearization:
        f, aux, gradient = traced.linearized(constants, x)
        return f, Outputs(f, aux, None), gradient

    def retry(x: Array) -> Array:
        return traced.gradient(constants, x, strong_zeros=True)

    def given(x: Array, outputs: Outputs) -> Array:
        return traced.given_gradient(constants, x, outputs.terms)

    if traced.difference_sides:
        return Function.of(value, sides=traced.difference_sides)
    if traced.jac is None:
        retries = traced.retries_derivatives and traced.mode != "paired"
        return Function.of(value, automatic=automatic, retry=retry if retries else None)
    return Function.of(value, given=given)


def _residuals(traced: TracedObjective, constants: Constants, needs: Needs) -> Function:
    def value(x: Array) -> tuple[Array, Outputs]:
        f, aux, terms = traced.call(constants, x)
        terms = gathered(Terms(*(part.astype(x.dtype) for part in terms)))
        r = terms.raw
        if traced.reduces_residuals and needs is Needs.RESIDUALS:
            # The slope is known. Autodiff of the reduced residual would form r⁴, which can
            # overflow.
            fixed = jax.lax.stop_gradient(terms)
            r = fixed.reduced + fixed.slope * (r - fixed.raw)
        return r, Outputs(f, aux, terms)

    def given(x: Array, outputs: Outputs) -> Array:
        assert outputs.terms is not None
        return outputs.terms.derivative(traced.given_jacobian(constants, x), needs)

    if traced.difference_sides:
        return Function.of(value, sides=traced.difference_sides)
    if traced.mode == "jacobian":
        return Function.of(value, given=given)
    forward = functools.partial(by_forward_mode, groups=traced.groups)
    mode: Callable[..., Linearization] = by_reverse_mode if traced.lacks_forward_mode else forward
    retry = (
        (lambda x: mode(value, x, strong_zeros=True)[2]()) if traced.retries_derivatives else None
    )
    return Function.of(value, automatic=functools.partial(mode, value), retry=retry)


def _constraint(
    traced: TracedObjective, constants: Constants, constraint: TracedConstraint, own: ConstraintData
) -> Function:
    def value(x: Array) -> tuple[Array, None]:
        values = constraint.fun(own.fun, (constants.held, traced.layout.unflatten(x)))
        return jnp.concatenate([v.ravel().astype(x.dtype) for v in jax.tree.leaves(values)]), None

    def given(x: Array, _: None) -> Array:
        assert constraint.jac is not None
        rows = constraint.jac(own.jac, (constants.held, traced.layout.unflatten(x)))
        return rows.astype(x.dtype).T

    if constraint.jac is not None:
        return Function.of(value, given=given)
    if constraint.is_opaque:  # it is differenced at the same points as f
        return Function.of(value, sides=traced.difference_sides or 2)
    is_reverse = lacks_forward_mode(constraint.fun) or (
        constraint.size < traced.layout.size and not has_loop(constraint.fun)
    )
    mode = by_reverse_mode if is_reverse else by_forward_mode
    return Function.of(value, automatic=functools.partial(mode, value))
