"""Count what JAX compiles, and what is compiled in its place for a solve from Python."""

import contextlib
from unittest import mock

import jax

from qnjax._xla import executables


@contextlib.contextmanager
def count_compilations():
    """Yield a list that gains the name of each program that is compiled."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    def compile_natively(traced, original=executables._native):
        if (function := original(traced)) is not None:
            names.append(f"jit({traced.fun_name})")
        return function

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with mock.patch.object(executables, "_native", compile_natively):
            yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
