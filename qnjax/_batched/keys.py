"""Pass random keys through NumPy, which cannot hold them, as their bits."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _KeyBits:
    bits: Any
    dtype: Any = dataclasses.field(metadata={"static": True})


def is_key(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)


def keys_as_bits(tree: Any) -> Any:
    def as_bits(leaf: Any) -> Any:
        return _KeyBits(jax.random.key_data(leaf), leaf.dtype) if is_key(leaf.dtype) else leaf

    return jax.tree.map(as_bits, tree)


def bits_as_keys(tree: Any) -> Any:
    def is_bits(node: Any) -> bool:
        return isinstance(node, _KeyBits)

    def as_key(node: Any) -> Any:
        return jax.random.wrap_key_data(node.bits, dtype=node.dtype) if is_bits(node) else node

    return jax.tree.map(as_key, tree, is_leaf=is_bits)
