"""Tell the axes of a batch from those of one curve, in the arguments of `fit`."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qnjax._core.float32 import check_rounding
from qnjax._core.host_arrays import numpy_mask
from qnjax._fitting.data import broadcasts, checked_where
from qnjax._fitting.model import shape_of_values
from qnjax._fitting.parameters import Parameters
from qnjax._fitting.predictors import as_floats, as_spreads, numpy_for
from qnjax._objective.black_box import BlackBox
from qnjax._objective.partition import check_names


class Stack(NamedTuple):
    arguments: dict[str, Any]
    shape: tuple[int, ...]  # of the batch
    own: list[Any]  # the arguments whose leading axes are those of the batch
    start_of_a_lane: dict[str, Any]

    def for_each_lane(self, array: Any) -> Any:
        if any(array is own for own in self.own):
            return array
        return numpy_for(array).broadcast_to(array, self.shape + array.shape)


class _StartReading(NamedTuple):
    """One way to read the shapes in `start`."""

    axes: int  # of the batch
    per_curve: tuple[str, ...]  # the names that have a start for each curve


def with_plain_arrays(x: Any, y: Any, sigma: Any, x_sigma: Any, where: Any) -> dict[str, Any]:
    """Convert all but x to arrays. Any `numpy.ma` masks on y and its errors go into `where`."""
    arrays = {"y": as_floats("y", y), "sigma": as_spreads("sigma", sigma, y)}
    arrays["x_sigma"], shape = as_spreads("x_sigma", x_sigma, x), arrays["y"].shape
    where = None if where is None else checked_where(where, shape or np.shape(where))
    for name, given in (("y", y), ("sigma", sigma), ("x_sigma", x_sigma)):
        if (mask := numpy_mask(given)) is None:
            continue
        mask = mask[..., 0] if mask.shape == (*shape, 1) else mask
        if not broadcasts(mask.shape, shape):
            raise ValueError(f"{name} is masked, but not point by point: use `where`.")
        where = ~mask if where is None else where & np.broadcast_to(~mask, shape)
    return arrays | {"where": where}


def as_stack(given: dict[str, Any], per_curve: Any, in_numpy: bool) -> Stack:
    start, has_own_x = given["start"], given.get("lengths") is not None
    if given["y"].ndim == 0:
        shape = _shape_of_a_curve(given, start, in_numpy) or (1,)
        given = given | {"y": numpy_for(given["y"]).broadcast_to(given["y"], shape)}
    of_first = given | {"x": given["x"][0]} if has_own_x else given
    y, reading = given["y"], _only_reading(of_first, per_curve, in_numpy)
    shape, given = y.shape[: reading.axes], given | {"start": dict(start)}
    if not shape:
        return Stack(given, (), [y], start)
    if y.size:
        check_rounding("y", y[(0,) * len(shape)])

    own, sigma, points = [y], given["sigma"], math.prod(y.shape[len(shape) :])
    if has_own_x:
        check_rounding("x", given["x"][0])
        own += [given[name] for name in ("x", "x_sigma") if given[name] is not None]
    if sigma is not None and points > 1 and not has_own_x:
        if sigma.shape == (points, points) and broadcasts(sigma.shape, y.shape):
            raise ValueError(
                f"sigma has shape {sigma.shape} and y {y.shape}, so sigma reads both as a standard "
                "deviation for each point and as the covariance of a curve. For the first, pass "
                "np.broadcast_to(sigma, y.shape)[..., None]. For the second, pass "
                f"np.broadcast_to(sigma, {(*shape, points, points)})."
            )
        if sigma.shape == (*shape, points, points):
            own.append(sigma)
        elif sigma.shape == (*y.shape, 1):
            given["sigma"] = sigma[..., 0]
    for name in ("sigma", "x_sigma", "where"):
        array, curve = given[name], y.shape[len(shape) :]
        if any(array is each for each in own):
            continue
        if array is not None and array.ndim > len(curve) and broadcasts(array.shape, y.shape):
            given[name] = numpy_for(array).broadcast_to(array, y.shape)
            own.append(given[name])
    for name in reading.per_curve:
        given["start"][name] = as_floats(f"start[{name!r}]", start[name])
        own.append(given["start"][name])
    return Stack(given, shape, own, _first_start(start, reading))


def _only_reading(given: dict[str, Any], per_curve: Any, in_numpy: bool) -> _StartReading:
    """The one reading of `start` under which the model returns the shape of a curve of y."""
    shape, start, model = given["y"].shape, given["start"], given["model"]
    if per_curve is not None:
        per_curve = (per_curve,) if isinstance(per_curve, str) else tuple(per_curve)
        check_names("per_curve", per_curve, start)
    shared = given.get("shared") or ()
    if both := [name for name in per_curve or () if name in shared]:
        raise ValueError(
            f"shared and per_curve both name {both}: a shared parameter has one start."
        )
    readings = list(
        _readings(shape, {k: v for k, v in start.items() if k not in shared}, per_curve)
    )
    if not readings and not per_curve:
        if len(shape) == 1:
            return _StartReading(0, ())
        is_unknown = isinstance(model, BlackBox) and model.shape is None  # and costly to call
        curve = shape[-1:] if is_unknown else _shape_of_a_curve(given, start, in_numpy)
        if len(curve) < len(shape) and not broadcasts(curve, shape):
            raise ValueError(
                f"The model returns shape {curve}, and y has shape {shape}: put the points of a "
                "curve on the last axes of y, and check that x is as long as y there."
            )
        return _StartReading(max(len(shape) - (len(curve) or 1), 0), ())

    valid = []
    for reading in readings:
        with contextlib.suppress(TypeError, ValueError, IndexError):
            curve = _shape_of_a_curve(given, _first_start(start, reading), in_numpy)
            if (len(curve) or 1) == len(shape) - reading.axes and broadcasts(curve, shape):
                valid.append(reading)
    if per_curve and not valid:
        raise ValueError(
            f"per_curve names {list(per_curve)}, but with one curve's share of those starts the "
            f"model does not return a curve of y, whose shape is {shape}: put the axes of the "
            "batch in front in each."
        )
    if not valid:  # the model's own error says most
        return _only_reading(given, (), in_numpy)
    with contextlib.suppress(TypeError, ValueError, IndexError):
        if per_curve is None and broadcasts(_shape_of_a_curve(given, start, in_numpy), shape):
            valid.append(_StartReading(0, ()))
    if len(valid) > 1:
        names = sorted({name for reading in valid for name in reading.per_curve})
        raise ValueError(
            f"start has the shape of the batch for {names}, which reads both as a start for each "
            f"curve and as an array of parameters in every curve. Pass per_curve={names} for the "
            "first, or per_curve=[] for the second, or name just those that are for each curve."
        )
    return valid[0]


def _readings(
    shape: tuple[int, ...], start: dict[str, Any], per_curve: tuple[str, ...] | None
) -> Iterator[_StartReading]:
    """Those in which some name has a start for each curve."""
    for axes in range(len(shape) - 1, 0, -1):
        if per_curve is not None:
            if per_curve and all(np.shape(start[k])[:axes] == shape[:axes] for k in per_curve):
                yield _StartReading(axes, per_curve)
            continue
        names = tuple(name for name, value in start.items() if np.shape(value) == shape[:axes])
        # Of the 2ⁿ subsets, these show whether any one name can be read in two ways.
        subsets = [names, *(tuple(k for k in names if k != name) for name in names)]
        subsets += [(name,) for name in names]
        yield from (_StartReading(axes, subset) for subset in dict.fromkeys(subsets) if subset)


def _first_start(start: dict[str, Any], reading: _StartReading) -> dict[str, Any]:
    def first(name: str) -> Any:
        rows = as_floats(f"start[{name!r}]", start[name])
        return rows[(0,) * reading.axes] if rows.size else np.ones(rows.shape[reading.axes :])

    return start | {name: first(name) for name in reading.per_curve}


def _shape_of_a_curve(
    given: dict[str, Any], start: dict[str, Any], in_numpy: bool
) -> tuple[int, ...]:
    parameters = Parameters.of(start, None, given["fixed"])
    variables = parameters.variables.as_dict(parameters.start.x0)
    return shape_of_values(given["model"], given["x"], variables, parameters.held, in_numpy)
