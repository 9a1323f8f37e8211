"""Sort the results of many starts into distinct minima."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._control import vary, varying_axes, while_loop
from qnjax._result import Result
from qnjax._shards import gathered

UNASSIGNED = -1


def label_minima(results: Result, most: int | None, xtol: float | None, ftol: float) -> Array:
    """For each start the rank of its minimum, or UNASSIGNED if it failed or ranks below `most`."""
    for name, tolerance in (("xtol", xtol), ("ftol", ftol)):
        if isinstance(tolerance, int | float) and not tolerance >= 0:
            raise ValueError(f"{name}={tolerance} is never met: pass a tolerance of zero or more.")
    most = len(results.fun) if most is None else most
    return _label(results.x, results.fun, results.success, most, xtol, ftol)


@jax.jit
def _label(x: Any, f: Array, success: Array, most: Array, xtol: Any, ftol: Any) -> Array:
    """The lowest start that is left claims all that are near it, and so on."""
    x, f, success = gathered((x, f, success))

    def left(labels: Array) -> Array:
        return success & (labels == UNASSIGNED)

    def claim(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rank, labels = carry
        lowest = jnp.argmin(jnp.where(left(labels), f, jnp.inf))
        near = [_is_near(leaf, lowest, xtol) for leaf in jax.tree.leaves(x)]
        same = functools.reduce(jnp.logical_and, near, _is_near(f, lowest, ftol))
        return rank + 1, jnp.where(same & left(labels), rank, labels).at[lowest].set(rank)

    start = (jnp.zeros((), jnp.int32), jnp.full(f.shape, UNASSIGNED, jnp.int32))
    start = vary(start, varying_axes(f))
    return while_loop(lambda carry: (carry[0] < most) & left(carry[1]).any(), claim, start)[1]


def _is_near(values: Array, index: Array, tolerance: Any) -> Array:
    if tolerance is None:
        tolerance = 1e-3 if jnp.finfo(values.dtype).bits == 64 else 1e-2
    centre = values[index][None]
    size = jnp.maximum(jnp.abs(centre), 1)
    close = jnp.abs(values - centre) <= jnp.asarray(tolerance, size.dtype) * size
    return close.all(axis=tuple(range(1, values.ndim)))


@functools.partial(jax.jit, static_argnums=2)
def tally(results: Result, labels: Array, size: int) -> tuple[Result, Array]:
    """The lowest result with each label, and how many have it. An unused label gives blanks."""
    results = gathered(results)
    counts = jax.ops.segment_sum(jnp.ones_like(labels), labels, size)
    f = jax.lax.stop_gradient(results.fun)
    lowest = jax.ops.segment_min(f, labels, size)
    is_lowest = f == lowest.at[labels].get(mode="fill", wrap_negative_indices=False)
    rows = jnp.where(is_lowest, jnp.arange(len(f)), len(f))
    rows = jax.ops.segment_min(rows, labels, size)

    def pick(leaf: Array) -> Array:
        blank = jnp.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf.dtype.type(0).item()
        return leaf.at[rows].get(mode="fill", fill_value=blank)

    return jax.tree.map(pick, results), counts
