import numpy as np
import pytest

import qnjax
from qnjax.updates._low_rank import Secant, correct
from tests.updates.pairs import (
    N,
    advance,
    assert_close,
    exact_searches,
    make_step,
    padded,
    random_step,
    update,
)

PAPER = qnjax.AlBayatiShareef(as_published=True)
PRINTED = qnjax.AlBayatiShareef(as_published=True, printed_sign=True)


def level_step(y):
    """The step (1, 0, …), ending where the gradient is at right angles to all before."""
    g = padded(0, 0, 10)
    return make_step(padded(1), y, g - y)


def test_is_the_inverse_of_a_rank_one_change_of_the_hessian():
    H, step = random_step(0, curvature=5)
    # Shorten the step to the minimum along its line.
    old_g = step.g - step.y
    share = -(old_g @ step.s) / (step.y @ step.s)
    step = make_step(share * step.s, share * step.y, old_g, share * step.t)
    s, y = step.s, step.y
    updated, d = update(PAPER, H, step)
    assert_close(updated, np.linalg.inv(np.linalg.inv(H) - np.outer(y, y) / (s @ y)))
    assert_close(d, -updated @ step.g + (step.g @ updated @ y) / (step.d @ y) * step.d)
    assert abs(d @ y) < 1e-12


def test_the_secant_equation_and_definiteness_fail():
    y = padded(1, 1)
    H, _ = update(PAPER, np.eye(N), level_step(y))
    assert_close(H @ y, padded(-1, -1))
    assert np.linalg.eigvalsh(H).min() == pytest.approx(-1)


def test_they_fail_with_the_printed_sign_too():
    def updated(y):
        secant = Secant(padded(1), y, y @ y, y[0], np.nan, np.True_)
        return np.asarray(correct(np.eye(N), PRINTED._correction(secant), y, y)[0])

    assert_close(updated(padded(1, 1)) @ padded(1, 1), padded(3, 3))
    assert np.linalg.eigvalsh(updated(padded(0.75, 0.25))).min() == pytest.approx(-4)


def test_the_printed_sign_resets_when_successive_gradients_align():
    np.testing.assert_array_equal(
        update(PRINTED, np.eye(N), level_step(padded(1, 1)))[0], np.eye(N)
    )


def test_a_zero_denominator_skips_the_update():
    H, d = update(PAPER, np.eye(N), level_step(padded(0.5, 0.5)))
    np.testing.assert_array_equal(H, np.eye(N))
    assert_close(d, padded(0, 0, -10))


def test_resets_after_n_steps():
    step = level_step(padded(1, 1))
    state, _ = PAPER.start(step.x, step.g, np.ones(N))
    is_reset = []
    for _ in range(N):
        state, _ = advance(PAPER, state, step)
        is_reset.append(np.array_equal(state.H, np.eye(N)))
    assert is_reset == [False] * (N - 1) + [True]


def test_the_published_form_has_no_quadratic_termination():
    assert exact_searches(PAPER, np.arange(1.0, N + 1)) > 2 * N


@pytest.mark.parametrize("units", [1.0, 1e6])
def test_the_default_form_nearly_has_it_in_any_units(units):
    assert exact_searches(qnjax.AlBayatiShareef(), units * np.arange(1.0, N + 1)) <= 2 * N
