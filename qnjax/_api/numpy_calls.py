"""A *NumPy call*: one outside JAX's transformations, on NumPy's arrays or on Python's numbers.

It runs in float64 on the caller's thread alone, and returns NumPy's arrays. An entry point is split
in two for this: `prepare` checks the arguments and traces the user's functions, and returns the
rest of the work. Only `prepare` is ever tried again in another way, so no evaluation is repeated.
"""

import contextvars
import functools
import traceback
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from qnjax._core.checks import is_users_frame
from qnjax._core.float32 import RuinedData
from qnjax._core.host_arrays import as_numpy, in_float64, is_narrow
from qnjax._objective.calling import needs_values
from qnjax._xla.eager import is_untransformed
from qnjax._xla.inspection import ignores
from qnjax._xla.interrupts import with_own_errors
from qnjax._xla.precision import is_tied_to_float32
from qnjax._xla.programs import Program
from qnjax._xla.stand_ins import ModelCall, refuses_tracers, suspect

T = TypeVar("T")
Work = Callable[[], T]

# While a NumPy call is prepared: whether that is in float64 for a caller who has JAX in float32.
_is_widened: contextvars.ContextVar[bool | None]
_is_widened = contextvars.ContextVar("is widened", default=None)


class _TiedToFloat32(Exception):
    pass


class NeedsNumPy(Exception):
    """JAX can trace the model of a fit, but its trace is not what it computes on NumPy's arrays."""


def is_numpy_start(start: Any) -> bool:
    """Whether it holds only Python's numbers, and NumPy's in float64 or as integers."""

    def is_wide(leaf: Any) -> bool:
        if isinstance(leaf, jax.Array):
            return not jax.numpy.issubdtype(leaf.dtype, np.number)  # booleans and keys are held
        dtype = getattr(leaf, "dtype", None)
        return not (isinstance(dtype, np.dtype) and is_narrow(dtype))

    return all(map(is_wide, jax.tree.leaves(start)))


def has_numpy_data(data: Any, otherwise: bool = True) -> bool:
    """Whether any array or list in `data` is not JAX's. `otherwise` is for data with none."""

    def is_list(node: Any) -> bool:
        return type(node) is list and not any(isinstance(a, jax.Array) for a in node[:1])

    def is_data(leaf: Any) -> bool:
        return isinstance(leaf, list | range) or getattr(leaf, "ndim", 0) > 0

    try:
        arrays = list(filter(is_data, jax.tree.leaves(data, is_leaf=is_list)))
    except (TypeError, ValueError):  # a dict whose keys have no order, which is not JAX's
        return True
    return not all(isinstance(array, jax.Array) for array in arrays) if arrays else otherwise


def is_numpy_call() -> bool:
    """Whether the call that is being prepared is one."""
    return _is_widened.get() is not None


def check_precision(programs: Iterable[Program], leaves_of_x: int) -> None:
    """Send a NumPy call back to JAX's own precision, if float64 would change these functions."""
    if _is_widened.get() and any(is_tied_to_float32(each, leaves_of_x) for each in programs):
        raise _TiedToFloat32


def check_trace_of_a_fit(program: Program, leaves_of_x: int) -> None:
    """A trace that is a constant comes from a model that has caught an error, such as x[0] = 1."""
    if is_untransformed() and ignores(program, leaves_of_x):
        raise NeedsNumPy


def in_precision(prepare: Callable[[], Work[T]], is_numpy: bool) -> Work[T]:
    """The work that `prepare` returns, which is done as a NumPy call if the arguments are such."""
    if not is_numpy or not is_untransformed():
        return _prepared(prepare, is_widened=None)
    if jax.config.jax_enable_x64:
        return functools.partial(_with_numpy_result, _prepared(prepare, is_widened=False))
    try:
        with in_float64(spares_black_boxes=True):
            work = functools.partial(_with_numpy_result, _prepared(prepare, is_widened=True))
        return in_float64(spares_black_boxes=True)(work)
    except Exception as error:
        if needs_values(error) or isinstance(error, NeedsNumPy):
            raise
        failure = error
    # A function may be written for float32, as one is whose loop carries a float32 array.
    try:
        return functools.partial(_with_numpy_result, _prepared(prepare, is_widened=False))
    except Exception as error:
        if isinstance(failure, _TiedToFloat32):
            raise
        if isinstance(error, RuinedData):
            failure.add_note(f"That is in float64. And float32 does not serve either: {error}")
    raise failure


def in_jax_or_numpy(
    prepare: Callable[[bool], Work[T]], is_numpy: bool, model: ModelCall | None = None
) -> T:
    """Run a fit with JAX's tracers, or from Python if the model cannot take tracers.

    `prepare(in_numpy)` calls the user's `model`. From Python, a fit is always a NumPy call.
    """
    is_numpy_code, refusal = model is not None and refuses_tracers(model), Exception()
    if not is_numpy_code:
        try:
            work = in_precision(functools.partial(prepare, False), is_numpy)
        except Exception as error:
            is_numpy_code = needs_values(error) or isinstance(error, NeedsNumPy)
            if not is_untransformed() or not (is_numpy_code or _is_raised_by_user(error)):
                raise
            if model is not None and needs_values(error):
                suspect(model)
            refusal = error
        else:
            return work()
    with in_float64(), with_own_errors():
        try:
            work = _prepared(functools.partial(prepare, True), is_widened=False)
        except Exception as error:
            # For a model that is written in NumPy, the error from NumPy is the more useful one.
            if is_numpy_code or not _is_raised_by_user(error):
                raise
            refusal.add_note(f"With NumPy's arrays it fails too: {error!r}")
        else:
            return _with_numpy_result(work)
    raise refusal


def _prepared(prepare: Callable[[], Work[T]], is_widened: bool | None) -> Work[T]:
    token = _is_widened.set(is_widened)
    try:
        return prepare()
    finally:
        _is_widened.reset(token)


def _with_numpy_result(work: Work[T]) -> T:
    try:
        return as_numpy(work())
    except (KeyboardInterrupt, jax.errors.JaxRuntimeError) as error:
        if hasattr(error, "result"):
            error.result = as_numpy(error.result)
        raise


def _is_raised_by_user(error: BaseException) -> bool:
    frames = traceback.walk_tb((error.__cause__ or error).__traceback__)
    own = traceback.walk_tb(error.__traceback__)
    return any(is_users_frame(frame) for frame, _ in (*frames, *own))
