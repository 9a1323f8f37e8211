"""Gradient methods, one file for each family."""

from qnjax.updates._base import DenseMethod, Method, Step
from qnjax.updates._bfgs import BFGS, SelfScaledBFGS
from qnjax.updates._broyden import DFP, Broyden, SelfScaledBroyden
from qnjax.updates._limited_memory import LBFGS, LimitedMemoryInverseHessian
from qnjax.updates._sr1 import SR1

__all__ = [
    "BFGS",
    "DFP",
    "LBFGS",
    "SR1",
    "Broyden",
    "DenseMethod",
    "LimitedMemoryInverseHessian",
    "Method",
    "SelfScaledBFGS",
    "SelfScaledBroyden",
    "Step",
]

_BY_NAME: dict[str, Method] = {
    "bfgs": BFGS(),
    "dfp": DFP(),
    "sr1": SR1(),
    "broyden": Broyden(),
    "self-scaled-bfgs": SelfScaledBFGS(),
    "self-scaled-broyden": SelfScaledBroyden(),
    "l-bfgs": LBFGS(),
}
