"""Rules that read or write at computed places, and those that sort or accumulate along an axis.

Every place becomes an offset into a flat array. The emitter clamps or drops an offset outside it,
so no index, however wrong, reaches other memory.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnjax._simd.builder import Complex, Value
from qnjax._simd.ir import COUNTER, INDEX, Shape, Unsupported, View, strides_of
from qnjax._simd.linalg import over_batch
from qnjax._simd.translation import Rule, Translator

_Mode = lax.GatherScatterMode
# Sorting compares every pair, which beyond 256 elements is slower than XLA's sort of one lane.
_LONGEST_SORT = 256


def row_offsets(b: Translator, array: View, row: View) -> View:
    return _window(b, array.shape, [row], (1, *array.shape[1:])).along(range(1, len(array.shape)))


def _window(b: Translator, shape: Shape, starts: Sequence[View], sizes: Shape) -> View:
    """The offsets of a box of these `sizes` in an array of this `shape`."""
    strides = tuple(s * (size != 1) for s, size in zip(strides_of(shape), sizes, strict=True))
    return _shifted(b, View(COUNTER, sizes, strides), starts, strides_of(shape))


def _shifted(b: Translator, places: View, starts: Sequence[View], strides: Sequence[int]) -> View:
    pairs = zip(starts, strides, strict=False)
    terms = [b.map("mul", start, s) for start, s in pairs if s and not _is_zero(start)]
    terms += [b.offsets(places)] if any(places.strides) or not terms else []
    return functools.reduce(functools.partial(b.map, "add"), terms).broadcast(places.shape)


def _is_zero(view: View) -> bool:
    return view.variable.constant is not None and not view.variable.constant.any()


def _clamped(b: Translator, index: View, most: int) -> View:
    if most <= 0:
        return b.constant(np.zeros(index.shape), INDEX)
    highest = min(most, np.iinfo(index.dtype).max)
    return b.convert(b.map("min", b.map("max", index, 0), highest), INDEX)


def _box(b: Translator, shape: Shape, starts: Sequence[View], sizes: Shape) -> View:
    rooms = (whole - size for whole, size in zip(shape, sizes, strict=True))
    return _window(b, shape, list(map(functools.partial(_clamped, b), starts, rooms)), sizes)


def dynamic_slice(b: Translator, x: View, *starts: View, slice_sizes: Shape) -> View:
    return b.take(x, _box(b, x.shape, starts, tuple(slice_sizes)))


def dynamic_update_slice(b: Translator, x: View, update: View, *starts: View) -> View:
    return (
        update
        if update.shape == x.shape
        else b.put(x, _box(b, x.shape, starts, update.shape), update)
    )


def _windows(
    b: Translator, whole: Shape, indices: View, sizes: Shape, numbers: Sequence[Shape]
) -> tuple[View, View]:
    """The offsets of a gather or a scatter, and whether each window lies inside the array.

    The dimension `numbers` of the two have the same fields in the same order.
    """
    window_axes, collapsed, indexed, batching, index_batching = numbers
    kept = [k for k in range(len(whole)) if k not in (*collapsed, *batching)]
    rank, all_strides = len(kept) + len(indices.shape) - 1, strides_of(whole)
    batch_axes = [k for k in range(rank) if k not in window_axes]
    shape, strides = [0] * rank, [0] * rank
    for axis, size in zip(batch_axes, indices.shape, strict=False):
        shape[axis] = size
    for axis, own in zip(window_axes, kept, strict=True):
        shape[axis], strides[axis] = sizes[own], all_strides[own] * (sizes[own] != 1)
    for own, axis in zip(batching, index_batching, strict=True):
        strides[batch_axes[axis]] = all_strides[own]
    starts, are_inside = [], []
    for column, axis in enumerate(indexed):
        index = indices.sliced(len(batch_axes), column, 1).along(range(len(batch_axes)))
        index = index.broadcast(tuple(shape), batch_axes)
        starts.append(_clamped(b, index, whole[axis] - sizes[axis]))
        are_inside.append(b.map("eq", b.convert(starts[-1], index.dtype), index))
    places = View(COUNTER, tuple(shape), tuple(strides))
    return _shifted(b, places, starts, [all_strides[k] for k in indexed]), b.all_of(are_inside)


def gather(
    b: Translator,
    x: Value,
    indices: View,
    *,
    dimension_numbers: Any,
    slice_sizes: Shape,
    mode: Any,
    fill_value: Any,
) -> Value:
    if mode not in (_Mode.CLIP, _Mode.FILL_OR_DROP, _Mode.PROMISE_IN_BOUNDS):
        raise Unsupported(f"the operation gather in the mode {mode}")
    offsets, is_inside = _windows(b, x.shape, indices, slice_sizes, dimension_numbers)
    found = Complex(*(b.take(p, offsets) for p in x)) if type(x) is Complex else b.take(x, offsets)
    if mode != _Mode.FILL_OR_DROP:
        return found
    fill = b.constant(np.full(offsets.shape, fill_value, x.dtype), x.dtype)
    return b.apply("select_n", is_inside, fill, found)


def scatter(combine: str | None) -> Rule:
    def rule(
        b: Translator,
        x: View,
        indices: View,
        updates: View,
        *,
        dimension_numbers: Any,
        mode: Any,
        update_jaxpr: Any,
        update_consts: Any,
    ) -> View:
        if combine is None and update_jaxpr is not None:
            raise Unsupported("the operation scatter with a function")
        window_axes, inserted, _, batching, _ = dimension_numbers
        lengths = (updates.shape[k] for k in window_axes)
        sizes = tuple(
            1 if k in (*inserted, *batching) else next(lengths) for k in range(len(x.shape))
        )
        offsets, is_inside = _windows(b, x.shape, indices, sizes, dimension_numbers)
        if mode != _Mode.CLIP:
            offsets = b.map("select", is_inside, offsets, -1)
        return b.put(x, offsets, updates, combine)

    return rule


def cumulative(combine: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    def accumulate(x: Array, *, axis: int, reverse: bool) -> Array:
        if x.shape[axis] < 2:
            return x
        rows = jnp.moveaxis(x, axis, 0)[:: -1 if reverse else 1]
        later = lax.scan(lambda total, row: (combine(total, row),) * 2, rows[0], rows[1:])[1]
        return jnp.moveaxis(jnp.concatenate([rows[:1], later])[:: -1 if reverse else 1], 0, axis)

    return accumulate


def first_place_of(extreme: Callable[..., Array]) -> Callable[..., Array]:
    def place(x: Array, *, axes: Shape, index_dtype: Any) -> Array:
        is_extreme = (x == extreme(x, axes, keepdims=True)) | (x != x)
        places = lax.broadcasted_iota(np.int32, x.shape, axes[0])
        return jnp.where(is_extreme, places, x.shape[axes[0]] - 1).min(axes).astype(index_dtype)

    return place


def total_order(x: Array) -> Array:
    """Integers in the order of the floats, with −0 below 0 and each NaN beyond its infinity."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    bits = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
    return jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def sort(*arrays: Array, dimension: int, is_stable: bool, num_keys: int) -> list[Array]:
    """Each element goes to its rank: the number of those that come before it. NaN comes last."""
    if (length := arrays[0].shape[dimension]) > _LONGEST_SORT:
        raise Unsupported(f"the operation sort of more than {_LONGEST_SORT} elements")

    def sorted_rows(*rows: Array) -> list[Array]:
        places = jnp.arange(length, dtype=np.int32)
        is_before = places[None] < places[:, None]
        for key in rows[num_keys - 1 :: -1]:
            own, other = key[:, None], key[None]
            is_less, is_more = (other < own) | (own != own), (own < other) | (other != other)
            is_before = jnp.where(is_less == is_more, is_before, is_less)
        ranks = is_before.sum(axis=1, dtype=np.int32)
        return [jnp.zeros_like(row).at[ranks].set(row, mode="clip") for row in rows]

    rows = (jnp.moveaxis(array, dimension, -1) for array in arrays)
    found = over_batch(sorted_rows, *rows, rank=1)
    return [jnp.moveaxis(array, -1, dimension) for array in found]
