"""The function that runs one block of lanes: it copies them in, computes, and copies them out."""

from collections.abc import Sequence
from typing import NamedTuple

from qnjax._simd.emitter import Emitter
from qnjax._simd.instructions import Code, scalar_type
from qnjax._simd.ir import StepBlock, Variable, View
from qnjax._simd.machine import Machine
from qnjax._simd.memory import Buffer, Memory
from qnjax._simd.runtime import HEADER, KernelText


class Input(NamedTuple):
    variable: Variable
    axes: Sequence[int]  # those of the batch that it has


def kernel_text(
    inputs: Sequence[Input], body: StepBlock, rank: int, width: int, machine: Machine
) -> KernelText:
    """For a batch with `rank` axes, whose sizes are read when it runs."""
    code = Code(width)
    emitter = Emitter(code, memory := Memory(code, machine))
    first = code.value(f"mul i64 {code.value('zext i32 %block to i64')}, {width}")
    left = code.value(f"sub i64 {_header(code, HEADER.index('lanes'))}, {first}")
    count = code.call("i64", "@llvm.umin.i64", f"i64 {left}", f"i64 {width}")
    own, last = [], code.value(f"sub i64 {count}, 1")
    for number, (variable, axes) in enumerate(inputs, 2):
        data = _data(code, "%operands", number)
        if axes and variable.size:
            emitter.places[variable] = buffer = memory.allocate(variable, None)
            own.append((data, buffer, axes))
        else:
            emitter.places[variable] = Buffer(data, 0, variable.size, variable.dtype, False)

    with code.loop(width) as slot:
        # The slots beyond the end of the batch repeat its last lane.
        nearest = code.call("i64", "@llvm.umin.i64", f"i64 {slot}", f"i64 {last}")
        lane = code.value(f"add i64 {first}, {nearest}")
        for data, buffer, axes in own:
            _transfer(code, data, _row(code, lane, axes, rank), buffer, slot, is_input=True)

    results = []
    with emitter.block(body, None, set()):
        for number, x in enumerate(body.results):
            result = Variable(x.shape, x.dtype, varies=True)
            emitter.copy(x, buffer := memory.allocate(result, None), View.of(result))
            results.append((_data(code, "%results", number), buffer))
    with code.loop(count) as slot:
        lane = code.value(f"add i64 {first}, {slot}")
        for data, buffer in results:
            _transfer(code, data, lane, buffer, slot, is_input=False)

    parameters = "ptr noalias %work, ptr %operands, ptr %results, ptr %header, i32 %block"
    bits = 8 * machine.register_bytes
    attributes = f'nounwind "prefer-vector-width"="{bits}" "min-legal-vector-width"="{bits}"'
    head = f"define void @kernel({parameters}) {attributes} {{"
    lines = [*code.outside, head, "entry:", *code.entry, *code.lines, "ret void", "}"]
    return KernelText("\n".join(lines), memory.bytes_used, machine)


def _row(code: Code, lane: str, axes: Sequence[int], rank: int) -> str:
    """That of a lane, in an input that has only these axes of the batch."""
    if len(axes) == rank:
        return lane
    row, stride = "0", "1"
    for axis in reversed(range(rank)):
        size = _header(code, len(HEADER) + axis)
        if axis in axes:
            position = code.value(f"urem i64 {lane}, {size}")
            row = code.value(f"add i64 {row}, {code.value(f'mul i64 {position}, {stride}')}")
            stride = code.value(f"mul i64 {stride}, {size}")
        lane = code.value(f"udiv i64 {lane}, {size}")
    return row


def _header(code: Code, number: int) -> str:
    address = code.value(f"getelementptr i32, ptr %header, i64 {number}")
    return code.value(f"zext i32 {code.value(f'load i32, ptr {address}')} to i64")


def _data(code: Code, buffers: str, number: int) -> str:
    """The pointer in one of XLA's buffers."""
    buffer = code.value(
        f"load ptr, ptr {code.value(f'getelementptr ptr, ptr {buffers}, i64 {number}')}"
    )
    return code.value(f"load ptr, ptr {code.value(f'getelementptr ptr, ptr {buffer}, i64 3')}")


def _transfer(code: Code, data: str, row: str, buffer: Buffer, slot: str, is_input: bool) -> None:
    """Copy between a row of one of XLA's arrays and a slot of each vector in a buffer."""
    kind, start = (
        scalar_type(buffer.dtype),
        code.value(f"getelementptr i8, ptr %work, i64 {buffer.start}"),
    )
    with code.loop(buffer.size) as k:
        outer = code.value(
            f"getelementptr [{buffer.size} x {kind}], ptr {data}, i64 {row}, i64 {k}"
        )
        inner = code.value(
            f"getelementptr [{code.width} x {kind}], ptr {start}, i64 {k}, i64 {slot}"
        )
        source, target = (outer, inner) if is_input else (inner, outer)
        code.do(f"store {kind} {code.value(f'load {kind}, ptr {source}')}, ptr {target}")
