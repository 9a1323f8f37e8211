import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import qnjax
from qnjax.updates._newton_modifications import REMEDIES
from tests.updates.pairs import assert_close

INDEFINITE = np.array([[1.0, 0.9, 0.2], [0.9, -0.5, 0.7], [0.2, 0.7, 0.3]])
G_HERE = np.array([0.3, -1.0, 0.5])
JITTED = {name: jax.jit(remedy) for name, remedy in REMEDIES.items()}


def apply(name, G):
    factor, d = jax.device_get(JITTED[name](G, G_HERE))
    return factor @ factor.T, d


@pytest.mark.parametrize("name", REMEDIES)
@pytest.mark.parametrize(
    "G",
    [INDEFINITE, np.zeros((3, 3)), np.ones((3, 3)), 1e3 * (1 - np.eye(3))],
    ids=["indefinite", "zero", "singular", "no pivot"],
)
def test_every_remedy_leads_downhill(name, G):
    stand_in, d = apply(name, G)
    assert np.isfinite(stand_in).all()
    assert -np.inf < d @ G_HERE < 0


def test_goldstein_price_is_steepest_descent():
    assert_close(apply("goldstein-price", INDEFINITE)[1], -G_HERE)


def test_levenberg_marquardt_shifts_the_spectrum():
    shifted = INDEFINITE - 2 * np.linalg.eigvalsh(INDEFINITE)[0] * np.eye(3)
    assert_close(apply("levenberg-marquardt", INDEFINITE)[1], -np.linalg.solve(shifted, G_HERE))


def test_modified_cholesky_raises_only_the_diagonal_and_only_if_needed():
    stand_in, d = apply("modified-cholesky", INDEFINITE)
    assert_close(stand_in, INDEFINITE + np.diag(np.abs(np.diag(stand_in - INDEFINITE))))
    assert_close(stand_in @ d, -G_HERE)
    definite = np.eye(3) / 2 + 0.3
    assert_close(apply("modified-cholesky", definite)[0], definite)


def test_fiacco_mccormick_follows_negative_curvature():
    _, d = apply("fiacco-mccormick", INDEFINITE)
    # Only the second pivot is negative, and Lᵀp = e₂ gives p = (−0.9, 1, 0).
    assert_close(d / d[1], np.array([-0.9, 1, 0]))
    assert d @ INDEFINITE @ d < 0


@pytest.mark.parametrize(("method", "rtol"), [("newton", 1e-9), ("finite-difference-newton", 1e-4)])
def test_counts_and_hessian_are_true_and_bounds_are_kept(method, rtol):
    seen = []

    def rosenbrock(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    result = qnjax.minimize(rosenbrock, jnp.array([-1.2, 2.0, 1.0]), method=method, bounds=(-2, 2))
    jax.effects_barrier()

    assert result.success
    assert result.nfev == len(seen)
    assert np.abs(seen).max() <= 2
    assert_close(result.hess_inv, np.linalg.inv(optimize.rosen_hess(np.ones(3))), rtol)


def test_exact_newton_refuses_a_gradient_from_differences():
    with pytest.raises(ValueError, match="finite-difference-newton"):
        qnjax.minimize(jnp.cosh, 1.0, method="newton", jac="2-point")
