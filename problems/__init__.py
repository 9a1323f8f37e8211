"""Test functions for unconstrained minimisation, with their starts, minima and sources.

Examples:
    >>> import problems
    >>> wood = problems.get("wood")
    >>> round(float(wood.fun(wood.x0)))
    19192
"""

from problems._catalogue import get, names
from problems._collections import collection
from problems._family import Problem

__all__ = ["Problem", "collection", "get", "names"]
