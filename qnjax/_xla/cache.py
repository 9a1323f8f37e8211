"""`jax.jit` with a static first argument, which keeps only the latest compilations.

JAX's own cache holds thousands, and with each all that its objective closes over.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax

# Enough for a comparison of all methods. Fewer are kept of those that may hold the user's data.
_MOST_PROGRAMS, _MOST_WITH_USERS_OBJECTS = 64, 12


class Key(Protocol):
    @property
    def holds_users_objects(self) -> bool: ...
    def __hash__(self) -> int: ...


def compiled_for_each(function: Callable[..., Any], *, static: int = 1) -> Callable[..., Any]:
    """Compile `function` for each value of its first `static` arguments. The first is a `Key`."""

    def compiled(*keys: Any) -> Callable[..., Any]:
        def with_keys(*operands: Any) -> Any:
            return function(*keys, *operands)

        with_keys.__name__ = with_keys.__qualname__ = function.__name__
        return jax.jit(with_keys)

    plain = functools.lru_cache(_MOST_PROGRAMS)(compiled)
    holding = functools.lru_cache(_MOST_WITH_USERS_OBJECTS)(compiled)

    @functools.wraps(function)
    def call(key: Key, *rest: Any) -> Any:
        cache = holding if key.holds_users_objects else plain
        return cache(key, *rest[: static - 1])(*rest[static - 1 :])

    return call
