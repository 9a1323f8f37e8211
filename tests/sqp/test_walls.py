"""Functions that are singular at a bound. benchmarks/walls.py draws hundreds of each."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnjax
from benchmarks import walls


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", walls.FAMILIES)
def test_each_family_is_solved_and_says_so(name, dtype):
    family, rng = walls.FAMILIES[name], np.random.default_rng(0)
    for _ in range(6):
        data, x0, best = family.draw(rng)
        given = jax.tree.map(lambda array: jnp.asarray(array, dtype), (data, x0))

        result = walls.solve(family, *given)

        assert result.success and walls.is_right(family, data, best, result.x, dtype)


def test_trace_species_are_found_to_a_percent():
    family = walls.FAMILIES["equilibria with trace species"]
    data, x0, best = family.draw(np.random.default_rng(0))

    assert best.min() < 1e-6
    np.testing.assert_allclose(walls.solve(family, data, x0).x, best, rtol=0.01)


def test_an_ordinary_bound_beside_a_wall_is_reached_and_the_solution_has_its_derivative():
    family = walls.FAMILIES["singular and smooth variables"]
    (coupling, best, slopes), x0, _ = family.draw(np.random.default_rng(0))

    def solution(tilt):
        return walls.solve(
            family, (coupling, best, slopes + tilt * np.linspace(0, 1, walls.N)), x0
        ).x

    x, change = jax.jvp(solution, (0.0,), (1.0,))

    assert x[3] == x[4] == family.bounds[0]
    np.testing.assert_allclose(change, (solution(1e-5) - solution(-1e-5)) / 2e-5, atol=1e-3)


def poisson(means, counts):
    return jnp.sum(means - counts * jnp.log(means))


def test_with_bounds_alone_a_bound_just_above_zero_is_as_good_as_zero():
    for counts in np.float32(10 ** np.random.default_rng(0).uniform(-4, 0, (40, 8))):
        result = qnjax.minimize(poisson, jnp.ones(8, np.float32), (counts,), bounds=(1e-12, None))

        assert result.success and result.fun - poisson(counts, counts) < 1e-5


def test_a_start_so_steep_that_h_underflows_is_no_success():
    start, counts = jnp.zeros(3, np.float32), np.float32([0.9, 1e-3, 1e-8])

    result = qnjax.minimize(poisson, start, (counts,), bounds=(1e-20, None), maxfev=300)

    assert result.success == (result.fun - poisson(counts, counts) < 1e-5)
