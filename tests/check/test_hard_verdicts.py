"""Problems whose verdict, mark or error is easy to get wrong, each against a known answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import qnjax
from qnjax import Status

DTYPES = ["float64", "float32"]


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_start_with_a_trace_of_rounding_is_no_minimum(dtype):
    rule = {"type": "ineq", "fun": lambda x: x.sum() - 3}

    result = qnjax.minimize(
        lambda x: jnp.sum((x - 1) ** 2), np.array([3, 2e-16], dtype), constraints=rule
    )

    assert result.success
    np.testing.assert_allclose(result.x, 1.5, 1e-3)


@pytest.mark.parametrize("dtype", DTYPES)
def test_two_balls_are_infeasible_exactly_when_they_miss(dtype):
    rng = np.random.default_rng(0)
    for gap in (0.1, 0.001, -0.001, -0.1):
        for unit in (1e-10, 1.0, 1e10):

            def inside(x, gap=gap, unit=unit):
                return jnp.stack([unit * (1 - x @ x), 1 - (x[0] - 2 - gap) ** 2 - x[1:] @ x[1:]])

            x0, rule = rng.normal(0, 2, 3).astype(dtype), {"type": "ineq", "fun": inside}
            result = qnjax.minimize(lambda x: x[1], x0, constraints=rule)

            assert result.status == (Status.INFEASIBLE if gap > 0 else Status.SUCCESS)
            if gap < 0:
                np.testing.assert_allclose(
                    result.fun, -((1 - (1 + gap / 2) ** 2) ** 0.5), atol=2e-3
                )


def test_a_curved_valley_of_minima_on_a_constraint_is_a_marked_success():
    """The Lagrangian ‖x‖ − ‖x‖²/2 falls along each tangent to the sphere, though f is constant."""
    sphere = {"type": "eq", "fun": lambda x: x @ x - 1}

    result = qnjax.minimize(jnp.linalg.norm, np.array([2.0, 1, 0.5]), constraints=sphere)

    assert result.success and result.degenerate
    np.testing.assert_allclose(result.fun, 1)


def test_a_likelihood_whose_first_step_meets_its_bounds_is_minimised():
    def peak_on_a_tail(p, m, xp=jnp):
        signal, background, mass, width, tau = p
        peak = xp.exp(-(((m - mass) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
        tail = xp.exp((100 - m) / tau) / (tau * (1 - xp.exp(-60 / tau)))
        density = signal * peak + background * tail
        return signal + background - xp.sum(xp.log(density)) + ((width - 2) / 0.4) ** 2 / 2

    rng, bounds = np.random.default_rng(1), [(0, None), (0, None), (115, 135), (0.2, 10), (1, None)]
    for index in range(318):
        tail = 100 - 30 * np.log(1 - rng.random(rng.poisson(1000)) * (1 - np.exp(-2)))
        events = np.r_[rng.normal(125, 2, rng.poisson(45)), tail]
        if index in (288, 317):  # in these, f rises between two equal slopes of the bent path
            start = np.array([30.0, 900, 124, 2, 25])
            result = qnjax.minimize(peak_on_a_tail, start, (events,), bounds=bounds)
            polished = optimize.minimize(
                peak_on_a_tail, np.array(result.x), (events, np), "Nelder-Mead", bounds=bounds
            )

            assert result.success and result.fun < polished.fun + 1e-6


@pytest.mark.parametrize("unit", [1.0, 1e-6, 1e-12])
def test_a_penalty_is_a_wall_in_any_unit(unit):
    def walled(x):
        return unit * jnp.where(x[0] > 0.5, 1e10, 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)

    assert qnjax.minimize(walled, np.array([-1.2, 1])).status == Status.BLOCKED


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_rate_of_an_absent_component_is_marked(dtype):
    t = np.linspace(0, 4, 20, dtype=dtype)

    def misfit(p):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] - t) ** 2)

    result = qnjax.minimize(misfit, np.ones(3, dtype), bounds=(0.0, 3.0))

    assert result.success and result.degenerate and result.x[0] == 0


def test_a_constant_in_a_float32_likelihood_does_not_make_its_fits_degenerate():
    t = (np.arange(64, dtype=np.float32) + 0.5) / 5
    mean = 100 * np.exp(-t / 0.6) + 50 * np.exp(-t / 2.8) + 0.3
    images = np.random.default_rng(0).poisson(mean, (500, 64)).astype(np.float32)

    def negative_log_likelihood(p, counts):
        mean = p[0] * jnp.exp(-t / p[1]) + p[2] * jnp.exp(-t / p[3]) + p[4]
        return jnp.sum(mean - counts * jnp.log(mean))

    def fit(counts):
        start = np.array([75, 0.3, 75, 2, 0.5], np.float32)
        bounds = ([0, 0.1, 0, 1.2, 1e-3], [1e4, 1.2, 1e4, 10, 100])
        return qnjax.minimize(negative_log_likelihood, start, (counts,), bounds=bounds)

    with jax.enable_x64(False):
        results = jax.jit(jax.vmap(fit))(images)

    assert results.success.all() and results.degenerate.sum() <= 5


def test_a_fit_in_extreme_units_has_its_errors_or_says_that_they_are_out_of_range():
    x = np.linspace(-5, 5, 50)
    y = 5 * np.exp(-((x - 0.7) ** 2) / 2) + 0.1 * np.sin(37 * x)
    best, covariance = optimize.curve_fit(lambda x, a, m: a * np.exp(-((x - m) ** 2) / 2), x, y)

    def fit(unit):
        def line(x, height, centre):
            return height * jnp.exp(-((x - centre) ** 2) / 2)

        data = jnp.asarray(x), jnp.asarray(unit * y)
        return qnjax.curve_fit(line, *data, [3 * unit, 0.0], full_output=True)[:3]

    with jax.enable_x64(False):
        direct = {unit: fit(unit) for unit in (1e-24, 1e24)}
        statuses = jax.vmap(fit)(jnp.array([1e-24, 1e-12, 1e24]))[2]["status"]

    for unit, (popt, pcov, _) in direct.items():
        np.testing.assert_allclose(np.asarray(popt) / [unit, 1], best, 1e-4)
        np.testing.assert_allclose(np.diag(pcov) / [unit**2, 1], np.diag(covariance), 1e-3)
    assert statuses.tolist() == [Status.OUT_OF_RANGE, Status.SUCCESS, Status.OUT_OF_RANGE]


@pytest.mark.parametrize("loss", ["huber", "soft_l1"])
@pytest.mark.parametrize("place", [0, 7])
def test_a_gross_outlier_pulls_no_harder_than_a_large_one(loss, place):
    x = np.linspace(0, 1, 30)
    near, far = (
        np.where(np.arange(30) == place, bad, 2 + 3 * x + np.sin(50 * x) / 20)
        for bad in (1e3, 1e12)
    )
    settings = {"loss": loss, "f_scale": 0.1}
    best = optimize.least_squares(lambda p: p[0] + p[1] * x - near, [2, 3], ftol=1e-15, **settings)

    with jax.enable_x64(False):
        result = qnjax.least_squares(lambda p: p[0] + p[1] * x - far, jnp.ones(2), **settings)

    assert result.success
    np.testing.assert_allclose(result.x, best.x, 1e-4)


@pytest.mark.parametrize(("counts", "succeeds"), [(3e3, True), (3e6, False)])
def test_a_profile_that_rounding_blurs_has_no_ends(counts, succeeds):
    with jax.enable_x64(False):
        ends = qnjax.profile_intervals(
            lambda rate: rate - counts * jnp.log(rate), np.float32(counts)
        )

    width = 2 * 1.96 * counts**0.5 if succeeds else np.nan
    assert ends.success == succeeds
    np.testing.assert_allclose(float(ends.upper) - float(ends.lower), width, 0.01)
