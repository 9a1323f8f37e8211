"""`batched` takes what `jit(vmap)` takes, and is never staler than it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import qnjax
from qnjax._simd import machine

X = np.arange(8.0)


def test_a_change_of_the_users_context_traces_the_function_again():
    scale = jax.make_user_context(1.0)
    run = qnjax.batched(lambda x: x * scale.value)

    for value in (2.0, 3.0, 2.0):
        with scale(value):
            np.testing.assert_array_equal(run(X), value * X)


def test_a_reference_that_is_closed_over_is_read_at_each_call():
    scale = jax.new_ref(jnp.asarray(2.0))
    run = qnjax.batched(lambda x: x * scale[...])

    np.testing.assert_array_equal(run(X), 2 * X)
    scale[...] = 5.0
    np.testing.assert_array_equal(run(X), 5 * X)


def test_the_lanes_may_be_the_rows_of_a_sparse_array():
    dense = np.triu(np.ones((4, 8)))

    found = qnjax.batched(lambda row: row @ X)(sparse.BCOO.fromdense(dense, n_batch=1))

    np.testing.assert_array_equal(found, dense @ X)


def test_a_transfer_guard_does_not_stop_the_chunks():
    on_device = jnp.asarray(X)
    with jax.transfer_guard("disallow"):
        found = qnjax.batched(jnp.negative, chunk_size=2)(on_device)

    np.testing.assert_array_equal(found, -X)


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"cpu.max": "50000 100000\n"}, 1),
        ({"cpu.max": "max 100000\n"}, 64),
        ({"cpu/cpu.cfs_quota_us": "200000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
        ({}, 64),
    ],
)
def test_the_threads_heed_a_containers_quota(files, cores, tmp_path, monkeypatch):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_CONTROL_GROUP", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)

    assert machine.usable_cores() == cores
