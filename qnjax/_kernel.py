"""Help XLA's CPU compiler to emit a whole loop as one native function.

It otherwise dispatches each operation apart, which for a small problem costs ten times the
arithmetic. It merges a loop unless an operation in it is left to a library. Before JAX 0.11 it does
so only when asked, and asking for a loop that it cannot merge is an error: there, only operations
that are known to work count.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from qnjax._linalg import computed_once

_MUST_ASK = jax.__version_info__ < (0, 11)
# From this many elements, a sum goes to a library.
_LIBRARY_SIZE = 4096

_MERGEABLE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh broadcast_in_dim ceil clamp
    closed_call concatenate cond convert_element_type copy cos cosh custom_jvp_call
    custom_vjp_call digamma div dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1 floor
    gather ge gt integer_pow iota is_finite jit le lgamma log log1p logistic lt max min mul ne neg
    not optimization_barrier or pad pow pvary reduce reduce_precision rem reshape rev round rsqrt
    scan select_n sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh
    transpose unstack while xor
    """.split()  # noqa: SIM905
)
_REDUCTIONS = ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod", "reduce_and", "reduce_or")
_NEVER_MERGED = frozenset(
    """
    cholesky conv_general_dilated eig eigh ffi_call fft geqrf householder_product lu pmax pmin
    psum psum_invariant qnjax_per_platform qr sort svd top_k triangular_solve
    """.split()  # noqa: SIM905
)


def can_merge(eqn: core.JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name in _REDUCTIONS:
        return math.prod(_shapes(eqn)[0]) < _LIBRARY_SIZE
    if name == "dot_general":
        ranks = sorted(map(len, _shapes(eqn)))
        contracted, batched = eqn.params["dimension_numbers"]
        if ranks == [1, 2] and len(contracted[0]) == 1 and not batched[0]:
            return all(min(shape) > 1 or max(shape) < _LIBRARY_SIZE for shape in _shapes(eqn))
        return ranks[1] <= 1 and _multiplications(eqn) < _LIBRARY_SIZE
    return name in _MERGEABLE if _MUST_ASK else name not in _NEVER_MERGED


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, all of whose equations `can_merge`, marked for the CPU compiler."""
    if not _MUST_ASK:
        return function

    def kernel(*inputs: Any) -> Any:
        # The compiler aborts on a parameter that the kernel does not use. So each is returned,
        # and hidden from constant folding, which would otherwise replace its uses.
        call = jax.jit(lambda *inputs: (function(*inputs), computed_once(inputs)))
        outputs, _ = call(*computed_once(inputs))
        return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")

    return kernel


def expand_small_products(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """Write tiny matrix products as sums of products, which no library is called for."""

    def expand(eqn: core.JaxprEqn) -> core.JaxprEqn:
        if eqn.primitive.name != "dot_general" or can_merge(eqn):
            return eqn
        types = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
        if _multiplications(eqn) >= _LIBRARY_SIZE or len({kind.dtype for kind in types}) > 1:  # type: ignore[attr-defined]
            return eqn
        if types[0].dtype not in (jnp.float32, jnp.float64):  # type: ignore[attr-defined]
            return eqn
        product = functools.partial(_summed_product, *eqn.params["dimension_numbers"])
        (call,) = jax.make_jaxpr(jax.jit(product))(*types[:2]).eqns
        return call.replace(invars=eqn.invars, outvars=eqn.outvars)

    if not jax.sharding.get_abstract_mesh().empty:
        return jaxpr
    return jaxpr.replace(eqns=list(map(expand, jaxpr.eqns)))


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


def _shapes(eqn: core.JaxprEqn) -> list[tuple[int, ...]]:
    return [atom.aval.shape for atom in eqn.invars]  # type: ignore[attr-defined]


def _multiplications(eqn: core.JaxprEqn) -> int:
    left = _shapes(eqn)[0]
    summed = math.prod(left[axis] for axis in eqn.params["dimension_numbers"][0][0])
    return summed * eqn.outvars[0].aval.size  # type: ignore[attr-defined]
