"""Let one piece of code compute with `jax.numpy` when it is traced, and with NumPy when it is not.

Outside `jit`, XLA compiles each operation of `jax.numpy` apart, for each shape, at about 20 ms
apiece. A solve that runs from Python therefore holds NumPy arrays wherever it is not inside a
compiled step.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_on_host(*trees: Any) -> bool:
    """Whether these hold an array or a scalar of NumPy's, and none of JAX's."""
    found = False
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, np.ndarray | np.generic):
            found = True
        elif isinstance(leaf, jax.Array):
            return False
    return found


def namespace(*trees: Any) -> Any:
    """The module to compute on these with: `numpy` or `jax.numpy`."""
    return np if is_on_host(*trees) else jnp
