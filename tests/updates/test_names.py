"""What a name or a setting gives through `minimize`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnjax


def rosenbrock(point):
    return 100 * (point["y"] - point["x"] ** 2) ** 2 + (1 - point["x"]) ** 2


@pytest.mark.parametrize(
    "name",
    [
        "sr1",
        "self-scaled-broyden",
        "al-bayati-shareef",
        "al-bayati",
        "ocssr1",
        "rational-minimum-curvature",
        "newton",
    ],
)
def test_each_kind_of_update_solves_a_batch_of_pytrees_in_float32_with_and_without_a_bound(name):
    starts = np.random.default_rng(0).uniform(-2, 2, (2, 16)).astype(np.float32)
    ceilings = np.tile(np.float32([np.inf, 0.5]), 8)

    def solve(x, y, ceiling):
        bounds = (-np.inf, {"x": ceiling, "y": np.inf})
        return qnjax.minimize(rosenbrock, {"x": x, "y": y}, method=name, bounds=bounds)

    result = jax.jit(jax.vmap(solve))(*starts, ceilings)

    assert result.success.all()
    assert result.x["x"].dtype == np.float32
    np.testing.assert_allclose(result.x["x"], np.minimum(ceilings, 1), atol=2e-3)
    np.testing.assert_allclose(result.x["y"], np.minimum(ceilings, 1) ** 2, atol=4e-3)


@pytest.mark.parametrize("name", ["oren-al-bayati", "ocssr1", "two-step"])
def test_the_exact_inverse_hessian_as_hess_inv0_ends_a_quadratic_in_one_step(name):
    G = np.array([[4.0, 1.0], [1.0, 0.5]])
    result = qnjax.minimize(
        lambda x: x @ G @ x / 2, np.ones(2), method=name, hess_inv0=np.linalg.inv(G), tol=1e-10
    )
    assert (bool(result.success), int(result.nit), int(result.nfev)) == (True, 1, 2)


def test_dfp_does_not_stall_with_a_loose_search():
    start = {"x": -1.2, "y": 1.0}
    assert qnjax.minimize(rosenbrock, start, method="dfp", line_search="armijo").success


@pytest.mark.parametrize(
    ("method", "search", "reason"),
    [
        ("al-bayati-shareef", "armijo", "conjugate directions"),
        (qnjax.Oren(conjugate=True), "shi-armijo", "conjugate directions"),
    ],
)
def test_a_combination_that_cannot_work_is_refused(method, search, reason):
    with pytest.raises(ValueError, match=reason):
        qnjax.minimize(jnp.cosh, 1.0, method=method, line_search=search)


@pytest.mark.parametrize(
    ("kind", "setting", "value", "error"),
    [
        (qnjax.Broyden, "phi", np.nan, ValueError),
        (qnjax.Broyden, "phi", np.ones(2), TypeError),
        (qnjax.Oren, "phi", -1, ValueError),
        (qnjax.Oren, "tau", 0, ValueError),
        (qnjax.OrenAlBayati, "variant", "equation8", ValueError),
        (qnjax.TwoStep, "nodes", "even", ValueError),
        (qnjax.MinimumCurvature, "metric", "B", ValueError),
        (qnjax.RationalMinimumCurvature, "theta", -1, ValueError),
        (qnjax.RationalMinimumCurvature, "theta", "best", ValueError),
        (qnjax.Newton, "remedy", "cholesky", ValueError),
        (qnjax.LBFGS, "memory", 0, ValueError),
        (qnjax.StrongWolfe, "c2", 1e-5, ValueError),
        (qnjax.StrongWolfe, "c1", "small", TypeError),
        (qnjax.ObeidCubic, "c2", 1e-5, ValueError),
        (qnjax.Goldstein, "c", 0.5, ValueError),
        (qnjax.BundayCubic, "cap", 0, ValueError),
        (qnjax.Armijo, "shrink", 1, ValueError),
        (qnjax.ShiArmijo, "c1", 0.6, ValueError),
    ],
)
def test_a_bad_setting_is_named(kind, setting, value, error):
    with pytest.raises(error, match=setting):
        kind(**{setting: value})
