"""Rewrites of a traced solver that keep its meaning and speed it up on a CPU."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from qnjax._kernel import LIBRARY_SIZE, can_merge, multiplications, types_of
from qnjax._linalg import computed_once


def tuned_for_cpu(program: core.ClosedJaxpr) -> core.ClosedJaxpr:
    equations = [_tuned(eqn) for eqn in program.jaxpr.eqns]
    if all(new is old for new, old in zip(equations, program.jaxpr.eqns, strict=True)):
        return program
    return core.ClosedJaxpr(program.jaxpr.replace(eqns=equations), program.consts)


def _tuned(eqn: core.JaxprEqn) -> core.JaxprEqn:
    name, params = eqn.primitive.name, eqn.params
    if name in ("sin", "cos"):
        # XLA takes these for cheap, and repeats them in each entry of the gradient.
        return _replaced(eqn, lambda x: computed_once(eqn.primitive.bind(x, **params)))
    if name == "optimization_barrier" and all(a.shape == () for a in types_of(eqn.invars)):
        # A scalar is worth holding in lockstep alone, where it is a vector.
        return _replaced(eqn, lambda *scalars: scalars)
    if name == "dot_general" and _is_tiny_matrix_product(eqn):
        # It would go to a library, and keep the loop from being one kernel.
        return _replaced(eqn, functools.partial(_summed_product, *params["dimension_numbers"]))
    if name not in ("jit", "while", "cond", "scan"):
        return eqn
    inner = {key: _tuned_parameter(value) for key, value in params.items()}
    return eqn if all(inner[key] is params[key] for key in params) else eqn.replace(params=inner)


def _tuned_parameter(value: Any) -> Any:
    if isinstance(value, core.ClosedJaxpr):
        return tuned_for_cpu(value)
    if isinstance(value, tuple) and value and isinstance(value[0], core.ClosedJaxpr):
        return tuple(map(tuned_for_cpu, value))
    return value


def _replaced(eqn: core.JaxprEqn, function: Callable[..., Any]) -> core.JaxprEqn:
    (call,) = jax.make_jaxpr(jax.jit(function))(*types_of(eqn.invars)).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


def _is_tiny_matrix_product(eqn: core.JaxprEqn) -> bool:
    types = types_of([*eqn.invars, *eqn.outvars])
    is_plain = {kind.dtype.name for kind in types} in ({"float32"}, {"float64"})
    is_plain &= math.prod(kind.size for kind in types) > 0
    return is_plain and not can_merge(eqn) and multiplications(eqn) < LIBRARY_SIZE


def _summed_product(contracted: Any, batched: Any, a: Array, b: Array) -> Array:
    def arranged(array: Array, side: int) -> tuple[Array, int]:
        shared = (*contracted[side], *batched[side])
        own = [axis for axis in range(array.ndim) if axis not in shared]
        return array.transpose(*shared, *own), len(own)

    (a, own_a), (b, own_b) = arranged(a, 0), arranged(b, 1)
    shared = a.ndim - own_a
    a = jnp.expand_dims(a, tuple(range(a.ndim, a.ndim + own_b)))
    b = jnp.expand_dims(b, tuple(range(shared, shared + own_a)))
    return jnp.sum(a * b, axis=tuple(range(len(contracted[0]))))
