"""Compile what a solve from Python calls, serialise it, and describe where it is valid.

JAX's experimental modules are imported where they are used, so that a later JAX without them can
still import qnjax.
"""

import functools
import os
import pickle
import platform
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import llvmlite
import numpy as np
from jax.extend import core

from qnjax._simd.ir import Unsupported
from qnjax._simd.single import NativeFunction, object_file
from qnjax._xla.cpu_rules import with_plain_products
from qnjax._xla.eager import step_device
from qnjax._xla.inspection import numbers_written
from qnjax._xla.vector_lanes import OWN_RULES
from qnjax._xla.versions import IS_TESTED

# JAX's settings that bear on the code of a step have one of these in their names.
_SETTINGS = ("x64", "optimization", "fitting", "matmul_precision", "jaxpr_constants", "subnormals")
# Beyond 50,000 numbers, XLA's vector instructions gain more than its call costs.
_MOST_NUMBERS_IN_SCALAR_CODE = 50_000
_PROCESSOR_FIELDS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU")


Executable = NativeFunction | jax.stages.Compiled


class ForPython:
    """`jit(function)` for arguments of one type. If it is small, it returns NumPy's arrays."""

    def __init__(self, function: Callable[..., Any], may_be_native: bool = True) -> None:
        self._jitted, self._is_chosen = jax.jit(function), not may_be_native
        self._native: NativeFunction | None = None

    def bound(self, constants: Any, x: Any) -> Callable[[Any], Any]:
        """The function of an array like x. The `constants` are converted once, now."""
        if not self._is_chosen:
            traced = self._jitted.trace(constants, x)
            is_small = numbers_written(traced.jaxpr) <= _MOST_NUMBERS_IN_SCALAR_CODE
            self._native, self._is_chosen = _native(traced) if is_small else None, True
        if self._native is not None:
            return self._native.bound(constants)
        return functools.partial(self._jitted, jax.device_put(constants))


def _native(traced: jax.stages.Traced) -> NativeFunction | None:
    if not IS_TESTED or step_device().platform != "cpu":
        return None
    try:
        return NativeFunction(object_file(traced.jaxpr, OWN_RULES), traced.out_tree)
    except Unsupported:
        return None


def _types_of(arguments: Any) -> Any:
    """An array that a deserialised program has returned cannot be traced, but its type can."""

    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments)


def compile_without_sources(
    function: Callable[..., Any],
    *arguments: Any,
    is_small: bool = False,
    donates_first: bool = False,
    is_for_bytes: bool = False,
) -> Executable:
    """Compile a step without debug information, which would name the user's files."""

    @functools.wraps(function)
    def tuned(*arguments: Any) -> Any:
        program = with_plain_products(traced.jaxpr) if IS_TESTED and is_cpu else traced.jaxpr
        return traced.out_tree.unflatten(core.jaxpr_as_fun(program)(*jax.tree.leaves(arguments)))

    kinds, is_cpu = _types_of(arguments), step_device().platform == "cpu"
    with jax.default_device(step_device()):
        traced = jax.jit(function).trace(*kinds)
        if is_small and (native := _native(traced)):
            return native
        lowered = jax.jit(tuned, donate_argnums=(0,) if donates_first else ()).lower(*kinds)
    if not IS_TESTED:
        return lowered.compile()
    from jax.extend.mlir import ir, passmanager

    module: Any = lowered.compiler_ir()
    with module.context:
        passmanager.PassManager.parse("builtin.module(strip-debuginfo)").run(module.operation)
        if is_for_bytes:
            # A program from JAX's own persistent cache is serialised without its machine code, and
            # fails only when it is next called. A unique attribute prevents a hit in that cache.
            module.operation.attributes["qnjax.unique"] = ir.StringAttr.get(uuid.uuid4().hex)
    # For a small step, more optimisation doubles the time to compile and gains nothing.
    return lowered.compile({"xla_backend_optimization_level": 1} if is_small else None)


def to_bytes(compiled: Executable) -> bytes:
    from jax.experimental import serialize_executable

    if isinstance(compiled, NativeFunction):
        return pickle.dumps(compiled)
    calls_lapack = "lapack_" in (compiled.as_text() or "lapack_")
    return pickle.dumps((calls_lapack, serialize_executable.serialize(compiled)))


def from_bytes(payload: bytes) -> Executable:
    """Load a compiled program. This can run any code, so `payload` must be trusted.

    The types of the program's results do not survive pickling whole, and JAX then fails to trace
    with them. So they must pass through NumPy before they reach anything but another such program.
    """
    from jax.experimental import serialize_executable

    if isinstance(loaded := pickle.loads(payload), NativeFunction):
        return loaded
    calls_lapack, (code, inputs, outputs) = loaded
    if calls_lapack:
        _load_lapack()
    device = step_device()
    return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])


@functools.cache
def _load_lapack() -> None:
    """JAX loads LAPACK when it first lowers a call of it. A stored call would crash before."""
    with jax.default_device(step_device()):
        jax.jit(jnp.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def environment() -> str:
    """The versions, the processor and the settings for which a program is compiled."""
    values = jax.config.values.items()
    settings = sorted(item for item in values if any(word in item[0] for word in _SETTINGS))
    versions = (sys.version, *(each.__version__ for each in (jax, jaxlib, np, llvmlite)))
    return repr((versions, _processor(), step_device().id, settings, os.environ.get("XLA_FLAGS")))


@functools.cache
def _processor() -> str:
    """Identify the CPU. Machines may share a home folder, and code for one can crash another."""
    try:
        with Path("/proc/cpuinfo").open() as lines:
            first = list(iter(lambda: lines.readline().strip(), ""))
    except OSError:
        first = []
    fields = [line for line in first if line.startswith(_PROCESSOR_FIELDS)]
    # Where the system does not list the processor's features, the machine's name stands for them.
    return repr((platform.system(), platform.machine(), fields or platform.node()))
