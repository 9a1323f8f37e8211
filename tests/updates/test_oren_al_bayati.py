import numpy as np
import pytest

import qnjax
from tests.updates.pairs import (
    N,
    assert_close,
    bfgs,
    dfp,
    exact_searches,
    is_positive_definite,
    make_step,
    padded,
    random_step,
    update,
)

OREN, AL_BAYATI, HYBRID = (
    kind(as_published=True) for kind in (qnjax.Oren, qnjax.AlBayati, qnjax.OrenAlBayati)
)

# (μ, τ, ρ) as a function of γ.
WEIGHTS = {
    OREN: lambda gamma: (gamma, gamma, 1),
    qnjax.Oren(phi=0.0): lambda gamma: (gamma, 0, 1),
    qnjax.Oren(tau=3.0): lambda gamma: (gamma, 3, 1),
    AL_BAYATI: lambda gamma: (1, 1, 1 / gamma),
    HYBRID: lambda gamma: (gamma, 1, 1 if 1 / gamma > 0.5 else 1 / gamma),
    qnjax.OrenAlBayati(variant="fallback"): lambda gamma: (
        (gamma, 1, 1) if 1 / gamma > 0.5 else (1, 1, 1 / gamma)
    ),
    qnjax.OrenAlBayati(variant="equation-8"): lambda gamma: (gamma, gamma, 1 / gamma),
}


@pytest.mark.parametrize("method", WEIGHTS, ids=repr)
@pytest.mark.parametrize("curvature", [0.02, 5.0])
def test_matches_the_formula_and_stays_definite(method, curvature):
    H, step = random_step(0, curvature)
    s, y = step.s, step.y
    mu, tau, rho = WEIGHTS[method]((s @ y) / (y @ H @ y))
    new = np.outer(s, s) / (s @ y)
    expected = mu * (dfp(H, s, y) - new) + tau * (bfgs(H, s, y) - dfp(H, s, y)) + rho * new

    updated, d = update(method, H, step)

    assert_close(updated, expected)
    assert_close(updated @ y, rho * s)
    assert_close(d, -expected @ step.g)
    assert is_positive_definite(updated)


@pytest.mark.parametrize("method", [AL_BAYATI, HYBRID], ids=repr)
def test_the_secant_equation_fails(method):
    step = make_step(padded(1), padded(0.25), padded(-1))
    assert_close(update(method, np.eye(N), step)[0] @ step.y, step.s / 4)


def test_al_bayati_by_default_takes_orens_direction():
    H, step = random_step(0, curvature=5)
    assert_close(update(qnjax.AlBayati(), H, step)[1], update(OREN, H, step)[1])


def test_a_step_without_curvature_resets():
    _, step = random_step(0, curvature=-1)
    H = np.eye(N) + 0.1 * (1 - np.eye(N))
    updated, d = update(HYBRID, H, step)
    np.testing.assert_array_equal(updated, np.eye(N))
    assert_close(d, -step.g)


def test_the_conjugate_direction_is_orthogonal_to_the_change_in_gradient():
    H, step = random_step(0, curvature=0.5)
    _, d = update(qnjax.OrenAlBayati(conjugate=True), H, step)
    assert abs(d @ step.y) < 1e-12 * np.linalg.norm(d)
    assert d @ step.g < 0


@pytest.mark.parametrize("method", [OREN, AL_BAYATI, HYBRID], ids=repr)
def test_exact_searches_end_a_quadratic_in_n_steps(method):
    assert exact_searches(method, np.arange(1.0, N + 1)) == N
