import jax
import numpy as np
import pytest

from qnjax.derivative_free._frame import Frame, bfgs, conjugated, isolated

N = 5


@pytest.fixture(params=range(3))
def case(request):
    rng = np.random.default_rng(request.param)
    C, root = rng.normal(size=(2, N, N)) + 3 * np.eye(N)
    g, s = rng.normal(size=(2, N))
    return Frame(C, np.linalg.inv(C), C.T @ g, np.linalg.solve(C, s)), g, s, root @ root.T


def assert_describes(frame, g, s):
    np.testing.assert_allclose(frame.inverse @ frame.columns, np.eye(N), atol=1e-10)
    np.testing.assert_allclose(frame.gradient, g, atol=1e-10)
    np.testing.assert_allclose(frame.columns @ frame.step, s, atol=1e-10)


def test_bfgs_is_the_plain_formula(case):
    frame, g, s, hessian = case
    H, y = frame.columns @ frame.columns.T, hessian @ s
    V = np.eye(N) - np.outer(s, y) / (s @ y)

    new = jax.jit(bfgs)(frame, frame.columns.T @ y)

    assert_describes(new, g, s)
    H_new = np.asarray(new.columns) @ np.asarray(new.columns).T
    np.testing.assert_allclose(H_new, V @ H @ V.T + np.outer(s, s) / (s @ y), atol=1e-10)


def test_conjugated_columns_diagonalise_the_hessian(case):
    frame, g, s, hessian = case
    in_frame = frame.columns.T @ hessian @ frame.columns

    new, curvatures = jax.jit(conjugated)(frame, in_frame, np.zeros(N), np.ones(N, bool))

    assert_describes(new, g, s)
    C = np.asarray(new.columns)
    np.testing.assert_allclose(C.T @ hessian @ C, np.diag(curvatures), atol=1e-8)


def test_isolation_keeps_the_hessian_of_the_face(case):
    frame, g, s, _ = case
    near = np.array([True, False, False, True, False])
    face = np.linalg.inv(frame.columns @ frame.columns.T)[np.ix_(~near, ~near)]

    new = jax.jit(isolated)(frame, near)

    assert_describes(new, g, s)
    np.testing.assert_array_equal(new.columns[near] != 0, np.eye(N, dtype=bool)[near])
    free = np.asarray(new.columns)[np.ix_(~near, ~near)]
    np.testing.assert_allclose(free @ free.T, np.linalg.inv(face), atol=1e-10)
