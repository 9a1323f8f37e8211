"""Call the user's model of a curve, in JAX or in Python."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._api.numpy_calls import NeedsNumPy
from qnjax._core.float32 import refusing_ruin
from qnjax._core.host_arrays import in_float64, masked_as_nan
from qnjax._core.pytree import as_complex
from qnjax._fitting.data import Data, broadcasts, complex_model_error, stack_error
from qnjax._fitting.predictors import (
    as_predictors,
    for_each_array,
    in_precision_of,
    is_column,
    plain_predictors,
)
from qnjax._objective.black_box import BlackBox
from qnjax._objective.squares import InNumPy
from qnjax._xla.eager import as_the_caller_set_numpy, computes_at_once, is_untransformed
from qnjax._xla.interrupts import as_runtime_error
from qnjax._xla.namespace import is_on_host

ModelArguments = tuple[Any, ...] | dict[str, Any]  # passed by position, or by name


class CurveModel(NamedTuple):
    function: Callable[..., Any]
    x: Any
    kept: np.ndarray | None  # as in `Data`
    in_python: bool
    # JAX needs the shape and type of a Python model's values in advance.
    shape: tuple[int, ...]
    is_complex: bool
    journal: Any
    kind: str  # "values" or "jacobian"

    @classmethod
    def of(
        cls, function: Any, data: Data, in_numpy: bool, columns: int | None = None
    ) -> "CurveModel":
        """With `columns`, the function gives a row for each point, as a Jacobian does."""
        journal, x = None, data.x
        if is_box := isinstance(function, BlackBox):
            if function.batched:
                raise ValueError(
                    "A model cannot be a black_box with batched=True: use least_squares."
                )
            function, journal = function.python_fun, function.journal
        elif in_numpy and data.column is not None:
            x = data.column
        shape = data.y.shape if columns is None else (data.y.size, columns)
        is_complex = data.y.dtype.kind == "c"
        kind = "values" if columns is None else "jacobian"
        return cls(function, x, data.kept, in_numpy or is_box, shape, is_complex, journal, kind)

    @property
    def for_a_journal(self) -> tuple[Any, ...]:
        """What tells one problem from another. The function is checked by evaluating it."""
        return self.x, self.kept, self.shape, self.is_complex

    def __call__(self, parameters: ModelArguments, **held: Any) -> Array:
        """Its value at each point. `held` are further parameters, which are not variables."""
        if not self.in_python:
            call = _bound(self.function, parameters, held)
            with refusing_ruin(x=self.x):
                return self._at_points(lambda x: jnp.asarray(call(x)))
        if self.journal is None and is_on_host(parameters):
            dtype = np.result_type(*jax.tree.leaves(parameters))
            return self.at_each([_as_scalars(parameters)], held, dtype)[0]
        box = BlackBox(_in_python, False, (1 + self.is_complex, *self.shape), journal=self.journal)
        parts = box.value_at(parameters, self, tuple(held.items()))
        return as_complex(*parts) if self.is_complex else parts[0]

    def at_other_x(self, x: Any) -> "CurveModel":
        """A column, such as a Series, stays one if the new values are known."""
        if is_column(self.x) and is_on_host(x):
            x = self.x * 0 + x
        return self._replace(x=x)

    def in_numpy(self, at_rows: Callable[[Any], Any]) -> InNumPy | None:
        """These residuals of it, if a solve can call them from Python with no trace."""
        if not (self.in_python and is_untransformed() and computes_at_once()):
            return None
        return InNumPy(at_rows, math.prod(self.shape) * (1 + self.is_complex), self.journal)

    def at_each(self, points: Any, held: dict[str, Any], dtype: Any) -> Any:
        """The values of a model in Python at several parameters, which it may write to."""
        if self.journal is not None:
            return np.stack([self(p if isinstance(p, dict) else tuple(p), **held) for p in points])
        dtype = np.result_type(dtype, np.complex64) if self.is_complex else dtype
        stack = np.empty((len(points), *self.shape), dtype)
        precision = contextlib.nullcontext() if jax.config.jax_enable_x64 else in_float64()
        with as_runtime_error(), as_the_caller_set_numpy(), precision:
            for row, parameters in enumerate(points):
                stack[row] = self.conformed(self._in_numpy(parameters, held))
        return stack

    def on_host(self, parameters: ModelArguments, **held: Any) -> np.ndarray:
        with in_float64():  # the function may use `jax.numpy`, and this may be a callback's thread
            return self._in_numpy(_as_scalars(parameters), held)

    def _in_numpy(self, parameters: Any, held: dict[str, Any]) -> np.ndarray:
        call = _bound(self.function, parameters, held and {k: _copy(v) for k, v in held.items()})
        if self.kept is None:
            return _plain(call(_copy(self.x)))
        return self._at_points(lambda x: _plain(call(_copy(x))))

    def conformed(self, values: np.ndarray) -> np.ndarray:
        """Real or complex numbers that broadcast to its `shape`."""
        if values.shape == self.shape and values.dtype.kind == "f":
            return values
        if not broadcasts(values.shape, self.shape):
            if values.ndim == len(self.shape) or values.size != np.prod(self.shape):
                raise ValueError(
                    f"The model or jac returns shape {values.shape}: return {self.shape}."
                )
            values = values.reshape(self.shape)
        elif 1 < values.size < np.prod(self.shape) and self.kind == "values":
            raise stack_error("y", self.shape, values.shape)
        if np.iscomplexobj(values) and not self.is_complex:
            raise complex_model_error("y")
        return values.astype(complex if self.is_complex else float, casting="same_kind")

    def _at_points(self, call: Callable[[Any], Any]) -> Any:
        """Evaluate at the kept points. An omitted one gets a neighbour's value, masked later."""
        if self.kept is None:
            return call(self.x)
        try:
            values = call(self.x[self.kept] if self.x.ndim == 1 else self.x[..., self.kept])
            if values.shape[:1] == (self.kept.sum(),):
                return values[np.maximum(np.cumsum(self.kept) - 1, 0)]
            return values
        except (TypeError, ValueError, IndexError):
            # The model may hold an array of its own, with an entry for every point.
            return call(self.x)


