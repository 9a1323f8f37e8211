"""Trace a call of a jitted function only once for each program that JAX itself has for it.

JAX's cache then decides what is stale, exactly as it does for a direct call.
"""

import collections
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from qnjax._xla.eager import is_untransformed
from qnjax._xla.programs import Program, trace

JITTED = type(jax.jit(abs))
# Traces kept for each function. Each new value of a Python number in `args` makes another.
_MOST_TRACES = 16
_traces: weakref.WeakKeyDictionary[Any, collections.OrderedDict[Any, Any]]
_traces = weakref.WeakKeyDictionary()


def trace_once(
    fun: Any, x: Any, args: tuple[Any, ...], caller: Callable[..., Any], inputs: Any, key: Hashable
) -> tuple[Program, list[Any]] | None:
    """The cached `trace` of `caller(inputs, *args)`, or None if it cannot be cached.

    `caller` calls `fun(x, *args)`, and `key` must determine everything else that it does.
    """
    if not isinstance(fun, JITTED) or not is_untransformed():
        return None
    leaves, structure = jax.tree.flatten(args)
    arrays = list(filter(_is_array, leaves))
    others = [leaf for leaf in leaves if not _is_array(leaf)]
    if not all(isinstance(leaf, int | float | complex | str | np.generic) for leaf in others):
        return None
    try:
        own = fun.trace(x, *args)
    except Exception:  # the caller traces it again, and reports the error
        return None

    def call(given: Any) -> Any:
        new = iter(given[0])
        filled = [next(new) if _is_array(leaf) else leaf for leaf in leaves]
        return caller(given[1], *jax.tree.unflatten(structure, filled))

    kinds = tuple(jax.typeof(leaf) if _is_array(leaf) else repr(leaf) for leaf in leaves)
    key = (own.jaxpr, own.out_tree, structure, kinds, key)
    known = _traces.setdefault(fun, collections.OrderedDict())
    found = known.get(key)
    if found is None:
        found = known[key] = trace(call, (arrays, inputs))
        if len(known) > _MOST_TRACES:
            known.popitem(last=False)
    program, constants = found
    return program, [*constants, *arrays]


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and not isinstance(leaf, jax.Ref)
