"""What goes wrong in JAX when one process works in both float32 and float64, and how to see it."""

import contextlib
import contextvars
import functools
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from qnjax._xla.inspection import CALLBACKS, RAISES_ONLY, is_opaque, reaches
from qnjax._xla.programs import Program, once_for_each_program

# From the same key, these draw other numbers in 64 bits than in 32.
_DRAWS = ("random_bits", "random_gamma")

_narrowed: contextvars.ContextVar[list[np.ndarray] | None]
_narrowed = contextvars.ContextVar("narrowed arrays", default=None)


@functools.cache
def keep_precisions_apart() -> None:
    """Have JAX convert a NumPy array once for each precision.

    JAX remembers its conversion of an array for as long as any traced program holds it, and not the
    precision that it was made for. Data that a jitted function has read in float32 would then come
    rounded into a solve in float64, and the reverse would break the user's own next call. Within
    one precision, this conversion is the same as JAX's.
    """
    with contextlib.suppress(ImportError, AttributeError, TypeError):  # a later JAX may differ
        from jax.interpreters.xla import canonicalize_dtype_handlers as handlers

        typed = type(handlers[np.ndarray](np.zeros(1, np.float32)))
        # The conversion is weakly held, as by JAX: programs share it, and it keeps nothing alive.
        known: dict[tuple[int, np.dtype], tuple[weakref.ref[Any], weakref.ref[Any]]] = {}

        def converted(array: np.ndarray) -> Any:
            dtype = jax.dtypes.canonicalize_dtype(array.dtype)
            if dtype != array.dtype and (narrowed := _narrowed.get()) is not None:
                narrowed.append(array)
            key = id(array), dtype
            if (pair := known.get(key)) is None or (result := pair[1]()) is None:
                result = typed(np.asarray(array, dtype))

                def forget(_: Any) -> None:
                    known.pop(key, None)

                known[key] = weakref.ref(array, forget), weakref.ref(result, forget)
            return result

        converted(np.zeros(1, np.float32))
        handlers[np.ndarray] = converted


@contextlib.contextmanager
def noting_narrowed_arrays() -> Iterator[list[np.ndarray]]:
    """Yield a list that gains each 64-bit NumPy array that JAX takes in 32 bits on this thread."""
    keep_precisions_apart()
    narrowed: list[np.ndarray] = []
    token = _narrowed.set(narrowed)
    try:
        yield narrowed
    finally:
        _narrowed.reset(token)


@once_for_each_program
def is_tied_to_float32(program: Program, leaves_of_x: int) -> bool:
    """Whether a function that was traced with x64 on is only right with it off.

    That is so if it draws random numbers, rounds something that depends on x to float32, or passes
    64-bit arrays to a callback, whose thread would round them.
    """
    if not program.operations_run.isdisjoint(_DRAWS) or _has_wide_callback(program.jaxpr):
        return True
    x = program.jaxpr.invars[-leaves_of_x:]
    return not is_opaque(program, leaves_of_x) and reaches(program.jaxpr, x, _rounds)


def _is_wide(atom: Any) -> bool:
    return getattr(atom.aval, "dtype", None) in (np.dtype(np.float64), np.dtype(np.complex128))


def _rounds(eqn: core.JaxprEqn) -> bool:
    if eqn.primitive.name != "convert_element_type":
        return False
    source: Any = eqn.invars[0]
    is_single = eqn.params["new_dtype"] in (np.float32, np.complex64)
    return is_single and _is_wide(source) and not source.aval.weak_type


def _has_wide_callback(jaxpr: core.Jaxpr) -> bool:
    return any(
        (eqn.primitive.name in CALLBACKS and any(map(_is_wide, (*eqn.invars, *eqn.outvars))))
        or any(map(_has_wide_callback, core.jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
        if eqn.params.get("name") != RAISES_ONLY
    )
