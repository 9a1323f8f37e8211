"""The error for a name that is not known."""

import difflib
from collections.abc import Iterable


def unknown_name(argument: str, name: object, known: Iterable[str]) -> ValueError:
    choices = sorted(known)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return ValueError(f"Unknown {argument} {name!r}. {hint}Choose from: {', '.join(choices)}.")
