"""Trace `fun` or `jac` with the very objects that the user passed, and explain a failure."""

import operator
from collections.abc import Callable
from typing import Any

import jax

from qnjax._core.float32 import refusing_ruin
from qnjax._core.host_arrays import in_native_order
from qnjax._xla.programs import Program, trace

_CONCRETE_VALUE_ERRORS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def needs_values(error: BaseException | None) -> bool:
    """Whether it, or a cause of it, is JAX's refusal to give the value of a traced array."""
    return error is not None and (
        isinstance(error, _CONCRETE_VALUE_ERRORS) or needs_values(error.__cause__)
    )


def trace_call(
    name: str, function: Callable[..., Any], x: Any, args: tuple[Any, ...]
) -> tuple[Program, list[Any]]:
    """The program of `function(x, *args)`, and its constants."""
    try:
        with refusing_ruin(args=args):
            return trace(lambda x: function(x, *args), x)
    except Exception as error:
        leaves = jax.tree.leaves(args)
        is_about_types = needs_values(error) or isinstance(error, TypeError)
        if is_about_types and (tables := [leaf for leaf in leaves if _is_from_pandas(leaf)]):
            raise TypeError(
                f"{name} fails, and args holds a pandas {type(tables[0]).__name__}, with which JAX "
                "cannot compute: pass data.to_numpy() in its place."
            ) from error
        if needs_values(error) and not _is_explained(error):
            raise TypeError(
                f"{name} needs the value of a traced array (NumPy, pandas, math, float() or an "
                "`if` on x?): write it with jax.numpy and jnp.where, convert tables with "
                f"to_numpy(), or {_wrapping(name)}."
            ) from error
        raise


def _is_explained(error: Exception) -> bool:
    return type(error) is TypeError and "needs the value of a traced array" in str(error)


def _wrapping(name: str) -> str:
    if name == "fun":
        return "minimise qnjax.black_box(fun)"
    return f"wrap {'it' if name == 'jac' else 'its function'} in qnjax.black_box"


def with_native_arrays(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """An argument that holds no array in the other byte order stays the very object that it was."""

    def converted(arg: Any) -> Any:
        try:
            leaves, structure = jax.tree.flatten(arg)
        except (TypeError, ValueError):  # a dict whose keys have no order
            return arg
        native = list(map(in_native_order, leaves))
        is_same = all(map(operator.is_, leaves, native))
        return arg if is_same else jax.tree.unflatten(structure, native)

    return tuple(map(converted, args))


def _is_from_pandas(leaf: Any) -> bool:
    return type(leaf).__module__.partition(".")[0] == "pandas"
