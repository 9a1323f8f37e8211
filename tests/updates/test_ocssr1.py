import jax
import numpy as np
import pytest

import qnjax
from qnjax.updates._ocssr1 import ocssr1_update
from tests.updates.pairs import N, assert_close, make_step, padded, random_step, sr1, update

product_update = jax.jit(ocssr1_update)


def in_frame(H, step, dtype=np.float64):
    C = np.linalg.cholesky(H)
    arrays = (C, np.linalg.solve(C, step.s), C.T @ step.y, C.T @ step.g)
    return [array.astype(dtype) for array in arrays]


def roots(H, step):
    a, b, c = step.y @ H @ step.y, step.s @ step.y, step.s @ np.linalg.solve(H, step.s)
    return c / b + np.array([-1, 1]) * np.sqrt(c * c / (b * b) - c / a)


@pytest.mark.parametrize(("curvature", "is_plain"), [(0.02, True), (5.0, False)])
def test_is_sr1_of_the_scaled_matrix(curvature, is_plain):
    for seed in range(5):
        H, step = random_step(seed, curvature)
        expected = sr1((1 if is_plain else roots(H, step)[0]) * H, step.s, step.y)
        updated, d = update(qnjax.OCSSR1(), H, step)
        assert_close(updated, expected)
        assert_close(d, -expected @ step.g)


def test_the_change_has_the_two_roots_as_its_eigenvalues():
    H, step = random_step(0, curvature=5)
    change = np.linalg.solve(H, update(qnjax.OCSSR1(), H, step)[0])
    assert_close(np.sort(np.linalg.eigvals(change).real), np.repeat(roots(H, step), [N - 1, 1]))


@pytest.mark.parametrize(
    ("dtype", "size", "rtol"), [(np.float64, 1, 1e-10), (np.float32, 1e-20, 1e-4)]
)
def test_carries_the_gradient_into_the_new_frame(dtype, size, rtol):
    H, step = random_step(0, curvature=5, size=size)
    C, g_hat = jax.device_get(product_update(*in_frame(H, step, dtype)))
    assert_close(g_hat, C.T @ step.g, rtol)
    assert_close(C @ C.T @ step.y, step.s, rtol)


def test_a_parallel_pair_only_rescales():
    H, step = random_step(0)
    g = step.g
    assert_close(update(qnjax.OCSSR1(), H, make_step(-H @ g, -4 * g, g))[0], H / 4)


@pytest.mark.parametrize("y_hat", [padded(-1), padded(0), padded(0, 1), padded(np.nan)])
def test_a_pair_without_curvature_is_skipped(y_hat):
    C, g_hat = product_update(np.eye(N), padded(1), y_hat, padded(2, 3))
    np.testing.assert_array_equal(C, np.eye(N))
    np.testing.assert_array_equal(g_hat, padded(2, 3))
