import jax
import jax.numpy as jnp
import numpy as np

from qnjax._xla.scalar_logic import as_reduction, as_reduction_in_lockstep


def decisions(a, b, count, flag):
    ratio = a / b
    return (
        jnp.where(flag, ratio, jnp.nan),
        b,
        jnp.sqrt(jnp.abs(ratio)),
        count + (a > b).astype(count.dtype),
        ~flag | (ratio < 0),
        flag,
    )


def test_the_reduction_gives_what_the_plain_function_gives():
    for a, b, flag in [(3.0, 2.0, True), (-1.0, 0.0, False), (np.nan, 1.0, True)]:
        inputs = (np.float32(a), np.float32(b), np.int32(7), np.bool_(flag))
        body = jax.make_jaxpr(decisions)(*inputs)

        found = jax.jit(lambda *inputs, body=body: as_reduction(body, *inputs))(*inputs)

        for ours, plain in zip(found, jax.jit(decisions)(*inputs), strict=True):
            np.testing.assert_array_equal(ours, plain, strict=True)


def test_in_lockstep_each_lane_gets_what_the_plain_function_gives():
    a, b = np.float32([[3, -1, np.nan], [2, 0, 1]])
    inputs, axes = (a, b, np.int32(7), np.array([True, False, True])), (0, 0, None, 0)
    body = jax.make_jaxpr(decisions)(a[0], b[0], np.int32(7), True)

    found = jax.jit(jax.vmap(lambda *lane: as_reduction_in_lockstep(body, *lane), axes))(*inputs)

    for ours, plain in zip(found, jax.vmap(decisions, axes)(*inputs), strict=True):
        np.testing.assert_array_equal(ours, plain, strict=True)
