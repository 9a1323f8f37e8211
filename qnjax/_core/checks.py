"""Check names and numbers that the user gives."""

import difflib
import math
import operator
from collections.abc import Collection, Iterable
from numbers import Real
from typing import Any

import jax


def is_traced(tree: Any) -> bool:
    """Whether any of its values is unknown until run time, and so cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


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


def unknown_name(argument: str, name: object, known: Iterable[str]) -> ValueError:
    choices = sorted(known)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return ValueError(f"Unknown {argument} {name!r}. {hint}Choose from: {', '.join(choices)}.")


def positive_integer(name: str, value: Any) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} is {value!r}: pass a plain integer of 1 or more.") from None
    if number < 1:
        raise ValueError(f"{name}={number} is out of range: pass an integer of 1 or more.")
    return number
