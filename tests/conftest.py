import contextlib
import functools
import gc
import itertools
from pathlib import Path

import jax
import pytest

from qnjax._batched.chunks import ChunkedRun
from tests.black_box_bench import Bench

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes millions of objects, and the default has Python search them all again and again.
gc.set_threshold(50_000, 20, 20)
# Linux allows a process 65,530 memory mappings, and XLA aborts when it gets no more. The programs
# of the whole suite take more, so they are dropped between two files once there are many.
MAPPINGS, MOST_MAPPINGS = Path("/proc/self/maps"), 35_000


def drop_compiled_programs():
    """qnjax keeps its own in bounded `lru_cache`s."""
    gc.unfreeze()
    cache_type = type(functools.cache(print))
    for cache in (each for each in gc.get_objects() if type(each) is cache_type):
        if str(getattr(cache, "__module__", "")).startswith("qnjax") and cache.cache_info().maxsize:
            cache.cache_clear()
    jax.clear_caches()


@pytest.fixture(autouse=True, scope="module")
def _old_objects_set_aside():
    """JAX's search for leaked tracers, and some tests, would otherwise go through all of them."""
    if MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > MOST_MAPPINGS:
        drop_compiled_programs()
    gc.collect()
    gc.freeze()


@pytest.fixture
def jaxs_defaults():
    """The settings of a user who has changed none."""
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


@pytest.fixture(scope="session")
def bench():
    return Bench


@pytest.fixture
def interrupt_after(monkeypatch):
    """Press Ctrl-C while the next batch waits for a chunk, once `count` chunks have ended."""

    def arm(count):
        run = ChunkedRun._run

        def interrupted(self):
            with contextlib.closing(run(self)) as chunks:
                yield from itertools.islice(chunks, count)
                raise KeyboardInterrupt

        monkeypatch.setattr(ChunkedRun, "_run", interrupted)

    return arm
