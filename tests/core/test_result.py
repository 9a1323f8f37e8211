import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qnjax import Result, Status


def result_with(status, x=None):
    status = jnp.asarray(status, jnp.int32)
    x = {"slope": jnp.full((*status.shape, 2), 1.5)} if x is None else x
    count = jnp.full_like(status, 7)
    return Result(
        x, jnp.full(status.shape, 0.25), x, None, status == 0, status, count, count, count
    )


def test_one_run_prints_its_status_by_name_and_its_remedy():
    text = repr(result_with(Status.MAX_ITERATIONS))
    assert "status: MAX_ITERATIONS" in text
    assert "raise `maxiter`" in text
    assert "'slope': array([1.5, 1.5])" in text


def test_batch_counts_each_status_and_prints_briefly():
    batch = result_with(np.repeat([0, 7, 0, 0], 500).reshape(40, 50))
    assert batch.message.splitlines() == [
        f"1500 of 2000: {Status.SUCCESS.message}",
        f"500 of 2000: {Status.UNBOUNDED.message}",
    ]
    assert len(repr(batch).splitlines()) < 120


def test_message_inside_jit_names_the_alternative_but_printing_works():
    @jax.jit
    def read(result):
        assert "nfev" in repr(result)
        return result.message

    with pytest.raises(TypeError, match=r"use result\.status"):
        read(result_with(0))


@pytest.mark.parametrize("leaf", [jnp.shape, str, lambda a: None, lambda a: 99.5 + np.asarray(a)])
def test_result_with_other_leaves_still_prints(leaf):
    assert "message" not in repr(jax.tree.map(leaf, result_with(0)))


def test_one_lane_is_taken_with_tree_map_and_survives_pickling():
    lane = jax.tree.map(lambda a: a[1], jax.device_get(result_with([0, 1])))
    assert pickle.loads(pickle.dumps(lane)).message == Status.MAX_ITERATIONS.message


def test_fields_by_name_as_in_scipy():
    result = result_with(0)
    assert (result["fun"], result["message"]) == (0.25, Status.SUCCESS.message)
    with pytest.raises(KeyError):
        result["value"]


def test_a_batch_counts_its_degenerate_lanes_apart():
    batch = result_with([0, 0, 0])._replace(degenerate=jnp.array([False, True, False]))

    plain, marked = batch.message.splitlines()

    assert plain == f"2 of 3: {Status.SUCCESS.message}"
    assert marked.startswith("1 of 3: ") and "degenerate" in marked
