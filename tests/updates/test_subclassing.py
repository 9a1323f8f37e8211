"""A user's subclass of a built-in method is obeyed, and sees plain n × n matrices."""

import jax.numpy as jnp
import numpy as np
import pytest

import qnjax
from tests.updates.pairs import assert_close, bfgs, random_step

X0 = np.arange(1.0, 6.0)


def bowl(x):
    return jnp.sum(X0 * jnp.cosh(x - 1))


@pytest.mark.parametrize("base", [qnjax.BFGS, qnjax.DFP, qnjax.SR1])
def test_an_overridden_update_of_the_inverse_hessian_is_used(base):
    class Constant(base):
        def next_inverse_hessian(self, H, step):
            return 0 * super().next_inverse_hessian(H, step) + jnp.diag(1 / X0)

    result = qnjax.minimize(bowl, X0, method=Constant(), maxiter=3, tol=0)

    np.testing.assert_array_equal(result.hess_inv, np.diag(1 / X0))


def test_the_inherited_update_is_right_for_a_matrix_that_the_subclass_changed():
    H, step = random_step(0)

    assert_close(qnjax.BFGS().next_inverse_hessian(3 * H, step), bfgs(3 * H, step.s, step.y))


def test_the_state_is_a_square_matrix():
    H, _ = qnjax.BFGS().start(X0, X0, X0)

    np.testing.assert_array_equal(H, np.diag(X0))
