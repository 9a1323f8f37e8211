"""Let one piece of code compute with `jax.numpy` when it is traced, and with NumPy when it is not.

Outside `jit`, XLA compiles each operation of `jax.numpy` apart, for each shape, at about 20 ms
apiece. A solve that runs from Python therefore holds NumPy arrays wherever it is not inside a
compiled step.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import tree_leaves

_NUMPYS = (np.ndarray, np.generic)


def is_on_host(*trees: Any) -> bool:
    """Whether these hold an array or a scalar of NumPy's, and none of JAX's."""
    if len(trees) == 1 and isinstance(trees[0], _NUMPYS):  # the usual case, for its speed
        return True
    found = False
    for leaf in tree_leaves(trees):
        if isinstance(leaf, _NUMPYS):
            found = True
        elif isinstance(leaf, jax.Array):
            return False
    return found


def namespace(*trees: Any) -> Any:
    """The module to compute on these with: `numpy` or `jax.numpy`."""
    return np if is_on_host(*trees) else jnp
