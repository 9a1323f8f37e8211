"""What the driver owns must be the same for every family of methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnjax
from qnjax import Status

FAMILIES = ["auto", "levenberg-marquardt", "sqp", "derivative-free"]


def objective_for(method, residuals):
    squares = qnjax.sum_of_squares(jax.jit(residuals))
    return squares if method == "levenberg-marquardt" else jax.jit(squares)


def stop_at_two(intermediate_result):
    if intermediate_result.nit == 2:
        raise StopIteration


@pytest.mark.parametrize("method", FAMILIES)
def test_a_callback_outranks_the_budget_and_a_bad_start_both(method):
    fun = objective_for(method, lambda x: jnp.concatenate([jnp.sinh(x - 1), jnp.log(x)]))

    def status(x0, maxiter):
        return qnjax.minimize(fun, x0, method=method, maxiter=maxiter, callback=stop_at_two).status

    x0 = np.array([4.0, 6.0])
    assert status(x0, 1) == Status.MAX_ITERATIONS
    assert status(x0, 2) == status(x0, 3) == Status.STOPPED
    assert status(x0 * np.nan, 0) == Status.NONFINITE_START
    assert status(-x0, 0) == Status.NONFINITE_VALUE


def saddle(x):
    """Half the sum of their squares has a saddle at zero, and its least value is 0.02995."""
    return jnp.array([x[0] * x[1] - 3, 0.1 * x[0], 0.1 * x[1]])


def assert_succeeds_only_at(least, results):
    assert results[-1].success and not results[0].success
    for result in results:
        if result.success:
            assert result.fun == pytest.approx(least)
        else:
            assert result.status in (Status.MAX_EVALUATIONS, Status.MAX_ITERATIONS, Status.STOPPED)
            assert np.isnan(result.edm) and not result.degenerate


@pytest.mark.parametrize("budget", ["maxfev", "maxiter"])
@pytest.mark.parametrize("method", FAMILIES)
def test_a_budget_that_ends_during_the_check_is_no_success(method, budget):
    fun = objective_for(method, saddle)

    limits = [{budget: most} for most in (*range(budget == "maxfev", 40), 1000)]
    results = [qnjax.minimize(fun, np.zeros(2), method=method, **limit) for limit in limits]

    assert_succeeds_only_at(0.02995, results)


def test_nor_is_a_budget_or_a_callback_at_a_constrained_maximum():
    fun, circle = jax.jit(jnp.prod), {"type": "eq", "fun": jax.jit(lambda x: x @ x - 1)}

    def solve(**limit):
        return qnjax.minimize(fun, np.ones(2), constraints=circle, **limit)

    def stopping_at(nit):
        def callback(intermediate_result):
            if intermediate_result.nit == nit:
                raise StopIteration

        return callback

    assert_succeeds_only_at(-0.5, [solve(maxfev=most) for most in range(1, 60)])
    assert_succeeds_only_at(-0.5, [solve(callback=stopping_at(nit)) for nit in range(1, 40)])


def test_nor_is_a_gradient_that_the_budget_leaves_untested():
    def solve(centre, maxfev):
        fun, jac = (lambda x: (x - 1) ** 2), (lambda x: 2 * (x - centre))
        return qnjax.minimize(fun, 5.0, jac=jac, tol=1e-6, maxfev=maxfev)

    assert {int(solve(2.0, most).status) for most in range(1, 20)} == {
        Status.MAX_EVALUATIONS,
        Status.WRONG_GRADIENT,
    }
    assert_succeeds_only_at(0, [solve(1.0, most) for most in range(1, 20)])


def test_a_step_of_the_check_does_not_count_for_ftol():
    fun = objective_for("auto", saddle)

    # The probe that finds the way down from the saddle lowers f by very little.
    result = qnjax.minimize(fun, np.zeros(2), options={"ftol": 1e-9})

    assert result.success and result.fun == pytest.approx(0.02995, 1e-4)
