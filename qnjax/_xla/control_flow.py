"""Control flow whose carry may mix constants with values that vary across a `shard_map`.

On NumPy's values it is Python's own control flow, and nothing is compiled.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.lax import optimization_barrier
from jax.sharding import PartitionSpec

from qnjax._xla.namespace import is_on_host, namespace

T = TypeVar("T")


def varying_axes(tree: Any) -> frozenset[str]:
    """The axes of an enclosing `shard_map` along which any leaf differs."""
    types = (jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if type(leaf) is not np.ndarray)
    return frozenset().union(*(kind.manual_axis_type.varying for kind in types))


def vary(tree: T, axes: frozenset[str]) -> T:
    """Mark every leaf as differing along `axes`."""

    def mark(leaf: Array) -> Array:
        missing = tuple(axes - varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def cond(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if is_on_host(condition):
        return if_true() if condition else if_false()
    axes = varying_axes(condition)
    # Under `vmap` each output becomes a `select`, and each would compute the condition again.
    condition = optimization_barrier(condition)
    return lax.cond(condition, lambda: vary(if_true(), axes), lambda: vary(if_false(), axes))


def while_loop(going: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    if is_on_host(carry):
        while going(carry):
            carry = body(carry)
        return carry
    axes = varying_axes(carry)
    return lax.while_loop(going, lambda carry: vary(body(carry), axes), vary(carry, axes))


def repeat(times: Array, body: Callable[[Array, T], T], carry: T) -> T:
    """`lax.fori_loop`. The carry differs along the mesh axes that `times` does."""

    def counted(pair: tuple[Array, T]) -> tuple[Array, T]:
        return pair[0] + 1, body(*pair)

    return while_loop(lambda pair: pair[0] < times, counted, (times - times, carry))[1]


def for_each_index(count: int, body: Callable[[Any, T], T], carry: T) -> T:
    """`lax.fori_loop` over a fixed count, which has a derivative in reverse mode."""
    if is_on_host(carry):
        return functools.reduce(lambda carry, index: body(index, carry), range(count), carry)
    return lax.fori_loop(0, count, body, vary(carry, varying_axes(carry)))


def for_each(function: Callable[[Array], T], items: Array) -> T:
    """`lax.map`: the results for each row of `items`, stacked."""
    if is_on_host(items):
        return jax.tree.map(lambda *rows: np.stack(rows), *map(function, items))
    return lax.map(function, items)


def select(condition: Array, if_true: T, if_false: T) -> T:
    xp = namespace(condition, if_true, if_false)
    return jax.tree.map(lambda a, b: a if a is b else xp.where(condition, a, b), if_true, if_false)


def gathered(tree: Any) -> Any:
    """`tree`, with whole copies of the arrays that explicit mesh axes split."""

    def gather(leaf: jax.Array) -> jax.Array:
        if isinstance(leaf, np.ndarray) or not any((sharding := jax.typeof(leaf).sharding).spec):
            return leaf
        return jax.sharding.reshard(leaf, sharding.update(spec=PartitionSpec()))

    return jax.tree.map(gather, tree)
