"""Tell whether a solve can run from Python, and set up JAX and NumPy for one that does."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from qnjax._xla.interrupts import interruptible

_callers_error_state: contextvars.ContextVar[Any] = contextvars.ContextVar("error state")


def is_untransformed() -> bool:
    """Whether operations simply run, under no transformation."""
    return type(core.find_top_trace(())).__name__ == "EvalTrace"


def is_staged() -> bool:
    """Whether operations are being recorded, as under `jit`, and not run."""
    return not is_untransformed() and isinstance(lax.neg(np.float32(0)), jax.core.Tracer)


def is_debugging() -> bool:
    """Whether a debugging flag of JAX is on. Programs compiled ahead of time would ignore it."""
    return jax.config.jax_disable_jit or jax.config.jax_debug_nans or jax.config.jax_debug_infs


def step_device() -> jax.Device:
    """Where the Python runner's steps run: the CPU, unless JAX has been told not to use it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def computes_at_once() -> bool:
    """Whether an operation on concrete arrays would now simply run."""
    return jax.sharding.get_abstract_mesh().empty and not (is_debugging() or is_staged())


def is_cpu_the_default() -> bool:
    is_first = jax.config.jax_default_device in (None, "cpu", step_device())
    return is_first and jax.default_backend() == "cpu"


def is_concrete_and_local(tree: Any) -> bool:
    """Whether all its values are known, and lie on the host or on the `step_device` alone."""
    leaves = jax.tree.leaves(tree)
    return all(_is_local(leaf) for leaf in leaves if isinstance(leaf, jax.Array))


def _is_local(array: jax.Array) -> bool:
    if isinstance(array, jax.core.Tracer) or not jax.typeof(array).sharding.mesh.empty:
        return False
    return array.devices() == {step_device()}


def as_host_array(leaf: Any) -> np.ndarray:
    """With the dtype that `jit` would give it."""
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


@contextlib.contextmanager
def running_from_python() -> Iterator[None]:
    """Suspend an enclosing `grad`, which would slow each call, and silence NumPy's warnings."""
    token = _callers_error_state.set(np.geterr())
    try:
        with jax.core.eval_context(), np.errstate(all="ignore"), interruptible():
            yield
    finally:
        _callers_error_state.reset(token)


def as_the_caller_set_numpy() -> contextlib.AbstractContextManager[Any]:
    """For the user's own Python code, which `running_from_python` must not silence."""
    return np.errstate(**_callers_error_state.get({}))
