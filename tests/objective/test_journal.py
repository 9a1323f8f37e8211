"""A black box that is interrupted loses nothing."""

import json
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der

import qnjax
from qnjax import Status, black_box
from tests.compilations import count_compilations

X0 = np.array([-1.2, 1.0])


class Simulator:
    def __init__(self, fun=rosen, crashes_at=None, error=OSError):
        self.fun, self.crashes_at, self.error, self.points = fun, crashes_at, error, []

    def __call__(self, x, *args):
        if len(self.points) == self.crashes_at:
            raise self.error("out of licences")
        self.points.append(x)
        return self.fun(x, *args)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


def interrupted(path, count=40, fun=rosen, x0=X0, **settings):
    simulator = Simulator(fun, count)
    with pytest.raises(jax.errors.JaxRuntimeError, match="out of licences") as caught:
        qnjax.minimize(black_box(simulator, journal=path), x0, **settings)
    return simulator.points, caught.value


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("jac", [False, True])
def test_a_later_run_repeats_one_evaluation_and_ends_as_a_whole_one(path, jac, dtype):
    fun = (lambda x: (rosen(x), rosen_der(x))) if jac else rosen
    later, x0 = Simulator(fun), X0.astype(dtype)

    whole = qnjax.minimize(black_box(fun), x0, jac=jac)
    before, _ = interrupted(path, 20, fun, x0, jac=jac)
    result = qnjax.minimize(black_box(later, journal=path), x0, jac=jac)
    qnjax.minimize(black_box(Simulator(fun, crashes_at=1), journal=path), x0, jac=jac)

    assert_array_equal(later.points.pop(0), min(before, key=rosen))
    assert_array_equal(result.x, whole.x)
    points = [tuple(x) for x in before + later.points]
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    assert len(set(points)) == len(points) and [tuple(line["x"]) for line in lines] == points


def test_an_error_has_its_cause_and_the_best_point_so_far(path):
    points, error = interrupted(path)

    assert type(error.__cause__) is OSError and error.result.status == Status.STOPPED
    assert error.result.fun == min(map(rosen, points)) == rosen(error.result.x)
    with pytest.raises(KeyboardInterrupt) as caught:
        qnjax.minimize(black_box(Simulator(crashes_at=40, error=KeyboardInterrupt)), X0)
    assert caught.value.result.fun == error.result.fun


def test_so_has_one_in_a_fit_and_in_a_batch():
    residuals = Simulator(lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), 30)
    with pytest.raises(jax.errors.JaxRuntimeError) as in_fit:
        qnjax.least_squares(black_box(residuals), X0)
    box = black_box(lambda x: (x - 1) ** 2 if x < 100 else [][0])
    with pytest.raises(jax.errors.JaxRuntimeError) as in_batch:
        qnjax.batched(lambda x0: qnjax.minimize(box, x0).x)(np.array([0.0, 2.0, 500.0, 3.0]))

    assert type(in_fit.value.__cause__) is OSError and in_fit.value.result.fun < rosen(X0) / 2
    assert type(in_batch.value.__cause__) is IndexError
    assert_allclose(in_batch.value.result, [1, 1], 1e-6)


def test_another_method_goes_on_from_the_best_point_stored(path):
    before, _ = interrupted(path, 100)
    later = Simulator()

    result = qnjax.minimize(black_box(later, journal=path), X0, method="bfgs")

    assert_allclose(later.points[1], min(before, key=rosen), 1e-4)
    assert_allclose(result.x, 1, 1e-5)


def test_a_batch_asks_only_for_what_is_new_and_arguments_are_told_apart(path):
    sizes = []

    def shifted(points, shift):
        sizes.append(len(points))
        return [rosen(x - shift) if x[0] > -1.2 - 1e-9 else np.nan for x in points]

    box = black_box(shifted, batched=True, journal=path)
    first, second = (qnjax.minimize(box, X0, (shift,)) for shift in (0.0, 0.5))
    calls, failures = len(sizes), path.read_text().count('"nan"')
    again = qnjax.minimize(black_box(shifted, batched=True, journal=path), X0, (0.5,))

    assert_allclose([first.x, second.x, again.x], [[1, 1], [1.5, 1.5], [1.5, 1.5]], 1e-5)
    retried = path.read_text().count('"nan"') - failures
    assert sum(sizes[calls:]) == 1 + retried and max(sizes) >= 4 and 0 < retried < failures


