import jax
import jax.numpy as jnp
import numpy as np

from qnjax import black_box
from qnjax._objective.sampling import values_of_rows
from qnjax._objective.traced import trace_objective


def values(fun, x0, count):
    traced, constants, (x0, _, _) = trace_objective(fun, x0, ())
    rows = jnp.arange(float(count))[:, None] * x0[None]
    return jax.jit(lambda: values_of_rows(lambda x: traced.call(constants, x)[0], rows))


def test_chunks_cover_each_point_once_without_padding(monkeypatch):
    monkeypatch.setattr("qnjax._objective.sampling._CHUNK_ELEMENTS", 20_000)
    sizes = []

    def fun(points):
        sizes.append(len(points))
        return points[:, 0]

    result = values(black_box(fun, batched=True), jnp.ones(1000), 23)()

    np.testing.assert_array_equal(result, np.arange(23))
    assert sum(sizes) == 23 and 1 < max(sizes) <= 20


def test_memory_does_not_grow_with_the_number_of_points():
    def fun(x):
        return jnp.sum(jnp.cumsum(jnp.outer(x, x), axis=0) ** 2)

    program = values(fun, jnp.ones(500), 1000).lower().compile()

    assert program.memory_analysis().temp_size_in_bytes < 8 * 500**2 * 1000 / 20


def test_a_callback_that_cannot_be_batched_goes_point_by_point():
    def fun(x):
        return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x)

    np.testing.assert_array_equal(values(fun, jnp.ones(2), 3)(), [0, 2, 4])


def test_a_black_box_in_a_branch_not_taken_is_not_called():
    calls = []
    inner = black_box(lambda x: calls.append(x[0]) or 1.0)

    values(
        lambda x: jax.lax.cond(x[0] > 1, inner, jnp.sum, x), jnp.ones(1), 4
    )().block_until_ready()

    assert calls == [2, 3]
