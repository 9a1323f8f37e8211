"""A journal answers only for the problem that wrote it."""

import dataclasses
import json
import pathlib
import subprocess
import sys
import threading

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import qnjax
from qnjax import black_box

pytestmark = pytest.mark.usefixtures("jaxs_defaults")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


@dataclasses.dataclass
class Site:
    centre: float


def counted(function):
    def call(x, *args, **kwargs):
        call.points.append(x)
        return function(x, *args, **kwargs)

    call.points = []
    return call


# Each is how to hold a centre in an argument, and how to read it.
HOLDERS = {
    "text": (str, float),
    "a path": (lambda c: pathlib.Path(str(c)), lambda path: float(path.name)),
    "an object": (Site, lambda site: site.centre),
    "a table": (lambda c: pd.DataFrame({"c": [c, c]}), lambda table: table["c"].mean()),
    "an index": (lambda c: pd.Series([0], [c]), lambda series: series.index[0]),
    "xarray": (lambda c: xr.DataArray([c], {"k": [0]}), lambda array: float(array.mean())),
    "a key": (lambda c: {c: None}, lambda keys: next(iter(keys))),
    "a shape": (lambda c: np.ones((c, 6 // c)), len),
    "a mask": (lambda c: np.ma.masked_not_equal([2, 3], c), np.ma.sum),
    "a date": (lambda c: np.datetime64(c, "D"), lambda date: date.astype(int)),
    "a closure": (lambda c: lambda: c, lambda function: function()),
    "a sparse matrix": (lambda c: sparse.csr_array([[c]]), lambda matrix: matrix.toarray().sum()),
}


@pytest.mark.parametrize("kind", HOLDERS)
def test_any_argument_tells_problems_apart_and_an_equal_one_finds_its_lines(path, kind):
    hold, read = HOLDERS[kind]
    fun = counted(lambda x, held: np.sum((x - read(held)) ** 2) + 1)

    def solve(centre):
        return qnjax.minimize(black_box(fun, journal=path), np.zeros(2), (hold(centre),)).x

    assert_allclose([solve(2), solve(3)], [[2, 2], [3, 3]], 1e-6)
    fun.points.clear()
    assert_allclose(solve(2), 2, 1e-6)
    assert len(fun.points) == 1


def test_so_do_keywords_and_the_x_of_a_curve(path, tmp_path):
    box = black_box(lambda p, *, y: p - y, journal=path)
    model = black_box(lambda x, a: a * x["t"].to_numpy(), journal=tmp_path / "model.jsonl")

    for c in (2.0, 4.0):
        table = pd.DataFrame({"t": [c, 2 * c]})
        assert_allclose(qnjax.least_squares(box, [0, 0], kwargs={"y": c}).x, c)
        assert_allclose(qnjax.curve_fit(model, table, [1, 2])[0], 1 / c)


def test_an_argument_that_cannot_be_read_is_refused_before_any_evaluation(path):
    fun = counted(lambda x, lock: x @ x)

    with pytest.raises(ValueError, match=r"journal.*args\[0\], a lock.*close over"):
        qnjax.minimize(black_box(fun, journal=path), np.ones(2), (threading.Lock(),))

    assert not fun.points and not path.exists()


SOLVES = {
    "minimize": lambda box: qnjax.minimize(box, np.zeros(2), bounds=(-5, 5)),
    "least_squares": lambda box: qnjax.least_squares(box, np.zeros(2)),
    "multistart": lambda box: qnjax.multistart(box, np.zeros((1, 2))).best,
}


@pytest.mark.parametrize("name", SOLVES)
def test_a_changed_function_is_refused_though_it_agrees_at_the_start(path, name):
    centre = [1.0]

    def fun(x):
        return x * centre[0] - 1 if name == "least_squares" else np.sum((x - centre[0]) ** 2)

    box = black_box(fun, journal=path)
    first, written = SOLVES[name](box), path.read_bytes()
    centre[0] = -1.0

    with pytest.raises(ValueError, match=r"journal.*now gives.*another file"):
        SOLVES[name](box)

    centre[0] = 1.0
    assert_array_equal(SOLVES[name](box).x, first.x)
    assert path.read_bytes() == written


def test_the_check_stays_inside_new_bounds(path):
    fun = counted(lambda x: np.sum((x - 3) ** 2))
    qnjax.minimize(black_box(fun, journal=path), np.zeros(2))
    fun.points.clear()

    result = qnjax.minimize(black_box(fun, journal=path), np.zeros(2), bounds=(-1, 1))

    assert np.max(fun.points) <= 1
    assert_allclose(result.x, 1)


def test_a_noisy_function_passes_in_about_two_evaluations_and_a_changed_one_does_not(path):
    rng, floor, costs = np.random.default_rng(0), 1, []
    fun = counted(lambda x: np.sum((x - 1) ** 2) + floor + 1e-4 * rng.normal())
    first = qnjax.minimize(black_box(fun, journal=path), np.zeros(2))

    for _ in range(40):
        fun.points.clear()
        assert_array_equal(qnjax.minimize(black_box(fun, journal=path), np.zeros(2)).x, first.x)
        costs.append(len(fun.points))
    floor = 1.1

    assert np.mean(np.equal(costs, 2)) >= 0.85
    with pytest.raises(ValueError, match="now gives"):
        qnjax.minimize(black_box(fun, journal=path), np.zeros(2))


@pytest.mark.parametrize("lasts", [0, 1, 12])
@pytest.mark.parametrize("failure", [np.nan, np.inf, np.ma.masked])
def test_a_stored_failure_is_tried_again(path, lasts, failure):
    fun = counted(lambda x: np.sum((x - 1) ** 2) + 1 if len(fun.points) <= lasts else failure)
    box = black_box(fun, journal=path)
    assert not qnjax.minimize(box, np.zeros(2)).success

    lasts = np.inf
    result = qnjax.minimize(box, np.zeros(2))

    assert result.success
    assert_allclose(result.x, 1, 1e-6)


def test_lines_in_float32_do_not_serve_float64(path):
    def fun(x):
        return 1000 + np.sum((np.float64(x) - 1 / 3) ** 2)

    qnjax.minimize(black_box(fun, journal=path), jax.numpy.zeros(2))

    result = qnjax.minimize(black_box(fun, journal=path), np.zeros(2))

    assert_array_equal(result.x, qnjax.minimize(black_box(fun), np.zeros(2)).x)


WRITER = """
import sys, numpy as np, qnjax
box = qnjax.black_box(lambda x, name: np.full(2000, x[0]), shape=2000, journal=sys.argv[1])
write = box.on_host(np.zeros(1, "f4"), (sys.argv[2],))
print(flush=True), input()
write([np.arange(300, dtype="f4")[:, None]])
"""


def test_two_processes_lose_no_line(path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    runs = [subprocess.Popen([sys.executable, "-c", WRITER, path, k], **pipes) for k in "ab"]
    for run in runs:
        run.stdout.readline()
    for run in runs:
        run.stdin.write(b"\n")

    assert [run.communicate(timeout=120) and run.returncode for run in runs] == [0, 0]
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    assert len({(line["args"], line["x"][0]) for line in lines}) == len(lines) == 600
