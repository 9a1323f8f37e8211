"""There is no accelerator to test on, so these read the programs that one would be given."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnjax

LANES, N = 37, 3  # 37 is the size of nothing else in the program
STARTS = np.random.default_rng(0).uniform(-2, 2, (LANES, N)).astype(np.float32)
ONE_OF_MANY = rf"dynamic_update_slice.*\(tensor<{LANES}x{N}xf32>, tensor<1x{N}xf32>"


def bowl(x):
    return jnp.sum(jnp.cosh(x - 0.5))


def batch(**settings):
    return jax.vmap(lambda x0: qnjax.minimize(bowl, x0, **settings).x)


def export(function, *platforms, starts=STARTS):
    return jax.export.export(jax.jit(function), platforms=platforms)(starts)


def maps_over_starts(exported):
    """Whether one solution at a time is written into the batch."""
    return re.search(ONE_OF_MANY, exported.mlir_module()) is not None


@pytest.mark.parametrize(
    ("platform", "function"),
    [
        ("cuda", batch()),
        ("tpu", batch()),
        ("cuda", batch(method="l-bfgs", bounds=(-1, 1))),
        ("tpu", lambda starts: jax.tree.leaves(qnjax.multistart(bowl, starts))),
    ],
    ids=["cuda", "tpu", "cuda-bounded-l-bfgs", "tpu-multistart"],
)
def test_an_accelerator_gets_one_loop_for_all_starts_and_no_host_callback(platform, function):
    exported = export(function, platform)

    text = exported.mlir_module()
    assert not maps_over_starts(exported)
    assert re.search(rf"stablehlo\.while.*tensor<{LANES}x{N}xf32>", text)
    assert not re.search(r"stablehlo\.(custom_call|send|recv|infeed|outfeed)|xla_cpu", text)


def test_a_sequence_is_recognised_where_it_is_asked_for():
    assert maps_over_starts(export(batch(options={"batching": "sequential"}), "cuda"))


def sizes_of_loops(function):
    """For each loop, outermost first, the operations in it and in all that it calls."""
    module = jax.jit(function).trace(STARTS).lower(lowering_platforms=("cuda",)).compiler_ir()
    functions, sizes = {each.name.value: each for each in module.body}, []

    def size_of(operation):
        inner = [each for region in operation.regions for block in region for each in block]
        if operation.operation.name == "func.call":
            inner = [functions[operation.attributes["callee"].value]]
        size = 1 + sum(map(size_of, inner))
        if operation.operation.name == "stablehlo.while":
            sizes.append(size)
        return size

    size_of(functions["main"])
    return sorted(sizes, reverse=True)


def test_on_an_accelerator_the_loop_that_iterates_leaves_out_the_check():
    with_check, iterating = sizes_of_loops(batch(tol=None))
    _, iterating_with_tol = sizes_of_loops(batch(tol=1e-3))

    assert iterating < with_check / 2
    assert iterating < 1.5 * iterating_with_tol


def precisions_of_products(function):
    lines = export(function, "cuda").mlir_module().splitlines()
    return {"HIGHEST" in line for line in lines if "stablehlo.dot_general" in line}


def test_products_have_the_precision_that_the_stopping_rule_assumes_unless_another_is_chosen():
    A, n = np.random.default_rng(0).normal(size=(40, 20)).astype(np.float32), 20

    def solve(y):
        def misfit(w):
            return jnp.sum((A @ w - y[0]) ** 2)

        start = jnp.zeros(n, np.float32)
        return qnjax.minimize(misfit, start, hess_inv0=np.eye(n, dtype=np.float32), tol=1e-3).x

    assert precisions_of_products(jax.vmap(solve)) == {True}
    with jax.default_matmul_precision("tensorfloat32"):
        assert False in precisions_of_products(jax.vmap(solve))


@pytest.mark.parametrize("rule", ["jvp", "vjp"])
def test_so_have_the_products_in_a_custom_rule_at_every_order(rule):
    A = np.random.default_rng(0).normal(size=(20, 20)).astype(np.float32)
    wave = getattr(jax, f"custom_{rule}")(lambda x: jnp.sin(A @ x))
    if rule == "jvp":
        wave.defjvps(lambda dx, _, x: jnp.cos(A @ x) * (A @ dx))
    else:
        wave.defvjp(lambda x: (wave(x), A @ x), lambda z, g: (A.T @ (jnp.cos(z) * g),))

    def solve(y):
        start = jnp.zeros(20, np.float32)
        return qnjax.minimize(lambda x: jnp.sum((wave(x) - y[0]) ** 2), start, tol=1e-3).x.sum()

    assert precisions_of_products(jax.vmap(jax.grad(solve))) == {True}


def test_checks_at_run_time_do_not_force_a_batch_into_a_sequence():
    equinox = pytest.importorskip("equinox")

    def checked(x):
        return bowl(equinox.error_if(x, jnp.any(x > 1e30), "x is too large"))

    def solve(x0, batching):
        return qnjax.minimize(checked, x0, tol=1e-3, options={"batching": batching}).x

    for batching in ("lockstep", "sequential"):
        lowered = jax.jit(jax.vmap(functools.partial(solve, batching=batching))).lower(STARTS)
        assert (re.search(ONE_OF_MANY, lowered.as_text()) is None) == (batching == "lockstep")


def test_one_export_serves_several_platforms_each_in_its_own_way():
    exported = export(batch(), "cpu", "cuda", "tpu")

    assert maps_over_starts(exported)
    assert not maps_over_starts(export(batch(), "cuda", "tpu"))
    np.testing.assert_allclose(exported.call(STARTS), 0.5, atol=1e-2)


def test_the_number_of_starts_may_be_left_open():
    any_number = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"count, {N}"), np.float32)

    exported = export(batch(), "cpu", "cuda", starts=any_number)

    np.testing.assert_allclose(exported.call(STARTS[:4]), np.full((4, N), 0.5), atol=1e-2)


def test_a_batch_of_open_size_is_serialised_with_its_results():
    A = jnp.asarray(np.random.default_rng(0).normal(size=(4000, 10)))

    def solve(x0):
        return qnjax.minimize(lambda x: jnp.sum((A @ (x - 1)) ** 2), x0, tol=1e-6)

    starts = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 10"), A.dtype)
    stored = jax.export.export(jax.jit(jax.vmap(solve)))(starts).serialize()
    results = jax.export.deserialize(stored).call(np.zeros((3, 10)))

    assert isinstance(results, qnjax.Result)
    np.testing.assert_allclose(results.x, np.ones((3, 10)))


def test_the_size_of_the_data_may_be_open_but_not_that_of_x():
    solve = jax.jit(lambda x, y: qnjax.minimize(lambda x: jnp.sum((x[0] - y) ** 2), x, tol=1e-8).x)
    vector = jax.ShapeDtypeStruct(jax.export.symbolic_shape("m"), float)

    exported = jax.export.export(solve)(jnp.zeros(1), vector)

    np.testing.assert_allclose(exported.call(jnp.zeros(1), jnp.arange(7.0)), 3)
    with pytest.raises(TypeError, match="x0 has an open size"):
        jax.export.export(solve)(vector, jnp.zeros(3))
