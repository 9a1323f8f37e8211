"""Read `bounds` into two pytrees shaped like x0."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._core.checks import is_traced
from qnjax._core.problem import Box
from qnjax._core.pytree import Layout, for_each_leaf
from qnjax._objective.partition import side_in_full, sides_by_name
from qnjax._objective.traced import TracedObjective
from qnjax._xla.namespace import namespace

Side = Array | np.ndarray
Bounds = tuple[list[Side], list[Side]]  # each side has one array for each leaf of x0

_SPELLING = "bounds=(lower, upper), a tuple with each side a number or shaped like x0"


def bounds_of_variables(bounds: Any, objective: TracedObjective, held: list[Any]) -> Bounds | None:
    if bounds is None:
        return None
    whole = objective.partition
    lower, upper = _read_bounds(bounds, whole.whole_layout(objective.layout, held))
    return whole.of_variables(lower), whole.of_variables(upper)


def flat_box(
    bounds: Bounds | None, masks: list[Any] | None, x0: Array, layout: Layout
) -> Box | None:
    """The flat box. An entry that a mask holds fixed has its value in x0 as both bounds."""
    box = None if bounds is None else _rounded_inwards(bounds, layout)
    if masks is None:
        return box
    is_held = layout.flatten_masks(masks)
    return Box(*(namespace(x0).where(is_held, x0, side) for side in box or (-jnp.inf, jnp.inf)))


def _read_bounds(bounds: Any, layout: Layout) -> Bounds:
    if layout.is_complex:
        raise ValueError(
            "bounds cannot order the complex numbers in x0: pass the real and imaginary parts "
            "as separate real arrays."
        )
    x0 = layout.structure.unflatten(range(len(layout.shapes)))
    sides = sides_by_name(bounds, x0) if isinstance(bounds, Mapping) else _sides(bounds, layout)
    lower, upper = (side_in_full(side, x0) for side in sides)
    lower, upper = _like_x0(lower, -np.inf, layout), _like_x0(upper, np.inf, layout)
    for low, high in zip(lower, upper, strict=True):
        if not is_traced((low, high)) and not np.all(np.asarray(low) <= np.asarray(high)):
            raise ValueError(
                f"bounds has a lower bound above its upper bound, or a NaN: write {_SPELLING}."
            )
    return lower, upper


def _rounded_inwards(bounds: Bounds, layout: Layout) -> Box:
    """The box, with each bound rounded inwards to the dtype of its leaf."""
    xp = namespace(bounds)

    def side(leaves: list[Side], inwards: float) -> jax.Array:
        rounded = []
        for bound, shape, dtype in zip(leaves, layout.shapes, layout.dtypes, strict=True):
            bound = xp.broadcast_to(xp.asarray(bound), shape)
            near = bound.astype(dtype)
            if jnp.finfo(bound.dtype).bits > jnp.finfo(dtype).bits:
                fixed = near if xp is np else jax.lax.stop_gradient(near)
                outside = (near.astype(bound.dtype) - bound) * inwards < 0
                nudge = xp.nextafter(fixed, xp.full_like(fixed, inwards * np.inf)) - fixed
                near = near + xp.where(outside, nudge, 0)
            rounded.append(near)
        return layout.flatten(rounded)

    lower, upper = side(bounds[0], 1.0), side(bounds[1], -1.0)
    # Equal bounds that the dtype cannot represent cross when they are rounded inwards.
    crossed_by_rounding = (lower > upper) & layout.flatten(
        [
            xp.broadcast_to(_in_order(low, high), shape)
            for low, high, shape in zip(*bounds, layout.shapes, strict=True)
        ]
    ).astype(bool)
    return Box(xp.where(crossed_by_rounding, upper, lower), upper)


def _in_order(low: Side, high: Side) -> jax.Array:
    xp, widest = namespace(low, high), jnp.result_type(float)
    low, high = xp.broadcast_arrays(xp.asarray(low, widest), xp.asarray(high, widest))
    return (low <= high).astype(widest)


def _sides(bounds: Any, layout: Layout) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return _squeezed(bounds.lb), _squeezed(bounds.ub)
    if not isinstance(bounds, tuple | list | np.ndarray | jax.Array):
        raise TypeError(f"bounds is {bounds!r}: write {_SPELLING}, or a scipy.optimize.Bounds.")
    is_array = jax.tree_util.treedef_is_leaf(layout.structure)
    is_tuple = layout.structure == jax.tree.structure((0,) * layout.size)
    are_pairs = len(bounds) > 0 and all(map(_is_pair, bounds))
    if (is_array or is_tuple) and len(bounds) == layout.size and are_pairs and _means_pairs(bounds):
        (lower, upper), shape = sides_of_pairs(bounds), layout.shapes[0] if is_array else -1
        return lower.reshape(shape), upper.reshape(shape)
    if are_pairs and _is_scipys_form(bounds):
        raise ValueError(
            f"bounds is a list of {len(bounds)} (low, high) pairs, which needs an x0 of as many "
            f"numbers, in one array or tuple: for this x0, write {_SPELLING}."
        )
    if len(bounds) != 2:
        raise ValueError(f"bounds has {len(bounds)} entries: write {_SPELLING}.")
    # For a tuple of numbers as x0, a list is the same vector as a tuple.
    low, high = (tuple(side) if is_tuple and type(side) is list else side for side in bounds)
    return low, high


def _means_pairs(bounds: Any) -> bool:
    """Whether n pairs for n variables are SciPy's (low, high), and not (lower, upper).

    For two variables the types tell. Tuples are pairs, but a tuple of them is refused if it would
    also make an ordinary box as (lower, upper).
    """
    tuples = sum(type(entry) is tuple for entry in bounds)
    if len(bounds) != 2 or _is_scipys_form(bounds):
        return True
    if isinstance(bounds, tuple) and not any(isinstance(entry, tuple) for entry in bounds):
        return False
    if isinstance(bounds, tuple) and tuples == 2 and not is_traced(bounds):
        ends = zip(*bounds, strict=True)
        if not all(is_ordered(low, high) and (low is None or low != high) for low, high in ends):
            return True
    raise ValueError(
        "bounds is ambiguous for two variables: it reads both as SciPy's (low, high) pairs and as "
        "(lower, upper). Write bounds=(lower, upper) with two arrays or lists, such as "
        "([low1, low2], [high1, high2]), or a list of tuples, [(low1, high1), (low2, high2)]."
    )


def _is_scipys_form(bounds: Any) -> bool:
    return isinstance(bounds, list) and all(type(entry) is tuple for entry in bounds)


def is_two_by_two(bounds: Any) -> bool:
    is_sequence = isinstance(bounds, tuple | list) or getattr(bounds, "ndim", 0) == 2
    return is_sequence and len(bounds) == 2 and all(map(_is_pair, bounds))


def is_ordered(low: Any, high: Any) -> bool:
    return low is None or high is None or bool(low <= high)


def sides_of_pairs(pairs: Iterable[Any]) -> tuple[Side, Side]:
    """The lower and the upper ends of SciPy's (low, high) pairs, as two vectors."""
    lower, upper = zip(*((_squeezed(low), _squeezed(high)) for low, high in pairs), strict=True)
    return as_side(lower, -np.inf), as_side(upper, np.inf)


