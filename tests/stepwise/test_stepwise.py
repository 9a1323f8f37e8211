"""Ask and tell, against `minimize` and closed forms."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der

import qnjax
from qnjax import Status, Stepwise

X0 = [-1.2, 1.0, 0.5]


def in_a_ball(x):
    return x.sum(), [x @ x]


# The settings, the simulation, and the answer.
KINDS = {
    "values": ({}, rosen, 1),
    "differences": ({"method": "bfgs"}, rosen, 1),
    "gradients": ({"jac": True}, lambda x: (rosen(x), rosen_der(x)), 1),
    "newton": (
        {"jac": True, "method": "finite-difference-newton"},
        lambda x: (rosen(x), rosen_der(x)),
        1,
    ),
    "constraints": ({"constraint_bounds": (None, 3)}, in_a_ball, -1),
    "all derivatives": (
        {"constraint_bounds": ([-np.inf], [3]), "jac": True},
        lambda x: (x.sum(), np.ones(3), [x @ x], [2 * x]),
        -1,
    ),
}


def finish(run, simulate, between=lambda run: run):
    asked = []
    while not (run := between(run)).done:
        points = run.ask()
        run = between(run)
        asked.append(points)
        run.tell([simulate(x) for x in points])
    return run.result, asked


def pickled(run):
    return pickle.loads(pickle.dumps(run))


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_finds_its_minimum_in_float64_whatever_jaxs_setting(kind):
    settings, simulate, answer = KINDS[kind]

    with jax.enable_x64(False), jax.disable_jit():
        result, asked = finish(Stepwise(X0, **settings), simulate)

    assert result.success and result.nfev == sum(map(len, asked))
    assert_allclose(result.x, answer, 1e-5)
    assert all(type(x) is np.ndarray and x.dtype == np.float64 for x in [result.x, *asked[-1]])
    assert "jac" in settings or max(map(len, asked)) >= 6  # a gradient at once


def test_it_asks_for_the_points_that_minimize_evaluates():
    seen = []
    direct = qnjax.minimize(qnjax.black_box(lambda x: seen.append(x) or rosen(x)), X0)

    result, asked = finish(Stepwise(X0), rosen)

    assert_array_equal(np.concatenate(asked), seen)
    assert (result.fun, result.nit, result.nfev) == (direct.fun, direct.nit, direct.nfev)


@pytest.mark.parametrize("kind", ["values", "gradients", "constraints"])
def test_a_pickle_at_any_moment_changes_nothing(kind):
    settings, simulate, _ = KINDS[kind]
    settings = settings | {"maxiter": 4}
    plain, asked = finish(Stepwise(X0, **settings), simulate)

    result, again = finish(Stepwise(X0, **settings), simulate, between=pickled)

    assert_array_equal(np.concatenate(again), np.concatenate(asked))
    assert_array_equal(result.x, plain.x)


@pytest.mark.parametrize("kind", ["values", "constraints"])
def test_a_method_that_asks_for_other_points_goes_on_from_the_best_one(kind):
    settings, simulate, answer = KINDS[kind]
    run, told = Stepwise(X0, **settings), []
    for _ in range(12):
        told += (points := run.ask())
        run.tell(map(simulate, points))
    pending, state = run.ask(), run.__getstate__()
    state["evaluations"][1]["x"] = state["evaluations"][1]["x"] + 1e-9  # as another release might
    later = Stepwise.__new__(Stepwise)
    later.__setstate__(state)

    later.tell(map(simulate, pending))
    result, asked = finish(later, simulate)

    told += pending
    best = min(told, key=rosen if kind == "values" else lambda x: (max(x @ x - 3, 1e-6), x.sum()))
    assert_allclose(asked[0][0], best, 0.01, 0.01)
    assert_allclose(result.x, answer, 1e-5)
    assert result.success and result.nfev == len(told) + sum(map(len, asked))


def test_the_result_so_far_has_the_lowest_point():
    run, values = Stepwise(X0), []
    assert_array_equal(run.result.x, X0)
    assert np.isnan(run.result.fun) and run.result.nfev == 0

    for _ in range(6):
        values += (told := [rosen(x) for x in run.ask()])
        run.tell(told)

        assert run.result.fun == min(values) == rosen(run.result.x)
        assert run.result.status == Status.STOPPED and run.result.nfev == len(values)


def test_names_bounds_and_fixed_parameters():
    x0, settings = {"b": 2, "a": [0.0, 0.0], "c": 7}, {"bounds": {"b": (1, None)}, "fixed": ["c"]}

    def simulate(x):
        assert x["b"] >= 1 and x["c"] == 7
        x["a"] -= x["c"]  # a point is the user's own
        return x["a"] @ x["a"] + x["b"] ** 2

    result, _ = finish(Stepwise(x0, **settings), simulate)

    assert_allclose([*result.x["a"], result.x["b"], result.x["c"]], [7, 7, 1, 7], 1e-6)


@pytest.mark.parametrize("kind", ["values", "gradients", "constraints"])
def test_failed_simulations_are_stepped_around(kind):
    (settings, simulate, answer), calls = KINDS[kind], iter(range(10**6))

    result, _ = finish(
        Stepwise(X0, **settings), lambda x: np.nan if next(calls) % 23 == 9 else simulate(x)
    )

    assert_allclose(result.x, answer, 1e-3)


def test_a_budget_is_kept_and_a_run_that_is_done_asks_nothing():
    run = Stepwise(X0, maxfev=30)

    result, asked = finish(run, rosen)

    assert result.status == Status.MAX_EVALUATIONS and sum(map(len, asked)) <= 30
    assert run.ask() == [] and "done" in repr(run)


@pytest.mark.parametrize(
    ("kind", "values", "words"),
    [
        ("values", [1.0, 2.0], "2 long, and ask gave 1"),
        ("values", 1.0, "tell a list"),
        ("values", [[1.0, 2.0]], "one real number"),
        ("values", [None], "NaN for a failure"),
        ("values", ["1.0"], "one real number"),
        ("gradients", [1.0], r"tell \(f, g\)"),
        ("gradients", [(1.0, [1.0, 2.0])], "laid out as x0"),
        ("all derivatives", [(1.0, np.ones(3), [1.0, 2.0], np.ones((2, 3)))], "for c"),
    ],
)
def test_a_bad_tell_raises_and_changes_nothing(kind, values, words):
    settings, simulate, _ = KINDS[kind]
    run = Stepwise(X0, **settings)
    with pytest.raises(RuntimeError, match="call ask first"):
        run.tell([1.0])
    points, before = run.ask(), pickle.dumps(run)

    with pytest.raises(ValueError, match=words):
        run.tell(values)

    assert pickle.dumps(run) == before
    assert_array_equal(run.ask(), points)
    run.tell(map(simulate, points))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"jac": rosen_der}, "jac is"),
        ({"method": "newton", "jac": True}, "finite-difference-newton"),
        ({"constraint_bounds": (1, 0)}, "constraint_bounds is"),
        ({"constraint_bounds": 0}, "constraint_bounds is"),
        ({"options": {"trace": True}}, "your own loop"),
    ],
)
def test_bad_settings_are_named(settings, words):
    with pytest.raises(ValueError, match=words):
        Stepwise(X0, **settings)


@pytest.mark.parametrize("jac", [False, True])
def test_a_masked_answer_is_a_failure_as_nan_is(jac):
    def run_with(spoil):
        run, asks = Stepwise(X0, jac=jac), 0
        while not run.done:
            answers = [(rosen(x), rosen_der(x)) if jac else rosen(x) for x in run.ask()]
            run.tell(spoil(answers) if (asks := asks + 1) == 5 else answers)
        return run.result

    masked = run_with(lambda answers: np.ma.masked_all(len(answers)))

    assert masked.success and masked.nfev == run_with(lambda a: [np.nan] * len(a)).nfev
    assert_allclose(masked.x, 1, 1e-5)
