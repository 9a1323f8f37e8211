"""Refuse arrays of pandas or xarray whose labels say that their entries do not pair up.

qnjax pairs entries by position, as NumPy does. Neither library is imported here.
"""

import contextlib
from typing import Any, NamedTuple

import jax
import numpy as np


class _Axis(NamedTuple):
    name: Any  # xarray's
    index: Any  # a pandas.Index, or None


def _axes_of(array: Any) -> list[_Axis]:
    """Empty for an array without labels."""
    library = type(array).__module__.partition(".")[0]
    if library == "xarray" and hasattr(array, "ndim"):
        indexes = getattr(array, "indexes", {})
        return [_Axis(name, indexes.get(name)) for name in array.dims]
    is_table = library == "pandas" and hasattr(array, "axes")
    return [_Axis(None, index) for index in array.axes] if is_table else []


def _labelled(trees: dict[str, Any]) -> list[tuple[str, Any]]:
    found = []
    for name, tree in trees.items():
        with contextlib.suppress(TypeError, ValueError):  # a dict whose keys have no order
            leaves = jax.tree.leaves_with_path(tree, is_leaf=_is_long_list)
            found += [(name + jax.tree_util.keystr(k), a) for k, a in leaves if _axes_of(a)]
    return found


def _is_long_list(node: Any) -> bool:
    return type(node) is list and bool(node) and isinstance(node[0], int | float)


def check_labels(**trees: Any) -> None:
    """For arrays that pair up along their last axes. The first has the most axes."""
    labelled = _labelled(trees)
    for name, array in labelled[1:]:
        first, axes = labelled[0][0], _axes_of(labelled[0][1])
        _check_pair(first, axes[::-1], name, _axes_of(array)[::-1])


def check_start_labels(start: Any, bounds: Any, fixed: Any) -> None:
    """For a start that is one labelled array, such as a Series of parameters by name."""
    if _axes_of(start):
        check_labels(start=start, bounds=bounds, fixed=fixed)


def check_lanes(arrays: dict[str, tuple[Any, int]]) -> None:
    """For the arrays of a batch, each with the axis that runs over the lanes."""
    lanes = [(name, _axes_of(a)[axis]) for name, (a, axis) in arrays.items() if _axes_of(a)]
    for name, axis in lanes[1:]:
        _check_pair(lanes[0][0], [lanes[0][1]], name, [axis])


def check_curve_labels(
    x_name: str, x: Any, y_name: str, y: Any, start: Any = None, **others: Any
) -> None:
    """x and the `others` pair up with the last axes of y, and the `start` with its first."""
    axes = _axes_of(y)
    if len(axes) > 1:
        _check_points_are_last(x_name, x, y_name, axes)
    # A table of predictors has a row for each point, whatever its columns are.
    is_table = len(_axes_of(x)) == 2 and _axes_of(x)[0].name is None and np.ndim(y) == 1
    check_labels(**{y_name: y, x_name: x.iloc[:, 0] if is_table else x}, **others)
    for name, array in _labelled({"start": start}) if len(axes) > 1 else ():
        if np.shape(array) == np.shape(y)[: array.ndim] or _axes_of(array)[0].name is not None:
            _check_pair(y_name, axes, name, _axes_of(array))


def _check_points_are_last(x_name: str, x: Any, y_name: str, axes: list[_Axis]) -> None:
    own = _axes_of(x)
    if getattr(x, "ndim", 1) != 1 or (own and own[0].name is not None):
        return  # the names of the axes tell
    if isinstance(x, jax.core.Tracer) or not (hasattr(x, "ndim") or isinstance(x, range | list)):
        return
    labels = own[0].index if own else x
    matches = [axis.index is not None and np.array_equal(axis.index, labels) for axis in axes]
    # A table that numbers its rows says nothing of a plain x that happens to count too.
    is_numbered = not own and type(axes[0].index).__name__ == "RangeIndex"
    if any(matches[:-1]) and (own or not matches[-1]) and not is_numbered:
        raise ValueError(
            f"By its labels, {x_name} runs along axis {matches.index(True)} of {y_name}, but the "
            f"points of a curve must lie along the last axis: pass {y_name} transposed, as "
            f"{y_name}.T.to_numpy(), or as it is with {y_name}.to_numpy() if each row is a curve."
        )


def _check_pair(first: str, axes: list[_Axis], second: str, others: list[_Axis]) -> None:
    names = [axis.name for axis in axes]
    for axis, other in zip(axes, others, strict=False):
        if other.name is not None and other.name in names and other.name != axis.name:
            raise ValueError(
                f"{second} has the dimension {other.name!r} where {first} has {axis.name!r}, and "
                f"entries are paired by position: put the dimensions in one order, with the points "
                f"last, as in {first}.transpose(..., 'time')."
            )
        if _are_unlike(axis, other, axes, len(others)):
            raise ValueError(
                f"{first} and {second} have unlike indexes, and entries are paired by position: "
                f"align them, as with {second}.reindex_like({first}), or pass .to_numpy() if their "
                "order is already the same."
            )


def _are_unlike(axis: _Axis, other: _Axis, axes: list[_Axis], other_ndim: int) -> bool:
    """Whether two paired axes are labelled for each other, and not alike. `axes` has the first."""
    own, index = axis.index, other.index
    if own is None or index is None or len(own) != len(index) or own.equals(index):
        return False
    if axis.name == other.name and (axis.name is not None or len(axes) == other_ndim):
        return True
    # The labels of a Series need have nothing to do with those of a table's columns.
    is_of_another_axis = any(each.index is not None and each.index.equals(index) for each in axes)
    return is_of_another_axis or bool(index.isin(own).all())
