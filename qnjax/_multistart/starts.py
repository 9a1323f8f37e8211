"""Starts that fill a box evenly."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qnjax._core.checks import is_traced, positive_integer
from qnjax._core.pytree import as_arrays


def starts_in_box(lower: Any, upper: Any, count: int, *, seed: int = 0) -> Any:
    """Draw `count` starts that fill a box more evenly than random ones do.

    They are a scrambled Sobol' sequence, most even when `count` is a power of two. Beyond the
    21,201 variables that it serves, they are a Latin hypercube.

    Args:
        lower: The lowest value of each variable: a pytree like one start, or a number.
        upper: The highest. At least one of the two has the shape of a start.
        count: How many starts.
        seed: The same seed gives the same starts.

    Returns:
        A pytree like one start, each leaf with a leading axis of length `count`.

    Examples:
        >>> starts = qnjax.starts_in_box({"rate": 0.0, "weights": -jnp.ones(3)}, 1.0, 64)
        >>> starts["rate"].shape, starts["weights"].shape
        ((64,), (64, 3))
    """
    count = positive_integer("count", count)
    lows, highs, structure = _sides(lower, upper)
    sizes = [low.size for low in lows]
    columns = np.split(_unit_points(count, sum(sizes), seed), np.cumsum(sizes)[:-1], axis=1)
    leaves = [
        _between(low, high, np.asarray(unit.reshape(count, *low.shape), low.dtype))
        for low, high, unit in zip(lows, highs, columns, strict=True)
    ]
    return structure.unflatten(leaves)


@jax.jit
def _between(low: jax.Array, high: jax.Array, unit: jax.Array) -> jax.Array:
    low, high = low[None], high[None]
    return jnp.clip((1 - unit) * low + unit * high, low, high)


def _sides(lower: Any, upper: Any) -> tuple[list[jax.Array], list[jax.Array], Any]:
    """The leaves of both sides, with equal shapes and dtypes, and their structure."""
    if isinstance(lower, int | float):
        upper = as_arrays(upper, "upper")
        lower = jax.tree.map(lambda leaf: jnp.full_like(leaf, lower), upper)
    elif isinstance(upper, int | float):
        lower = as_arrays(lower, "lower")
        upper = jax.tree.map(lambda leaf: jnp.full_like(leaf, upper), lower)
    lower, upper = as_arrays(lower, "lower"), as_arrays(upper, "upper")
    structure: Any = jax.tree.structure(lower)
    try:
        shapes = jax.tree.map(lambda a, b: np.broadcast_shapes(a.shape, b.shape), lower, upper)
    except (ValueError, AttributeError):
        raise ValueError(
            f"lower has shape {jax.tree.map(jnp.shape, lower)} and upper "
            f"{jax.tree.map(jnp.shape, upper)}: give both the shape of one start, or make one a "
            "number."
        ) from None
    lows, highs = [], []
    for shape, low, high in zip(*map(structure.flatten_up_to, (shapes, lower, upper)), strict=True):
        if jnp.iscomplexobj(low) or jnp.iscomplexobj(high):
            raise TypeError("lower or upper is complex: draw the real and imaginary parts apart.")
        dtype = max(low.dtype, high.dtype, key=lambda dtype: dtype.itemsize)
        low, high = (jnp.broadcast_to(side.astype(dtype), shape) for side in (low, high))
        is_box = jnp.all((-math.inf < low) & (low <= high) & (high < math.inf))
        if not is_traced(is_box) and not is_box:
            raise ValueError(
                "lower and upper enclose no finite box: pass finite values with lower ≤ upper."
            )
        lows.append(low)
        highs.append(high)
    return lows, highs, structure


def _unit_points(count: int, n: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc  # slow to import

    if n > qmc.Sobol.MAXDIM:
        return qmc.LatinHypercube(n, seed=seed).random(count)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="The balance properties")
        return qmc.Sobol(n, seed=seed).random(count)
