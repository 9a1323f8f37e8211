"""Input that can be read in two ways is refused, and each way has a spelling that works."""

import datetime

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize

import qnjax

pytestmark = pytest.mark.usefixtures("jaxs_defaults")

T = np.linspace(0, 4, 6)
SLOPES = np.arange(1.0, 7)
SQUARE = 1 + SLOPES[:, None] * T  # as many curves as points
START = {"a": 0.0, "b": 0.0}


def line(t, a, b):
    return a + b * t


def powers(t, c):
    """A polynomial with as many terms as c has. One number is a constant."""
    return jnp.sum(c * t[:, None] ** jnp.arange(jnp.size(c)), axis=-1)


def test_a_start_that_fits_two_readings_needs_per_curve():
    y, start = SQUARE[:2], {"c": np.ones(2)}

    with pytest.raises(ValueError, match=r"per_curve=\['c'\].*per_curve=\[\]"):
        qnjax.fit(powers, T, y, start)

    assert_allclose(qnjax.fit(powers, T, y, start, per_curve=[]).values["c"], [[1, 1], [1, 2]])
    assert_allclose(qnjax.fit(powers, T, y, start, per_curve=["c"]).values["c"], y.mean(1))
    each = qnjax.fit(powers, T, y, {"c": np.eye(2)}, per_curve="c", maxfev=1)
    assert each.values["c"].shape == (2, 2)


def test_so_does_one_name_among_others_that_fit_one_reading():
    def model(t, c, slope):
        return powers(t * t, c) + slope * t

    start = {"c": np.ones(2), "slope": np.ones(2)}

    with pytest.raises(ValueError, match="reads both"):
        qnjax.fit(model, T, SQUARE[:2], start)
    with pytest.raises(ValueError, match="Did you mean 'slope'"):
        qnjax.fit(model, T, SQUARE[:2], start, per_curve=["slop"])
    fit = qnjax.fit(model, T, SQUARE[:2], start, per_curve=["slope"])

    assert_allclose(np.c_[fit.values["c"], fit.values["slope"]], [[1, 0, 1], [1, 0, 2]], atol=1e-9)


def test_a_square_sigma_in_a_square_batch_is_spelt_out():
    matrix = 0.5 ** abs(np.subtract.outer(T, T))

    with pytest.raises(ValueError, match=r"\[\.\.\., None\].*\(6, 6, 6\)"):
        qnjax.fit(line, T, SQUARE, START, sigma=matrix)
    by_point = qnjax.fit(line, T, SQUARE, START, sigma=matrix[..., None])
    by_matrix = qnjax.fit(line, T, SQUARE, START, sigma=np.broadcast_to(matrix, (6, 6, 6)))

    for fit, sigma in ((by_point, matrix[2]), (by_matrix, matrix)):
        pcov = optimize.curve_fit(line, T, SQUARE[2], sigma=sigma, absolute_sigma=True)[1]
        assert_allclose(fit[2].covariance, pcov, 1e-5)


@pytest.mark.parametrize("model", [line, lambda t, a, b: np.asarray(a + b * t)])
@pytest.mark.parametrize("wrap", [lambda model: model, qnjax.black_box])
def test_a_stack_and_complex_mismatches_are_refused(model, wrap):
    with pytest.raises(ValueError, match=r"has shape \(6, 6\).*qnjax.fit"):
        qnjax.curve_fit(wrap(model), T, SQUARE, [1, 1])
    with pytest.raises(ValueError, match=r"complex numbers.*is real"):
        qnjax.fit(wrap(model), T + 1j, T, START)
    with pytest.raises(TypeError, match="sigma is complex"):
        qnjax.curve_fit(wrap(model), T, T + 0j, [1, 1], sigma=1 + 2j)


