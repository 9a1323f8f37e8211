"""Each rule of the vector lanes, against XLA."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from qnjax._simd.ir import Unsupported
from tests.simd.lanes import assert_like_xla, awkward, every_pair, in_lanes

pytestmark = pytest.mark.usefixtures("standard_promotion")

FLOATS = ["float32", "float64"]
INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
COMPARISONS = [lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge, lax.max, lax.min]
RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def same_draws_in_any_order():
    RNG.bit_generator.state = np.random.default_rng(0).bit_generator.state


@pytest.fixture
def standard_promotion():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("dtype", [*FLOATS, *INTEGERS, "bool"])
def test_exact_arithmetic_at_the_edges_of_each_type(dtype, shared):
    binary, unary, kind = list(COMPARISONS), [], np.dtype(dtype).kind
    if kind != "b":
        binary += [lax.add, lax.sub, lax.mul, lax.div, lax.rem, lambda x, y: lax.clamp(y, x, y + 1)]
        unary += [lax.neg, lax.sign, lax.square, jnp.abs, lambda x: x**0, lambda x: x**3]
        unary += [lambda x: x.view(f"uint{8 * x.dtype.itemsize}")]
    if kind != "f":
        binary += [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor]
        unary += [lax.bitwise_not]
    if kind in "iu":
        binary += [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic]
    if kind == "f":
        unary += [lax.sqrt, lax.floor, lax.ceil, lax.round, jnp.rint, lax.is_finite]
        unary += [lambda x: lax.reduce_precision(x, 8, 23)]

    def every(x, y, _):
        converted = [x.astype(other) for other in (*FLOATS, *INTEGERS, "bool")]
        return [f(x, y) for f in binary], [f(x) for f in unary], converted

    # What all lanes share is computed by scalar instructions.
    assert_like_xla(every, *(pair := every_pair(awkward(dtype))), pair[0], shared=(0, 1) * shared)


@pytest.mark.parametrize("dtype", FLOATS)
def test_subnormals_count_as_zero_in_every_thread(dtype):
    tiny = np.finfo(dtype).tiny
    x = np.resize(np.array([tiny / 4, -tiny / 4, tiny, 1.5 * tiny], dtype), (200_000, 4))

    assert_like_xla(lambda x: (x * 0.5, x + x, x == 0, x > 0, 1 / x, jnp.sqrt(x)), x, roundings=1)
    assert_like_xla(lambda x: (jnp.log(x), jnp.exp(x), x**0.5), x, roundings=4)


@pytest.mark.parametrize("dtype", ["float32", "int64", "uint8", "bool", "complex128"])
def test_operations_that_move_numbers(dtype):
    def moved(a):
        fill = a[0, 0, 1]
        paddings = [[(1, 2, 0), (0, 0, 0), (2, 0, 0)], [(0, 0, 1), (-1, 2, 2), (1, -3, 1)]]
        return [
            *(a.T, a.reshape(5, 12), a.T.reshape(-1), a[::-1, 1:, ::2], a[1:2, :, 4:1:-2]),
            *(lax.reshape(a, (6, 10), (2, 0, 1)), a[:, None, :, 0], a[:, :0], jnp.flip(a, (0, 2))),
            *(jnp.broadcast_to(a[:, :1], (2, 3, 4, 5)), jnp.tile(a[0], (2, 3)), jnp.roll(a, 2, 2)),
            *(jnp.concatenate([a, a[:, :0], a[:, 1:]], 1), jnp.stack([a[0], a[2]], -1)),
            *(
                *jnp.split(a, [1, 1, 3], 2),
                *jnp.unstack(a, axis=1),
                jnp.diagonal(a[0]),
                jnp.tril(a),
            ),
            *(lax.pad(a, fill, config) for config in paddings),
            lax.pad(a[0, 0], fill, [(-7, 4, 0)]),
            lax.select_n(jnp.arange(5, dtype="int32") % 3, *a[0, :3]),
            lax.broadcasted_iota("float32", (2, 3), 1),
        ]

    numbers = RNG.integers(0, 3, (2, 5, 3, 4, 5))
    assert_like_xla(
        moved, (numbers[0] + 1j * numbers[1] if "complex" in dtype else numbers[0]).astype(dtype)
    )


@pytest.mark.parametrize("dtype", [*FLOATS, "int32", "uint8", "bool"])
def test_reductions_accumulations_and_sorting(dtype):
    def reduced(a):
        axes = [None, 0, 1, 2, (0, 2), (1, 2)]
        extremes = [f(a, axis) for f in (jnp.max, jnp.min, jnp.any, jnp.all) for axis in axes]
        places = [f(a, axis) for f in (jnp.argmax, jnp.argmin) for axis in (None, 1)]
        ordered = [jnp.sort(a, 0), jnp.argsort(a), jnp.lexsort(a[0]), jnp.sum(a[:, :0], 1)]
        running = [] if dtype == "bool" else [lax.cummax(a, 0), lax.cummin(a, 2, reverse=True)]
        return extremes, places, ordered, running, jnp.searchsorted(jnp.sort(a[0, 0]), a[1, 0])

    def summed(a):
        sums = [f(a, axis) for f in (jnp.sum, jnp.prod) for axis in (None, 0, 1, (0, 2))]
        return sums, jnp.cumsum(a, 1), jnp.cumprod(a, 2), jnp.cumsum(a[:1], 0)

    # Which zero is the larger depends on the order of a reduction.
    assert_like_xla(reduced, RNG.choice(awkward(dtype), (40, 4, 2, 5)), roundings=1)
    assert_like_xla(summed, RNG.uniform(0, 3, (9, 4, 2, 5)).astype(dtype), roundings=20)


@pytest.mark.parametrize("dtype", FLOATS)
def test_functions_that_jax_writes_in_simpler_ones(dtype):
    def composed(x):
        special = jax.scipy.special
        curved = [special.ndtr(x), special.log_ndtr(x), jnp.log2(abs(x)), jnp.polyval(x, x), x / 3]
        return (
            curved,
            jax.nn.softmax(x),
            jax.vmap(jax.grad(special.digamma))(abs(x) - 1),
            jnp.hypot(x, 1),
        )

    assert_like_xla(composed, RNG.normal(0, 3, (50, 4)).astype(dtype), roundings=2000)


def test_a_long_sum_in_float32_does_not_drift():
    terms = RNG.uniform(1, 2, (3, 20_000)).astype("float32")

    np.testing.assert_allclose(in_lanes(jnp.sum, terms)[0], terms.sum(1, float), 1e-7)


@pytest.mark.parametrize("dtype", [*FLOATS, "int32", "complex64"])
def test_products(dtype):
    def products(a, b):
        plain = [a[0] @ b[0].T, a[0, 0] @ b[0, 0], a[0] @ b[0, 0], a[0, :, 0] @ b[0]]
        sums = [jnp.einsum(axes, a, b) for axes in ("bij,bkj->bki", "ijk,ilk->lj")]
        return plain, sums, a[0, :, :0] @ b[0, :0]

    a, b = (RNG.integers(-5, 5, shape).astype(dtype) for shape in ((7, 2, 4, 6), (2, 4, 6)))
    a = a + 1j * a[::-1] if "complex" in dtype else a
    assert_like_xla(products, a, b, shared=[1], roundings=1)


INDICES = [-(2**31), -9, -5, -1, 0, 1, 3, 4, 5, 1000, 2**31 - 1]


@pytest.mark.parametrize("shared", [(), (0,), (1,)], ids=["own", "one array", "one index"])
@pytest.mark.parametrize(
    ("dtype", "index_type"),
    [("float64", "int32"), ("float32", "uint8"), ("bool", "int64"), ("complex64", "uint32")],
)
def test_indices_in_and_out_of_range(dtype, index_type, shared):
    def indexed(a, i, new):
        updates = [a.at[i[0]].set(new), a.at[1:3, i[1]].set(new[0], mode="clip")]
        if dtype != "bool":
            updates += [a.at[i, 2].add(new[:3]), a.at[:, i].add(new[:3], mode="clip")]
        if dtype.startswith("float"):
            updates += [a.at[i].max(new), a.at[i].min(new), a.at[i].multiply(new)]
        return [
            *(a[i], a[i[0]], a[:, i], a[i, i], a.at[i].get(mode="fill", fill_value=True)),
            jnp.take_along_axis(a[:3], i[:, None], 1),
            jax.vmap(lambda row, k: row.at[k].set(row[0]))(a[:3], i),
            lax.dynamic_slice(a, (i[0], i[1]), (2, 3)),
            lax.dynamic_update_slice(a, new.reshape(2, 2), (i[2], i[0])),
            *updates,
        ]

    a, new = (RNG.integers(0, 4, shape).astype(dtype) for shape in ((50, 5, 4), (50, 4)))
    i = RNG.choice(INDICES + [2**40] * (index_type == "int64"), (50, 3)).astype(index_type)
    arrays = [each[0] if k in shared else each for k, each in enumerate((a, i, new))]
    assert_like_xla(indexed, *arrays, shared=shared, roundings=1)


@pytest.mark.parametrize("dtype", [*FLOATS, "complex128"])
def test_factorisations_and_solves(dtype):
    def solved(a, b):
        positive, options = (
            a @ a.conj().T + jnp.eye(4, dtype=dtype),
            itertools.product(*[(0, 1)] * 3),
        )
        triangular = functools.partial(lax.linalg.triangular_solve, positive)
        return [
            *(jnp.linalg.cholesky(m) for m in (positive, -positive, jnp.stack([positive] * 2))),
            *(
                triangular(
                    b if left else b.T, left_side=bool(left), lower=bool(low), transpose_a=bool(t)
                )
                for left, low, t in options
            ),
            triangular(b, left_side=True, conjugate_a=True, unit_diagonal=True),
            *(*lax.linalg.lu(a), *lax.linalg.lu(b), jnp.linalg.solve(positive, b)),
            jax.grad(lambda b: abs(jnp.linalg.solve(positive, b)).sum())(b),
        ]

    a, b = RNG.normal(size=(2, 9, 4, 4)), RNG.normal(size=(9, 4, 2)).astype(dtype)
    a = (a[0] + 1j * a[1] if "complex" in dtype else a[0]).astype(dtype)
    assert_like_xla(solved, a, b, roundings=300, floor=1)


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_complex_functions(dtype):
    def functions(z, w):
        unary = [
            jnp.exp,
            jnp.log,
            jnp.sqrt,
            lax.rsqrt,
            jnp.sin,
            jnp.cos,
            jnp.tan,
            jnp.sinh,
            jnp.cosh,
        ]
        unary += [jnp.tanh, jnp.abs, jnp.conj, jnp.angle, lambda z: z**-2, lambda z: z.astype(bool)]
        return [f(z) for f in unary], z * w, z / w, z**w.real, z == w, z != z

    parts = RNG.normal(0, 1.5, (2, 2, 500))
    z, w = (parts[0] + 1j * parts[1]).astype(dtype)
    assert_like_xla(functions, z, w, roundings=40, floor=1)
    # A power multiplies the rounding of log z by |w log z|, in XLA too.
    assert_like_xla(lambda z, w: z**w, z, w, roundings=100, floor=1)

    limits = np.finfo(dtype)
    edges = np.array([0, -4, 2j, np.nan, limits.max / 4, 8j * limits.tiny], dtype)
    assert_like_xla(lambda z: (abs(z), jnp.sqrt(z), 1 / (1 + 1 / z)), edges[:5], roundings=4)
    assert_like_xla(lambda z: abs(z), edges, roundings=4)


def test_loops_and_branches_whose_lanes_part_ways():
    def collatz(n, weights):
        def step(carry):
            n, steps, seen = carry
            n = lax.cond(n % 2 == 0, lambda: n // 2, lambda: 3 * n + 1)
            seen = lax.switch(
                n % 5 - 1, [lambda: seen[::-1], lambda: seen, lambda: seen.at[n % 4].add(1)]
            )
            return n, steps + 1, seen

        def row(total, weight):
            inner = lax.fori_loop(0, n % 4, lambda k, t: t * 2 + k, total)
            return inner + weight, (inner, lax.cond(weight > 1, jnp.negative, abs, total))

        ended = lax.while_loop(lambda carry: carry[0] > 1, step, (n, 0, weights))
        never = lax.cond(n < -5, lambda: lax.while_loop(lambda k: k >= 0, abs, n), lambda: n)
        scans = [
            lax.scan(row, n, weights[:k], reverse=back)
            for k, back in ((4, False), (3, True), (0, False))
        ]
        doubled = jax.vmap(
            lambda w: lax.while_loop(lambda v: v[0] < n, lambda v: 2 * v, w + weights)
        )
        return ended, never, scans, doubled(weights + 1)

    assert_like_xla(collatz, np.arange(-3, 70), np.arange(4), shared=[1])


def test_calls_and_custom_derivatives_are_inlined():
    doubled = jax.custom_vjp(lambda x: 2 * x)
    doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (3 * g,))

    def f(x):
        return jnp.sum(
            jax.checkpoint(jnp.tanh)(doubled(jax.nn.relu(x))) * jnp.interp(x, jnp.arange(5.0), x)
        )

    assert_like_xla(
        lambda x: (f(x), jax.grad(f)(x), lax.cumlogsumexp(x)),
        RNG.normal(size=(9, 5)),
        roundings=30,
        floor=1,
    )


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x: lax.sqrt(x, accuracy=lax.Tolerance(ulps=1)), "sqrt with the parameter accuracy"),
        (jnp.fft.fft, "operation fft"),
        (lambda x: x.astype("float16"), "type float16"),
        (lambda x: lax.exp(x, accuracy=lax.Tolerance(ulps=1)), "exp with a tolerance"),
        (lambda x: x.at[0].apply(jnp.sin), "scatter with a function"),
        (lambda x: jnp.arctan(x + 1j), "atan on complex numbers"),
        (lambda x: (jax.debug.print("{}", x), x)[1], "has an effect"),
        (lambda x: jnp.sin(jnp.outer(*[jnp.tile(x, 5000)] * 2)), "lanes so large"),
    ],
)
def test_what_no_rule_knows_is_named(function, words):
    with pytest.raises(Unsupported, match=words):
        in_lanes(function, np.ones((3, 4)))
