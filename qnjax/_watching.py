"""Watch a run: the user's callback, a progress bar, and a trace that works under `jit`."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.experimental import io_callback

from qnjax._control import cond
from qnjax._layout import Layout
from qnjax._linalg import max_abs, norm
from qnjax._result import Trace
from qnjax._tracing import hashable


@dataclasses.dataclass(frozen=True)
class Watch:
    layout: Layout
    callback: Callable[..., Any] | None = dataclasses.field(compare=False)
    callback_key: Any
    progress: bool
    trace_length: int
    _bar: list[Any] = dataclasses.field(default_factory=list, compare=False)

    @property
    def calls_python(self) -> bool:
        return self.callback is not None or self.progress

    def start(self, x: Array) -> Trace | None:
        blank = jnp.full(self.trace_length, jnp.nan, x.dtype)
        return Trace(blank, blank, blank) if self.trace_length else None

    def observe(
        self, memory: Any, is_new: Array, nit: Array, x: Array, f: Array, g: Array, step: Array
    ) -> tuple[Trace | None, Array]:
        if memory is not None:
            row = jnp.where(is_new, nit, self.trace_length)
            entries = zip(memory, (f, max_abs(g), norm(step)), strict=True)
            memory = Trace(*(column.at[row].set(entry, mode="drop") for column, entry in entries))
        if not self.calls_python:
            return memory, jnp.asarray(False)

        def report() -> Array:
            point = (self.layout.unflatten(x), f, self.layout.unflatten(g, gradient=True))
            return io_callback(self._report, ShapeDtypeStruct((), bool), nit, *point)

        return memory, cond(is_new & (nit > 0), report, lambda: jnp.asarray(False))

    def finish(self, nit: Array) -> None:
        if self.progress:
            io_callback(self._close_bar, None, nit)

    def _report(self, nit: Array, x: Any, f: Array, g: Any) -> np.bool_:
        if self.progress:
            self._advance_bar(float(f))
        if self.callback is None:
            return np.False_
        try:
            if wants_intermediate_result(self.callback):
                from scipy.optimize import OptimizeResult  # slow to import

                self.callback(intermediate_result=OptimizeResult(x=x, fun=f, jac=g, nit=int(nit)))
            else:
                self.callback(x)
        except StopIteration:
            return np.True_
        return np.False_

    def _advance_bar(self, f: float) -> None:
        if not self._bar:
            from tqdm.auto import tqdm

            self._bar.append(tqdm(desc="minimize"))
        self._bar[0].set_postfix(fun=f, refresh=False)
        self._bar[0].update()

    def _close_bar(self, nit: Array) -> None:
        if self._bar:
            self._bar.pop().close()


def wants_intermediate_result(callback: Callable[..., Any]) -> bool:
    """SciPy's convention: the name of the parameter says what the callback is given."""
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        return False


def watch(layout: Layout, callback: Any, progress: bool, trace_length: int) -> Watch | None:
    if callback is not None and not callable(callback):
        raise TypeError(
            f"callback is {callback!r}: pass a function of x, or of `intermediate_result`."
        )
    if callback is None and not progress and not trace_length:
        return None
    return Watch(layout, callback, hashable(callback), progress, trace_length)
