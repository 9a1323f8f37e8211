import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax


def logit(beta, X, y):
    return jnp.sum(jnp.logaddexp(0, X @ beta) - y * (X @ beta))


def poisson(beta, X, y):
    return jnp.sum(jnp.exp(X @ beta) - y * (X @ beta))


def quadratic(x, A):
    return x @ A @ x / 2


@pytest.mark.parametrize(
    ("loss", "model", "dataset", "response"),
    [(logit, "Logit", "anes96", "vote"), (poisson, "Poisson", "randhie", "mdvis")],
)
def test_fit_to_real_data_matches_statsmodels(loss, model, dataset, response):
    sm = pytest.importorskip("statsmodels.api")
    table = getattr(sm.datasets, dataset).load_pandas().data
    X, y = (
        sm.add_constant(table.drop(columns=response).to_numpy(float)),
        table[response].to_numpy(float),
    )
    expected = getattr(sm, model)(y, X).fit(disp=False)

    beta = qnjax.minimize(loss, np.zeros(X.shape[1]), (X, y)).x
    errors = np.sqrt(np.diag(qnjax.covariance(loss, beta, (X, y))))

    assert_allclose(beta, expected.params, rtol=1e-4)
    assert_allclose(errors, expected.bse, rtol=1e-5)


def test_pytree_is_flattened_in_the_order_of_its_leaves():
    def fun(p):
        return p["b"] ** 2 + jnp.sum(jnp.float32([2, 4]) * p["a"] ** 2), p["b"]

    x = {"b": np.float32(0), "a": np.zeros(2, np.float32)}
    matrix = qnjax.covariance(fun, x, has_aux=True)
    assert matrix.dtype == jnp.float32
    assert_allclose(matrix, np.diag([1 / 4, 1 / 8, 1 / 2]), rtol=1e-6)


def test_units_of_the_variables_do_not_matter():
    A, units = np.array([[2, 1, 0], [1, 2, 1], [0, 1, 2.0]]), np.array([1e-12, 1, 1e12])
    matrix = qnjax.covariance(quadratic, np.ones(3), (A / np.outer(units, units),))
    assert_allclose(matrix, np.linalg.inv(A) * np.outer(units, units), rtol=1e-12)
    np.testing.assert_array_equal(matrix, matrix.T)


@pytest.mark.parametrize(
    "A",
    [
        np.diag([1.0, -1, 1]),
        np.diag([1.0, 0, 1]),
        2 * np.ones((3, 3)) - np.eye(3),
        np.full((3, 3), np.nan),
    ],
    ids=["saddle", "no effect", "indefinite with a positive diagonal", "not finite"],
)
def test_hessian_that_is_not_positive_definite_is_reported(A):
    with pytest.raises(ValueError, match="not positive definite"):
        qnjax.covariance(quadratic, np.ones(3), (A,))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_collinear_regressors_give_nan_in_their_own_lanes(dtype):
    rng = np.random.default_rng(0)
    X = rng.normal(3, 1, size=(200, 500, 4))
    X[100:, :, 3] = np.einsum("lij,lj->li", X[100:, :, :3], rng.normal(size=(100, 3)))

    def one(X):
        return qnjax.covariance(lambda beta: jnp.sum((X @ beta) ** 2) / 2, jnp.zeros(4, dtype))

    matrices = jax.jit(jax.vmap(one))(X.astype(dtype))
    assert_allclose(matrices[:100], np.linalg.inv(X[:100].mT @ X[:100]), rtol=1e-3)
    assert np.isnan(matrices[100:]).all()


def test_more_variables_than_one_block_of_columns():
    root = np.random.default_rng(0).normal(size=(131, 200))
    matrix = qnjax.covariance(quadratic, np.zeros(131), (root @ root.T,))
    assert_allclose(matrix @ root @ root.T, np.eye(131), atol=1e-12)


def test_covariance_has_a_derivative():
    slope = jax.jit(jax.grad(lambda x: qnjax.covariance(lambda x: x**4, x)[0, 0]))(2.0)
    assert_allclose(slope, -2 / (12 * 2.0**3))


def test_black_box_is_refused():
    with pytest.raises(TypeError, match="no exact Hessian"):
        qnjax.covariance(qnjax.black_box(np.cosh), 0.0)
