"""What the tests and the examples in docstrings share."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import problems
import qnjax

# The workers, and later runs, share what is compiled. The user's own caches are left alone.
CACHE = Path(__file__).with_name(".compilation_cache") / jax.__version__
os.environ.setdefault("QNJAX_CACHE_DIR", str(CACHE))
# The workers already fill the cores, so to split a program for LLVM would only add work.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
jax.config.update("jax_compilation_cache_dir", os.environ["QNJAX_CACHE_DIR"] + "/jax")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, problems=problems, qnjax=qnjax)
