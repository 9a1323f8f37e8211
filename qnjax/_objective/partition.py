"""Read x0 and `fixed`: which leaves are variables, which are held, and which are not numbers."""

import dataclasses
import enum
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._core.checks import is_traced, unknown_name
from qnjax._core.pytree import Layout, as_array, for_each_leaf, is_number_list
from qnjax._xla.programs import hashable


class Role(enum.Enum):
    VARIABLE = enum.auto()
    FIXED = enum.auto()  # numbers, in a leaf that is wholly `fixed`
    INERT = enum.auto()  # an array of booleans or of random keys
    OBJECT = enum.auto()  # a function, or a setting of a model


class Parts(NamedTuple):
    """The arrays of x0."""

    variables: Any  # x0 itself if all its leaves are variables, and otherwise a list of those
    held: list[Array]
    masks: list[Any] | None  # for each leaf of `variables`, which entries are `fixed`


@dataclasses.dataclass(frozen=True)
class Partition:
    structure: Any
    roles: tuple[Role, ...]
    objects: tuple[Any, ...] = dataclasses.field(compare=False)
    object_keys: tuple[Any, ...]

    @property
    def is_whole(self) -> bool:
        return all(role is Role.VARIABLE for role in self.roles)

    def merge(self, variables: Any, held: Iterable[Any]) -> Any:
        if self.is_whole:
            return variables
        return self._filled(variables, held, self.objects)

    def merge_gradient(self, gradient: Any, parts: Parts) -> Any:
        """The gradient laid out as x0: zero for what is held, and None for what is no number."""
        if parts.masks is not None:
            leaves, structure = jax.tree.flatten(gradient)
            pairs = zip(leaves, parts.masks, strict=True)
            gradient = jax.tree.unflatten(structure, [_without(*pair) for pair in pairs])
        if self.is_whole:
            return gradient
        zeros = (
            jnp.zeros(leaf.shape, leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.inexact) else float)
            for leaf in parts.held
        )
        return self._filled(gradient, zeros, [None] * len(self.objects))

    def of_variables(self, for_each: Sequence[Any]) -> list[Any]:
        """From a list with an item for each leaf of x0, pick those of the variables."""
        pairs = zip(for_each, self.roles, strict=True)
        return [item for item, role in pairs if role is Role.VARIABLE]

    def whole_layout(self, layout: Layout, held: Sequence[Array]) -> Layout:
        """The layout of all the numbers of x0, fixed or not. Any other leaf is empty in it."""
        variables, arrays = zip(layout.shapes, layout.dtypes, strict=True), iter(held)

        def shape_and_dtype(role: Role) -> tuple[tuple[int, ...], np.dtype]:
            if role is Role.VARIABLE:
                return next(variables)
            leaf = None if role is Role.OBJECT else next(arrays)
            if leaf is None or role is Role.INERT:
                return (0,), layout.dtype
            return leaf.shape, leaf.dtype if jnp.iscomplexobj(leaf) else layout.dtype

        shapes, dtypes = zip(*map(shape_and_dtype, self.roles), strict=True)
        return Layout(self.structure, shapes, dtypes, layout.dtype)

    def places(self, layout: Layout, held: Sequence[Array]) -> tuple[np.ndarray, int]:
        """Where the variables lie among all the numbers of x0, and how many those are."""
        sizes = self.whole_layout(layout, held).sizes
        places = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        return np.concatenate(self.of_variables(places)), sum(sizes)

    def _filled(self, variables: Iterable[Any], held: Iterable[Any], objects: Iterable[Any]) -> Any:
        sources = {Role.VARIABLE: iter(variables), Role.OBJECT: iter(objects)}
        arrays = iter(held)
        return self.structure.unflatten(next(sources.get(role, arrays)) for role in self.roles)


def _without(gradient: Array, mask: Any) -> Array:
    return jnp.where(jnp.broadcast_to(mask, gradient.shape), 0, gradient)


def partition(x0: Any, fixed: Any, name: str) -> tuple[Partition, Parts]:
    paths_and_leaves, structure = jax.tree.flatten_with_path(x0, is_leaf=is_number_list)
    fixed, roles, masks = fixed_in_full(fixed, x0), [], []
    groups: dict[Role, list[Any]] = {Role.VARIABLE: [], Role.OBJECT: []}
    held: list[Array] = []
    for (path, leaf), mask in zip(paths_and_leaves, _masks(fixed, structure, name), strict=True):
        role = _role(path, leaf, mask)
        is_index = role is Role.FIXED and isinstance(leaf, np.ndarray | jax.Array) and leaf.ndim > 0
        if role is Role.INERT or is_index:
            leaf = leaf if isinstance(leaf, jax.Array) else jnp.asarray(leaf)
        elif role is not Role.OBJECT:
            leaf = as_array(leaf, name, path)
            leaf = leaf if role is Role.VARIABLE else jnp.asarray(leaf)
        if role is Role.VARIABLE:
            masks.append(_checked_mask(mask, leaf, name, path))
        roles.append(role)
        groups.get(role, held).append(leaf)

    variables, objects = groups[Role.VARIABLE], tuple(groups[Role.OBJECT])
    if any(jax.export.is_symbolic_dim(leaf.size) for leaf in variables):
        raise TypeError(
            f"{name} has an open size, but the method and its storage follow the number of "
            "variables: export once for each number. The sizes of a batch and of data may be open."
        )
    if sum(leaf.size for leaf in variables) == 0:
        if Role.FIXED in roles:
            raise ValueError(f"fixed holds all of {name}: leave at least one variable free.")
        raise ValueError(f"{name} is empty: give a starting value for at least one variable.")
    whole = Partition(structure, tuple(roles), objects, tuple(map(hashable, objects)))
    return whole, Parts(
        variables=jax.tree.unflatten(structure, variables) if whole.is_whole else variables,
        held=held,
        masks=masks if any(mask is not False for mask in masks) else None,
    )


