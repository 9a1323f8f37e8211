"""Line searches, one file for each."""

from qnjax.line_search._base import Line, LineSearch, Trial
from qnjax.line_search._wolfe import StrongWolfe, WeakWolfe

__all__ = ["Line", "LineSearch", "StrongWolfe", "Trial", "WeakWolfe"]

_BY_NAME: dict[str, LineSearch] = {
    "strong-wolfe": StrongWolfe(),
    "weak-wolfe": WeakWolfe(),
}
