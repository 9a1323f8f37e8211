"""What the tests and the examples in docstrings share."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import problems
import qnjax

# The workers share their compiled steps, and leave the user's own cache alone.
os.environ.setdefault("QNJAX_CACHE_DIR", str(Path(__file__).with_name(".step_cache")))


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, problems=problems, qnjax=qnjax)
