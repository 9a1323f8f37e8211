import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

from qnjax._linalg import anywhere, dot, max_abs, norm, plus_squares
from qnjax._rewriting import tuned_for_cpu
from qnjax._tracing import equations


@pytest.mark.parametrize(
    ("formula", "shapes"),
    [
        ("ij,jk->ik", [(2, 3), (3, 4)]),
        ("ji,kj->ik", [(3, 2), (4, 3)]),
        ("bij,bjk->bik", [(5, 2, 3), (5, 3, 4)]),
        ("ibjl,ljkb->bik", [(2, 5, 3, 2), (2, 3, 4, 5)]),
    ],
)
def test_a_tiny_product_inside_a_loop_becomes_a_sum_with_the_same_value(formula, shapes):
    a, b = (np.random.default_rng(0).normal(size=shape) for shape in shapes)

    def fun(a, b):
        return jax.lax.map(lambda a: jnp.cos(jnp.einsum(formula, a, b)), a[None])[0]

    tuned = tuned_for_cpu(jax.make_jaxpr(fun)(a, b))

    assert "dot_general" not in {eqn.primitive.name for eqn in equations(tuned.jaxpr)}
    np.testing.assert_allclose(jaxpr_as_fun(tuned)(a, b)[0], np.cos(np.einsum(formula, a, b)))


def run_tuned(function, *inputs):
    return jax.jit(jaxpr_as_fun(tuned_for_cpu(jax.make_jaxpr(function)(*inputs))))(*inputs)


@pytest.mark.parametrize("n", [1, 8, 9, 32, 33, 67, 129, 256, 257])
def test_reductions_match_numpy(n):
    u, v = np.random.default_rng(n).normal(size=(2, n))

    def reductions(u, v):
        found = anywhere(u == u[-1]), anywhere(u > 100)
        return dot(u, v), max_abs(u), norm(1e200 * u), jnp.sum(u), *found

    expected = [u @ v, abs(u).max(), 1e200 * np.linalg.norm(u), u.sum(), 1, 0]
    np.testing.assert_allclose(run_tuned(reductions, u, v), expected)


@pytest.mark.parametrize(("n", "width"), [(2, 2), (3, 4), (10, 12), (32, 32), (33, 36)])
def test_added_squares_match_numpy_and_stay_symmetric(n, width):
    u, v = np.pad(np.random.default_rng(n).normal(size=(2, n)), [(0, 0), (0, width - n)])
    H = np.eye(n, width)

    (found,) = run_tuned(plus_squares, H, -1.0, u, 1.0, v)

    np.testing.assert_allclose(found, H - np.outer(u[:n], u) + np.outer(v[:n], v))
    np.testing.assert_array_equal(found[:, :n], found[:, :n].T)


def test_tanh_of_short_rows_matches_numpy():
    x = np.random.default_rng(0).normal(size=(7, 3))

    np.testing.assert_allclose(run_tuned(jnp.tanh, x)[0], np.tanh(x))
