"""Gradients from values."""

from qnjax.derivative_free._base import ValueMethod

__all__: list[str] = []

_BY_NAME: dict[str, ValueMethod] = {}
