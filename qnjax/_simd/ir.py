"""The program of one lane, in the few operations that the emitter knows.

Arrays are `Variable`s. A step reads them through `View`s, so that slices, broadcasts and transposes
cost nothing. A block may read any variable of the blocks around it.

| `LaneStep.operation` | Inputs | `detail` |
|---|---|---|
| a name in `INSTRUCTIONS` | its operands | |
| "call" | its operands | a `Subroutine` of scalars |
| "take" | offsets, and the start of a table | the table's size, to which offsets are clamped |
| "reduce" | the terms | the instruction, its identity, and the `View` that each term goes to |
| "assemble" | pieces | the `View` of the output that each piece goes to |
| "put" | an array, offsets and updates | the instruction that combines old and new, or None |
| "cond" | the number of the block to run | whether any block but the first is rare |
| "while" | the first values of the outputs | whether it is known to end |

The blocks of a "while" are its test and its body. Both read the outputs, which the body replaces.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]
BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")


class Unsupported(Exception):
    """The program has something that vector lanes cannot do. The message names it."""


@dataclasses.dataclass(eq=False, slots=True)
class Variable:
    shape: Shape  # without axes of length 1
    dtype: np.dtype
    constant: np.ndarray | None = None
    step: "LaneStep | None" = None
    varies: bool = False  # between lanes; if not, it is computed once, in scalar code
    is_inlined: bool = False  # each element is computed where it is read, and never stored

    @property
    def size(self) -> int:
        return math.prod(self.shape)


# The endless array 0, 1, 2, …, whose views are the affine functions of an index.
COUNTER = Variable((2**31,), INDEX)


def without_ones(shape: Shape) -> Shape:
    return tuple(size for size in shape if size != 1)


def strides_of(shape: Shape) -> Shape:
    return tuple(math.prod(shape[k + 1 :]) if size != 1 else 0 for k, size in enumerate(shape))


class View(NamedTuple):
    """As in NumPy, with strides in elements. An axis of length 1 has the stride 0."""

    variable: Variable
    shape: Shape
    strides: Shape
    offset: int = 0

    @classmethod
    def of(cls, variable: Variable, shape: Shape | None = None) -> "View":
        shape = variable.shape if shape is None else shape
        return cls(variable, shape, strides_of(shape))

    @property
    def dtype(self) -> np.dtype:
        return self.variable.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_contiguous(self) -> bool:
        return self.strides == strides_of(self.shape)

    @property
    def is_whole(self) -> bool:
        """Whether an index into the view is the same index into its variable."""
        return self.shape == self.variable.shape and self.is_contiguous

    def along(self, axes: Any) -> "View":
        """With only these axes, in this order."""
        shape, strides = (tuple(part[k] for k in axes) for part in (self.shape, self.strides))
        return View(self.variable, shape, strides, self.offset)

    def squeezed(self) -> "View":
        if 1 not in self.shape:
            return self
        return self.along([k for k, size in enumerate(self.shape) if size != 1])

    def broadcast(self, shape: Shape, axes: Any = None) -> "View":
        """Its axes become these `axes` of `shape`, or else the first ones."""
        strides = [0] * len(shape)
        for axis, stride in zip(axes or range(len(shape)), self.strides, strict=False):
            strides[axis] = stride
        return View(self.variable, tuple(shape), tuple(strides), self.offset)

    def sliced(self, axis: int, start: int, count: int, step: int = 1) -> "View":
        shape, strides = list(self.shape), list(self.strides)
        shape[axis], strides[axis] = int(count), strides[axis] * int(step) * (count != 1)
        offset = self.offset + int(start) * self.strides[axis]
        return View(self.variable, tuple(shape), tuple(map(int, strides)), offset)


@dataclasses.dataclass(eq=False, slots=True)
class LaneStep:
    operation: str
    inputs: list[View]
    outputs: list[Variable]
    detail: Any = None
    blocks: tuple["StepBlock", ...] = ()

    @property
    def is_elementwise(self) -> bool:
        return self.operation not in ("reduce", "assemble", "put", "cond", "while")


@dataclasses.dataclass(eq=False, slots=True)
class StepBlock:
    steps: list[LaneStep] = dataclasses.field(default_factory=list)
    results: list[View] = dataclasses.field(default_factory=list)

    def walk(self) -> Iterator["StepBlock"]:
        """This block and all inside it."""
        yield self
        for step in self.steps:
            for block in step.blocks:
                yield from block.walk()


@dataclasses.dataclass(eq=False, slots=True)
class Subroutine:
    parameters: list[Variable]
    body: StepBlock
