"""Map a jaxpr over a batch, as one call from XLA into a kernel."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnjax._simd.builder import Complex, parts_of
from qnjax._simd.emitter import Emitter
from qnjax._simd.instructions import Code, scalar_type
from qnjax._simd.ir import BOOL, Block, Unsupported, Variable, View, without_ones
from qnjax._simd.machine import Machine, this_machine, usable_cores
from qnjax._simd.memory import Buffer, Memory
from qnjax._simd.passes import simplify
from qnjax._simd.rules import COMPLEX_RULES, RULES
from qnjax._simd.runtime import HEADER, TARGET, load_kernel
from qnjax._simd.translation import Rule, Translator, checked_dtype

Level = Sequence[bool]  # which inputs one `vmap` batches; the first level is the innermost

# A vector fills two registers, so that one computes while the other waits for a result. If the work
# space then exceeds 256 kB it is better to spare the cache, with vectors of one cache line.
_REGISTERS, _ROOMY_BYTES, _CACHE_LINE = 2, 2**18, 64
# A thread's work space. Offsets into it, and into any other array, fit in 31 bits.
_MOST_BYTES, _MOST_ELEMENTS = 2**28, 2**31 - 1
# Starting a thread takes as long as computing some 10⁵ vectors.
_WORK_OF_A_THREAD = 10**5
# The trips assumed for a loop when the work is estimated.
_TRIPS = 4
_BYTE = np.dtype(np.uint8)


class VectorProgram:
    """It raises `Unsupported` if the jaxpr has anything that no rule knows."""

    def __init__(
        self,
        jaxpr: Any,
        levels: Sequence[Level],
        shapes: Sequence[tuple[int, ...]],  # of the inputs, with the axes of the batch in front
        kept: Sequence[int] | None = None,  # the numbers of the results that are wanted
        more_rules: Mapping[str, Rule] = {},
        machine: Machine | None = None,
    ) -> None:
        self._machine = machine = machine or this_machine()
        if any(jax.export.is_symbolic_dim(size) for shape in shapes for size in shape):
            raise Unsupported("a symbolic size")
        axes = [[k for k, level in enumerate(levels[::-1]) if level[i]] for i in range(len(shapes))]
        sizes = {
            k: n
            for own, shape in zip(axes, shapes, strict=True)
            for k, n in zip(own, shape, strict=False)
        }
        self._batch = tuple(sizes[k] for k in range(len(levels)))
        self.lanes = math.prod(self._batch)

        b = Translator({**RULES, **more_rules}, {**COMPLEX_RULES, **more_rules})
        self._inputs: list[tuple[Variable, list[int]]] = []

        def received(shape: tuple[int, ...], dtype: np.dtype, own: list[int]) -> Any:
            if dtype.kind == "c":
                return Complex(*(received(shape, np.finfo(dtype).dtype, own) for _ in range(2)))
            variable = Variable(
                without_ones(shape), _BYTE if dtype == BOOL else dtype, varies=bool(own)
            )
            self._inputs.append((variable, own))
            view = View.of(variable, shape)
            return b.convert(view, dtype) if variable.size else b.constant(np.zeros(shape), dtype)

        kinds = zip(jaxpr.in_avals, axes, strict=True)
        outputs = b.call(
            jaxpr, *(received(t.shape, checked_dtype(t, "an input"), own) for t, own in kinds)
        )
        kept = range(len(outputs)) if kept is None else kept
        outputs, self._result_types = (
            [each[k] for k in kept] for each in (outputs, jaxpr.out_avals)
        )
        self._outputs = [b.convert(x, _BYTE) if x.dtype == BOOL else x for x in parts_of(outputs)]
        self._body = b.block
        self._body.results = [x.squeezed() for x in self._outputs if x.size]
        simplify(self._body)

        made = [v for block in self._body.walk() for step in block.steps for v in step.outputs]
        if (
            max(self.lanes, *(v.size for v in made), *(v.size for v, _ in self._inputs), 0)
            > _MOST_ELEMENTS
        ):
            raise Unsupported("more than 2³¹ lanes or elements")
        # A few doubles, such as constants, do not make a program one of doubles.
        doubles = sum(
            v.size * (v.dtype.itemsize - 6) for v in made if v.varies and v.dtype.kind == "f"
        )
        for vector_bytes in (max(_REGISTERS * machine.register_bytes, _CACHE_LINE), _CACHE_LINE):
            most = vector_bytes // (8 if doubles >= 0 else 4)
            self.width = max(min(most, 1 << max(self.lanes - 1, 0).bit_length()), 2)
            self.text, self.work_bytes = self._module(machine)
            if self.work_bytes <= _ROOMY_BYTES or vector_bytes == _CACHE_LINE:
                break
        if self.work_bytes > _MOST_BYTES:
            raise Unsupported(f"lanes so large that a core would need over {_MOST_BYTES >> 20} MB")

    @property
    def share_of_functions(self) -> float:
        """Roughly, the share of its instructions that belong to elementary functions."""
        return 1 - _work(self._body, with_functions=False) / max(_work(self._body), 1)

    def compiled(self, keep_alive: Callable[[Any], None]) -> Callable[..., list[Array]]:
        """A function for XLA to trace. The code lasts as long as what is passed to `keep_alive`."""
        kernel, cores = load_kernel(self.text, self.work_bytes, self._machine), usable_cores()
        keep_alive(kernel)
        blocks = -(-self.lanes // self.width)
        threads = min(blocks, 1 + blocks * _work(self._body) // _WORK_OF_A_THREAD, cores)
        key = np.array([kernel.key], np.uint64).view(np.uint32)
        header = np.array([*key, blocks, threads, cores, self.lanes, *self._batch], np.uint32)
        kinds = [jax.ShapeDtypeStruct((*self._batch, *x.shape), x.dtype) for x in self._outputs]

        def run(*inputs: Array) -> list[Array]:
            parts = [p for x in inputs for p in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]
            results = iter(jax.ffi.ffi_call(TARGET, kinds)(header, *parts))
            return [
                lax.complex(next(results), next(results))
                if t.dtype.kind == "c"
                else next(results).astype(t.dtype)
                for t in self._result_types
            ]

        return run

    def _module(self, machine: Machine) -> tuple[str, int]:
        """`kernel` copies in the lanes of one block, runs them, and copies out the results."""
        code = Code(self.width)
        emitter = Emitter(code, memory := Memory(code, machine))
        first = code.value(f"mul i64 {code.value('zext i32 %block to i64')}, {self.width}")
        left = code.value(f"sub i64 {_header(code, HEADER.index('lanes'))}, {first}")
        count = code.call("i64", "@llvm.umin.i64", f"i64 {left}", f"i64 {self.width}")
        own = []
        for number, (variable, axes) in enumerate(self._inputs, 1):
            data = _data(code, "%operands", number)
            if axes and variable.size:
                emitter.places[variable] = buffer = memory.allocate(variable, None)
                own.append((data, buffer, axes))
            else:
                emitter.places[variable] = Buffer(data, 0, variable.size, variable.dtype, False)

        with code.loop(self.width) as slot:
            # The slots beyond the end of the batch repeat its last lane.
            nearest = code.call(
                "i64", "@llvm.umin.i64", f"i64 {slot}", f"i64 {code.value(f'sub i64 {count}, 1')}"
            )
            lane = code.value(f"add i64 {first}, {nearest}")
            for data, buffer, axes in own:
                _transfer(code, data, self._row(code, lane, axes), buffer, slot, is_input=True)

        results = []
        with emitter.block(self._body, None, set()):
            for number, x in enumerate(self._outputs):
                if x.size:
                    buffer = memory.allocate(
                        Variable(without_ones(x.shape), x.dtype, varies=True), None
                    )
                    emitter.copy(x.squeezed(), buffer, View.of(x.variable, without_ones(x.shape)))
                    results.append((_data(code, "%results", number), buffer))
        with code.loop(count) as slot:
            lane = code.value(f"add i64 {first}, {slot}")
            for data, buffer in results:
                _transfer(code, data, lane, buffer, slot, is_input=False)

        bits = 8 * machine.register_bytes
        head = (
            "define void @kernel(ptr noalias %work, ptr %operands, ptr %results, ptr %header, "
            f'i32 %block) nounwind "prefer-vector-width"="{bits}" '
            f'"min-legal-vector-width"="{bits}" {{'
        )
        lines = [*code.outside, head, "entry:", *code.entry, *code.lines, "ret void", "}"]
        return "\n".join([f"; {memory.bytes_used} bytes of work space", *lines]), memory.bytes_used

    def _row(self, code: Code, lane: str, axes: list[int]) -> str:
        """That of a lane, in an input that has only these axes of the batch."""
        if len(axes) == len(self._batch):
            return lane
        row, stride = "0", "1"
        for axis in reversed(range(len(self._batch))):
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


def _work(block: Block, with_functions: bool = True) -> int:
    """A rough count of its instructions."""
    total = 0
    for step in block.steps:
        own = sum(_work(inner, with_functions) for inner in step.blocks)
        own = (
            own
            if step.blocks
            else max(view.size for view in step.inputs[step.operation == "put" :])
        )
        if step.operation == "call":
            own *= len(step.detail.body.steps) * with_functions
        total += own * (_TRIPS if step.operation == "while" else 1)
    return total
