"""Curves that are given as lists of arrays, of any lengths, as one padded stack."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qnjax._core.checks import is_traced
from qnjax._core.host_arrays import numpy_mask
from qnjax._core.labels import check_curve_labels
from qnjax._fitting.data import checked_where
from qnjax._fitting.predictors import (
    as_floats,
    as_predictors,
    as_spreads,
    is_column,
    is_table,
    numpy_for,
)

# Every curve is padded to the longest. That is refused if it makes the data both 20 times as large
# and more than 2²⁴ numbers.
_MOST_GROWTH, _ALWAYS_ALLOWED = 20, 2**24


def are_curves(x: Any, y: Any) -> bool:
    """Whether both are lists of arrays. Their lengths have no part in the answer."""
    if is_list_of_arrays(x) and is_list_of_arrays(y):
        return True
    is_nested_column = is_column(y) and getattr(y, "dtype", None) == np.dtype(object)
    rows = list(y) if is_nested_column or type(y) is tuple else y
    if is_list_of_arrays(rows) and (is_nested_column or len(set(map(np.shape, rows))) > 1):
        raise ValueError(
            "y holds separate curves, which may have unequal lengths: pass x and y as lists, with "
            "an array for each curve, as list(y) makes of a tuple or a column."
        )
    return False


def is_list_of_arrays(values: Any) -> bool:
    def is_array(item: Any) -> bool:
        return is_table(item) and getattr(item, "ndim", 1) > 0

    return type(values) is list and bool(values) and all(map(is_array, values))


def as_one_stack(x: list[Any], y: list[Any], **others: Any) -> dict[str, Any]:
    """x, y, and `sigma`, `x_sigma` and `where`, with the last point of each curve repeated.

    `where` is False there. Also give the `lengths`, and as `like_x` a sample of x before any dates
    in it were counted.
    """
    for name, given in {"x": x, **others}.items():
        if type(given) is list and len(given) != len(y):
            remedy = " For several predictors that all curves share, pass np.array(x)." * (
                name == "x"
            )
            raise ValueError(
                f"{name} is a list of {len(given)}, and y of {len(y)} curves: give one for each."
                + remedy
            )
        if type(given) is not list and np.ndim(given) > 0:
            raise ValueError(
                f"{name} is one array, and y a list of curves: pass a list, or one number."
            )
    columns = {
        k: v if type(v) is list else [v] * len(y) for k, v in others.items() if v is not None
    }
    for number, curve in enumerate(y):
        own = {f"{name}[{number}]": column[number] for name, column in columns.items()}
        check_curve_labels(f"x[{number}]", x[number], f"y[{number}]", curve, **own)

    xs, ys = [as_predictors("x", each) for each in x], [as_floats("y", each) for each in y]
    _check_shapes(xs, ys)
    lengths = np.array([len(curve) for curve in ys])
    if lengths.max() * len(ys) > max(_MOST_GROWTH * int(lengths.sum()), _ALWAYS_ALLOWED):
        raise ValueError(
            f"y holds a curve of {lengths.max():,} points, to which all {len(ys):,} would be "
            f"padded, though they have {lengths.sum():,} in all: split the longest, or fit them by "
            "themselves."
        )
    positions = np.arange(lengths.max())
    last = np.maximum(np.cumsum(lengths) - 1, 0)
    index = np.minimum((last + 1 - lengths)[:, None] + positions, last[:, None])

    def stacked(parts: list[Any]) -> Any:
        xp = numpy_for(parts)
        return xp.moveaxis(xp.concatenate(parts, axis=-1)[..., index], -2, 0)

    def spread(name: str, convert: Callable[[Any, int], Any], like: list[Any]) -> Any:
        parts = [convert(each, number) for number, each in enumerate(columns[name])]
        try:
            return stacked(
                [numpy_for(a).broadcast_to(a, b.shape) for a, b in zip(parts, like, strict=True)]
            )
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} does not match the curves: give each one number, or one for each point."
            ) from None

    stack = {"x": stacked([np.ma.getdata(a) if np.ma.isMA(a) else a for a in xs]), "y": stacked(ys)}
    stack |= dict.fromkeys(others) | {"like_x": None if is_traced(xs) else stack["x"][0]}
    where = positions < lengths[:, None]
    if "sigma" in columns:
        stack["sigma"] = spread("sigma", lambda each, k: as_spreads("sigma", each, y[k]), ys)
    if "x_sigma" in columns:
        stack["x_sigma"] = spread(
            "x_sigma", lambda each, k: as_spreads("x_sigma", each, stack["like_x"]), xs
        )
    if "where" in columns:
        where = where & spread("where", lambda each, k: checked_where(each, ys[k].shape), ys)
    for column in (x, y, *columns.values()):
        masks = list(map(numpy_mask, column))
        if any(mask is not None for mask in masks):
            pairs = zip(masks, lengths, strict=True)
            where = where & ~stacked(
                [np.zeros(m, bool) if a is None else a.reshape(-1, m).any(0) for a, m in pairs]
            )
    return stack | {"x": as_floats("x", stack["x"]), "where": where, "lengths": lengths}


def _check_shapes(xs: list[Any], ys: list[Any]) -> None:
    for number, (x, y) in enumerate(zip(xs, ys, strict=True)):
        if y.ndim != 1 or x.shape != (*xs[0].shape[:-1], y.size):
            raise ValueError(
                f"x[{number}] has shape {x.shape}, and y[{number}] {y.shape}: each curve needs a "
                "vector of y, and as many x along the last axis, with the same predictors."
            )
    if not any(y.size for y in ys):
        raise ValueError("y is empty: give at least one point.")
