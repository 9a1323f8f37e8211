"""Seeded random programs of nested loops and branches, against XLA.

They are in integers, so every result must be exact. Arrays are swapped, reversed and updated while
others still read them, which is where an array that is reused in place would go wrong.
"""

import random

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from qnjax._simd.machine import this_machine
from tests.simd.lanes import assert_like_xla

SHAPES = [(), (), (2,), (5,), (5,), (5, 5), (5, 5), (2, 5)]


def like(rng, values, shape):
    """Some array of this shape that is made of the `values`."""
    same = [value for value in values if value.shape == shape]
    a, other = rng.choice(same), rng.choice(values)
    scalar = rng.choice([value for value in values if value.shape == ()])
    forms = [
        lambda: a,
        lambda: rng.choice(same),
        lambda: a * 3 + rng.choice(same),
        lambda: jnp.where(a % 2 == 0, rng.choice(same), scalar),
        lambda: a ^ other.sum(dtype="int32"),
        lambda: jnp.maximum(a, other.ravel()[scalar % other.size]) // 2,
    ]
    if shape:
        forms += [
            lambda: a[::-1],
            lambda: a.at[scalar % shape[0]].add(rng.choice(same)[0]),
            lambda: a.at[rng.randrange(shape[0])].set(scalar),
            lambda: jnp.concatenate([a[1:], rng.choice(same)[:1]]),
            lambda: a - a.max(axis=rng.randrange(len(shape)), keepdims=True),
            lambda: a.T.reshape(shape),
        ]
    if shape and shape[-1] == 5:
        forms += [lambda: a @ rng.choice([value for value in values if value.shape == (5, 5)])]
    return rng.choice(forms)()


def block(seed, values, shapes, depth):
    """Results of these `shapes`. The seed makes every trace of a block the same."""
    rng, values = random.Random(seed), list(values)
    for _ in range(rng.randrange(5)):
        if depth and rng.random() < 0.5:
            values += control_flow(rng, values, depth - 1)
        else:
            values.append(like(rng, values, rng.choice(SHAPES)))
    # The newest values are the likeliest results.
    return [like(rng, values + values[-4:] * 4, shape) for shape in shapes]


def control_flow(rng, values, depth):
    shapes, seeds = rng.sample(SHAPES, rng.randint(1, 4)), [rng.random() for _ in range(3)]
    first, number = [like(rng, values, shape) for shape in shapes], like(rng, values, ()) % 3

    def changed(seed, carry):
        new = block(seed, values + list(carry) * 6, shapes, depth)
        keeps = random.Random(seed).choices([False, True], k=len(shapes))
        return [old if keep else each for old, each, keep in zip(carry, new, keeps, strict=True)]

    branches = [lambda carry, seed=seed: changed(seed, carry) for seed in seeds]
    forms = [
        lambda: lax.cond(number > 0, branches[0], lambda carry: carry, first),
        lambda: lax.cond(number > 1, *branches[:2], first),
        lambda: lax.switch(number, branches, first),
        lambda: lax.fori_loop(0, number, lambda _, carry: branches[0](carry), first),
        lambda: lax.scan(lambda carry, _: (branches[0](carry), None), first, length=2)[0],
    ]
    return rng.choice(forms)()


@pytest.mark.parametrize("seed", range(25))
def test_a_random_program_has_xlas_results(seed):
    rng = random.Random(seed)
    shared = rng.sample(range(1, len(SHAPES)), 3)
    draw = np.random.default_rng(seed).integers
    arrays = [draw(-9, 9, (37,) * (k not in shared) + s, "int32") for k, s in enumerate(SHAPES)]

    def program(*values):
        values, rng = list(values), random.Random(seed)
        for _ in range(3):
            values += control_flow(rng, values, depth=2)
        return values[len(SHAPES) :][::2] + values[-1:]

    machine = this_machine().narrowed() if seed % 2 else this_machine()
    assert_like_xla(program, *arrays, shared=shared, machine=machine)
