"""Names that the examples in docstrings take as imported."""

import jax
import jax.numpy as jnp
import pytest

import problems
import qnjax


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, problems=problems, qnjax=qnjax)
