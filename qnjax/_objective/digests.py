"""Hashes of a function's further arguments, by which a journal tells its evaluations apart.

They are of the contents, and so are the same in another process, which a pickle's bytes are not.
"""

import hashlib
import types
from collections.abc import Iterator, Sequence
from numbers import Number
from typing import Any

import jax
import numpy as np

from qnjax._xla.interrupts import Refusal

_LENGTH = 16  # hexadecimal digits


def flat(leaves: Sequence[Any]) -> np.ndarray:
    """In float64. A complex array is its real parts, and then its imaginary ones."""
    parts = [p for a in leaves for p in ([a.real, a.imag] if np.iscomplexobj(a) else [a])]
    return np.concatenate([np.ravel(part).astype(np.float64) for part in parts])


def digest(args: Sequence[Any]) -> str:
    """Of all that `args` hold, at any depth. Empty if there are none."""
    whole = hashlib.sha256()
    for number, arg in enumerate(args):
        try:
            for part in _contents(arg, ()):
                whole.update(len(part).to_bytes(8, "little") + part)
        except Exception as error:  # an object may refuse with any type
            raise Refusal(
                f"A journal tells evaluations apart by their arguments, and cannot read all of "
                f"args[{number}], a {type(arg).__name__} ({error}). Let the function close over "
                "what does not change its values, such as a pool or an open file."
            ) from None
    return whole.hexdigest()[:_LENGTH] if args else ""


def digest_of_numbers(args: Sequence[Any]) -> str:
    """What a line without a "dtype" holds: a hash of the numbers and the plain arrays alone."""

    def is_numeric(leaf: Any) -> bool:
        is_array = isinstance(leaf, Number | np.ndarray | jax.Array)
        dtype = getattr(leaf, "dtype", None) or (np.asarray(leaf).dtype if is_array else None)
        return is_array and isinstance(dtype, np.dtype) and dtype.kind in "biufc"

    leaves = filter(is_numeric, jax.tree.leaves(tuple(args)))
    parts = [flat([np.asarray(leaf)]).astype("<f8").tobytes() for leaf in leaves]
    return hashlib.sha256(b"".join(parts)).hexdigest()[:_LENGTH] if parts else ""


def _contents(value: Any, within: tuple[int, ...]) -> Iterator[bytes]:
    """`within` has the ids of the objects that hold this one, which may be one of them."""
    if id(value) in within:
        yield b"cycle %d" % within.index(id(value))
    elif value is None or value is ... or type(value) in (str, bytes, bool, int):
        yield repr(value).encode(errors="backslashreplace")
    elif isinstance(value, jax.core.Tracer):
        yield b"traced"  # only when the arguments are checked, before any evaluation
    elif _is_plain_array(value):
        array = np.asarray(value)
        wide = {"f": "<f8", "c": "<c16"}.get(array.dtype.kind, array.dtype.newbyteorder("<"))
        yield repr((np.dtype(wide).str, array.shape)).encode() + array.astype(wide).tobytes()
    else:
        parts = _parts(value)
        yield f"{type(value).__qualname__} {len(parts)}".encode()
        for part in parts:
            yield from _contents(part, (*within, id(value)))


def _is_plain_array(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        is_plain = isinstance(value.dtype, np.dtype) and value.dtype.kind not in "OT"
        return is_plain and (type(value) is np.memmap or not _is_subclass_of_an_array(value))
    is_vector = type(value) is list and set(map(type, value)) == {float}
    return is_vector or type(value) in (float, complex)


def _is_subclass_of_an_array(value: Any) -> bool:
    """Such as a masked one, or one with units, whose numbers are not all of it."""
    return isinstance(value, np.ndarray) and type(value) is not np.ndarray


def _parts(value: Any) -> Sequence[Any]:
    if hasattr(type(value), "for_a_journal"):
        return value.for_a_journal
    if type(value) in (list, tuple):
        return value
    if type(value) is dict:
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(digest([item]) for item in value)
    if isinstance(value, jax.Array):  # of random keys
        return [jax.random.key_data(value)]
    if isinstance(value, types.ModuleType | type):
        return [getattr(value, "__qualname__", value.__name__)]
    if isinstance(value, types.FunctionType):  # two lambdas share their name
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        is_named = "<" not in value.__qualname__ and not cells
        code = None if is_named else (value.__code__, value.__defaults__, value.__kwdefaults__)
        return [value.__qualname__, code, cells]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if callable(value) and hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    # Any other object holds what it would give to pickle. Its items come as iterators.
    reduced = value.__reduce_ex__(4)
    parts = [reduced] if isinstance(reduced, str) else reduced
    return [list(part) if isinstance(part, Iterator) else part for part in parts]
