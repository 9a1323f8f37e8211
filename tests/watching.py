"""See each evaluation of an objective."""

import jax
import numpy as np


def noting(note, seen, value):
    """`value`, after a call of `note(seen)`. `jax.debug.callback` takes ten times as long."""
    dtype = value.dtype

    def call(seen):
        note(np.array(seen))
        return np.zeros((), dtype)

    zero, seen = jax.ShapeDtypeStruct((), dtype), jax.lax.stop_gradient(seen)
    return value + jax.pure_callback(call, zero, seen, vmap_method="sequential")
