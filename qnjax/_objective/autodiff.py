"""Full gradients and Jacobians from JAX's linear maps. A Jacobian has a row for each variable.

The function for a derivative is a `Partial`, which is a pytree. So one compiled program can return
it, and another call it later.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from qnjax._core.arrow import Groups
from qnjax._xla.control_flow import vary, varying_axes
from qnjax._xla.programs import full_precision
from qnjax._xla.strong_zeros import with_strong_zeros

Valued = Callable[[Array], tuple[Array, Any]]  # x ↦ (value, further outputs)
Linearization = tuple[Array, Any, Callable[[], Array]]  # also a function for the derivative


@full_precision()
def by_forward_mode(
    function: Valued, x: Array, strong_zeros: bool = False, groups: Groups | None = None
) -> Linearization:
    """With `groups`, the derivative has a row for each of their colours."""
    value, push_forward, others = jax.linearize(function, x, has_aux=True)
    linear = with_strong_zeros(push_forward) if strong_zeros else push_forward
    return value, others, Partial(functools.partial(pushed_forward, groups=groups), linear, x)


@full_precision()
def by_reverse_mode(function: Valued, x: Array, strong_zeros: bool = False) -> Linearization:
    value, pull_back, others = jax.vjp(function, x, has_aux=True)
    linear = with_strong_zeros(pull_back) if strong_zeros else pull_back
    return value, others, Partial(_pulled_back, linear, value)


def pushed_forward(
    push_forward: Callable[[Array], Array], x: Array, groups: Groups | None = None
) -> Array:
    if groups is None:
        return jax.vmap(push_forward)(_basis(x))
    return jax.vmap(push_forward)(vary(groups.directions(x), varying_axes(x)))


@full_precision()
def _pulled_back(pull_back: Callable[[Array], Any], value: Array) -> Array:
    if value.ndim == 0:
        return pull_back(jnp.ones_like(value))[0]
    return jax.vmap(pull_back, out_axes=1)(_basis(value))[0]


def _basis(like: Array) -> Array:
    return vary(jnp.eye(like.size, dtype=like.dtype), varying_axes(like))
