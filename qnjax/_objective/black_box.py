"""Turn a function that JAX cannot trace into one that it calls back."""

import dataclasses
import functools
import math
import os
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qnjax._core.checks import is_traced, positive_integer
from qnjax._core.host_arrays import as_the_caller_set_jax, masked_as_nan, numpy_mask
from qnjax._core.pytree import as_array, is_number_list
from qnjax._objective.digests import digest, flat
from qnjax._objective.host import WireFormat, call_pure, pack
from qnjax._objective.journal import Journal, Values
from qnjax._xla.eager import as_the_caller_set_numpy
from qnjax._xla.interrupts import as_runtime_error, noting_errors
from qnjax._xla.namespace import is_on_host
from qnjax._xla.programs import hashable


def black_box(
    python_fun: Callable[..., Any],
    *,
    batched: bool = False,
    shape: tuple[int, ...] | None = None,
    journal: str | os.PathLike[str] | None = None,
) -> Callable[..., Any]:
    """Make an objective of any Python function, such as NumPy code or a call to a simulator.

    The objective works under `jit` and `vmap`, and has no derivative: `minimize` uses the method
    "derivative-free" for it, or 3-point differences with a gradient method. `python_fun` is called
    exactly `nfev` times, apart from what a `journal` answers and checks. An exception in it ends
    the run with a `JaxRuntimeError`. Outside `jit`, that error has the exception as its
    `__cause__`, and the best point so far in its attribute `result`.

    Args:
        python_fun: `python_fun(x, *args)` is a real number. `x` is laid out as `x0`, with NumPy
            arrays for leaves; `args` may hold any objects, and all but arrays and floats
            arrive as the very objects that were passed. If the black box is passed as `jac`,
            or with `jac=True`, it returns the gradient, or (value, gradient).
        batched: Hand over all the points of a difference gradient at once, for instance to spread
            them over processes. Each leaf of `x` then has one more axis in front, of any length,
            and so has the answer; `args` have not. `nfev` counts the points.
        shape: The shape of the answer, if it is an array of residuals. Without it, `sum_of_squares`
            makes one more call to find out: at the start, with ones for any traced array.
        journal: A file to which each evaluation is appended as it comes, so that a run that was
            interrupted catches up from it. `args` and the dtype tell evaluations apart. Such a run
            evaluates one stored point again, or two if the function is noisy, and raises a
            `ValueError` if the function has changed. It also tries each stored failure again.

    Returns:
        A function `(x, *args)` whose value has the dtype of `x`, and float32 at least.

    Examples:
        >>> import math
        >>> objective = qnjax.black_box(lambda x: math.cosh(x[0] - 1) + (x[1] + 2) ** 2)
        >>> tuple(round(float(x), 2) for x in qnjax.minimize(objective, jnp.zeros(2)).x)
        (1.0, -2.0)
    """
    if not callable(python_fun):
        raise TypeError(
            f"python_fun is a {type(python_fun).__name__}, not a function: pass the objective "
            "itself, as in black_box(fun)."
        )
    if shape is not None:
        shape = tuple(positive_integer("shape", size) for size in np.atleast_1d(shape).tolist())
    box = python_fun if isinstance(python_fun, BlackBox) else BlackBox(python_fun, bool(batched))
    box = box if shape is None else dataclasses.replace(box, shape=shape)
    return box if journal is None else dataclasses.replace(box, journal=Journal(journal))


def with_array_output(function: Any, x: Any, args: tuple[Any, ...]) -> Any:
    """`function`, with `shape` filled in if it is a black box that lacks one."""
    if not isinstance(function, BlackBox) or function.shape is not None:
        return function
    if function.journal is not None:
        function.journal.read()
        for entry in function.journal.entries():
            if "f" in entry.answer:
                shape = entry.shape or entry.answer["f"].squeeze().shape
                return dataclasses.replace(function, shape=shape)

    def on_host(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return np.ones(leaf.shape, leaf.dtype)
        return np.array(leaf) if _is_sendable(leaf) else leaf

    def has_arrays(arg: Any) -> bool:
        return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arg))

    with jax.ensure_compile_time_eval():
        x = jax.tree.map(on_host, _with_booleans_kept(x))
    x = jax.tree.map(lambda leaf: leaf[None], x) if function.batched else x
    args = tuple(jax.tree.map(on_host, arg) if has_arrays(arg) else arg for arg in args)
    try:
        with np.errstate(all="ignore"), as_the_caller_set_jax():
            answer = function.python_fun(x, *args)
    except Exception as error:
        error.add_note("This call was to find the number of residuals: black_box(shape=) gives it.")
        raise
    shape, mask = np.shape(answer)[function.batched :], numpy_mask(answer)
    return dataclasses.replace(
        function, shape=shape, mask=mask if mask is None else mask.reshape(shape)
    )


