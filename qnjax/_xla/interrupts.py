"""Give Ctrl-C back its type, which it loses if it comes while a compiled program calls Python.

Only the text of the traceback passes through XLA.
"""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        last_line = str(error).rstrip().rpartition("\n")[2]
        if last_line.partition(":")[0] == KeyboardInterrupt.__name__:
            raise KeyboardInterrupt from None
        raise
