"""Check the keyword settings of a method or a line search."""

import math
from collections.abc import Collection
from numbers import Real

from qnjax._names import unknown_name


def check_number(
    name: str, value: object, above: float = -math.inf, below: float = math.inf
) -> None:
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(
            f"{name} is {value!r}, but settings are compiled in: pass a Python number, "
            "not an array."
        )
    if not above < float(value) < below:
        raise ValueError(f"{name}={value} is out of range: choose {above:g} < {name} < {below:g}.")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise unknown_name(name, value, choices)
