"""Split the arguments of a batch, by `in_axes`, into mapped (`own`) and `shared` arrays.

A *lane* is one element of the batch.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qnjax._core.float32 import check_rounding
from qnjax._core.host_arrays import in_native_order
from qnjax._core.labels import check_lanes


class Arrangement(NamedTuple):
    """How to rebuild the arguments from the mapped and the shared leaves."""

    structure: Any
    is_own: tuple[bool, ...]

    def arguments(self, own: list[Any], shared: list[Any]) -> tuple[Any, dict[str, Any]]:
        sources = {True: iter(own), False: iter(shared)}
        return jax.tree.unflatten(self.structure, [next(sources[flag]) for flag in self.is_own])


def check_in_axes(in_axes: Any) -> None:
    if not all(type(axis) is int for axis in jax.tree.leaves(in_axes)):
        raise TypeError(
            f"in_axes is {in_axes!r}: pass an integer, or a tuple with an integer or None for each "
            "argument, as for jax.vmap."
        )


def has_sparse_array(arguments: Any) -> bool:
    """Whether they hold a JAX sparse array, which cannot be split by slicing its leaves."""

    def is_sparse(node: Any) -> bool:
        return type(node).__module__.startswith("jax.experimental.sparse")

    return any(map(is_sparse, jax.tree.leaves(arguments, is_leaf=is_sparse)))


def parted(
    in_axes: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[Arrangement, list[Any], list[Any]]:
    """The arrangement, the mapped arrays with the batch axis first, and the shared arrays.

    The mapped arrays are not loaded or copied, since they may be files larger than memory.
    """
    named, structure = jax.tree.flatten_with_path((args, kwargs))
    axes = _axis_of_each_leaf(in_axes, args, kwargs)
    own, shared = [], []
    lengths: dict[int, str] = {}
    mapped: dict[str, tuple[Any, int]] = {}
    for (path, leaf), axis in zip(named, axes, strict=True):
        name = ("kwargs" if path[0].idx else "args") + jax.tree_util.keystr(path[1:])
        array = _as_array(name, leaf)
        if axis is None:
            check_rounding(name, array)
            shared.append(in_native_order(array))
            continue
        if not -np.ndim(array) <= axis < np.ndim(array):
            raise ValueError(
                f"{name} has shape {np.shape(array)}, and so no axis {axis} to map over: pass an "
                "array with a row for each lane, or share it with None in in_axes."
            )
        move = jnp.moveaxis if isinstance(array, jax.Array) else np.moveaxis
        own.append(move(array, axis, 0) if axis else array)
        is_table = isinstance(array, np.ndarray) and array.ndim > 1 and array.size > 0
        check_rounding(name, own[-1][0] if is_table else array)
        mapped[name] = leaf, axis
        lengths.setdefault(own[-1].shape[0], name)
    if not own:
        raise ValueError(f"in_axes={in_axes!r} maps over no array: give one argument an axis.")
    if len(lengths) > 1:
        found = " and ".join(f"{name} has {length}" for length, name in lengths.items())
        raise ValueError(
            f"The arguments differ in their number of lanes: {found}. Share an argument with None "
            "in in_axes."
        )
    check_lanes(mapped)
    return Arrangement(structure, tuple(axis is not None for axis in axes)), own, shared


def _axis_of_each_leaf(in_axes: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Any]:
    axes: list[Any] = []
    try:
        jax.tree.map(
            lambda axis, part: axes.extend([axis] * len(jax.tree.leaves(part))),
            (tuple(in_axes) if isinstance(in_axes, list) else in_axes, 0),
            (args, kwargs),
            is_leaf=lambda axis: axis is None,
        )
    except ValueError as error:
        raise ValueError(
            f"in_axes={in_axes!r} does not match the {len(args)} positional arguments: give an "
            "integer or None for each, or a pytree that is a prefix of it."
        ) from error
    return axes


def _as_array(name: str, leaf: Any) -> Any:
    if isinstance(leaf, jax.Array | jax.Ref | bool | int | float | complex):
        return leaf
    if isinstance(leaf, np.ma.MaskedArray):
        raise TypeError(
            f"{name} is a masked array, and JAX has no masks: pass its .filled(value), and its "
            "mask as an argument of its own."
        )
    array = np.asarray(leaf)
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(
            f"{name} is a {type(leaf).__name__} that does not hold plain numbers: pass an array, "
            "or let the function close over it."
        )
    return array
