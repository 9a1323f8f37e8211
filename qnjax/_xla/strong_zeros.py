"""Evaluate a derivative with 0·∞ = 0.

A model can be finite where a step of the chain rule is not: the power in (t/τ)^β has an infinite
slope at t = 0, and the exponential in 1/(1 + eᶻ) overflows. The other factor is then exactly zero,
and so is the true derivative, but IEEE arithmetic makes the product NaN. Just before eᶻ overflows,
its derivative does. That is held at the largest float, which the division by eᶻ then makes tiny.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.lax import optimization_barrier

from qnjax._xla.control_flow import while_loop
from qnjax._xla.inspection import marked_as_rare
from qnjax._xla.kernels import any_
from qnjax._xla.loop_fusion import types_of
from qnjax._xla.namespace import is_on_host, namespace
from qnjax._xla.phases import rarely
from qnjax._xla.rewrite import Form, with_forms


def finite_if_possible(
    plain: Array,
    retry: Callable[[Array], Array],
    x: Array,
    is_wanted: Any = True,
    is_in_loop: bool = False,
) -> Array:
    """`plain`, a derivative at x, or else `retry(x)` if `plain` is not finite."""
    is_spoilt = is_wanted & any_(~namespace(plain).isfinite(plain).ravel())
    if is_on_host(is_spoilt):
        return retry(x) if is_spoilt else plain
    retry = marked_as_rare(retry)
    # The loop below would make the solver's kernel ten times slower.
    if is_in_loop:
        return rarely(is_spoilt, lambda: retry(x), plain)

    def once(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The barrier keeps XLA from moving the work out of the loop, where it would always be done.
        _, x = optimization_barrier(carry[:2])
        return jnp.zeros_like(is_spoilt), x, lax.stop_gradient(retry(x))

    # Unlike a `cond`, a loop is skipped under `vmap` unless some lane needs it.
    start = lax.stop_gradient((is_spoilt, x, plain))
    return _with_tangent_of(plain, while_loop(lambda carry: carry[0], once, start)[2])


@jax.custom_jvp
def _with_tangent_of(plain: Array, value: Array) -> Array:
    return value


_with_tangent_of.defjvp(lambda primals, tangents: (_with_tangent_of(*primals), tangents[0]))


def with_strong_zeros(linear: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """`linear`, a map from `jax.linearize` or `jax.vjp`, evaluated with 0·∞ = 0."""

    def rewritten(tangent: Array) -> Any:
        program, shapes = jax.make_jaxpr(linear, return_shape=True)(tangent)
        results = core.jaxpr_as_fun(with_forms(program, _strong_form))(tangent)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rewritten


def _strong_form(eqn: core.JaxprEqn) -> Form | None:
    if eqn.primitive.name not in _FORMS or any(value is not None for value in eqn.params.values()):
        return None
    dtypes = {kind.dtype for kind in types_of([*eqn.invars, *eqn.outvars])}
    is_plain = len(dtypes) == 1 and jnp.issubdtype(dtypes.pop(), jnp.inexact)
    return _FORMS[eqn.primitive.name] if is_plain else None


def _product(a: Array, b: Array) -> Array:
    product = lax.mul(a, b)
    if not jnp.iscomplexobj(product):
        overflows = jnp.isinf(product) & jnp.isfinite(a) & jnp.isfinite(b)
        largest = lax.stop_gradient(jnp.sign(product)) * jnp.finfo(product.dtype).max
        product = jnp.where(overflows, largest, product)
    return _zero_for_nan(product, (a == 0) | (b == 0))


def _quotient(a: Array, b: Array) -> Array:
    return _zero_for_nan(lax.div(a, b), (a == 0) | jnp.isinf(b))


def _zero_for_nan(value: Array, is_zero: Array) -> Array:
    # Only NaN is replaced, so that a product of zero keeps its own derivative.
    return jnp.where(jnp.isnan(value) & is_zero, jnp.zeros_like(value), value)


_FORMS = {"mul": _product, "div": _quotient}
