"""Let a batch in lockstep skip a costly branch that its lanes do not need yet.

Under `vmap` a `cond` takes both branches in every lane, unless its condition is the same for all.
So a step marks a condition as one that the batch may decide together. For one lane the mark changes
nothing. `with_joint_decisions` replaces it with a reduction over the lanes.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend import core

from qnjax._xla.control_flow import cond, varying_axes
from qnjax._xla.namespace import is_on_host
from qnjax._xla.rewrite import replaced, with_bodies, with_equations
from qnjax._xla.versions import Closed

T = TypeVar("T")

# The names of the scopes by which a later pass finds the inner loop, and each `rarely`.
COMMON_TRIPS, RARE_BRANCH = "qnjax.common_trips", "qnjax.rare_branch"


def rarely(condition: Array, branch: Callable[[], T], otherwise: T) -> T:
    """A `cond` whose `branch` a batch takes only on the trips on which some lane needs it."""

    def plain() -> T:
        return cond(condition, branch, lambda: otherwise)

    if is_on_host(condition) or varying_axes(condition):
        return plain()
    with jax.named_scope(RARE_BRANCH):
        return cond(_anyone(condition), plain, lambda: otherwise)


def while_anyone(is_running: Array) -> Array:
    """The condition of a loop whose body itself leaves alone the lanes that are done.

    Otherwise `vmap` would select between the old and the new state on each trip, to freeze them.
    """
    return is_running if varying_axes(is_running) else _anyone(is_running)


def with_joint_decisions(program: Closed) -> Closed:
    def joint(eqn: core.JaxprEqn) -> core.JaxprEqn:
        if eqn.primitive.name == "jit" and eqn.params["name"] == _ANYONE:
            return replaced(eqn, lambda flag: _copy(_in_any_lane(flag)))
        is_plain_call = eqn.primitive.name in ("jit", "cond", "while")
        return with_bodies(eqn, joint) if is_plain_call else eqn

    return with_equations(program, joint)


def _marked(name: str, function: Callable[..., T]) -> Callable[..., T]:
    function.__name__ = name
    return jax.jit(function)


def _copy(flag: Array) -> Array:
    """A copy of `flag`. If a jitted function returned its input, JAX would bypass the call."""
    return lax.bitwise_or(flag, False)


@custom_vmap
def _in_any_lane(flag: Array) -> Array:
    return flag


@_in_any_lane.def_vmap
def _over_one_axis(size: int, is_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_lane(jnp.any(flags, axis=0) if is_batched[0] else flags), False


_ANYONE = "qnjax.anyone"
_anyone = _marked(_ANYONE, lambda flag: _copy(flag))
