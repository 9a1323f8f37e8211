"""What an accelerator gets for a batch of small fits, run here on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import lax

import qnjax
from qnjax._xla import lanes
from qnjax._xla.scalar_trips import with_scalar_trips

T = np.linspace(0, 3, 12)
CURVES = 3 * np.exp(-(T**1.5)) + np.random.default_rng(0).normal(0, 0.05, (5, T.size))
BOX = 0.1, 3


def residuals(p, y, xp=jnp):
    """The slope of the power is 0·∞ at t = 0, so a rare branch is taken."""
    return p[0] * xp.exp(-((T / p[1]) ** 0.8)) - y


def fits(function):
    settings = {"bounds": BOX, "options": {"batching": "lockstep"}}
    squares = qnjax.sum_of_squares(function)
    return jax.vmap(lambda y: qnjax.minimize(squares, jnp.ones(2), (y,), **settings))


def test_the_fits_are_scipys_and_a_lane_that_fails_spoils_no_other(monkeypatch):
    monkeypatch.setattr(lanes, "with_plain_products", with_scalar_trips)
    curves = CURVES * np.array([0.5, 0.7, 1, 2, np.nan])[:, None]

    result = jax.jit(fits(residuals))(curves)

    assert result.success.tolist() == [True] * 4 + [False]
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    for x, y in zip(result.x, curves[:4], strict=False):
        peer = scipy.optimize.least_squares(residuals, [1, 1], bounds=BOX, args=(y, np), **tight)
        np.testing.assert_allclose(x, peer.x, rtol=1e-6)
    assert result.x[3, 0] == BOX[1]


def test_an_accelerator_gets_them_unless_the_model_has_a_branch_of_its_own(monkeypatch):
    def guarded(p, y):
        return lax.cond(p[1] > 0, residuals, lambda p, y: y, p, y)

    rewritten = []
    monkeypatch.setattr(lanes, "with_scalar_trips", lambda one: rewritten.append(one) or one)
    for function, count in ((guarded, 0), (residuals, 1)):
        jax.jit(fits(function)).trace(CURVES).lower(lowering_platforms=("cuda",))
        assert len(rewritten) == count
