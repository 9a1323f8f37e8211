"""Record the steps of a program, and simplify each as it comes."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qnjax._simd.ir import (
    BOOL,
    COMPARISONS,
    COUNTER,
    INDEX,
    LaneStep,
    Shape,
    StepBlock,
    Unsupported,
    Variable,
    View,
    without_ones,
)

# A constant is written into the text of the kernel, which takes a second for 10 MB.
_LARGEST_CONSTANT = 2**22


class Complex(NamedTuple):
    """A complex array, which the steps know only as its two parts."""

    real: View
    imag: View

    @property
    def shape(self) -> Shape:
        return self.real.shape

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.real.dtype, np.complex64)


Value = Any  # a `View` or a `Complex`


def parts_of(values: Sequence[Value]) -> list[View]:
    return [part for v in values for part in (v if type(v) is Complex else (v,))]


def from_parts(parts: Sequence[View], like: Sequence[Any]) -> list[Value]:
    """The inverse of `parts_of`, for values or types `like` these."""
    rest = iter(parts)
    return [Complex(next(rest), next(rest)) if v.dtype.kind == "c" else next(rest) for v in like]


class Piece(NamedTuple):
    source: View
    target: View


class Builder:
    def __init__(self) -> None:
        self.block = StepBlock()
        self._known: dict[Any, Variable] = {}  # the steps of this block, so that none is repeated
        self._literals: dict[Any, Variable] = {}

    def constant(self, value: Any, dtype: Any) -> Value:
        array = np.asarray(value).astype(dtype)
        if array.dtype.kind == "c":
            return Complex(*(self.constant(part, part.dtype) for part in (array.real, array.imag)))
        data = array.tobytes()
        if data == data[: array.itemsize] * array.size:  # all its elements are the same
            one = np.frombuffer(data[: array.itemsize] or bytes(array.itemsize), dtype).reshape(())
            key = one.dtype, one.tobytes()
            if key not in self._literals:
                self._literals[key] = Variable((), one.dtype, one)
            return View.of(self._literals[key]).broadcast(array.shape)
        if len(data) > _LARGEST_CONSTANT:
            raise Unsupported(f"a constant of {len(data):,} bytes inside a jitted function")
        return View.of(Variable(without_ones(array.shape), array.dtype, array), array.shape)

    def offsets(self, like: View) -> View:
        """The place of each element of `like` in its variable."""
        return self.map("convert", like._replace(variable=COUNTER), dtype=INDEX)

    def iota(self, shape: Shape, axis: int) -> View:
        return self.offsets(View.of(COUNTER, (shape[axis],)).broadcast(shape, [axis]))

    def convert(self, value: View, dtype: Any) -> View:
        return value if value.dtype == dtype else self.map("convert", value, dtype=dtype)

    def map(self, operation: str, *operands: Any, dtype: Any = None, detail: Any = None) -> View:
        """An elementwise step. A Python number takes the type of the last array before it."""
        views: list[View] = []
        for operand in operands:
            is_view = isinstance(operand, View)
            views.append(operand if is_view else self.constant(operand, views[-1].dtype))
        shape = (
            np.broadcast_shapes(*shapes)
            if len(shapes := {v.shape for v in views}) > 1
            else views[0].shape
        )
        dtype = np.dtype(dtype or (BOOL if operation in COMPARISONS else views[-1].dtype))
        if 0 in shape:
            return self.constant(np.zeros(shape), dtype)
        views = [view if view.shape == shape else view.broadcast(shape) for view in views]
        # An axis along which every operand is constant is left out, and comes back as a broadcast.
        axes = [k for k in range(len(shape)) if any(view.strides[k] for view in views)]
        inputs = [view.along(axes) for view in views] if len(axes) < len(shape) else views
        output = self._once(operation, inputs, inputs[0].shape, dtype, detail)
        return View.of(output).broadcast(shape, axes)

    def reduce(self, operation: str, identity: Any, terms: View, axes: Sequence[int]) -> View:
        kept = [k for k in range(len(terms.shape)) if k not in axes]
        shape = tuple(terms.shape[k] for k in kept)
        if terms.size == 0:
            return self.constant(np.full(shape, identity), terms.dtype)
        if terms.size == math.prod(shape):
            return terms.along(kept)
        places = View.of(COUNTER, shape).broadcast(terms.shape, kept).squeezed()
        detail = operation, identity, places
        return View.of(self._once("reduce", [terms.squeezed()], shape, terms.dtype, detail), shape)

    def assemble(self, shape: Shape, pieces: Sequence[Piece]) -> View:
        """Each piece has as its target a view of `COUNTER` in this shape. Later ones overwrite."""
        dtype, pieces = pieces[0].source.dtype, [piece for piece in pieces if piece.source.size]
        if not pieces:
            return self.constant(np.zeros(shape), dtype)
        if math.prod(shape) == 1:
            return pieces[-1].source.squeezed().broadcast(shape)
        sources, targets = (
            [view.squeezed() for view in side] for side in zip(*pieces, strict=True)
        )
        return View.of(self._once("assemble", sources, shape, dtype, tuple(targets)), shape)

    def reshape(self, value: View, shape: Shape) -> View:
        if not any(value.strides):
            return View(value.variable, shape, (0,) * len(shape), value.offset)
        if without_ones(shape) == without_ones(value.shape):
            return value.squeezed().broadcast(shape, [k for k, n in enumerate(shape) if n != 1])
        value = self.contiguous(value)
        return View.of(value.variable, shape)._replace(offset=value.offset)

    def contiguous(self, value: View) -> View:
        if value.is_contiguous:
            return value
        return self.assemble(value.shape, [Piece(value, View.of(COUNTER, value.shape))])

    def take(self, table: View, offsets: View) -> View:
        """The elements of the flattened `table`, at `offsets` that are clamped to it."""
        if not any(table.strides) or table.size == 0:
            return table.along([]).broadcast(offsets.shape)
        if table.dtype == BOOL:  # flags are stored as bits, which have no address
            return self.convert(self.take(self.convert(table, INDEX), offsets), BOOL)
        return self.map("take", offsets, self.contiguous(table).along([]), detail=table.size)

    def put(self, array: View, offsets: View, updates: View, combine: str | None = None) -> View:
        """With the `updates` in turn, at `offsets` into the flattened array. Others are dropped."""
        if array.size == 0 or updates.size == 0:
            return array
        if array.dtype == BOOL:
            old, new = (self.convert(flags, INDEX) for flags in (array, updates))
            return self.convert(self.put(old, offsets, new, combine), BOOL)
        inputs = [view.squeezed() for view in (array, offsets, updates)]
        return View.of(self._once("put", inputs, array.shape, array.dtype, combine), array.shape)

    def cond(
        self, index: View, branches: Sequence[Callable[[], list[Value]]], is_rare: bool = False
    ) -> list[Value]:
        blocks, results = [], []
        for branch in branches:
            with self._inner_block() as block:
                results.append(parts_of(values := branch()))
            blocks.append(block)
        step, outputs = LaneStep("cond", [index], [], is_rare, tuple(blocks)), []
        for first, *others in zip(*results, strict=True):
            if first.size == 0:
                outputs.append(self.constant(np.zeros(first.shape), first.dtype))
            elif all(other == first for other in others):
                outputs.append(first)
            else:
                step.outputs.append(Variable(without_ones(first.shape), first.dtype, step=step))
                outputs.append(View.of(step.outputs[-1], first.shape))
                for block, result in zip(blocks, (first, *others), strict=True):
                    block.results.append(result.squeezed())
        self.block.steps.append(step)
        return from_parts(outputs, values)

    def loop(
        self,
        test: Callable[[list[Value]], View],
        body: Callable[[list[Value]], list[Value]],
        first: Sequence[Value],
        is_bounded: bool = False,
    ) -> list[Value]:
        parts, step = parts_of(first), LaneStep("while", [], [], is_bounded)
        carried = [k for k, part in enumerate(parts) if part.size]
        for k in carried:
            step.inputs.append(parts[k].squeezed())
            step.outputs.append(Variable(step.inputs[-1].shape, parts[k].dtype, step=step))
            parts[k] = View.of(step.outputs[-1], parts[k].shape)
        carry = from_parts(parts, first)
        with self._inner_block() as testing:
            testing.results = [test(carry)]
        with self._inner_block() as repeated:
            new = parts_of(body(carry))
            repeated.results = [new[k].squeezed() for k in carried]
        step.blocks = testing, repeated
        self.block.steps.append(step)
        return carry

    def all_of(self, flags: Sequence[View]) -> View:
        return functools.reduce(functools.partial(self.map, "and"), flags, self.constant(1, BOOL))

    @contextlib.contextmanager
    def _inner_block(self) -> Iterator[StepBlock]:
        outer = self.block, self._known
        self.block, self._known = StepBlock(), {}
        yield self.block
        self.block, self._known = outer

    def _once(
        self, operation: str, inputs: list[View], shape: Shape, dtype: np.dtype, detail: Any
    ) -> Variable:
        key = operation, *inputs, without_ones(shape), dtype, detail
        if (output := self._known.get(key)) is None:
            output = self._known[key] = Variable(without_ones(shape), dtype)
            output.step = LaneStep(operation, inputs, [output], detail)
            self.block.steps.append(output.step)
        return output
