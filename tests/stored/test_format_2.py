"""Pickles written by release 6c141cf open whole, and can be used. These tests stay for good."""

import pickle

import numpy as np
import optax
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import qnjax
from tests.stored.write_format_1 import OPTAX_STEPS, rosenbrock, train
from tests.stored.write_format_2 import (
    FOLDER,
    OPTAX_METHODS,
    READINGS,
    TIMES,
    settings_of_format_2,
)


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def test_a_result_with_its_edm():
    result = load("edm")

    assert type(result) is qnjax.Result and result.success and not result.degenerate
    assert 0 <= result.edm < 1e-14 and result.multipliers is None
    assert_allclose([*result.x, result.fun], 1, atol=1e-7)
    assert "edm" in repr(result)


def test_a_result_with_multipliers():
    result = load("multipliers")

    assert result.success and result.constr_violation < 1e-14
    assert_allclose(result.x, 1, atol=1e-7)
    assert_allclose(result.multipliers, [2], rtol=1e-6)


def test_a_limited_memory_result_keeps_its_matrix_and_warms_a_start():
    result, matrix = load("limited_memory")

    assert_allclose(result.hess_inv.todense(), matrix, rtol=1e-10)
    resumed = qnjax.minimize(rosenbrock, result.x, hess_inv0=result.hess_inv)
    assert resumed.success
    assert_allclose(resumed.x, 1, atol=1e-7)


def test_a_least_squares_result():
    result, design = load("least_squares"), np.vander(TIMES, 2, increasing=True)
    best, (squares,), *_ = np.linalg.lstsq(design, READINGS)

    assert type(result) is qnjax.LeastSquaresResult
    assert result.success and result["message"] == qnjax.Status.SUCCESS.message
    assert_allclose(result.x, best)
    assert_allclose(result.jac, design)
    assert_allclose(result.fun, design @ best - READINGS)
    assert_allclose([result.cost, result.trace.fun[result.nit]], squares / 2)
    assert result.active_mask.tolist() == [0, 0] and result.optimality < 1e-10
    assert "SUCCESS" in repr(result)


def test_intervals():
    ends = load("intervals")

    assert type(ends) is qnjax.Intervals and ends.success["mean"]
    assert_allclose([ends.lower["mean"], ends.upper["mean"]], scipy.stats.norm(2).interval(0.95))


def test_a_multistart_result():
    search = load("multistart")

    minima, counts = search.minima()

    assert_allclose(minima.x, np.sort(np.roots([4, 0, -4, 0.1]))[::2], rtol=1e-7)
    assert counts.sum() == 3 and (search.all.edm < 1e-14).all()


def test_every_method_search_and_status():
    assert load("settings") == settings_of_format_2()
    assert load("statuses") == list(qnjax.Status)[:15]


@pytest.mark.parametrize("name", OPTAX_METHODS)
def test_an_optax_state_trains_on_from_where_it_stopped(name):
    params, state, next_values = load(f"optax_{name}")

    (params, state), values = train(qnjax.as_optax(OPTAX_METHODS[name]), params, state, 200)

    # A run that had lost its inverse Hessian would take other steps.
    assert_allclose(values[: len(next_values)], next_values, rtol=1e-6)
    assert_allclose(params, 1, atol=1e-7)
    assert optax.tree.get(state, "count") == OPTAX_STEPS + 200
