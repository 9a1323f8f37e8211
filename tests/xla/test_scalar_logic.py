import itertools

import jax
import jax.numpy as jnp
import numpy as np

from qnjax._xla.scalar_logic import as_reduction, combine, identity, operand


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

    found = jax.jit(jax.vmap(lambda *lane: as_reduction(body, *lane), axes))(*inputs)

    for ours, plain in zip(found, jax.vmap(decisions, axes)(*inputs), strict=True):
        np.testing.assert_array_equal(ours, plain, strict=True)


def groupings(join, items):
    """Every way to reduce the items, in their order, by joining two at a time."""
    if len(items) == 1:
        yield items[0]
    for cut in range(1, len(items)):
        pairs = itertools.product(groupings(join, items[:cut]), groupings(join, items[cut:]))
        yield from itertools.starmap(join, pairs)


def test_every_order_of_reduction_gives_the_same():
    inputs = (np.float32(3), np.float32(2), np.int32(7), np.bool_(True))
    body = jax.make_jaxpr(decisions)(*inputs)
    join = jax.jit(lambda left, right: combine(body, left, right))
    kinds = [identity(body), operand(body, inputs)]
    # XLA is free to add the identity anywhere, any number of times, or not at all.
    orders = [
        o for size in (2, 3, 4) for o in itertools.product((0, 1), repeat=size) if sum(o) == 2
    ]

    ends = [end for order in orders for end in groupings(join, [kinds[k] for k in order])]

    assert len(ends) == 37
    for _, slots in ends:
        names = [("float32", 0), ("float32", 1), ("float32", 2), ("int32", 0), ("bool", 0)]
        found = [slots[name].item() for name in [*names, ("bool", 1)]]
        assert found == [1.5, 2, np.sqrt(np.float32(1.5)), 8, False, True]
