"""Dates and durations as numbers. A date counts from 1970 in UTC, and both count in one unit."""

import datetime
from typing import Any, NamedTuple

import numpy as np

_UTC = "UTC"


class Times(NamedTuple):
    array: np.ndarray  # datetime64 in UTC, or timedelta64
    zone: str | None  # None for dates without one, and for durations


def as_times(values: Any) -> Times | None:
    """None unless they are dates or durations: NumPy's, pandas's or Python's."""
    dtype = getattr(values, "dtype", None)
    if (zone := getattr(dtype, "tz", None)) is not None:
        return Times(np.asarray(values, f"datetime64[{dtype.unit}]"), _name_of(zone))  # type: ignore[union-attr]
    if getattr(dtype, "kind", "O") not in "mMO" or isinstance(values, range):
        return None
    first = values[0] if isinstance(values, list | tuple) and values else values
    if isinstance(first, float | int) or getattr(getattr(first, "dtype", None), "kind", "") == "f":
        return None
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        return None
    if array.dtype.kind in "mM":
        return Times(array, None)
    return _of_objects(array) if array.dtype == object else None


def _of_objects(array: np.ndarray) -> Times | None:
    kinds = (datetime.date, datetime.timedelta)
    if not any(isinstance(item, kinds) for item in array.flat):
        return None
    items = [item if item == item else None for item in array.flat]  # pandas's NaT
    zones = {_name_of(getattr(item, "tzinfo", None)) for item in items if item is not None}
    if None in zones and len(zones) > 1:
        raise ValueError("Some dates have a time zone and others none: give all of them one.")
    if None not in zones:
        items = [item and item.astimezone(datetime.UTC).replace(tzinfo=None) for item in items]
    is_span = any(isinstance(item, datetime.timedelta) for item in items)
    converted = np.array(items, "timedelta64" if is_span else "datetime64")
    return Times(converted.reshape(array.shape), min(zones, key=str, default=None))


def _name_of(zone: Any) -> str | None:
    is_utc = zone is not None and zone.utcoffset(None) == datetime.timedelta(0)
    return _UTC if is_utc else zone and str(zone)


def counted(times: np.ndarray, unit: np.dtype | None = None) -> np.ndarray:
    """As floats, in the unit of that dtype or else in their own. NaT becomes NaN."""
    name, count = np.datetime_data(times.dtype if unit is None else unit)
    step = np.timedelta64(count, name)  # type: ignore[call-overload]
    is_missing, own = np.isnat(times), np.datetime_data(times.dtype)
    if own == (name, count):
        return np.where(is_missing, np.nan, times.astype(np.int64))
    if times.dtype.kind == "m":
        return times / step
    if name in "YM":  # these differ in length, so the share of each is found apart
        whole = times.astype(f"datetime64[{count}{name}]")
        fine = np.promote_types(times.dtype, "datetime64[D]")
        begin, end = whole.astype(fine), (whole + step).astype(fine)
        return counted(whole) + (times.astype(fine) - begin) / (end - begin)
    times = times.astype("datetime64[D]") if own[0] in "YM" else times
    # Not by a cast, which overflows in nanoseconds from the year 2262 on.
    name, count = np.datetime_data(times.dtype)
    return counted(times) * (np.timedelta64(count, name) / step)  # type: ignore[call-overload]


def check_same_clock(new: Times, fitted: Times | None) -> None:
    """For a prediction. Dates without a time zone agree only with those in UTC."""
    kind = "dates" if new.array.dtype.kind == "M" else "durations"
    if fitted is None or fitted.array.dtype.kind != new.array.dtype.kind:
        raise TypeError(
            f"x holds {kind}, and the x of the fit did not, so their unit is unknown: convert them "
            "as that x was."
        )
    zones = {new.zone, fitted.zone}
    if None in zones and not zones <= {None, _UTC}:
        raise ValueError(
            f"x has the time zone {new.zone}, and the x of the fit had {fitted.zone}: use "
            "tz_localize, so that both have one or neither has."
        )


def in_unit_of(fitted: Any, new: Any) -> Any:
    """For a column that the model reads itself: `new`, with the dtype of `fitted` if it is time."""
    old, times = as_times(fitted), as_times(new)
    if old is None or getattr(getattr(fitted, "dtype", None), "kind", "O") == "O":
        return new
    if times is None:  # numbers count in the unit of the fit
        times = Times(np.round(np.asarray(new)).astype(np.int64).astype(old.array.dtype), old.zone)
    check_same_clock(times, old)
    array = times.array.astype(old.array.dtype)
    if not np.array_equal(array, times.array, equal_nan=True):
        raise ValueError(
            f"x holds {times.array.dtype}, which the {old.array.dtype} of the fit cannot hold: "
            "round it, or fit in the finer unit."
        )
    if not hasattr(fitted, "iloc"):
        return array
    column = type(fitted)(array, getattr(new, "index", None) if hasattr(new, "iloc") else None)
    return column.dt.tz_localize(_UTC).dt.tz_convert(fitted.dtype.tz) if old.zone else column
