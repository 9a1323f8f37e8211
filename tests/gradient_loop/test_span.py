import jax
import numpy as np
import pytest

import problems
import qnjax
from qnjax._gradient_loop.span import Span


@pytest.mark.parametrize("method", ["self-scaled-bfgs", "oren-al-bayati", "two-step", "ocssr1"])
def test_75_equal_blocks_cost_about_as_much_as_one(method):
    cubic = problems.get("cubic", n=150)

    result = qnjax.minimize(cubic.fun, cubic.x0, method=method, tol=1e-5)

    # One block takes each of these methods 50 to 70 evaluations. JAX 0.10 rounds the last block
    # differently from the rest, which makes two kinds of block to learn.
    assert result.success and result.nfev < (130 if jax.__version_info__ >= (0, 11) else 260)


def test_only_rounding_is_removed_from_a_direction():
    diagonal, first, second = np.random.default_rng(0).uniform(1, 2, (3, 40))
    d = diagonal * (first + 2 * second)
    errors = np.where(np.arange(40) == 0, 1e-10, 0)
    span = Span.of(diagonal, first)

    assert np.abs(span.confine(second, d + errors)[1] - d).max() < 2e-11
    np.testing.assert_allclose(span.confine(second, d + 1e7 * errors)[1], d + 1e7 * errors, 2e-8)