def with_roles(fun: Any, jac: Any, has_aux: bool) -> tuple[Any, Any]:
    """Tell black boxes what they return, since they cannot be called to find out."""
    if isinstance(fun, BlackBox) and has_aux:
        raise ValueError(
            "has_aux=True, but a black_box returns the value alone: leave has_aux out, and call "
            "the Python function at result.x for its other outputs."
        )
    if isinstance(fun, BlackBox) and jac is True:
        fun = dataclasses.replace(fun, returns="pair")
    if isinstance(jac, BlackBox):
        jac = dataclasses.replace(jac, returns="gradient")
    return fun, jac


@dataclasses.dataclass(frozen=True, eq=False)
class BlackBox:
    python_fun: Callable[..., Any]
    batched: bool
    shape: tuple[int, ...] | None = None  # of the value
    returns: str = "value"  # or "gradient", or "pair" for both
    journal: Journal | None = None
    mask: np.ndarray | None = None  # the entries of the value that `numpy.ma` masks at the start

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        journal = None if self.journal is None else str(self.journal.path)
        build = functools.partial(
            black_box, batched=self.batched, shape=self.shape, journal=journal
        )
        return build, (self.python_fun,)

    def on_host(self, x: Any, args: tuple[Any, ...]) -> Callable[[list[Any]], list[np.ndarray]]:
        """A host function from a batch of points, as the leaves of x, to the outputs there."""
        host, _, arrays = self._bound(x, args)
        operands = [pack(np.asarray(array)) for array in arrays]

        def outputs_at(leaves: list[Any]) -> list[np.ndarray]:
            with as_runtime_error(), as_the_caller_set_numpy():
                return host.answer(leaves, operands)

        return outputs_at

    def value_at(self, x: Any, *args: Any) -> Any:
        """`self(x, *args)`. In a solve from Python x is NumPy's, and JAX then has no part in it."""
        if not is_on_host(x):
            return self(x, *args)
        return self.on_host(x, args)([np.asarray(leaf)[None] for leaf in jax.tree.leaves(x)])[0][0]

    def _bound(self, x: Any, args: tuple[Any, ...]) -> tuple["_Host", list[Any], list[Any]]:
        """The callback, the leaves of x, and the arrays in `args`."""
        leaves, structure = jax.tree.flatten(_with_booleans_kept(x))
        like_x = tuple(map(WireFormat.of, leaves))
        value = WireFormat(self.shape or (), value_dtype(like_x))
        outputs = {"value": (value,), "gradient": like_x, "pair": (value, *like_x)}[self.returns]
        if self.journal is not None:
            digest(args)  # refuse now what it cannot read
            self.journal.read()
            size = sum(leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in leaves)
            self.journal.check_sizes(size, math.prod(value.shape))

        arrays: list[Any] = []
        recipes = tuple(_take_apart(arg, arrays) for arg in args)
        kinds = (self.batched, self.returns, structure, like_x, outputs)
        return _Host(_held(self.python_fun), *kinds, recipes, self.journal), leaves, arrays

    def __call__(self, x: Any, *args: Any) -> Any:
        host, leaves, arrays = self._bound(x, args)
        if self.journal is not None and is_traced(leaves):  # each run traces its functions
            self.journal.begin_run()
        results, structure = call_pure(host, host.outputs, leaves, arrays), host.structure
        if self.returns == "value":
            return results[0]
        gradient = jax.tree.unflatten(structure, results[-len(leaves) :])
        return gradient if self.returns == "gradient" else (results[0], gradient)


def value_dtype(leaves: Sequence[Any]) -> np.dtype:
    is_double = any(leaf.dtype in (np.float64, np.complex128) for leaf in leaves)
    return np.dtype(np.float64 if is_double else np.float32)


