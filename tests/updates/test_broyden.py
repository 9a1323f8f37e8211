"""Broyden's class, BFGS included."""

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
    random_step,
    update,
)

MEMBERS = [
    qnjax.BFGS(),
    qnjax.DFP(),
    qnjax.Broyden(),
    qnjax.Broyden(phi=-50.0),
    qnjax.SelfScaledBFGS(),
    qnjax.SelfScaledBroyden(),
]
CURVATURES = [0.01, 0.3, 1.0, 30.0]


@pytest.mark.parametrize(
    ("method", "phi"), [(qnjax.BFGS(), 1), (qnjax.DFP(), 0), (qnjax.Broyden(), 0.5)]
)
def test_a_fixed_member_mixes_bfgs_and_dfp(method, phi):
    H, step = random_step(0, curvature=3)
    expected = phi * bfgs(H, step.s, step.y) + (1 - phi) * dfp(H, step.s, step.y)
    assert_close(update(method, H, step)[0], expected)


@pytest.mark.parametrize("sizing", [True, False])
def test_dfp_grows_the_matrix_after_a_step_that_falls_short(sizing):
    H, step = random_step(0, curvature=0.1)
    s, y = step.s, step.y
    scale = s @ np.linalg.solve(H, s) / (s @ y) if sizing else 1
    assert_close(update(qnjax.DFP(sizing=sizing), H, step)[0], dfp(scale * H, s, y))


def test_bfgs_scales_its_first_matrix():
    H, step = random_step(0, curvature=50, is_first=True)
    s, y = step.s, step.y
    assert_close(update(qnjax.BFGS(), H, step)[0], bfgs((s @ y) / (y @ H @ y) * H, s, y))


@pytest.mark.parametrize(("curvature", "grows"), [(0.01, True), (30.0, False)])
def test_self_scaled_bfgs_only_grows_the_matrix(curvature, grows):
    H, step = random_step(1, curvature)
    s, y = step.s, step.y
    scale = np.sqrt(s @ np.linalg.solve(H, s) / (y @ H @ y)) if grows else 1
    assert_close(update(qnjax.SelfScaledBFGS(), H, step)[0], bfgs(scale * H, s, y))


def al_baali(H, s, y):
    """The update of the Hessian itself, inverted."""
    B = np.linalg.inv(H)
    b, h = s @ B @ s / (s @ y), y @ H @ y / (s @ y)
    a = b * h - 1
    rho = min(1, h * (1 - np.sqrt(a / (1 + a))))
    theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
    sigma = 1 + a * theta
    power, growth = sigma ** (1 / (1 - N)), min(1, 1 / b)
    tau = growth * min(power, 1 / theta) if theta > 0 else min(growth * power, sigma)
    Bs = B @ s
    w = y / (s @ y) - Bs / (s @ Bs)
    kept = B - np.outer(Bs, Bs) / (s @ Bs) + theta * (s @ Bs) * np.outer(w, w)
    return np.linalg.inv(tau * kept + np.outer(y, y) / (s @ y))


@pytest.mark.parametrize("curvature", CURVATURES)
def test_self_scaled_broyden_matches_the_update_of_the_hessian(curvature):
    for seed in range(10):
        H, step = random_step(seed, curvature)
        assert_close(update(qnjax.SelfScaledBroyden(), H, step)[0], al_baali(H, step.s, step.y))


@pytest.mark.parametrize("method", MEMBERS, ids=repr)
def test_secant_equation_symmetry_and_definiteness_at_any_scale(method):
    for seed, size in enumerate(np.geomspace(1e-60, 1e60, 12)):
        H, step = random_step(seed, CURVATURES[seed % 4], size, is_first=seed % 3 == 0)
        updated, d = update(method, H, step)
        assert_close(updated @ step.y, step.s)
        assert_close(d, -updated @ step.g)
        assert_close(updated, updated.T, rtol=1e-15)
        assert is_positive_definite(updated)


@pytest.mark.parametrize("method", MEMBERS, ids=repr)
@pytest.mark.parametrize("curvature", [-1.0, 0.0])
def test_a_step_without_curvature_is_skipped(method, curvature):
    H, step = random_step(0, curvature)
    np.testing.assert_array_equal(update(method, H, step)[0], H)


@pytest.mark.parametrize("method", MEMBERS, ids=repr)
def test_a_matrix_that_is_already_right_is_kept(method):
    H, step = random_step(0)
    g = step.g - step.y
    assert_close(update(method, H, make_step(-H @ g, -g, g))[0], H, rtol=1e-7)


@pytest.mark.parametrize("method", MEMBERS, ids=repr)
def test_exact_searches_end_a_quadratic_in_n_steps(method):
    assert exact_searches(method, np.arange(1.0, N + 1)) == N
