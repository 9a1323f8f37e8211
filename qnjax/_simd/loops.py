"""The loops over the elements of an array, and the reductions that run in them."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qnjax._simd.instructions import Code, Element
from qnjax._simd.ir import LaneStep, Shape, View
from qnjax._simd.memory import Buffer, Index, Memory

# The innermost axes are written out up to this many elements. More compiles slowly for little gain.
_UNROLLED = 3
# Each term of a sum waits for the one before. So where the terms take no more than six steps, the
# sums of several rows run side by side, by the first of these numbers that divides the rows.
_CHEAP_TERMS, _ROWS_AT_ONCE = 6, (4, 5, 3, 6, 2, 7)
# A sum is one long chain, which rounds more than XLA's tree. So in float32 it is kept in float64
# from 128 terms on, or from 16 if it gives a scalar such as f, whose noise limits a solve.
_LONGEST_NARROW_SUM, _LONGEST_NARROW_TOTAL = 128, 16


class Nest(NamedTuple):
    """Loops over the first axes of a shape. Their body is written out for each of the `offsets`."""

    loops: Sequence[tuple[int, int]]  # the trips of each, and the elements of a trip
    offsets: Sequence[Shape]

    @classmethod
    def over(cls, shape: Shape, steps: Sequence[LaneStep] = ()) -> "Nest":
        looped = next(k for k in range(len(shape) + 1) if math.prod(shape[k:]) <= _UNROLLED)
        widths = [1] * looped + list(shape[looped:])
        strides = [step.detail[2].strides for step in steps if step.operation == "reduce"]
        sums_rows = len(shape) > 1 and any(each[-2] and not each[-1] for each in strides)
        if sums_rows and looped == len(shape) and sum(map(_length, steps)) <= _CHEAP_TERMS:
            widths[-2] = next((rows for rows in _ROWS_AT_ONCE if shape[-2] % rows == 0), 1)
        loops = [
            (size // width, width) for size, width in zip(shape[:looped], widths, strict=False)
        ]
        return cls(loops, list(itertools.product(*map(range, widths))))

    def run(
        self, code: Code, body: Callable[[Index], None], totals: Sequence["Total"] = ()
    ) -> None:
        def within(counters: tuple[tuple[str, int], ...]) -> None:
            due = [total for total in totals if total.depth == len(counters)]
            for total in due:
                total.begin()
            if len(counters) < len(self.loops):
                trips, width = self.loops[len(counters)]
                with code.loop(trips) as counter:
                    within((*counters, (counter, width)))
            else:
                for offsets in self.offsets:
                    body(Index(offsets, counters))
            for total in due:
                total.end(counters)

        within(())


def _length(step: LaneStep) -> int:
    """The instructions for one element, roughly."""
    inlined = {view.variable.step for view in step.inputs if view.variable.is_inlined}
    return (20 if step.operation == "call" else 1) + sum(_length(each) for each in inlined if each)


class Total:
    """A reduction within a nest. Its running values stay in registers as long as they can."""

    def __init__(self, memory: Memory, step: LaneStep, nest: Nest, buffer: Buffer | None) -> None:
        """A scalar has no `buffer`, and is left in `result`."""
        self._memory, self._code, self._buffer = memory, memory.code, buffer
        (terms,), (self._output,) = step.inputs, step.outputs
        self.instruction, self._identity, self._places = step.detail
        strides = self._places.strides
        # Inside this many loops, the elements of the output that the terms go to no longer change.
        self.depth = max((k + 1 for k in range(len(nest.loops)) if strides[k]), default=0)
        self._resumes = not all(strides[: self.depth])
        longest = _LONGEST_NARROW_SUM if self._output.shape else _LONGEST_NARROW_TOTAL
        is_long = terms.size > longest * self._output.size
        widens = is_long and self.instruction == "add" and terms.dtype == np.float32
        self.dtype = np.dtype(np.float64) if widens else terms.dtype
        self._kind = self._code.type_of(self.dtype, self._output.varies)
        self._registers = {self._kept(each): self._code.name("%total") for each in nest.offsets}
        self._code.entry += (f"{name} = alloca {self._kind}" for name in self._registers.values())
        self.result: Element | None = None
        if buffer is not None and self._resumes:
            start, whole = self._code.literal(self._identity, terms.dtype), View.of(self._output)
            Nest.over(whole.shape).run(self._code, lambda i: memory.write(buffer, whole, i, start))

    def begin(self) -> None:
        for register in self._registers.values():
            self._set(register, self._code.literal(self._identity, self.dtype))

    def add(self, index: Index, *factors: Element) -> None:
        """A term, or the two factors of one."""
        code, register = self._code, self._registers[self._kept(index.offsets)]
        factors = tuple(code.apply("convert", x, dtype=self.dtype) for x in factors)
        instruction = "fma" if len(factors) == 2 else self.instruction
        self._set(register, code.apply(instruction, *factors, self._get(register)))

    def end(self, counters: tuple[tuple[str, int], ...]) -> None:
        for offsets, register in self._registers.items():
            total = self._code.apply("convert", self._get(register), dtype=self._output.dtype)
            if (buffer := self._buffer) is None:
                self.result = total
                continue
            index = Index(offsets, counters)
            if self._resumes:
                earlier = self._memory.read(buffer, self._places, index)
                total = self._code.apply(self.instruction, earlier, total)
            self._memory.write(buffer, self._places, index, total)

    def _kept(self, offsets: Shape) -> Shape:
        return tuple(k if s else 0 for k, s in zip(offsets, self._places.strides, strict=True))

    def _get(self, register: str) -> Element:
        text = self._code.value(f"load {self._kind}, ptr {register}")
        return Element(text, self.dtype, self._output.varies)

    def _set(self, register: str, x: Element) -> None:
        x = self._code.spread(x) if self._output.varies else x
        self._code.do(f"store {self._kind} {x.text}, ptr {register}")
