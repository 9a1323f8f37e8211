import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from qnjax._core.arrow import orthonormalised


@pytest.mark.parametrize("xp", [np, jnp], ids=["NumPy", "JAX"])
@pytest.mark.parametrize(("count", "groups"), [(0, 3), (2, 3), (2, 1), (6, 3)])
def test_each_group_gets_its_own_qr_factors_whether_written_out_or_in_a_loop(count, groups, xp):
    rows = np.random.default_rng(0).normal(size=(count + 2, 9, groups))

    own, rest, factor = orthonormalised(xp.asarray(rows[:count]), xp.asarray(rows[count:]), 0)

    for group in range(groups):
        given = rows[:, :, group].T
        q, r = np.linalg.qr(given[:, :count])
        q = q * np.sign(np.diag(r))
        assert_allclose(own[:, :, group], q.T, atol=1e-12)
        assert_allclose(factor[:, :, group], q.T @ given, atol=1e-12)
        assert_allclose(rest[:, :, group].T, (given - q @ q.T @ given)[:, count:], atol=1e-12)