IMAGE = xr.DataArray(SQUARE, {"pixel": np.arange(6), "t": T})
TABLE = pd.DataFrame(SQUARE.T, index=T, columns=list("abcdef"))
SERIES = pd.Series(SQUARE[1])
BY_NAME = pd.Series(START)


@pytest.mark.parametrize(
    "call",
    [
        lambda: qnjax.fit(line, IMAGE.t, IMAGE.T, START),
        lambda: qnjax.fit(line, T, IMAGE.T, START),
        lambda: qnjax.fit(line, IMAGE.t, IMAGE, START, sigma=1 + IMAGE.pixel),
        lambda: qnjax.fit(line, IMAGE.t[::-1], IMAGE, START),
        lambda: qnjax.fit(line, IMAGE.t, IMAGE, START | {"a": IMAGE.t}),
        lambda: qnjax.fit(line, TABLE.index, TABLE, START),
        lambda: qnjax.fit(line, T, TABLE.T, START, sigma=TABLE.std()),
        lambda: qnjax.fit(line, T, TABLE.T, START | {"a": TABLE.mean()[::-1]}),
        lambda: qnjax.fit(line, pd.Series(T), pd.DataFrame(SQUARE.T), START),
        lambda: qnjax.fit(line, pd.Series(T), SERIES[::-1], START),
        lambda: qnjax.fit(lambda x, a, b: a + b * x["t"], {"t": pd.Series(T)[::-1]}, SERIES, START),
        lambda: qnjax.curve_fit(line, pd.Series(T), SERIES.to_numpy(), sigma=SERIES[::-1]),
        lambda: qnjax.curve_fit(line, T, SERIES, BY_NAME, bounds=(BY_NAME[::-1], 9)),
        lambda: qnjax.minimize(jnp.sum, BY_NAME, bounds=(BY_NAME[::-1], 9)),
        lambda: qnjax.batched(jnp.add)(SERIES, SERIES[::-1]),
    ],
)
def test_labels_that_do_not_pair_up_are_refused(call):
    with pytest.raises(ValueError, match=r"transpose|unlike indexes"):
        call()


def test_points_along_the_first_axis_are_named():
    with pytest.raises(ValueError, match="last axes of y"):
        qnjax.fit(line, T, SQUARE[:, :2], START)


def test_labels_that_pair_up_are_taken():
    fits = [
        qnjax.fit(line, IMAGE.t, IMAGE, START, sigma=1 + IMAGE.t),
        qnjax.fit(line, IMAGE.t, IMAGE, START | {"b": IMAGE.pixel}, per_curve=["b"]),
        qnjax.fit(line, TABLE.index, TABLE.T, START),
    ]

    assert_allclose([fit.values["b"] for fit in fits], [SLOPES] * 3)


DAYS = np.arange("2024-01-01", "2024-01-21", dtype="datetime64[D]")
RISE = 10 + 0.5 * np.arange(20) + 0.01 * np.cos(np.arange(20))
NOON = np.polyval(np.polyfit(np.arange(20), RISE, 1), 3.5)  # on the 4th of January
INDEX = pd.DatetimeIndex(DAYS)


@pytest.mark.parametrize(
    ("dates", "noon"),
    [
        (DAYS, np.array(["2024-01-04T12"], "datetime64[ns]")),
        (DAYS, pd.Timestamp("2024-01-04 12:00")),
        (INDEX.as_unit("ns"), [datetime.datetime(2024, 1, 4, 12)]),
        (pd.Series(INDEX), np.array(["2024-01-04T12"], "datetime64[h]")),
        (list(DAYS.astype(object)), pd.to_datetime(["2024-01-04 12:00"], utc=True)),
        (INDEX.tz_localize("Asia/Tokyo"), pd.to_datetime(["2024-01-04 03:00"], utc=True)),
        (pd.Series(INDEX.tz_localize("UTC")), [pd.Timestamp("2024-01-04 07:00", tz="EST")]),
        (DAYS - DAYS[0], pd.to_timedelta([84], "h")),
        (np.arange("2024-01", "2025-09", dtype="M8[M]"), np.array(["2024-04-16"], "datetime64[D]")),
    ],
)
def test_a_prediction_is_the_same_for_a_moment_in_any_unit_and_zone(dates, noon):
    fit = qnjax.fit(line, dates, RISE, START)

    assert_allclose(fit.predict(noon)[0], NOON, 1e-7)


