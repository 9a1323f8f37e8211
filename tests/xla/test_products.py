import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

from qnjax._xla.loop_fusion import can_merge
from qnjax._xla.programs import equations
from qnjax._xla.rewrite import tuned_for_cpu

TINY = [
    ("ij,jk->ik", [(2, 3), (3, 4)]),
    ("ji,kj->ik", [(3, 2), (4, 3)]),
    ("bij,bjk->bik", [(5, 2, 3), (5, 3, 4)]),
    ("ibjl,ljkb->bik", [(2, 5, 3, 2), (2, 3, 4, 5)]),
]
OVER_A_LONG_AXIS = [("ji,jk->ik", [(40, 2), (40, 3)]), ("ij,kj->ik", [(4, 33), (3, 33)])]
WITH_A_TALL_MATRIX = [
    ("j,ij->i", [(3,), (50, 3)]),
    ("i,ij->j", [(50,), (50, 3)]),
]


def factors(shapes, dtype):
    draws = (np.random.default_rng(k).normal(size=(2, *shape)) for k, shape in enumerate(shapes))
    is_complex = np.issubdtype(dtype, np.complexfloating)
    return [(re + 1j * im if is_complex else re).astype(dtype) for re, im in draws]


def tuned_product(formula, a, b, changes):
    plain = jax.make_jaxpr(lambda a, b: jnp.einsum(formula, a, b))(a, b)
    return plain, tuned_for_cpu(plain, changes)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize(("formula", "shapes"), TINY + OVER_A_LONG_AXIS + WITH_A_TALL_MATRIX)
def test_a_small_product_keeps_its_value_and_can_join_the_kernel(formula, shapes, dtype):
    a, b = factors(shapes, dtype)

    plain, tuned = tuned_product(formula, a, b, [True, False])

    assert tuned is not plain
    assert all(map(can_merge, equations(tuned.jaxpr)))
    (found,) = jax.jit(jaxpr_as_fun(tuned))(a, b)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, np.einsum(formula, a, b), atol=200 * np.finfo(dtype).eps)


def test_a_tall_matrix_may_be_the_first_factor():
    matrix, v = factors([(50, 3), (3,)], np.float64)
    plain = jax.make_jaxpr(jnp.dot)(matrix, v)

    tuned = tuned_for_cpu(plain, [False, True])

    assert tuned is not plain
    np.testing.assert_allclose(jax.jit(jaxpr_as_fun(tuned))(matrix, v)[0], matrix @ v)


@pytest.mark.parametrize("changes", [[True, True], [False, False]])
def test_a_tall_matrix_is_transposed_only_once_for_many_products(changes):
    plain, tuned = tuned_product("j,ij->i", *factors([(3,), (50, 3)], np.float64), changes)

    assert tuned is plain
