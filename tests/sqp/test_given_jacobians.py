"""A constraint's own `jac` is used, in any of its forms, and a wrong one is no success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import qnjax


def distance(x):
    return jnp.sum((x - 3) ** 2)


def inside(x, radius=2.0):
    return radius - jnp.linalg.norm(x)  # its derivative by JAX is NaN at the start, x = 0


def in_jax(x, *_):
    return -x / jnp.sqrt(x @ x + 1e-30)


def in_numpy(x, *_):
    return -x / max(np.linalg.norm(x), 1e-15)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "jac",
    [in_jax, in_numpy, lambda x: [list(in_jax(x))], lambda x: sparse.csr_array([in_numpy(x)])],
)
def test_it_serves_where_automatic_differentiation_fails(jac, dtype):
    constraint = optimize.NonlinearConstraint(inside, 0, np.inf, jac=jac)

    result = qnjax.minimize(distance, jnp.zeros(2, dtype), constraints=constraint)

    assert result.success
    assert_allclose(result.x, 2**0.5, 1e-3)


def test_it_may_be_laid_out_as_a_pytree():
    def both(p):
        return jnp.array([p["a"] + p["b"].sum() - 1, p["b"][0] - p["a"]])

    constraint = {"type": "eq", "fun": both, "jac": jax.jacobian(both)}
    start = {"b": np.zeros(2), "a": 0.0}

    result = qnjax.minimize(
        lambda p: distance(jnp.r_[p["a"], p["b"]]), start, constraints=constraint
    )

    assert result.success
    assert_allclose(result.x["b"], 1 / 3)


@pytest.mark.parametrize("jac", [in_jax, in_numpy])
def test_the_solution_keeps_its_derivative(jac):
    def solve(radius):
        constraint = {"type": "ineq", "fun": inside, "jac": jac, "args": (radius,)}
        return qnjax.minimize(distance, np.zeros(2), constraints=constraint).x[0]

    assert_allclose(jax.grad(solve)(2.0), 0.5**0.5, 1e-6)


@pytest.mark.parametrize("wrap", [lambda fun: fun, qnjax.black_box])
def test_a_wrong_one_is_named(wrap):
    def solve(jac):
        constraint = {"type": "eq", "fun": wrap(lambda x: x[0] + x[1] - 1), "jac": jac}
        return qnjax.minimize(distance, np.zeros(2), constraints=constraint)

    assert solve(lambda x: np.ones(2)).success
    assert solve(lambda x: np.array([1.0, 1.3])).status == qnjax.Status.WRONG_GRADIENT
    with pytest.raises(ValueError, match=r"'jac' of .* shape \(3,\).*\(1, 2\)"):
        solve(lambda x: np.ones(3))