def test_dates_that_the_model_reads_itself_keep_their_unit_too():
    def by_key(x, a, b):
        return a + b * (np.asarray(x["day"]).astype(float) - 19000)

    fit = qnjax.fit(by_key, {"day": DAYS}, RISE, START)

    assert_allclose(fit.predict({"day": INDEX[3:5]})[0].mean(), NOON)
    with pytest.raises(ValueError, match="cannot hold"):
        fit.predict({"day": INDEX + pd.Timedelta("1h")})


def test_so_do_those_of_a_series_in_a_zone():
    dates = pd.Series(INDEX.tz_localize("Asia/Tokyo"))

    fit = qnjax.fit(lambda t, a, b: a + b * t.dt.day, dates, RISE, START)

    in_utc = dates.dt.tz_convert("UTC").dt.as_unit("ms")[3:5]
    as_numbers = np.asarray(dates, dates.dtype.base).astype(float)[3:5]
    assert_allclose([fit.predict(x)[0].mean() for x in (in_utc, as_numbers)], NOON)


def test_a_spread_of_time_counts_in_the_unit_of_its_data():
    hours = qnjax.fit(line, DAYS - DAYS[0], RISE, {"a": 9, "b": 1}, x_sigma=pd.Timedelta("12h"))

    assert_allclose(hours.errors["b"], 0.25 / np.std(np.arange(20)) / 20**0.5, 1e-2)


def test_a_prediction_whose_clock_is_unknown_is_refused():
    with pytest.raises(ValueError, match="time zone"):
        qnjax.fit(line, INDEX.tz_localize("Asia/Tokyo"), RISE, START).predict(INDEX)
    with pytest.raises(TypeError, match="unit is unknown"):
        qnjax.fit(line, np.arange(20), RISE, START).predict(INDEX)


@pytest.mark.parametrize("xp", [jnp, np])
def test_a_nan_in_y_leaves_x_whole(xp):
    def running_total(x, a):
        return a * xp.cumsum(xp.asarray(x))

    y = np.where(T[2] == T, np.nan, 3 * np.cumsum(T))

    assert_allclose(qnjax.fit(running_total, T, y, {"a": 1}, nan_policy="omit").values["a"], 3)


SPOILT = np.ma.masked_values(np.where(T[2] == T, -999, T), -999)
IS_GOOD = np.ma.array(np.ones(6, bool), mask=SPOILT.mask)


@pytest.mark.parametrize(
    ("x", "settings"),
    [
        ({"z": SPOILT, "a": T * 0}, {}),
        ((SPOILT, T * 0), {}),
        ({"z": SPOILT.filled(np.nan), "a": T * 0}, {"nan_policy": "omit"}),
        ({"z": SPOILT.data, "a": T * 0}, {"where": IS_GOOD}),
    ],
)
def test_a_gap_in_any_predictor_leaves_its_point_out(x, settings):
    def model(x, a, b):
        first, second = x.values() if isinstance(x, dict) else x
        return a + b * first + second

    fit = qnjax.fit(model, x, SQUARE[1], START, **settings)

    assert fit.dof == 3
    assert_allclose([*fit.values.values()], [1, 2])
    assert_allclose(qnjax.curve_fit(model, x, SQUARE[1], **settings)[0], [1, 2])


def test_masked_residuals_are_left_out():
    result = qnjax.least_squares(lambda p: line(SPOILT, *p) - SQUARE[1], [0, 0])

    assert result.success
    assert_allclose(result.x, [1, 2])