def _with_booleans_kept(x: Any) -> Any:
    def converted(path: Any, leaf: Any) -> Any:
        is_boolean = isinstance(leaf, bool) or getattr(leaf, "dtype", None) == np.bool_
        if is_boolean:
            return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        return as_array(leaf, "x", path)

    return jax.tree_util.tree_map_with_path(converted, x, is_leaf=is_number_list)


@dataclasses.dataclass(frozen=True)
class _Held:
    """An object that stays on the host."""

    key: Any
    value: Any = dataclasses.field(compare=False)

    def rebuild(self, operands: Sequence[np.ndarray]) -> Any:
        return self.value


class _Sent(NamedTuple):
    """An array that travels as an operand, so that new data needs no new compilation."""

    position: int
    wire: WireFormat
    number: type | None  # the Python or NumPy type to restore, if the argument was a scalar

    def rebuild(self, operands: Sequence[np.ndarray]) -> Any:
        array = self.wire.read(operands[self.position])
        return array if self.number is None else self.number(array.item())


class _Tree(NamedTuple):
    structure: Any
    parts: tuple[_Held | _Sent, ...]

    def rebuild(self, operands: Sequence[np.ndarray]) -> Any:
        return self.structure.unflatten(part.rebuild(operands) for part in self.parts)


def _held(value: Any) -> _Held:
    # Values that compare equal can differ, as (1,) and (1.0,) do. So most are keyed by identity.
    is_plain = type(value) in (int, bool, str, types.MethodType)
    return _Held((type(value), hashable(value) if is_plain else id(value)), value)


def _is_sendable(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array):
        return not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
    return type(leaf) is np.ndarray and leaf.dtype.kind in "biufc" and leaf.size > 0


def _take_apart(arg: Any, arrays: list[Any]) -> _Held | _Tree:
    """Append the arrays of `arg` to `arrays`, and return the way to put it together again."""
    leaves, structure = jax.tree.flatten(arg)
    # Pass a list or a dict as the same object: changes to a copy would not reach the caller.
    if not is_traced(leaves) and not _has_only_tuples(arg):
        return _held(arg)

    def part(leaf: Any) -> _Held | _Sent:
        number: type | None = None
        if type(leaf) in (float, np.float64, np.float32):
            leaf, number = np.asarray(leaf), type(leaf)
        elif not _is_sendable(leaf):
            return _held(leaf)
        elif isinstance(leaf, jax.Array) and leaf.ndim == 0 and jax.typeof(leaf).weak_type:
            number = type(leaf.dtype.type(0).item())
        arrays.append(leaf)
        return _Sent(len(arrays) - 1, WireFormat.of(leaf), number)

    return _Tree(structure, tuple(map(part, leaves)))


def _has_only_tuples(arg: Any) -> bool:
    if isinstance(arg, tuple):
        return all(map(_has_only_tuples, arg))
    return arg is None or jax.tree_util.all_leaves([arg])


