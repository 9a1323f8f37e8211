"""Gradient methods, one file for each family."""

from qnjax.updates._base import DenseMethod, Method, Step
from qnjax.updates._bfgs import BFGS, SelfScaledBFGS
from qnjax.updates._limited_memory import LBFGS, LimitedMemoryInverseHessian

__all__ = [
    "BFGS",
    "LBFGS",
    "DenseMethod",
    "LimitedMemoryInverseHessian",
    "Method",
    "SelfScaledBFGS",
    "Step",
]

_BY_NAME: dict[str, Method] = {
    "bfgs": BFGS(),
    "self-scaled-bfgs": SelfScaledBFGS(),
    "l-bfgs": LBFGS(),
}
