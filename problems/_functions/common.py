"""Pieces that the formulas share. Constants take the dtype of x, so float32 stays float32."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array


def mgh(number: int) -> str:
    return f"Moré, Garbow and Hillstrom (1981), no. {number}"


def like(x: Array, values: np.ndarray | Sequence[float]) -> Array:
    return jnp.asarray(values, x.dtype)


def one_to(m: int) -> np.ndarray:
    return np.arange(1.0, m + 1)


def squares(*residuals: Array) -> Array:
    """Add up the squares of all entries of all arguments."""
    first, *rest = (jnp.sum(residual**2) for residual in residuals)
    return sum(rest, first)


def blocks(x: Array, width: int) -> Array:
    """Return `width` rows: the first entry of every block, the second of every block, ..."""
    return x.reshape(-1, width).T


def neighbours(x: Array) -> tuple[Array, Array]:
    """Return xᵢ₋₁ and xᵢ₊₁, with zeros beyond the ends."""
    padded = jnp.pad(x, 1)
    return padded[:-2], padded[2:]