def test_a_fit_keeps_a_journal_too(path):
    t, model = np.arange(5.0), Simulator(lambda t, a, k: a * np.exp(-k * t))
    first = qnjax.curve_fit(black_box(model, journal=path), t, 2 * np.exp(-t / 2), [1, 1])[0]
    model.crashes_at = len(model.points) + 1

    again = qnjax.curve_fit(black_box(model, journal=path), t, 2 * np.exp(-t / 2), [1, 1])[0]

    assert_allclose([first, again], [[2, 0.5]] * 2)


@pytest.mark.parametrize(
    ("spoil", "lost"),
    [
        (lambda text: text[:-9], 1),
        (lambda text: text[:-1], 0),
        (lambda text: text + b'{"for' + b"\0" * 9, 0),
        (lambda text: b"\r\n" + text.replace(b"\n", b"\r\n\r\n"), 0),
    ],
)
def test_a_line_cut_short_loses_that_line_alone(path, spoil, lost):
    before, _ = interrupted(path)
    path.write_bytes(spoil(path.read_bytes()))

    (_, *after), _ = interrupted(path, 6)

    assert sum(any((x == old).all() for old in before) for x in after) == lost
    assert len([json.loads(line) for line in path.read_text().splitlines() if line]) == 45 - lost


LINE = '{"format": 1, "x": [1, 2, 3], "f": 1}\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("\n" + LINE, "line 2, has 3 variables"),
        ("x,y\n1,2\n", "line 1, is no evaluation"),
        ("notes", "line 1, is no evaluation"),
        ('{"name": 1}\n', "line 1, is no evaluation"),
        (LINE + '{"format": 1, "x"\n' + LINE, "line 2, is no evaluation"),
        (LINE.replace("1", "2", 1), "line 1, has format 2"),
    ],
)
def test_a_file_that_does_not_belong_is_refused_and_left_as_it_was(path, text, words):
    path.write_text(text)

    with pytest.raises(ValueError, match=rf"run\.jsonl', {words}"):
        qnjax.minimize(black_box(rosen, journal=path), X0)

    assert path.read_text() == text


def test_a_pickle_keeps_the_journal_and_a_new_black_box_compiles_nothing(path):
    qnjax.minimize(pickle.loads(pickle.dumps(black_box(rosen, journal=path))), X0)

    with count_compilations() as compiled:
        result = qnjax.minimize(black_box(lambda x: np.sum((x - 2) ** 2)), np.zeros(5))

    assert path.exists() and not compiled
    assert_allclose(result.x, 2, 1e-6)


@pytest.mark.parametrize(
    "held", [lambda a: {"centre": a, "name": "run"}, lambda a: [np.array([a])]]
)
def test_numbers_inside_a_dict_or_a_list_of_args_are_told_apart(path, held):
    def fun(x, arg):
        return np.sum((x - (arg["centre"] if isinstance(arg, dict) else arg[0])) ** 2)

    for centre in (1.0, 2.0):
        result = qnjax.minimize(black_box(fun, journal=path), X0, (held(centre),))

        assert_allclose(result.x, centre, atol=1e-5)


def test_a_table_of_residuals_keeps_its_shape_when_the_run_is_resumed(path):
    table, where = (
        np.arange(6.0).reshape(3, 2),
        np.array([[True, True], [True, False], [False] * 2]),
    )
    first, second = (Simulator(lambda x: x - table) for _ in range(2))

    for simulator in (first, second):
        result = qnjax.least_squares(black_box(simulator, journal=path), X0, where=where)

        assert_allclose(result.x, [1, 1], atol=1e-6)
    assert first.points and len(second.points) == 1
