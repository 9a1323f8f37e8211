"""Compile a small jaxpr for one lane, as a function that Python calls on NumPy's arrays.

Such a call takes a few microseconds, where XLA's takes fifty. It also compiles sooner.
"""

import ctypes
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import tree_leaves

from qnjax._simd.emitter import Emitter
from qnjax._simd.instructions import Code
from qnjax._simd.ir import Unsupported, Variable, View
from qnjax._simd.machine import this_machine
from qnjax._simd.memory import ALIGNMENT, Buffer, Memory
from qnjax._simd.rules import translated
from qnjax._simd.runtime import linked, native_code
from qnjax._simd.translation import Rule, checked_dtype


class ObjectFile(NamedTuple):
    """Its function takes a work space, one buffer for all results, and a pointer for each input."""

    code: bytes
    work_bytes: int
    result_bytes: int
    inputs: list[np.dtype]
    results: list[tuple[tuple[int, ...], np.dtype, int]]  # with the offset of each in the buffer


def object_file(jaxpr: Any, rules: Mapping[str, Rule]) -> ObjectFile:
    """It raises `Unsupported` if the jaxpr has anything that no rule knows."""
    machine, code = this_machine(), Code(width=1)
    kinds = (*jaxpr.in_avals, *jaxpr.out_avals)
    if any(checked_dtype(kind, "an input or a result").kind == "c" for kind in kinds):
        raise Unsupported("a complex input or result")
    inputs, body = translated(jaxpr, [False] * len(jaxpr.in_avals), None, rules)
    emitter = Emitter(code, memory := Memory(code, machine))
    pointers = [f"%input.{number}" for number in range(len(inputs))]
    for pointer, (_, variable) in zip(pointers, inputs, strict=True):
        emitter.places[variable] = Buffer(pointer, 0, variable.size, variable.dtype, False)

    results, end, views = [], 0, iter(body.results)
    with emitter.block(body, None, set()):
        for kind in jaxpr.out_avals:
            results.append((kind.shape, np.dtype(kind.dtype), end))
            if size := math.prod(kind.shape):
                x = next(views)
                buffer = Buffer("%results", end, size, x.dtype, False)
                emitter.copy(x, buffer, View.of(Variable(x.shape, x.dtype, varies=False)))
                end += -(-size * x.dtype.itemsize // 8) * 8

    parameters = ", ".join(f"ptr noalias {name}" for name in ("%memory", "%results", *pointers))
    head = [
        f"define void @kernel({parameters}) nounwind {{",
        "entry:",
        f"%end = getelementptr i8, ptr %memory, i64 {ALIGNMENT - 1}",
        f"%work = call ptr @llvm.ptrmask.p0.i64(ptr %end, i64 -{ALIGNMENT})",
    ]
    text = "\n".join([*code.outside, *head, *code.entry, *code.lines, "ret void", "}"])
    dtypes = [np.dtype(kind.dtype) for kind in jaxpr.in_avals]
    work_bytes = memory.bytes_used + ALIGNMENT
    return ObjectFile(native_code(text, machine), work_bytes, end, dtypes, results)


class NativeFunction:
    """The code stays loaded while this object lives. Threads may call it at once."""

    def __init__(self, file: ObjectFile, structure: Any) -> None:
        """`structure` is that of the pytree that it returns."""
        self.file, self.structure, self._engine = file, structure, linked(file.code)
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_char_p] * (2 + len(file.inputs)))
        self._kernel = signature(self._engine.get_function_address("kernel"))
        self._work = ctypes.c_char * file.work_bytes
        self._results = ctypes.c_char * file.result_bytes

    def __call__(self, *arguments: Any) -> Any:
        return self._call(self._converted(arguments))

    def bound(self, first: Any) -> Callable[[Any], Any]:
        """The function of its last argument, an array."""
        inputs, dtype = self._converted(first), self.file.inputs[-1]
        return lambda x: self._call([*inputs, np.asarray(x, dtype).tobytes()])

    def _converted(self, arguments: Any) -> list[bytes]:
        pairs = zip(tree_leaves(arguments), self.file.inputs, strict=False)
        return [np.asarray(leaf, dtype).tobytes() for leaf, dtype in pairs]

    def _call(self, inputs: list[bytes]) -> Any:
        self._kernel(self._work(), results := self._results(), *inputs)
        arrays = [np.ndarray(shape, dtype, results, at) for shape, dtype, at in self.file.results]
        return self.structure.unflatten(arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        return NativeFunction, (self.file, self.structure)
