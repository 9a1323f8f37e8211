"""Gradient methods, one file for each family."""

from qnjax._gradient_loop.method import Method
from qnjax._gradient_loop.state import Step
from qnjax.updates._al_bayati_shareef import AlBayatiShareef
from qnjax.updates._base import DenseMethod
from qnjax.updates._bfgs import BFGS, SelfScaledBFGS
from qnjax.updates._broyden import DFP, Broyden, SelfScaledBroyden
from qnjax.updates._lbfgs import LBFGS
from qnjax.updates._multistep import MinimumCurvature, RationalMinimumCurvature, TwoStep
from qnjax.updates._newton import FiniteDifferenceNewton, Newton
from qnjax.updates._ocssr1 import OCSSR1
from qnjax.updates._oren_al_bayati import AlBayati, Oren, OrenAlBayati
from qnjax.updates._pairs import LimitedMemoryInverseHessian
from qnjax.updates._self_scaled_lbfgs import SelfScaledLBFGS
from qnjax.updates._sr1 import SR1

__all__ = [
    "BFGS",
    "DFP",
    "LBFGS",
    "OCSSR1",
    "SR1",
    "AlBayati",
    "AlBayatiShareef",
    "Broyden",
    "DenseMethod",
    "FiniteDifferenceNewton",
    "LimitedMemoryInverseHessian",
    "Method",
    "MinimumCurvature",
    "Newton",
    "Oren",
    "OrenAlBayati",
    "RationalMinimumCurvature",
    "SelfScaledBFGS",
    "SelfScaledBroyden",
    "SelfScaledLBFGS",
    "Step",
    "TwoStep",
]

_BY_NAME: dict[str, Method] = {
    "bfgs": BFGS(),
    "dfp": DFP(),
    "sr1": SR1(),
    "broyden": Broyden(),
    "self-scaled-bfgs": SelfScaledBFGS(),
    "self-scaled-broyden": SelfScaledBroyden(),
    "l-bfgs": SelfScaledLBFGS(),
    "al-bayati-shareef": AlBayatiShareef(),
    "oren": Oren(),
    "al-bayati": AlBayati(),
    "oren-al-bayati": OrenAlBayati(),
    "ocssr1": OCSSR1(),
    "two-step": TwoStep(),
    "minimum-curvature": MinimumCurvature(),
    "rational-minimum-curvature": RationalMinimumCurvature(),
    "newton": Newton(),
    "finite-difference-newton": FiniteDifferenceNewton(),
}
