"""Where the arrays of a kernel lie, and how an element is read and written.

An array that varies holds a vector of lanes for each element, in the thread's work space. The space
of an array that has ended is used again, so that the loop of a solve stays in the cache.
"""

import collections
import dataclasses
import operator
from typing import NamedTuple

import numpy as np

from qnjax._simd.instructions import Code, Element, scalar_type
from qnjax._simd.ir import BOOL, INDEX, Shape, Variable, View
from qnjax._simd.machine import Machine

ALIGNMENT = 64


class Index(NamedTuple):
    """On each axis a fixed offset, and on the first ones also a multiple of a loop's counter."""

    offsets: Shape = ()
    counters: tuple[tuple[str, int], ...] = ()

    def in_view(self, view: View) -> tuple[int, list[tuple[str, int]]]:
        """The fixed part of the place in its variable, and the counters with their strides."""
        fixed = view.offset + sum(map(operator.mul, self.offsets, view.strides))
        pairs = zip(self.counters, view.strides, strict=False)
        return fixed, [(counter, step * stride) for (counter, step), stride in pairs if stride]


@dataclasses.dataclass(eq=False)
class Buffer:
    pointer: str
    start: int  # in bytes
    size: int
    dtype: np.dtype
    varies: bool
    # The lanes that were active when it was made. Under a narrower mask, the others must be kept.
    mask: Element | None = None