@dataclasses.dataclass(frozen=True)
class _Host:
    """The callback. Equal ones share a compilation. Each `vmap` adds an axis to all its inputs."""

    function: _Held
    batched: bool
    returns: str
    structure: Any
    like_x: tuple[WireFormat, ...]
    outputs: tuple[WireFormat, ...]
    recipes: tuple[_Held | _Tree, ...]
    journal: Journal | None

    def __call__(self, leaves: list[Any], operands: list[Any], _: Any) -> list[np.ndarray]:
        leaves, operands = list(map(np.asarray, leaves)), list(map(np.asarray, operands))
        batch = np.broadcast_shapes(*(array.shape[:-1] for array in (*leaves, *operands)))

        def as_rows(array: np.ndarray) -> np.ndarray:
            width = array.shape[-1]
            return np.broadcast_to(array, (*batch, width)).reshape(math.prod(batch), width)

        points = [kind.read(as_rows(leaf)) for kind, leaf in zip(self.like_x, leaves, strict=True)]
        if all(array.size == array.shape[-1] for array in operands):
            answers = self.answer(points, [array.ravel() for array in operands])
        else:
            rows = [
                self.answer([leaf[row : row + 1] for leaf in points], own)
                for row, own in enumerate(zip(*map(as_rows, operands), strict=True))
            ]
            answers = [np.concatenate(column) for column in zip(*rows, strict=True)]
        return [kind.write(part, batch) for kind, part in zip(self.outputs, answers, strict=True)]

    def answer(self, points: list[np.ndarray], operands: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The outputs at points that share their `args`."""
        args = [recipe.rebuild(operands) for recipe in self.recipes]

        def outputs_at(points: list[np.ndarray]) -> Iterator[Sequence[np.ndarray]]:
            def call(rows: Any, batch: tuple[int, ...]) -> list[np.ndarray]:
                # A copy, since the function may keep its argument or write to it.
                x = self.structure.unflatten(np.array(leaf[rows]) for leaf in points)
                return self._checked(self.function.value(x, *args), batch)

            count = len(points[0])
            if self.batched:
                return zip(*call(slice(None), (count,)), strict=True)
            return (call(row, ()) for row in range(count))

        with noting_errors(), as_the_caller_set_jax():
            if self.journal is None:
                rows = list(outputs_at(points))
            else:
                rows = self._with_journal(self.journal, points, args, outputs_at)
        return [np.stack(column) for column in zip(*rows, strict=True)]

    def _with_journal(
        self,
        journal: Journal,
        points: list[np.ndarray],
        args: list[Any],
        outputs_at: Callable[[list[np.ndarray]], Iterator[Sequence[np.ndarray]]],
    ) -> list[Sequence[np.ndarray]]:
        """The outputs for each point, which the journal knows as flat vectors."""
        names = {"value": ("f",), "gradient": ("jac",), "pair": ("f", "jac")}[self.returns]

        def evaluate(flats: list[np.ndarray]) -> Iterator[Values]:
            leaves = zip(*(_as_arrays(x, self.like_x) for x in flats), strict=True)
            for outputs in outputs_at([np.stack(leaf) for leaf in leaves]):
                parts = [outputs[:1], outputs[1:]] if self.returns == "pair" else [outputs]
                yield dict(zip(names, map(flat, parts), strict=True))

        flats = list(map(flat, zip(*points, strict=True)))
        headings = journal.headings(args, value_dtype(self.like_x).name)
        answers = journal.answers(flats, headings, names, self.outputs[0].shape, evaluate)
        stored = (np.concatenate([answer[name] for name in names]) for answer in answers)
        return [_as_arrays(numbers, self.outputs) for numbers in stored]

    def _checked(self, answer: Any, batch: tuple[int, ...]) -> list[np.ndarray]:
        try:
            if self.returns == "pair":
                value, gradient = answer
                parts = [value, *self.structure.flatten_up_to(gradient)]
            else:
                is_value = self.returns == "value"
                parts = [answer] if is_value else self.structure.flatten_up_to(answer)
            for part, kind in zip(parts, self.outputs, strict=True):
                if len(kind.shape) == 2 and min(kind.shape) > 1 and np.ndim(part) == len(batch) + 2:
                    # This raises for a transposed matrix, which `reshape` would silently scramble.
                    np.broadcast_to(part, batch + kind.shape)
            with np.errstate(over="ignore"):
                return [
                    masked_as_nan(part)
                    .astype(kind.dtype, casting="same_kind")
                    .reshape(batch + kind.shape)
                    for part, kind in zip(parts, self.outputs, strict=True)
                ]
        except (TypeError, ValueError):
            shape = self.outputs[0].shape
            wanted = {
                "value": f"a real array of shape {shape}" if shape else "one real number",
                "gradient": "a gradient laid out as x",
                "pair": "(value, gradient)",
            }[self.returns]
            each = f" for each of the {batch[0]} points, since batched=True" if batch else ""
            raise TypeError(
                f"The function in black_box returned {answer!r}: return {wanted}{each}."
            ) from None


def _as_arrays(numbers: np.ndarray, kinds: tuple[WireFormat, ...]) -> list[np.ndarray]:
    """The inverse of `flat`."""
    outputs = []
    for shape, dtype in kinds:
        part, numbers = np.split(numbers, [math.prod(shape)])
        if dtype.kind == "c":
            imaginary, numbers = np.split(numbers, [part.size])
            part = part + 1j * imaginary
        outputs.append(part.astype(dtype).reshape(shape))
    return outputs
