"""Notice that a function has caught JAX's refusal to give it the value of a traced array.

NumPy code with `except Exception: return penalty` does so. Its trace then succeeds, and is that of
the penalty.
"""

import contextlib
import contextvars
import functools
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import jax

TRACER_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")

_raised: contextvars.ContextVar[list[Exception] | None]
_raised = contextvars.ContextVar("errors of tracers", default=None)


@contextlib.contextmanager
def raising_caught_errors() -> Iterator[None]:
    """After the block, raise again any error of a tracer that code unaware of JAX has caught."""
    _note_errors_of_tracers()
    raised: list[Exception] = []
    token = _raised.set(raised)
    try:
        yield
    finally:
        _raised.reset(token)
    for error in raised:
        if (frame := _catcher_of(error)) is not None and not knows_jax(frame):
            raise error


def _catcher_of(error: Exception) -> types.FrameType | None:
    """The frame that has caught it, at which its traceback begins.

    NumPy's C code turns a failed `float` into a ValueError, which the next frame with a handler is
    taken to have caught. It also tries for an integer, and does without one.
    """
    frame = error.__traceback__ and error.__traceback__.tb_frame
    while frame is not None and not frame.f_code.co_exceptiontable:
        is_optional = isinstance(error, jax.errors.TracerIntegerConversionError)
        frame = None if is_optional else frame.f_back
    return frame


def is_installed(code: types.CodeType) -> bool:
    """Whether this code belongs to Python or to an installed package, and not to a script."""
    path = code.co_filename
    in_package = "site-packages" in path or "dist-packages" in path
    return in_package or path.startswith((_STANDARD_LIBRARY, "<frozen"))


def knows_jax(frame: types.FrameType) -> bool:
    """Whether the code expects tracers: it is a library on JAX, or it names one of JAX's errors."""
    code, scope = frame.f_code, frame.f_globals
    if any(hasattr(jax.errors, name) for name in code.co_names if name.endswith("Error")):
        return True
    if scope.get("__name__", "").startswith("qnjax."):
        return True
    values = scope.values() if is_installed(code) else ()
    modules = [value.__name__ for value in values if isinstance(value, types.ModuleType)]
    return any(name.partition(".")[0] == "jax" for name in (scope.get("__name__", ""), *modules))


@functools.cache
def _note_errors_of_tracers() -> None:
    """Python has no cheap hook for a caught exception, so these are noted when they are made."""
    for kind in TRACER_ERRORS:

        def noted(error: Exception, *args: Any, original: Any = kind.__init__) -> None:
            original(error, *args)
            if (raised := _raised.get()) is not None:
                raised.append(error)

        kind.__init__ = noted  # type: ignore[method-assign, assignment]