def _is_pair(entry: Any) -> bool:
    if isinstance(entry, tuple | list):
        return len(entry) == 2 and all(np.ndim(end) == 0 for end in entry)
    return getattr(entry, "shape", None) == (2,)


def _squeezed(side: Any) -> Any:
    return np.reshape(side, ()) if np.ndim(side) > 0 and np.size(side) == 1 else side


def as_side(bound: Any, missing: float) -> Side:
    filled = jax.tree.map(lambda b: missing if b is None else b, bound, is_leaf=lambda b: b is None)
    if not is_traced(filled):
        return np.asarray(filled, float)
    array = jnp.asarray(filled)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def _like_x0(side: Any, missing: float, layout: Layout) -> list[Side]:
    """One array for each leaf of x0, which broadcasts to it."""
    try:
        if side is None or isinstance(side, int | float | np.number | np.ndarray | jax.Array):
            array = as_side(side, missing)
            if array.shape == (layout.size,) and (len(layout.shapes) > 1 or not layout.shapes[0]):
                parts = np.split(np.arange(layout.size), np.cumsum(layout.sizes)[:-1])
                return [array[i.reshape(s)] for i, s in zip(parts, layout.shapes, strict=True)]
            leaves = [array] * len(layout.shapes)
        else:
            ends = zip(for_each_leaf(side, layout.structure), layout.sizes, strict=True)
            leaves = [as_side(end if size else None, missing) for end, size in ends]
        pairs = zip(leaves, layout.shapes, strict=True)
        if all(np.broadcast_shapes(leaf.shape, shape) == shape for leaf, shape in pairs):
            return leaves
    except (TypeError, ValueError):
        pass
    shapes = layout.structure.unflatten(layout.shapes)
    raise ValueError(f"bounds does not match x0, whose shape is {shapes}: write {_SPELLING}.")
