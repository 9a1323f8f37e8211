"""Watch a run: the user's callback, a progress bar, and a trace that works under `jit`."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.experimental import io_callback

from qnjax._core.linalg import max_abs, norm
from qnjax._core.pytree import Layout
from qnjax._core.result import Trace
from qnjax._objective.host import WireFormat, pack
from qnjax._objective.partition import Partition
from qnjax._xla.control_flow import cond
from qnjax._xla.eager import as_the_caller_set_numpy
from qnjax._xla.interrupts import as_runtime_error, noting_errors
from qnjax._xla.namespace import is_on_host, namespace
from qnjax._xla.programs import hashable


@dataclasses.dataclass(frozen=True)
class RunMonitor:
    layout: Layout
    partition: Partition
    callback: Callable[..., Any] | None = dataclasses.field(compare=False)
    callback_key: Any
    progress: bool
    trace_length: int
    gives_cost: bool = False  # also pass f as `cost`, its name in SciPy's least_squares
    # The leaves of x0 held fixed.
    held: Sequence[Array] = dataclasses.field(default=(), compare=False)
    _bar: list[Any] = dataclasses.field(default_factory=list, compare=False)

    @property
    def calls_python(self) -> bool:
        return self.callback is not None or self.progress

    def start(self, x: Array) -> Trace | None:
        if not self.trace_length:
            return None
        return Trace(
            *(namespace(x).full(self.trace_length, jnp.nan, x.dtype) for _ in Trace._fields)
        )

    def observe(
        self,
        trace: Trace | None,
        is_new: Array,
        nit: Array,
        x: Array,
        f: Array,
        g: Array,
        step: Array,
    ) -> tuple[Trace | None, Array]:
        if trace is not None:
            row = namespace(x).where(is_new, nit, self.trace_length)
            entries = zip(trace, (f, max_abs(g), norm(step)), strict=True)
            trace = Trace(*(_with_entry(column, row, entry) for column, entry in entries))
        reports = is_new & (nit > 0)
        no = namespace(x).zeros_like(reports)
        if not self.calls_python:
            return trace, no
        report = self._report_from_python if is_on_host(x) else self._report_from_the_loop
        return trace, cond(reports, lambda: report(nit, x, f, g), lambda: no)

    def finish(self, nit: Array) -> None:
        if self.progress and is_on_host(nit):
            self._close_bar(nit)
        elif self.progress:
            io_callback(self._close_bar, None, nit)

    @property
    def _plain_held(self) -> list[Array]:
        return [leaf if _is_plain(leaf) else jax.random.key_data(leaf) for leaf in self.held]

    def _report_from_python(self, nit: Array, x: Array, f: Array, g: Array) -> Any:
        with as_runtime_error(), as_the_caller_set_numpy():
            return self._report(nit, x, f[()], g, list(map(np.array, self._plain_held)))

    def _report_from_the_loop(self, nit: Array, x: Array, f: Array, g: Array) -> Array:
        arrays = [x, f, g, *self._plain_held]
        formats, monitor = list(map(WireFormat.of, arrays)), dataclasses.replace(self, held=())

        def on_host(nit: Array, *packed: Array) -> np.bool_:
            pairs = zip(formats, map(np.asarray, packed), strict=True)
            x, f, g, *held = (wire.read(words) for wire, words in pairs)
            with noting_errors():
                return monitor._report(nit, x, f[()], g, held)

        stops = ShapeDtypeStruct((), bool)
        return io_callback(on_host, stops, nit.astype("int32"), *map(pack, arrays))

    def _report(self, nit: Array, x: Any, f: Any, g: Any, held: list[np.ndarray]) -> np.bool_:
        """Report one iterate with NumPy alone: JAX can deadlock in a compiled loop's callback."""
        if self.progress:
            self._advance_bar(float(f))
        if self.callback is None:
            return np.False_
        x, g = self.layout.unflatten(x), self.layout.unflatten(g, gradient=True)
        x, g = self.partition.merge(x, held), self.partition.merge(g, map(np.zeros_like, held))
        try:
            cost = {"cost": f} if self.gives_cost else {}
            call_back(self.callback, x=x, fun=f, jac=g, nit=int(nit), **cost)
        except StopIteration:
            return np.True_
        except BaseException:
            self._close_bar(nit)
            raise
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


def _is_plain(leaf: Array) -> bool:
    return not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _with_entry(column: Array, row: Array, entry: Array) -> Array:
    """The column with `entry` written at `row`. A row beyond the end is dropped."""
    if not isinstance(column, np.ndarray):
        return column.at[row].set(entry, mode="drop")
    column[row : row + 1] = entry
    return column


def call_back(callback: Callable[..., Any], **fields: Any) -> None:
    if _wants_intermediate_result(callback):
        from scipy.optimize import OptimizeResult  # slow to import

        callback(intermediate_result=OptimizeResult(fields))
    else:
        callback(fields["x"])


def _wants_intermediate_result(callback: Callable[..., Any]) -> bool:
    """SciPy's convention: the name of the parameter says what the callback is given."""
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        return False


def monitor_for(
    layout: Layout, partition: Partition, callback: Any, progress: bool, trace_length: int
) -> RunMonitor | None:
    if callback is not None and not callable(callback):
        raise TypeError(
            f"callback is {callback!r}: pass a function of x, or of `intermediate_result`."
        )
    if callback is None and not progress and not trace_length:
        return None
    return RunMonitor(layout, partition, callback, hashable(callback), progress, trace_length)
