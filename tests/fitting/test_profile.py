"""Profile intervals, against profiles that are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import qnjax
from qnjax import profile_intervals

RISE = stats.chi2.ppf(0.95, 1) / 2
SAMPLE = np.random.default_rng(0).normal(3, 2, 8)
BEST = {"mean": SAMPLE.mean(), "scale": SAMPLE.std()}


def normal(p, sample):
    return jnp.sum(jnp.log(p["scale"]) + ((sample - p["mean"]) / p["scale"]) ** 2 / 2)


def poisson(rate, count):
    return rate - jax.scipy.special.xlogy(count, rate)


def ends_of(rise, centre):
    return [optimize.brentq(lambda t: rise(t) - RISE, centre, far) for far in (1e-9, 1e3)]


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-5), ("float32", 1e-3)])
def test_the_intervals_of_a_normal_sample(dtype, rtol):
    best, n = jax.tree.map(lambda value: value.astype(dtype), BEST), SAMPLE.size

    ends = profile_intervals(normal, best, (SAMPLE.astype(dtype),))

    half = BEST["scale"] * np.sqrt(np.expm1(2 * RISE / n))
    ratios = ends_of(lambda t: n * (np.log(t) + (t**-2 - 1) / 2), 1)
    assert ends.success == {"mean": True, "scale": True} and ends.lower["mean"].dtype == dtype
    np.testing.assert_allclose(
        [ends.lower["mean"], ends.upper["mean"]], BEST["mean"] + [-half, half] * np.ones(2), rtol
    )
    np.testing.assert_allclose(
        [ends.lower["scale"], ends.upper["scale"]], BEST["scale"] * np.array(ratios), rtol
    )


def test_with_the_scale_fixed_the_interval_is_gaussian():
    ends = profile_intervals(
        normal, BEST, (SAMPLE,), level=0.6827, fixed={"mean": False, "scale": True}
    )

    np.testing.assert_allclose(ends.upper["mean"] - BEST["mean"], stats.sem(SAMPLE, ddof=0), 1e-4)
    assert ends.lower["scale"] == ends.upper["scale"] == BEST["scale"]


def test_a_batch_of_counts_of_which_one_has_no_lower_end():
    counts = np.array([0.0, 1, 40])

    ends = jax.jit(jax.vmap(lambda k: profile_intervals(poisson, k, (k,), bounds=(0, None))))(
        counts
    )

    wanted = [ends_of(lambda t, k=k: t - k - k * np.log(t / k), k) for k in counts[1:]]
    np.testing.assert_allclose(np.c_[ends.lower, ends.upper], [[0, RISE], *wanted], 1e-5)
    assert ends.success.tolist() == [False, True, True]


def test_a_profile_that_levels_off_has_an_infinite_end_and_a_wrong_minimum_has_none():
    def morse(x):
        return (1 - jnp.exp(-x)) ** 2

    open_ended, misplaced = profile_intervals(morse, 0.0), profile_intervals(morse, -0.5)

    np.testing.assert_allclose(open_ended.lower, -np.log(1 + np.sqrt(RISE)), 1e-5)
    assert open_ended.upper == np.inf and not open_ended.success
    assert np.isnan(misplaced.upper) and not misplaced.success


def test_a_linear_fit_has_gaussian_ends_that_move_with_the_data():
    design = np.vander(np.arange(8.0), 2)

    def upper(y):
        objective = qnjax.sum_of_squares(lambda p: design @ p - y)
        ends = profile_intervals(objective, np.linalg.lstsq(design, SAMPLE)[0])
        return ends.upper, ends.upper

    jacobian, ends = jax.jacrev(upper, has_aux=True)(SAMPLE)

    half = np.sqrt(2 * RISE * np.diag(np.linalg.inv(design.T @ design)))
    np.testing.assert_allclose(ends, np.linalg.pinv(design) @ SAMPLE + half, 1e-6)
    np.testing.assert_allclose(jacobian, np.linalg.pinv(design), atol=1e-6)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="level"):
        profile_intervals(poisson, 3.0, (3.0,), level=95)
    with pytest.raises(ValueError, match="x holds complex"):
        profile_intervals(lambda z: jnp.abs(z) ** 2, 0j)
