"""Convert between named parameters, in the user's order, and the vector of fitted variables."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._core.checks import is_traced, unknown_name
from qnjax._core.pytree import as_array
from qnjax._fitting.data import broadcasts
from qnjax._fitting.predictors import is_column, numpy_for
from qnjax._objective.bounds import as_side
from qnjax._objective.partition import check_names, fixed_in_full, sides_by_name


class Names(NamedTuple):
    """The names and shapes of the parameters, in the order of their entries in the flat vector."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def labels(self) -> list[str]:
        """One for each entry, such as "rate" or "heights[1]"."""
        return [
            name + (str(list(index)) if index else "")
            for name, shape in zip(self.names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def places(self, *names: str) -> np.ndarray:
        every = self.as_dict(np.arange(self.size))
        for name in names:
            if name not in self.names:
                raise unknown_name("parameter", name, self.names)
        return np.concatenate([np.ravel(every[name]) for name in names])

    def only(self, *names: str) -> "Names":
        return Names(names, tuple(self.shapes[self.names.index(name)] for name in names))

    def as_dict(self, vector: Any) -> dict[str, Any]:
        """Split a flat vector by name. Any axes before the last are a batch."""
        if vector.ndim == 1 and not any(self.shapes):
            return dict(zip(self.names, vector, strict=True))
        parts, end = {}, 0
        for name, shape in zip(self.names, self.shapes, strict=True):
            begin, end = end, end + math.prod(shape)
            part = vector[..., begin:end].reshape((*vector.shape[:-1], *shape))
            parts[name] = part[()] if isinstance(part, np.ndarray) else part
        return parts


class Start(NamedTuple):
    """The start and bounds of the *variables*: the parameters that are not wholly `fixed`."""

    x0: Array
    bounds: tuple[Array, Array] | None
    mask: Array | None  # the entries that `fixed` holds
    whole: Array  # the start of every parameter


class Normal(NamedTuple):
    """Independent normal distributions."""

    centre: Array
    weight: Array  # 1/σ, and 0 where there is none

    def pulls(self, values: Array) -> Array:
        xp = numpy_for((self, values))
        return (values - xp.asarray(self.centre, values.dtype)) * self.weight.astype(values.dtype)


class Parameters(NamedTuple):
    every: Names
    variables: Names
    held: dict[str, Any]  # the fixed parameters as given, so that an integer stays an integer
    start: Start
    priors: Normal | None = None  # over the variables
    shares: Any = None  # of each prior, for this curve

    @classmethod
    def of(
        cls,
        start: dict[str, Any],
        bounds: Any,
        fixed: Any,
        priors: Any = None,
        shared: Any = None,
        curves: int = 1,
    ) -> "Parameters":
        """Each of so many `curves` has an equal share of the priors of the `shared` names."""
        arrays = {name: as_array(value, f"start[{name!r}]", ()) for name, value in start.items()}
        if any(array.dtype.kind == "c" for array in arrays.values()):
            raise TypeError("start holds a complex number: fit its real and imaginary parts.")
        every, masks = cls.names_of(start), _checked_fixed(fixed, start)
        held = {name: start[name] for name in start if masks[name] is True}
        if held.keys() >= set(shared or start):
            # The solver needs a variable, so one is held by a mask. An integer may be a count.
            name = max(shared or start, key=lambda name: jnp.result_type(start[name]).kind == "f")
            masks[name] = np.True_
            del held[name]
        variables = every.only(*(name for name in start if name not in held))
        dtype = np.result_type(np.float32, *(arrays[name].dtype for name in variables.names))

        def joined(argument: str, parts: dict[str, Any], names: Names, dtype: Any) -> Array:
            xp = numpy_for(chosen := [parts[name] for name in names.names])
            if xp is np and not any(names.shapes) and not any(map(np.ndim, chosen)):
                return np.array(chosen, dtype)  # type: ignore[return-value]
            for name, shape in zip(*names, strict=True):
                if not broadcasts(np.shape(parts[name]), shape):
                    raise ValueError(
                        f"{argument}[{name!r}] has shape {np.shape(parts[name])}, and the "
                        f"parameter {shape}: give one value, or one for each of its entries."
                    )
            rows = (xp.broadcast_to(parts[name], shape) for name, shape in zip(*names, strict=True))
            return xp.concatenate([row.ravel().astype(dtype) for row in rows])

        sides, mask = None, None
        if bounds is not None:
            sides = _checked_bounds(bounds, start)
            # Bounds stay in float64 here, since they are later rounded inwards to the dtype of x.
            sides = tuple(joined("bounds", side, variables, float) for side in sides)
        if any(masks[name] is not False for name in variables.names):
            mask = joined("fixed", masks, variables, bool)
        x0, whole = (joined("start", arrays, names, dtype) for names in (variables, every))
        parameters = cls(every, variables, held, Start(x0, sides, mask, whole))
        if not priors:
            return parameters
        parts = _checked_priors(priors, start)
        centre, width = (joined("priors", part, variables, dtype) for part in parts)
        by_name = {name: 1 / curves if name in (shared or ()) else 1 for name in start}
        xp, shares = numpy_for((width, mask)), joined("shared", by_name, variables, dtype)
        weight = shares**0.5 / xp.where(width > 0, width, np.nan)
        weight = weight if mask is None else xp.where(mask, 0, weight)
        return parameters._replace(priors=Normal(centre, weight), shares=shares)

    @property
    def prior_count(self) -> Array:
        if self.priors is None:
            return np.zeros((), self.start.x0.dtype)  # type: ignore[return-value]
        return numpy_for(self.priors).where(self.priors.weight > 0, self.shares, 0).sum()

    @property
    def prior_normalisation(self) -> Array:
        """Σ ln 2πσ², or this curve's share of it."""
        assert self.priors is not None
        xp, is_used = numpy_for(self.priors), self.priors.weight > 0
        logs = xp.log(xp.where(is_used, self.priors.weight, 1) / self.shares**0.5)
        return xp.sum(xp.where(is_used, self.shares * (float(np.log(2 * np.pi)) - 2 * logs), 0))

    @staticmethod
    def names_of(start: dict[str, Any]) -> Names:
        return Names(tuple(start), tuple(map(np.shape, start.values())))

    @property
    def places(self) -> np.ndarray:
        """The indices of the variables among the entries of all parameters."""
        return self.every.places(*self.variables.names) if self.held else np.arange(self.every.size)

    def as_dict(self, vector: Array) -> dict[str, Any]:
        given = self.variables.as_dict(vector) | self.held
        return {name: given[name] for name in self.every.names}


def checked_start(start: Any) -> dict[str, Any]:
    if is_column(start) and hasattr(start, "keys"):
        start = dict(start)  # a row of a table, with its labels
    if not isinstance(start, Mapping) or not start or not all(isinstance(k, str) for k in start):
        raise TypeError(
            f"start is {start!r}: pass a dict with a starting value for each parameter's name, "
            "such as {'height': 1.0, 'rate': 0.5}."
        )
    # A list would be taken apart as a pytree, and its entries are one parameter.
    return {
        k: numpy_for(v).asarray(v) if isinstance(v, list | tuple) else v for k, v in start.items()
    }


def _checked_fixed(fixed: Any, start: dict[str, Any]) -> dict[str, Any]:
    masks = fixed_in_full(fixed, start)
    if masks is not None and not isinstance(masks, dict):
        raise TypeError(f"fixed is {fixed!r}: pass a list of names, or a dict of booleans by name.")
    checked: dict[str, Any] = dict.fromkeys(start, False)
    for name, mask in (masks or {}).items():
        array = numpy_for(mask).asarray(False if mask is None else mask)
        if array.dtype != bool:
            raise TypeError(
                f"fixed[{name!r}] is {mask!r}: pass True or False, and put the value in start."
            )
        checked[name] = array if array.ndim or is_traced(array) else bool(array)
    return checked


def _checked_bounds(bounds: Any, start: dict[str, Any]) -> tuple[Any, ...]:
    if not isinstance(bounds, Mapping):
        raise TypeError(
            f"bounds is {bounds!r}: pass a dict by name, such as {{'rate': (0, None)}}."
        )
    lower, upper = (
        {name: as_side(end, missing) for name, end in side.items()}
        for side, missing in zip(sides_by_name(bounds, start), (-np.inf, np.inf), strict=True)
    )
    for name in start:
        if not is_traced((lower[name], upper[name])) and not np.all(lower[name] <= upper[name]):
            raise ValueError(
                f"bounds[{name!r}] is {bounds[name]!r}: write (lower, upper), with lower ≤ upper."
            )
    return lower, upper


def _checked_priors(priors: Any, start: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The mean and the standard deviation for every name. That is infinite without a prior."""
    if not isinstance(priors, Mapping):
        raise TypeError(f"priors is {priors!r}: pass a dict, such as {{'width': (2.0, 0.4)}}.")
    check_names("priors", priors, start)
    means: dict[str, Any] = dict.fromkeys(start, 0.0)
    widths: dict[str, Any] = dict.fromkeys(start, np.inf)
    for name, pair in priors.items():
        is_valid = not isinstance(pair, str) and hasattr(pair, "__len__") and len(pair) == 2
        if is_valid:
            means[name], widths[name] = (as_side(part, np.nan) for part in pair)
            is_valid = is_traced(means[name]) or bool(np.isfinite(means[name]).all())
            is_valid &= is_traced(widths[name]) or bool(np.all(widths[name] > 0))
        if not is_valid:
            raise ValueError(
                f"priors[{name!r}] is {pair!r}: write (mean, standard deviation), with a finite "
                "mean and a positive standard deviation. To hold a value, use `fixed`."
            )
    return means, widths
