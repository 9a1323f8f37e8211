"""Each search against its acceptance conditions, driven from Python."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnjax
from qnjax.line_search import _BY_NAME

# φ and φ′.
LINES = {
    "parabola": lambda t: ((t - 3) ** 2 + 1, 2 * (t - 3)),
    "steep wall": lambda t: (np.exp(20 * t) - 40 * t, 20 * np.exp(20 * t) - 40),
    "hole": lambda t: (-np.log(2 - t) - 3 * t, 1 / (2 - t) - 3),
    # The first two functions of Moré and Thuente (1994).
    "long tail": lambda t: (-t / (t * t + 2), (t * t - 2) / (t * t + 2) ** 2),
    "concave start": lambda t: (
        (t + 0.004) ** 5 - 2 * (t + 0.004) ** 4,
        5 * (t + 0.004) ** 4 - 8 * (t + 0.004) ** 3,
    ),
}
GUESSES = [1e-3, 0.1, 1.0, 30.0]


@functools.partial(jax.jit, static_argnums=0)
def judge(search, state, line, trial):
    return search.accepts(state, line, trial), search.retry(state, line, trial)


class GaveUp(Exception):
    """Its arguments are the trials."""


def run(search, phi, guess, noise=0.0):
    """The line, and every trial up to the accepted one."""
    line = qnjax.Line(*map(np.float64, (*phi(0.0), guess, noise)))
    (state, t), trials = search.start(line), []
    for number in range(1, 61):
        with np.errstate(all="ignore"):
            value, slope = phi(np.float64(t))
        value, slope = (value, slope) if np.isfinite(value + slope) else (np.inf, np.nan)
        slope = slope if search.uses_slope else np.nan
        trials.append(qnjax.Trial(*map(np.float64, (t, value, slope)), np.int32(number)))
        accepted, (state, t) = judge(search, state, line, trials[-1])
        if accepted:
            return line, trials
        if np.isnan(t):
            break
    raise GaveUp(*trials)


def share(line, trial):
    """Of the decrease that the first slope promises."""
    return (trial.value - line.value) / (trial.step * line.slope)


def each_search(search):
    return (run(search, phi, guess) for phi in LINES.values() for guess in GUESSES)


def wiggles(t, beta=0.01, waves=39):
    smoothed = np.clip((t - 1) / beta, -1, 1)
    base = abs(t - 1) if abs(t - 1) > beta else (t - 1) ** 2 / (2 * beta) + beta / 2
    angle = waves * np.pi / 2
    return base + (1 - beta) / angle * np.sin(angle * t), smoothed + (1 - beta) * np.cos(angle * t)


def nearly_kinked(b1, b2):
    def phi(t):
        left, right = np.hypot(t, b1), np.hypot(1 - t, b2)
        w1, w2 = np.hypot(1, b1) - b1, np.hypot(1, b2) - b2
        return w1 * right + w2 * left, w1 * (t - 1) / right + w2 * t / left

    return phi


MORE_THUENTE = [
    LINES["long tail"],
    LINES["concave start"],
    wiggles,
    nearly_kinked(0.001, 0.001),
    nearly_kinked(0.01, 0.001),
    nearly_kinked(0.001, 0.01),
]


@pytest.mark.parametrize(("c1", "c2"), [(1e-4, 0.9), (1e-4, 0.1), (0.09, 0.1), (1e-4, 1e-3)])
@pytest.mark.parametrize("phi", [*MORE_THUENTE, LINES["parabola"], LINES["steep wall"]])
def test_strong_wolfe_meets_both_its_conditions(phi, c1, c2):
    for guess in GUESSES if phi is LINES["steep wall"] else (*GUESSES, 10.0, 1e3):
        line, (*_, last) = run(qnjax.StrongWolfe(c1=c1, c2=c2), phi, guess)
        assert share(line, last) >= c1
        assert abs(last.slope) <= c2 * abs(line.slope)


def test_only_a_search_that_avoids_plateaus_rejects_a_flat_minimum():
    def phi(t):
        return (1 - t) ** 12, -12 * (1 - t) ** 11

    for kind in (qnjax.StrongWolfe, qnjax.WeakWolfe):
        assert [trial.step for trial in run(kind(), phi, 1.0)[1]] == [1]
        assert run(kind(avoid_plateaus=True), phi, 1.0)[1][-1].step < 1


def test_strong_wolfe_soon_gives_up_at_a_kink():
    with pytest.raises(GaveUp) as caught:
        run(qnjax.StrongWolfe(), lambda t: (abs(t - 0.7), np.sign(t - 0.7) or 1), 1.0)

    assert len(caught.value.args) < 15
    assert caught.value.args[-1].step == pytest.approx(0.7, abs=1e-3)


@pytest.mark.parametrize("search", [qnjax.WeakWolfe(), qnjax.ObeidCubic()], ids=repr)
def test_weak_wolfe(search):
    for line, (*earlier, last) in each_search(search):
        met_a_hole = any(trial.value == np.inf for trial in earlier)
        assert share(line, last) >= 1e-4
        assert last.slope >= 0.9 * line.slope or (met_a_hole and search == qnjax.WeakWolfe())


def test_obeid_doubles_a_short_step():
    _, trials = run(qnjax.ObeidCubic(), LINES["parabola"], 0.05)
    assert [trial.step for trial in trials] == [0.05, 0.1, 0.2, 0.4]


def test_goldstein():
    for name in ("parabola", "steep wall", "long tail"):
        for guess in GUESSES:
            line, (*_, last) = run(qnjax.Goldstein(), LINES[name], guess)
            assert 0.1 <= share(line, last) <= 0.9


def test_goldstein_settles_for_a_short_step_before_a_cliff():
    _, (*_, last) = run(qnjax.Goldstein(), lambda t: (-t if t < 3 else np.nan, -1.0), 1.0)
    assert 2.5 < last.step < 3


def test_bunday_ends_at_its_lowest_trial_after_bracketing():
    for line, (*earlier, last) in each_search(qnjax.BundayCubic()):
        assert last.value <= min(line.value, *(trial.value for trial in earlier))
        assert any(not trial.slope <= 0 or trial.value > line.value for trial in earlier)


def test_bunday_doubles_its_stride_and_is_exact_on_a_parabola():
    _, trials = run(qnjax.BundayCubic(), LINES["parabola"], 0.25)
    assert [trial.step for trial in trials] == pytest.approx([0.5, 1.5, 3.5, 3])


@pytest.mark.parametrize("tilt", [-0.3, 0.3])
def test_bunday_ends_below_the_start_whichever_valley_is_lower(tilt):
    def two_valleys(t):
        u = t - 1.2
        return (u * u - 1) ** 2 + tilt * u + 100, 4 * u * (u * u - 1) + tilt

    for guess in np.linspace(0.2, 3, 30):
        line, (*_, last) = run(qnjax.BundayCubic(), two_valleys, guess)
        assert last.value < line.value


def test_bunday_first_presumes_a_minimum_of_zero():
    _, trials = run(qnjax.BundayCubic(), lambda t: ((t - 0.3) ** 2, 2 * (t - 0.3)), 1.0)
    assert trials[0].step == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("name", "shrink", "needed"),
    [
        ("armijo", 0.2, lambda t: 1e-4),
        ("shi-armijo", 0.5, lambda t: 0.1 * (1 - t / 2)),
        ("vrahatis-armijo", 0.5, lambda t: 0.5),
    ],
)
def test_an_armijo_rule_takes_the_first_step_that_passes(name, shrink, needed):
    for line, trials in each_search(_BY_NAME[name]):
        steps = [trial.step / line.guess for trial in trials]
        passes = [share(line, trial) >= needed(t) for trial, t in zip(trials, steps, strict=True)]
        assert steps == pytest.approx(shrink ** np.arange(len(trials)))
        assert passes == [False] * (len(trials) - 1) + [True]


@pytest.mark.parametrize("name", _BY_NAME)
def test_values_that_are_flat_to_rounding_do_not_stop_a_search(name):
    _, trials = run(_BY_NAME[name], lambda t: (1.0, 1e-20 * (t - 1)), 1.0, noise=1e-13)
    assert trials[-1].step == pytest.approx(1)


def test_a_rejected_armijo_trial_costs_no_reverse_pass():
    reverse_passes = []

    @jax.custom_vjp
    def tap(x):
        return x

    def backward(_, cotangent):
        jax.debug.callback(lambda _: reverse_passes.append(1), cotangent)
        return (cotangent,)

    tap.defvjp(lambda x: (x, None), backward)

    def rosenbrock(x):
        x = tap(x)
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    result = qnjax.minimize(
        rosenbrock, jnp.array([-1.2, 1.0]), method="oren", line_search="armijo", tol=1e-6
    )
    jax.effects_barrier()

    assert result.success
    assert len(reverse_passes) == result.njev == result.nit + 1 < result.nfev