def _role(path: Any, leaf: Any, mask: Any) -> Role:
    if is_number_list(leaf) and all(isinstance(item, bool) for item in jax.tree.leaves(leaf)):
        return Role.INERT
    is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array)
    if is_array and (leaf.dtype == np.bool_ or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)):
        return Role.INERT
    is_field = bool(path) and isinstance(path[-1], jax.tree_util.GetAttrKey)
    if isinstance(leaf, bool) or callable(leaf) or (is_field and isinstance(leaf, str)):
        return Role.OBJECT
    return Role.FIXED if mask is True else Role.VARIABLE


def _masks(fixed: Any, structure: Any, name: str) -> list[Any]:
    if fixed is None:
        return [False] * structure.num_leaves
    try:
        masks = for_each_leaf(fixed, structure)
    except (TypeError, ValueError):
        raise ValueError(
            f"fixed is laid out as {jax.tree.structure(fixed)}, and {name} as {structure}: give "
            f"a boolean, or an array of them, for each leaf of {name} or for a whole branch."
        ) from None
    return [bool(mask) if mask is None or isinstance(mask, np.bool_) else mask for mask in masks]


def _checked_mask(mask: Any, leaf: Array, name: str, path: Any) -> Any:
    if mask is False:
        return mask
    array = jnp.asarray(mask) if is_traced(mask) else np.asarray(mask)
    sizes = zip(array.shape[::-1], leaf.shape[::-1], strict=False)
    if array.dtype != bool or array.ndim > leaf.ndim or any(a not in (1, b) for a, b in sizes):
        place = jax.tree_util.keystr(path)
        raise ValueError(
            f"fixed{place} is {mask!r}, and {name}{place} has shape {leaf.shape}: give True, "
            "False, or booleans of that shape."
        )
    return array


def fixed_in_full(fixed: Any, x0: Any) -> Any:
    """`fixed`, which may be a list of names, with an entry for each key of x0."""
    names = [fixed] if isinstance(fixed, str) else fixed
    is_list = isinstance(names, list | tuple | set | frozenset)
    if is_list and all(isinstance(name, str) for name in names):
        if not names:
            return None
        if not isinstance(x0, dict):
            raise TypeError(
                f"fixed is {fixed!r}, but the variables have no names: pass the start as a dict, "
                "or give fixed as booleans."
            )
        fixed = dict.fromkeys(names, True)
    return in_full("fixed", fixed, x0, fixed_in_full)


def side_in_full(side: Any, x0: Any) -> Any:
    """A lower or an upper bound, with None for each key of x0 that it leaves out."""
    return in_full("bounds", side, x0, side_in_full)


def sides_by_name(bounds: Any, x0: Any, name: str = "bounds") -> tuple[Any, Any]:
    """(lower, upper) from `{key: (lower, upper)}`."""
    if not isinstance(bounds, Mapping):
        if bounds is not None and (not hasattr(bounds, "__len__") or len(bounds) != 2):
            raise ValueError(
                f"{name} is {bounds!r}: write (lower, upper), with None for a side that is open."
            )
        return (None, None) if bounds is None else (bounds[0], bounds[1])
    if not isinstance(x0, dict):
        raise TypeError(
            f"{name} is a dict, but the variables there have no names: pass the start as a dict, "
            "or write (lower, upper)."
        )
    check_names("bounds", bounds, x0)
    pairs = {key: sides_by_name(bounds.get(key), x0[key], f"{name}[{key!r}]") for key in x0}
    lower, upper = (_like(x0, {key: pairs[key][end] for key in x0}) for end in (0, 1))
    return lower, upper


def in_full(argument: str, given: Any, x0: Any, complete: Callable[[Any, Any], Any]) -> Any:
    if not (isinstance(given, Mapping) and isinstance(x0, dict)):
        return given
    check_names(argument, given, x0)
    return _like(x0, {key: complete(given.get(key), x0[key]) for key in x0})


def check_names(argument: str, given: Any, known: Any) -> None:
    for name in given:
        if name not in known:
            raise unknown_name(f"name in {argument}:", name, map(str, known))


def _like(x0: dict[Any, Any], entries: dict[Any, Any]) -> dict[Any, Any]:
    """`entries` in the same type of dict as x0, since JAX tells `OrderedDict` from `dict`."""
    copy = x0.copy()
    copy.update(entries)
    return copy
