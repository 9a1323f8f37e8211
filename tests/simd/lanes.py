"""Run any JAX function of one lane through the vector lanes, and through XLA."""

import jax
import numpy as np

from qnjax._simd.vmap import VectorProgram


def in_lanes(function, *arrays, shared=(), machine=None):
    """The leaves of `vmap(function)`. The arguments at the places in `shared` are no batch."""
    level = [k not in shared for k in range(len(arrays))]
    lane = [
        jax.ShapeDtypeStruct(a.shape[own:], a.dtype) for a, own in zip(arrays, level, strict=True)
    ]
    program = VectorProgram(
        jax.make_jaxpr(function)(*lane), [level], [a.shape for a in arrays], machine=machine
    )
    kept = []
    return list(map(np.asarray, jax.jit(program.compiled(kept.append))(*arrays)))


def by_xla(function, *arrays, shared=()):
    """One lane at a time, since a rule of `vmap` may treat a bad index in its own way."""
    own = [None if k in shared else a for k, a in enumerate(arrays)]

    def batch(own, arrays):
        def lane(row):
            return function(*(arrays[k] if k in shared else a for k, a in enumerate(row)))

        return jax.lax.map(lane, own)

    return list(map(np.asarray, jax.tree.leaves(jax.jit(batch)(own, arrays))))


def assert_like_xla(function, *arrays, shared=(), roundings=0, floor=0, machine=None):
    """Within so many `roundings` of the larger of the value and `floor`; without, bit for bit."""
    ours = in_lanes(function, *arrays, shared=shared, machine=machine)
    theirs = by_xla(function, *arrays, shared=shared)
    for number, (found, expected) in enumerate(zip(ours, theirs, strict=True)):
        note = f"result {number}"
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype), note
        if roundings and found.dtype.kind in "fc":
            share = roundings * np.finfo(found.dtype).eps
            np.testing.assert_allclose(found, expected, share, share * floor, err_msg=note)
            continue
        np.testing.assert_array_equal(found, expected, note)
        if found.dtype.kind == "f":
            signs = (np.signbit(a) & ~np.isnan(a) for a in (found, expected))
            np.testing.assert_array_equal(*signs, note)


def awkward(dtype):
    """Numbers at the edges of a type."""
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return np.array([False, True])
    if dtype.kind in "iu":
        low, high, bits = np.iinfo(dtype).min, np.iinfo(dtype).max, 8 * dtype.itemsize
        numbers = [0, 1, 2, 3, 7, bits - 1, bits, bits + 1, 100, high - 1, high, low, low + 1]
        return np.array(numbers + [-1, -2, -7] * (low < 0), dtype)
    limits = np.finfo(dtype)
    sizes = [
        0,
        limits.tiny,
        1e-10,
        0.3,
        0.5,
        1,
        1.5,
        2,
        2.5,
        3,
        300,
        2.0**31,
        1e19,
        limits.max,
        np.inf,
    ]
    return np.array([*sizes, *np.negative(sizes), np.nan], dtype)


def every_pair(values):
    return [grid.ravel() for grid in np.meshgrid(values, values)]
