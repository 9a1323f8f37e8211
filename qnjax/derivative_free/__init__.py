"""Gradients from values."""

from qnjax.derivative_free._base import ValueMethod
from qnjax.derivative_free._black_box import black_box

__all__ = ["black_box"]

_BY_NAME: dict[str, ValueMethod] = {}
