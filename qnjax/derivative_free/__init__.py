"""Quasi-Newton methods that use function values alone, and difference them for gradients."""

from qnjax.derivative_free._adaptive import DerivativeFree
from qnjax.derivative_free._base import ValueMethod
from qnjax.derivative_free._ngocssr1 import NGOCSSR1

__all__ = ["NGOCSSR1", "DerivativeFree"]

_BY_NAME: dict[str, ValueMethod] = {"ngocssr1": NGOCSSR1(), "derivative-free": DerivativeFree()}
