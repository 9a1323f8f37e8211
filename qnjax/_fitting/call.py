"""The arguments that a `Fit` was made with, from which its profiles and predictions follow."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from qnjax._fitting.bindings import Bindings
from qnjax._fitting.problems import Curve, Likelihood


@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    """The arguments of a fit, without its *own arrays*: those traced, or differing in a batch.

    The own arrays are pytree leaves of the `Fit`. Everything else is static and stays as it was
    given, so that `vmap` does not copy it and the model may use NumPy on it.
    """

    order: tuple[str, ...]  # of the parameters' names, since JAX sorts the keys of a dict
    structure: Any
    leaves: tuple[Any, ...]  # None for each own array
    in_numpy: bool
    bindings: Bindings  # of the functions among the leaves

    @classmethod
    def of(
        cls, arguments: dict[str, Any], own: Sequence[Any], in_numpy: bool
    ) -> tuple["Call", list[Any]]:
        leaves, structure = jax.tree.flatten(arguments)
        is_own = [isinstance(a, jax.core.Tracer) or any(a is b for b in own) for a in leaves]
        rest = tuple(None if flag else leaf for leaf, flag in zip(leaves, is_own, strict=True))
        arrays = [leaf for leaf, flag in zip(leaves, is_own, strict=True) if flag]
        return cls(tuple(arguments["start"]), structure, rest, in_numpy, Bindings(rest)), arrays

    def arguments(self, arrays: Sequence[Any], to_pickle: bool = False) -> dict[str, Any]:
        """Pickle finds a function by its name, and so needs the original and no frozen copy."""
        own, leaves = iter(arrays), self.leaves if to_pickle else self.bindings.leaves
        given = self.structure.unflatten(next(own) if a is None else a for a in leaves)
        return given | {"start": {name: given["start"][name] for name in self.order}}

    def source(self, arrays: Sequence[Any]) -> Curve | Likelihood:
        given = self.arguments(arrays)
        return Likelihood.of(given) if "nll" in given else Curve.of(given, self.in_numpy)

    def __hash__(self) -> int:
        return hash(self.order)

    def __eq__(self, other: object) -> bool:
        """JAX compares the calls of two fits that are stacked, or passed to one jitted function."""
        if not isinstance(other, Call):
            return NotImplemented
        own, others = ((c.order, c.structure, c.in_numpy) for c in (self, other))
        return own == others and all(map(_is_same, self.leaves, other.leaves))


def copied(arguments: dict[str, Any]) -> dict[str, Any]:
    """With copies of the arrays and tables, which the caller may go on to change."""

    def copy(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray):
            return leaf if _is_read_only_file(leaf) else leaf.copy()
        is_table = type(leaf).__module__.partition(".")[0] in ("pandas", "xarray")
        return leaf.copy(deep=True) if is_table and hasattr(leaf, "copy") else leaf

    copies = jax.tree.map(copy, arguments)
    return copies | {"start": {name: copies["start"][name] for name in arguments["start"]}}


def _is_read_only_file(array: Any) -> bool:
    """Such a file may be larger than memory."""
    if isinstance(array, np.memmap) and array.mode == "r":
        return True
    return isinstance(array.base, np.ndarray) and _is_read_only_file(array.base)


def _is_same(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, np.ndarray | np.generic | int | float | str):
        return bool(np.array_equal(a, b) or (np.shape(a) == np.shape(b) and _has_same_bits(a, b)))
    return hasattr(a, "equals") and bool(a.equals(b))  # as for pandas and xarray


def _has_same_bits(a: Any, b: Any) -> bool:
    """Compare the bytes, since NaN does not equal itself."""
    return np.asarray(a).tobytes() == np.asarray(b).tobytes()
