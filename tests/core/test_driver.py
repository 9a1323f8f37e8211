"""What the driver owns must be the same for every family of methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnjax
from qnjax import Status


@pytest.mark.parametrize("method", ["auto", "derivative-free"])
def test_a_callback_outranks_the_budget_and_a_bad_start_both(method):
    def stop_at_two(intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    @jax.jit
    def status(x0, maxiter):
        def fun(x):
            return jnp.sum(jnp.cosh(x - 1) - jnp.log(x))

        return qnjax.minimize(fun, x0, method=method, maxiter=maxiter, callback=stop_at_two).status

    x0 = np.array([4.0, 6.0])
    assert status(x0, 1) == Status.MAX_ITERATIONS
    assert status(x0, 2) == status(x0, 3) == Status.STOPPED
    assert status(x0 * np.nan, 0) == Status.NONFINITE_START
    assert status(-x0, 0) == Status.NONFINITE_VALUE
