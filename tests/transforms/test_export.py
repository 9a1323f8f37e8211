"""There is no accelerator to test on, so these read the programs that one would be given."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnjax

LANES, N = 37, 3  # 37 is the size of nothing else in the program
STARTS = np.random.default_rng(0).uniform(-2, 2, (LANES, N)).astype(np.float32)


def bowl(x):
    return jnp.sum(jnp.cosh(x - 0.5))


def batch(**settings):
    return jax.vmap(lambda x0: qnjax.minimize(bowl, x0, **settings).x)


def export(function, *platforms, starts=STARTS):
    return jax.export.export(jax.jit(function), platforms=platforms)(starts)


def maps_over_starts(exported):
    """Whether one solution at a time is written into the batch."""
    one_of_many = rf"dynamic_update_slice.*\(tensor<{LANES}x{N}xf32>, tensor<1x{N}xf32>"
    return re.search(one_of_many, exported.mlir_module()) is not None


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


def test_one_export_serves_several_platforms_each_in_its_own_way():
    exported = export(batch(), "cpu", "cuda", "tpu")

    assert maps_over_starts(exported)
    assert not maps_over_starts(export(batch(), "cuda", "tpu"))
    np.testing.assert_allclose(exported.call(STARTS), 0.5, atol=1e-2)


def test_the_number_of_starts_may_be_left_open():
    any_number = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"count, {N}"), np.float32)

    exported = export(batch(), "cpu", "cuda", starts=any_number)

    np.testing.assert_allclose(exported.call(STARTS[:4]), np.full((4, N), 0.5), atol=1e-2)
