"""Line searches, one file for each."""

from qnjax.line_search._armijo import Armijo, ShiArmijo
from qnjax.line_search._base import Line, LineSearch, Trial
from qnjax.line_search._bunday import BundayCubic
from qnjax.line_search._goldstein import Goldstein
from qnjax.line_search._obeid import ObeidCubic
from qnjax.line_search._wolfe import StrongWolfe, WeakWolfe

__all__ = [
    "Armijo",
    "BundayCubic",
    "Goldstein",
    "Line",
    "LineSearch",
    "ObeidCubic",
    "ShiArmijo",
    "StrongWolfe",
    "Trial",
    "WeakWolfe",
]

_BY_NAME: dict[str, LineSearch] = {
    "strong-wolfe": StrongWolfe(),
    "weak-wolfe": WeakWolfe(),
    "goldstein": Goldstein(),
    "bunday-cubic": BundayCubic(),
    "obeid-cubic": ObeidCubic(),
    "armijo": Armijo(),
    "shi-armijo": ShiArmijo(),
    "vrahatis-armijo": Armijo(c1=0.5, shrink=0.5),
}
