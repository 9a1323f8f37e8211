"""Single problems, by name and size."""

from numbers import Integral

from problems._family import Problem
from problems._functions import FAMILIES
from problems._lookup import resolve


def names() -> list[str]:
    """Return the names that `get` takes, in alphabetical order.

    Examples:
        >>> names()[:3]
        ['bard', 'beale', 'biggs-exp6']
    """
    return sorted(FAMILIES)


def get(name: str, n: int | None = None) -> Problem:
    """Return a test function with its standard start.

    Args:
        name: One of `names()`, in any letter case.
        n: The number of variables; None is the customary one.

    Raises:
        ValueError: The name is unknown, or the function does not have this size.

    Examples:
        >>> get("powell", 8).x0.tolist()
        [3.0, -1.0, 0.0, 1.0, 3.0, -1.0, 0.0, 1.0]
    """
    family = FAMILIES[resolve(name, FAMILIES, "problem")]
    if n is None:
        return family.at(family.sizes.default)
    if isinstance(n, bool) or not isinstance(n, Integral):
        raise TypeError(f"n={n!r} is not an integer: {family.name!r} takes {family.sizes}.")
    return family.at(int(n))
