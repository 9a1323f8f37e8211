import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

from qnjax._linalg import anywhere, dot, max_abs, norm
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


@pytest.mark.parametrize("n", [1, 32, 33, 67, 257])
def test_folded_reductions_match_numpy(n):
    u, v = np.random.default_rng(n).normal(size=(2, n))

    found = jax.jit(lambda u, v: (dot(u, v), max_abs(u), norm(1e200 * u), anywhere(u == u[-1])))(
        u, v
    )

    np.testing.assert_allclose(found, [u @ v, abs(u).max(), 1e200 * np.linalg.norm(u), 1])
