"""Look a name up, and suggest the nearest ones when it is unknown."""

import difflib
from collections.abc import Collection


def resolve(name: str, known: Collection[str], kind: str) -> str:
    """Return the entry of `known` that `name` means, whatever its letter case and separators."""
    if not isinstance(name, str):
        raise TypeError(f"name={name!r} is not a string: pass one such as {next(iter(known))!r}.")
    key = name.lower().replace("_", "-").replace(" ", "-")
    if key in known:
        return key
    nearest = difflib.get_close_matches(key, known) or [k for k in known if key and key in k]
    if nearest:
        remedy = f"Did you mean {' or '.join(map(repr, nearest))}?"
    else:
        remedy = f"Choose from {', '.join(sorted(known))}."
    raise ValueError(f"name={name!r} is not a known {kind}. {remedy}")
