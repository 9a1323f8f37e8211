"""Check names and numbers that the user gives."""

import difflib
import inspect
import math
import operator
import warnings
from collections.abc import Collection, Iterable
from numbers import Real
from types import FrameType
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

_LIBRARIES = ("qnjax", "jax", "contextlib")


def is_traced(tree: Any) -> bool:
    """Whether any of its values is unknown until run time, and so cannot be checked."""
    if tree is None or isinstance(tree, np.ndarray):  # the usual cases, for their speed
        return False
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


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
    spellings = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), spellings, n=1, cutoff=0.5)
    hint = f"Did you mean {spellings[nearest[0]]!r}? " if nearest else ""
    return ValueError(f"Unknown {argument} {name!r}. {hint}Choose from: {', '.join(choices)}.")


def positive_integer(name: str, value: Any) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} is {value!r}: pass a plain integer of 1 or more.") from None
    if number < 1:
        raise ValueError(f"{name}={number} is out of range: pass an integer of 1 or more.")
    return number


def is_users_frame(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep inside qnjax and JAX this is called."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and not is_users_frame(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
