"""Constraints and objectives that are black boxes with noise, against closed forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax
from qnjax import Status, black_box


def solve(spoil, x0=(0.5, 0.5, 2.0), wrap=lambda solve: solve, **settings):
    """The nearest point to (2, 2, 1) in the ball of radius 3/2, which is (1, 1, 1/2)."""
    asked = {"f": [], "c": []}

    def simulated(name, function):
        return black_box(lambda x: asked[name].append(x) or spoil(function(x)), shape=None)

    f = simulated("f", lambda x: np.sum((x - [2, 2, 1]) ** 2))
    ball = {"type": "ineq", "fun": simulated("c", lambda x: 2.25 - x @ x)}
    result = wrap(lambda x0: qnjax.minimize(f, x0, constraints=ball, **settings))(np.array(x0))
    return jax.device_get(result), asked


def noisy(level, seed=0):
    rng = np.random.default_rng(seed)
    return lambda value: value + level * rng.normal()


@pytest.mark.parametrize("level", [1e-7, 1e-5, 1e-3])
@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_run_ends_promptly_at_a_good_point(level, seed):
    result, asked = solve(noisy(level, seed))

    assert result.status == Status.NOISE_LIMIT and result.nfev == len(asked["f"]) < 150
    assert abs(np.sum((result.x - [2, 2, 1]) ** 2) - 2.25) < 10 * level
    assert result.x @ result.x - 2.25 < 10 * level
    # The first call of the constraint is for its shape.
    np.testing.assert_array_equal(asked["f"], asked["c"][1:])


def test_so_does_one_under_jit_and_one_in_float32():
    result, asked = solve(noisy(1e-5), wrap=jax.jit)
    with jax.enable_x64(False):
        single, _ = solve(noisy(1e-3), x0=np.zeros(3, np.float32))

    assert result.status == single.status == Status.NOISE_LIMIT and result.nfev == len(asked["f"])
    assert_allclose(result.x, [1, 1, 0.5], atol=2e-3)
    assert_allclose(single.x, [1, 1, 0.5], atol=0.03)


def test_values_that_are_printed_with_five_digits():
    result, _ = solve(lambda value: float(f"{value + 10:.5g}") - 10, bounds=(0.5, None))

    assert result.status == Status.NOISE_LIMIT and result.nfev < 200
    assert_allclose(result.x, [1, 1, 0.5], atol=0.03)


def test_without_noise_it_succeeds_and_a_budget_is_kept():
    result, _ = solve(lambda value: value)

    assert result.success
    assert_allclose(result.x, [1, 1, 0.5], 1e-7)
    for budget in range(1, 40, 3):
        assert len(solve(noisy(1e-5), maxfev=budget)[1]["f"]) <= budget