class Memory:
    def __init__(self, code: Code, machine: Machine) -> None:
        self.code, self._has_mask_registers = code, machine.has_mask_registers
        self.bytes_used = 0
        self._free: dict[int, list[int]] = collections.defaultdict(list)

    def allocate(self, variable: Variable, mask: Element | None) -> Buffer:
        buffer = Buffer(
            "%work", self.bytes_used, variable.size, variable.dtype, variable.varies, mask
        )
        if free := self._free[length := self._length(buffer)]:
            buffer.start = free.pop()
        else:
            self.bytes_used += length
        return buffer

    def release(self, buffer: Buffer) -> None:
        self._free[self._length(buffer)].append(buffer.start)

    def constant(self, array: np.ndarray) -> Buffer:
        name, data = self.code.name("@constant"), array.tobytes()
        text = "\\" + data.hex("\\")
        self.code.outside[f'{name} = private constant [{len(data)} x i8] c"{text}", align 8'] = None
        return Buffer(name, 0, array.size, array.dtype, False)

    def _length(self, buffer: Buffer) -> int:
        return -(-buffer.size * self._element_bytes(buffer) // ALIGNMENT) * ALIGNMENT

    def _stored_dtype(self, buffer: Buffer) -> np.dtype:
        """A flag is stored as the processor's comparisons give it."""
        if buffer.dtype != BOOL or (buffer.varies and self._has_mask_registers):
            return buffer.dtype
        return INDEX if buffer.varies else np.dtype(np.uint8)

    def _element_bytes(self, buffer: Buffer) -> int:
        dtype, lanes = self._stored_dtype(buffer), self.code.width if buffer.varies else 1
        return -(-lanes // 8) if dtype == BOOL else lanes * dtype.itemsize

    def read(self, buffer: Buffer, view: View, index: Index) -> Element:
        return self._load(buffer, self._address(buffer, view, index))

    def write(
        self, buffer: Buffer, view: View, index: Index, x: Element, mask: Element | None = None
    ) -> None:
        """In the lanes of `mask`, at least."""
        self._store(buffer, self._address(buffer, view, index), x, mask)

    def _address(self, buffer: Buffer, view: View, index: Index) -> str:
        pointer, step = buffer.pointer, self._element_bytes(buffer)
        fixed, counters = index.in_view(view)
        for counter, stride in counters:
            count = counter if stride > 0 else self.code.value(f"sub nsw i64 0, {counter}")
            row = f"[{abs(stride) * step} x i8]"
            pointer = self.code.value(f"getelementptr {row}, ptr {pointer}, i64 {count}")
        start = buffer.start + fixed * step
        return (
            self.code.value(f"getelementptr i8, ptr {pointer}, i64 {start}") if start else pointer
        )

    def _load(self, buffer: Buffer, address: str) -> Element:
        code, dtype = self.code, self._stored_dtype(buffer)
        kind = code.type_of(dtype, buffer.varies)
        text = code.value(f"load {kind}, ptr {address}, align {self._alignment(buffer)}")
        x = Element(text, dtype, buffer.varies)
        return x if dtype == buffer.dtype else code.apply("lt" if buffer.varies else "ne", x, 0)

    def _store(self, buffer: Buffer, address: str, x: Element, mask: Element | None) -> None:
        code, dtype = self.code, self._stored_dtype(buffer)
        if mask is not None and mask is not buffer.mask:
            x = code.apply("select", mask, x, self._load(buffer, address))
        x = code.spread(x) if buffer.varies else x
        if dtype != buffer.dtype:
            x = code.cast("sext", x, dtype)
        code.do(f"store {code.typed(x)}, ptr {address}, align {self._alignment(buffer)}")

    def _alignment(self, buffer: Buffer) -> int:
        return min(self._element_bytes(buffer), ALIGNMENT)

    def take(self, buffer: Buffer, start: int, size: int, offset: Element) -> Element:
        """The element at an offset from `start`, which is clamped to `size` elements."""
        code, address = self.code, self._computed_address(buffer, start, size, offset)
        if not offset.varies:
            return self._load(buffer, address)
        kind, function = code.type_of(buffer.dtype, True), self._intrinsic("gather", buffer.dtype)
        everywhere = code.typed(code.spread(code.literal(1, BOOL)))
        arguments = (
            f"<{code.width} x ptr> {address}",
            "i32 1",
            everywhere,
            f"{kind} zeroinitializer",
        )
        return Element(code.call(kind, function, *arguments), buffer.dtype, True)

    def put(self, buffer: Buffer, offset: Element, x: Element, mask: Element | None) -> None:
        """Unless the offset lies outside the buffer."""
        code, address = self.code, self._computed_address(buffer, 0, buffer.size, offset)
        is_inside = code.apply("lt", offset.as_unsigned(), buffer.size)
        if not offset.varies:
            with code.when(is_inside):
                self._store(buffer, address, x, mask)
            return
        lanes = is_inside if mask is None else code.apply("and", mask, is_inside)
        arguments = code.typed(code.spread(x)), f"<{code.width} x ptr> {address}", "i32 1"
        code.call("void", self._intrinsic("scatter", buffer.dtype), *arguments, code.typed(lanes))

    def _computed_address(self, buffer: Buffer, start: int, size: int, offset: Element) -> str:
        code, step = self.code, self._element_bytes(buffer)
        offset = code.apply("min", offset.as_unsigned(), size - 1)
        first = code.value(
            f"getelementptr i8, ptr {buffer.pointer}, i64 {buffer.start + start * step}"
        )
        if not offset.varies:
            count = code.cast("zext", offset, np.dtype(np.int64))
            return code.value(f"getelementptr [{step} x i8], ptr {first}, {code.typed(count)}")
        if buffer.varies:
            lanes = "<" + ", ".join(f"i32 {lane}" for lane in range(code.width)) + ">"
            offset = code.apply(
                "add", code.apply("mul", offset, code.width), offset._replace(text=lanes)
            )
        return code.value(
            f"getelementptr {scalar_type(buffer.dtype)}, ptr {first}, {code.typed(offset)}"
        )

    def _intrinsic(self, name: str, dtype: np.dtype) -> str:
        width, letter = self.code.width, "f" if dtype.kind == "f" else "i"
        return f"@llvm.masked.{name}.v{width}{letter}{8 * dtype.itemsize}.v{width}p0"
