"""Carry floats to and from a Python callback as 32-bit words.

A callback may run on another thread, where `with jax.enable_x64():` does not hold and JAX would
round float64 to float32. On the host, `numpy.ndarray.view` converts in both directions.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def to_words(vector: Array) -> Array:
    return lax.bitcast_convert_type(vector, jnp.uint32).reshape(-1)


def from_words(words: Array) -> Array:
    """The float64 vector that these words spell."""
    return lax.bitcast_convert_type(words.reshape(-1, 2), jnp.float64)


def read_words(words: Any, dtype: Any) -> np.ndarray:
    """On the host: a copy of what `to_words` was given, with any batch axes in front."""
    return np.array(words, order="C").view(dtype)
