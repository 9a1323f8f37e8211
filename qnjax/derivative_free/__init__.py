"""Gradients from values."""

from qnjax.derivative_free._base import ValueMethod
from qnjax.derivative_free._black_box import black_box
from qnjax.derivative_free._practical import DerivativeFree
from qnjax.derivative_free._sun import NGOCSSR1

__all__ = ["NGOCSSR1", "DerivativeFree", "black_box"]

_BY_NAME: dict[str, ValueMethod] = {"ngocssr1": NGOCSSR1(), "derivative-free": DerivativeFree()}
