"""Map a jaxpr over a batch, as one call from XLA into a kernel."""

import collections
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnjax._simd.ir import Shape, StepBlock, Unsupported
from qnjax._simd.kernel import Input, kernel_text
from qnjax._simd.machine import Machine, this_machine, usable_cores
from qnjax._simd.rules import translated
from qnjax._simd.runtime import TARGET, KernelText, load_kernel
from qnjax._simd.translation import Rule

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
        if any(jax.export.is_symbolic_dim(size) for shape in shapes for size in shape):
            raise Unsupported("a symbolic size")
        axes = [[k for k, level in enumerate(levels[::-1]) if level[i]] for i in range(len(shapes))]
        sizes = dict(itertools.chain(*map(zip, axes, shapes)))
        self._batch = tuple(sizes[k] for k in range(len(levels)))
        self.lanes = math.prod(self._batch)
        kept = range(len(jaxpr.out_avals)) if kept is None else kept
        self._result_types = [jaxpr.out_avals[k] for k in kept]
        inputs, self._body = translated(jaxpr, list(map(bool, axes)), kept, more_rules)
        self._inputs = [Input(variable, axes[number]) for number, variable in inputs]
        self.width, self.kernel = self._emitted(machine or this_machine())

    def _emitted(self, machine: Machine) -> tuple[int, KernelText]:
        made = [v for block in self._body.walk() for step in block.steps for v in step.outputs]
        arrays = [*made, *(each.variable for each in self._inputs)]
        if max([self.lanes, *(array.size for array in arrays)]) > _MOST_ELEMENTS:
            raise Unsupported("more than 2³¹ lanes or elements")
        sizes = collections.Counter[np.dtype]()
        for variable in made:
            sizes[variable.dtype] += variable.size * variable.varies
        itemsize = 4 if sizes[np.dtype(np.float32)] > sizes[np.dtype(np.float64)] else 8
        # A small batch gets narrower vectors, which changes no result.
        enough = max(2 ** (self.lanes - 1).bit_length(), 2)
        for vector_bytes in (max(_REGISTERS * machine.register_bytes, _CACHE_LINE), _CACHE_LINE):
            width = min(vector_bytes // itemsize, enough)
            kernel = kernel_text(self._inputs, self._body, len(self._batch), width, machine)
            if kernel.work_bytes <= _ROOMY_BYTES or vector_bytes == _CACHE_LINE:
                break
        if kernel.work_bytes > _MOST_BYTES:
            raise Unsupported(f"lanes so large that a core would need over {_MOST_BYTES >> 20} MB")
        return width, kernel

    @property
    def bytes_of_a_lane(self) -> int:
        return self.kernel.work_bytes // self.width

    @property
    def share_of_functions(self) -> float:
        """Roughly, the share of its instructions that belong to elementary functions."""
        return 1 - _work(self._body, with_functions=False) / max(_work(self._body), 1)

    def compiled(self, keep_alive: Callable[[Any], None]) -> Callable[..., list[Array]]:
        """A function for XLA to trace. The code stays loaded while `keep_alive` holds on to it."""
        keep_alive(kernel := load_kernel(self.kernel))
        blocks, cores = -(-self.lanes // self.width), usable_cores()
        threads = min(blocks, 1 + blocks * _work(self._body) // _WORK_OF_A_THREAD, cores)
        code, key = np.frombuffer(kernel.code, np.uint8), divmod(kernel.key, 2**32)[::-1]
        sizes = code.size, self.kernel.work_bytes, blocks, threads, cores, self.lanes, *self._batch
        header = np.array([*key, *sizes], np.uint32)
        kinds = [jax.ShapeDtypeStruct(self._batch + x.shape, x.dtype) for x in self._body.results]

        def run(*inputs: Array) -> list[Array]:
            parts = [p for x in inputs for p in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]
            results = iter(jax.ffi.ffi_call(TARGET, kinds)(header, code, *parts) if kinds else ())

            def result(shape: Shape, dtype: np.dtype) -> Array:
                if 0 in shape:
                    return jnp.zeros(self._batch + shape, dtype)
                x = (
                    lax.complex(next(results), next(results))
                    if dtype.kind == "c"
                    else next(results)
                )
                return x.astype(dtype).reshape(self._batch + shape)

            return [result(kind.shape, kind.dtype) for kind in self._result_types]

        return run


def _work(block: StepBlock, with_functions: bool = True) -> int:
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
