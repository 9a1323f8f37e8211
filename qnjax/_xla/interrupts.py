"""Recover an exception of Python code that a compiled program has called.

Only the text of its traceback passes through XLA, inside a `JaxRuntimeError`.
"""

import contextlib
from collections.abc import Iterator

import jax

# For each call that is under way in `interruptible`, the exceptions that have been raised since.
_raised: dict[object, list[Exception]] = {}
_EQUINOX_ERROR = "_EquinoxRuntimeError"
_THROW_NOTE = (
    "A check of Equinox's, such as Diffrax makes, failed at one point and ended every solve of "
    "this call. To have qnjax step back from such a point, pass throw=False to diffeqsolve, and "
    "return inf unless the solution's `result` is `diffrax.RESULTS.successful`."
)


class Refusal(ValueError):
    """An error of qnjax's own during an evaluation. It reaches the caller as it is."""


class _CallbackError(jax.errors.JaxRuntimeError, ValueError):
    """JAX raises the first type at the first call of a program, and the second at later ones."""


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Re-raise Ctrl-C as `KeyboardInterrupt`, and chain other errors to the user's exception."""
    call = object()
    raised = _raised[call] = []
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        is_typed = isinstance(error, jax.errors.JaxRuntimeError)
        if not is_typed and not str(error).startswith("INTERNAL: CpuCallback"):
            raise
        last_line = str(error).rstrip().rpartition("\n")[2]
        if last_line.partition(":")[0] == KeyboardInterrupt.__name__:
            raise KeyboardInterrupt from None
        if _EQUINOX_ERROR in str(error) and _THROW_NOTE not in getattr(error, "__notes__", ()):
            error.add_note(_THROW_NOTE)
        # Another thread's call may have failed meanwhile.
        ours = (cause for cause in reversed(raised) if _text_of(cause) in str(error))
        cause = error.__cause__ or next(ours, None)
        if isinstance(cause, Refusal):
            raise cause from None
        raise (error if is_typed else _CallbackError(str(error))) from cause
    finally:
        del _raised[call]


@contextlib.contextmanager
def noting_errors() -> Iterator[None]:
    """Record an exception of the user's code for `interruptible`, on any thread of XLA's."""
    try:
        yield
    except Exception as error:
        for raised in list(_raised.values()):
            raised.append(error)
        raise


@contextlib.contextmanager
def as_runtime_error() -> Iterator[None]:
    """Give an error of user code that Python calls the type it would have if XLA had called it."""
    try:
        yield
    except Refusal:
        raise
    except Exception as error:
        raise jax.errors.JaxRuntimeError(_text_of(error)) from error


@contextlib.contextmanager
def with_own_errors() -> Iterator[None]:
    """For a solve of plain NumPy code, whose exceptions keep their type, as in SciPy."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if (own := error.__cause__) is None:
            raise
        raise own from own.__cause__


def _text_of(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
