"""Batches of solves in vector lanes: when they are chosen, and that a lane is on its own."""

import gc
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest
from scipy import optimize

import qnjax
from qnjax._simd import runtime, vmap
from qnjax._simd.machine import Machine, this_machine
from tests.simd.lanes import in_lanes

STARTS = np.random.default_rng(0).uniform(-2, 2, (1001, 2))
T = np.linspace(0, 4, 12)


def valley(x, shift=1.0):
    return (shift - x[0]) ** 2 + 10 * (x[1] - jnp.sin(x[0]) ** 2) ** 2


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def kernels_in(function, *arrays):
    return jax.jit(function).lower(*arrays).as_text().count(f"@{runtime.TARGET}")


def test_a_lane_depends_on_no_neighbour_place_width_or_thread(monkeypatch):
    def solved(starts):
        return jax.jit(jax.vmap(lambda x: qnjax.minimize(valley, x)))(starts)

    starts = np.where(np.arange(1001)[:, None] % 7 == 3, np.nan, STARTS)
    monkeypatch.setattr(vmap, "usable_cores", lambda: 5)
    whole = solved(starts)
    monkeypatch.setattr(vmap, "usable_cores", lambda: 1)

    np.testing.assert_array_equal(whole.success, np.arange(1001) % 7 != 3)
    np.testing.assert_allclose(whole.x[whole.success] / np.array([[1, np.sin(1) ** 2]]), 1, 1e-7)
    for rows in (np.random.default_rng(1).permutation(1001), [1000], [5, 3, 4], np.arange(0)):
        for part, field in zip(*map(jax.tree.leaves, (solved(starts[rows]), whole)), strict=True):
            np.testing.assert_array_equal(part, np.asarray(field)[rows])


def test_nested_batches_read_each_input_at_its_own_level():
    def solve(start, shift):
        return qnjax.minimize(valley, start, (shift,), options={"batching": "vector"}).x[0]

    shifts = np.linspace(-1, 1, 15).reshape(3, 5)
    nested = jax.vmap(jax.vmap(jax.vmap(solve, (None, 0)), (0, None)), (None, 0))

    found = jax.jit(nested)(STARTS[:7], shifts)

    np.testing.assert_allclose(found, np.broadcast_to(shifts[:, None], (3, 7, 5)), atol=1e-7)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_fit_and_its_errors_run_in_lanes(dtype):
    data = 3 * np.exp(-0.7 * T) + np.random.default_rng(0).normal(0, 0.05, (20, T.size))
    t, start = T.astype(dtype), np.ones(2, dtype)
    lowered = jax.jit(jax.vmap(lambda y: qnjax.curve_fit(decay, t, y, start))).lower(
        data.astype(dtype)
    )

    found = lowered.compile()(data.astype(dtype))

    assert lowered.as_text().count(f"@{runtime.TARGET}") == 2
    theirs = optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), T, data[-1])
    for own, other in zip(found, theirs, strict=True):
        np.testing.assert_allclose(own[-1], other, 1e-3)


def test_constraints_and_derivatives_of_a_batch():
    def nearest(target):
        disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
        settings = {"constraints": disc, "options": {"batching": "vector"}}
        return qnjax.minimize(lambda x: jnp.sum((x - target) ** 2), jnp.zeros(2), **settings).x

    def projection(target):
        return target / jnp.maximum(jnp.linalg.norm(target), 1)

    def with_slopes(function):
        return jax.jit(jax.value_and_grad(lambda t: jax.vmap(function)(t)[:, 0].sum()))(STARTS[:30])

    for own, exact in zip(with_slopes(nearest), with_slopes(projection), strict=True):
        np.testing.assert_allclose(own, exact, atol=1e-6)


def test_an_inverse_hessian_that_nothing_reads_is_not_written():
    solve = jax.jit(jax.vmap(lambda x: qnjax.minimize(valley, x).fun))

    (call,) = (
        line for line in solve.lower(STARTS).as_text().splitlines() if runtime.TARGET in line
    )

    assert "1001x2xf64" in call and "1001x2x2xf64" not in call


def with_a_transform(x):
    return jnp.sum(abs(jnp.fft.fft(x) - 1) ** 2)


def test_what_lanes_cannot_serve_runs_on_xla_or_is_named():
    def batch(fun, batching):
        return jax.vmap(lambda x: qnjax.minimize(fun, x, options={"batching": batching}).x)

    def talks(x):
        jax.debug.print("{}", x)
        return x @ x

    assert kernels_in(batch(with_a_transform, "auto"), STARTS) == 0
    assert kernels_in(batch(lambda x: x @ x, "auto"), np.ones((16, 200))) == 0
    assert (
        runtime.TARGET
        not in jax.export.export(jax.jit(batch(valley, "auto")))(STARTS).mlir_module()
    )
    for fun, words in ((with_a_transform, "the operation fft"), (talks, "has an effect")):
        with pytest.raises(ValueError, match=f"is 'vector', which cannot serve.*{words}"):
            batch(fun, "vector")(STARTS)
    with pytest.raises(ValueError, match=r"cannot serve jax\.export"):
        jax.export.export(jax.jit(batch(valley, "vector")))(STARTS)


def test_a_kernel_is_freed_with_its_program():
    def run(factor):
        return in_lanes(lambda x: x * factor, np.ones(3))[0]

    run(0.5)
    before = len(runtime._registry().loaded)
    for factor in range(2, 12):
        gc.collect()
        assert run(factor)[0] == factor

    assert len(runtime._registry().loaded) <= before + 1


def test_a_program_that_outlives_its_kernel_loads_it_again():
    program = vmap.VectorProgram(jax.make_jaxpr(lambda x: x * 77)(1.0), [[True]], [(3,)])
    run = jax.jit(program.compiled(keep_alive=lambda kernel: None)).lower(np.ones(3)).compile()
    keys = set(runtime._registry().loaded)

    in_lanes(jnp.negative, np.ones(3))

    assert keys - set(runtime._registry().loaded)
    np.testing.assert_array_equal(run(np.ones(3))[0], 77)


def test_a_damaged_kernel_is_an_error():
    in_lanes(jnp.negative, np.ones(3))
    call = jax.ffi.ffi_call(runtime.TARGET, jax.ShapeDtypeStruct((1,), float))

    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="could not load"):
        call(np.full(len(runtime.HEADER), 2, np.uint32), np.zeros(2, np.uint8)).block_until_ready()


def test_threads_can_compile_and_call_at_once():
    def run(shift):
        return in_lanes(lambda x: jnp.sin(x).sum() + shift % 3, np.ones((5000, 50)))[0] - shift % 3

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(run, range(12))), 50 * np.sin(1))


def test_every_processor_gets_the_same_arithmetic():
    def lane(x):
        looped = jax.lax.while_loop(lambda y: y.sum() < 9, lambda y: abs(y) * 1.1 + jnp.exp(x), x)
        return jnp.sort(jnp.sin(looped) ** looped), looped[jnp.argmax(x)]

    narrow = in_lanes(lane, STARTS, machine=this_machine().narrowed())
    for own, other in zip(in_lanes(lane, STARTS), narrow, strict=True):
        np.testing.assert_array_equal(own, other)

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    arm = Machine("aarch64-unknown-linux-gnu", "generic", "+neon", 16)
    program = vmap.VectorProgram(
        jax.make_jaxpr(lane)(STARTS[0]), [[True]], [STARTS.shape], machine=arm
    )
    for text in (program.kernel.module, runtime._HANDLER):
        assert runtime.native_code(text, arm)[18] == 183  # ELF's number for AArch64
