"""Pickles written by release 05d49ad open whole, and can be used. These tests stay for good."""

import pickle

import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import qnjax
from tests.stored.write_format_1 import (
    FOLDER,
    OPTAX_METHODS,
    OPTAX_STEPS,
    START,
    rosenbrock,
    settings_objects,
    train,
)


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def test_a_dense_result():
    result = load("dense")

    assert type(result) is qnjax.Result
    assert result.success and result.message == qnjax.Status.SUCCESS.message
    assert result.hess_inv.shape == (3, 3) and result.trace is None
    assert 0 < result.nit < result.nfev == result.njev
    assert np.isnan(result.edm) and not result.degenerate
    assert_allclose([result.x["x"], result.aux], 1, atol=1e-10)
    assert_allclose(result.jac["x"], 0, atol=1e-10)
    assert "SUCCESS" in repr(result._replace(aux=None))


def test_a_limited_memory_result_keeps_its_matrix_and_warms_a_start():
    result, matrix = load("limited_memory")

    assert result.status == qnjax.Status.MAX_ITERATIONS
    assert_allclose(result.hess_inv.todense(), matrix, rtol=1e-10)
    resumed = qnjax.minimize(rosenbrock, result.x, hess_inv0=result.hess_inv)
    assert resumed.success
    assert_allclose(resumed.x, 1, atol=1e-7)


def test_a_result_with_a_trace():
    result = load("trace")

    assert type(result.trace) is qnjax.Trace
    assert_allclose(result.trace.fun[::3], [scipy.optimize.rosen(START), result.fun])
    assert np.isnan(result.trace.step_norm[4])


def test_a_multistart_result():
    search = load("multistart")

    minima, counts = search.minima()

    assert type(search) is qnjax.MultistartResult
    assert_allclose(minima.x, np.sort(np.roots([4, 0, -4, 0.1]))[::2], rtol=1e-7)
    assert counts.sum() == 3 and search.best.fun == minima.fun[0]


def test_every_method_search_and_status():
    assert load("settings") == settings_objects()
    assert list(map(hash, load("settings"))) == list(map(hash, settings_objects()))
    assert load("statuses") == list(qnjax.Status)[:14]
    assert load("scipy_method") == qnjax.scipy_method("bfgs", line_search=qnjax.WeakWolfe())


@pytest.mark.parametrize("method", OPTAX_METHODS)
def test_an_optax_state_trains_on_from_where_it_stopped(method):
    params, state, next_values = load(f"optax_{method}")

    (params, state), values = train(qnjax.as_optax(method), params, state, 200)

    # A run that had lost its inverse Hessian would take other steps.
    assert_allclose(values[: len(next_values)], next_values, rtol=1e-6)
    assert_allclose(params, 1, atol=1e-7)
    assert optax.tree.get(state, "count") == OPTAX_STEPS + 200