def called_on_host(function: Callable[..., Any], *args: Any) -> np.ndarray:
    """Call with x64 on: the function may use `jax.numpy`, and this may be a callback's thread."""
    with in_float64():
        values = _dense(function(*args))
        return values if isinstance(values, np.ma.MaskedArray) else masked_as_nan(values)


def _dense(values: Any) -> Any:
    return values.toarray() if hasattr(values, "toarray") else values


def _plain(values: Any) -> np.ndarray:
    return values if type(values) is np.ndarray else masked_as_nan(_dense(values))


def _copy(argument: Any) -> Any:
    """The model may write to its arguments."""
    return argument.copy() if type(argument) is np.ndarray else argument


def shape_of_values(
    model: Any, x: Any, parameters: ModelArguments, held: dict[str, Any], in_numpy: bool
) -> tuple[int, ...]:
    """Found by tracing the model, or by one call of it."""
    if isinstance(model, BlackBox) and model.shape is not None:
        return model.shape
    x = x if is_column(x) else plain_predictors("x", x)
    if not in_numpy and not isinstance(model, BlackBox):
        return _traced_shape(lambda p: jnp.asarray(_bound(model, p, held)(x)), parameters)

    def concrete(leaf: Any) -> Any:
        return np.ones(leaf.shape, leaf.dtype) if isinstance(leaf, jax.core.Tracer) else leaf

    parameters, held = jax.tree.map(concrete, (parameters, held))
    call = _bound(getattr(model, "python_fun", model), _as_scalars(parameters), held)
    with np.errstate(all="ignore"):
        x = in_precision_of(np.float64, True, for_each_array(concrete, x))
        return called_on_host(call, x).shape


def _traced_shape(function: Callable[[Any], Array], argument: Any) -> tuple[int, ...]:
    """An error is passed round JAX, which takes 10 ms to tidy a traceback that nobody may read."""
    outcomes: list[Any] = []

    def traced(argument: Any) -> None:
        try:
            outcomes.append(function(argument).shape)
        except (TypeError, ValueError, IndexError) as error:
            outcomes.append(error)

    jax.eval_shape(traced, argument)
    if isinstance(outcomes[0], Exception):
        raise outcomes.pop()
    return outcomes[0]


def as_the_model_takes(
    name: str, x: Any, model: Any, parameters: ModelArguments, in_numpy: bool
) -> Any:
    """A column such as a Series: as it is for NumPy code that can use it, and else an array.

    SciPy passes a Series as it is, and its `std` or its `[0]` is not an array's. So a model that
    JAX can trace is still fitted from Python, if it gives other values for the Series.
    """
    array = as_predictors(name, x)
    if isinstance(model, BlackBox) or not is_untransformed():
        return array
    at = functools.partial(_values_in_numpy, _bound(model, _as_scalars(parameters), {}))
    # Powers of integers would overflow, so a column is widened if the model allows.
    is_number = getattr(x.dtype, "kind", "O") in "iuf" and x.dtype != np.float64
    wide = x.astype(float) if is_number and hasattr(x, "astype") else x
    x, own = (wide, values) if (values := at(wide)) is not None or wide is x else (x, at(x))
    if own is None or isinstance(own, Array):
        return array
    plain = at(in_precision_of(np.float64, True, plain_predictors(name, array)))
    if plain is not None:
        # Slices of a Series are aligned by their labels, so x[1:] - x[:-1] is written for arrays.
        is_for_arrays = own.shape != plain.shape or (np.isnan(own) & ~np.isnan(plain)).any()
        is_same = not is_for_arrays and np.allclose(own, plain, 1e-12, 0, equal_nan=True)
        if isinstance(plain, Array) or is_for_arrays or (is_same and not in_numpy):
            return array
    if not in_numpy:
        raise NeedsNumPy
    return x


def _values_in_numpy(call: Callable[[Any], Any], x: Any) -> Any:
    """None if the model cannot take this x."""
    try:
        with np.errstate(all="ignore"):
            values = call(x)
            values = values if isinstance(values, Array) else np.asarray(values)
    except Exception:
        return None
    return values if values.dtype.kind in "iufc" else None


def _as_scalars(parameters: ModelArguments) -> ModelArguments:
    """As in SciPy, the model gets scalars, which an in-place operation cannot change."""
    return jax.tree.map(lambda p: np.array(p)[()], parameters)


def _bound(function: Any, parameters: ModelArguments, held: dict[str, Any]) -> Callable[[Any], Any]:
    if isinstance(parameters, dict):
        return lambda x: function(x, **parameters, **held)
    return lambda x: function(x, *parameters)


def _in_python(parameters: ModelArguments, model: CurveModel, held: tuple[Any, ...]) -> np.ndarray:
    values = np.broadcast_to(model.conformed(model.on_host(parameters, **dict(held))), model.shape)
    return np.stack([values.real, values.imag]) if model.is_complex else values[None]
