"""Watch a run: the user's callback, a progress bar, and a trace that works under `jit`."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.experimental import io_callback

from qnjax._core.linalg import max_abs, norm
from qnjax._core.result import Trace
from qnjax._objective.host import Parcel, pack
from qnjax._objective.partition import Partition
from qnjax._objective.pytree import Layout
from qnjax._xla.control_flow import cond
from qnjax._xla.programs import hashable


@dataclasses.dataclass(frozen=True)
class RunMonitor:
    layout: Layout
    partition: Partition
    callback: Callable[..., Any] | None = dataclasses.field(compare=False)
    callback_key: Any
    progress: bool
    trace_length: int
    held: Sequence[Array] = dataclasses.field(default=(), compare=False)  # the rest of x
    _bar: list[Any] = dataclasses.field(default_factory=list, compare=False)

    @property
    def calls_python(self) -> bool:
        return self.callback is not None or self.progress

    def start(self, x: Array) -> Trace | None:
        blank = jnp.full(self.trace_length, jnp.nan, x.dtype)
        return Trace(blank, blank, blank) if self.trace_length else None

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
            row = jnp.where(is_new, nit, self.trace_length)
            entries = zip(trace, (f, max_abs(g), norm(step)), strict=True)
            trace = Trace(*(column.at[row].set(entry, mode="drop") for column, entry in entries))
        if not self.calls_python:
            return trace, jnp.asarray(False)

        def report() -> Array:
            words = pack(jnp.concatenate([f[None], x, g]))
            held = [leaf if _is_plain(leaf) else jax.random.key_data(leaf) for leaf in self.held]
            on_host = functools.partial(
                dataclasses.replace(self, held=())._report, tuple(map(Parcel.of, held))
            )
            stops = ShapeDtypeStruct((), bool)
            return io_callback(on_host, stops, nit.astype("int32"), words, *map(pack, held))

        return trace, cond(is_new & (nit > 0), report, lambda: jnp.asarray(False))

    def finish(self, nit: Array) -> None:
        if self.progress:
            io_callback(self._close_bar, None, nit)

    def _report(
        self, parcels: Sequence[Parcel], nit: Array, words: Array, *packed: Array
    ) -> np.bool_:
        numbers = Parcel((1 + 2 * self.layout.size,), self.layout.dtype).read(np.asarray(words))
        f, (x, g) = numbers[0], numbers[1:].reshape(2, -1)
        if self.progress:
            self._advance_bar(float(f))
        if self.callback is None:
            return np.False_
        x, g = _unflatten(self.layout, x, sign=1), _unflatten(self.layout, g, sign=-1)
        held = [kind.read(np.asarray(leaf)) for kind, leaf in zip(parcels, packed, strict=True)]
        x, g = self.partition.merge(x, held), self.partition.merge(g, map(np.zeros_like, held))
        try:
            call_back(self.callback, x=x, fun=f, jac=g, nit=int(nit))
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


def _unflatten(layout: Layout, vector: np.ndarray, sign: int) -> Any:
    """`Layout.unflatten` in NumPy: running JAX inside a callback can deadlock."""
    parts = np.split(vector, np.cumsum(layout.sizes)[:-1])
    leaves = []
    for part, shape, dtype in zip(parts, layout.shapes, layout.dtypes, strict=True):
        if dtype.kind == "c":
            real, imaginary = part.reshape(2, -1)
            part = real + sign * 1j * imaginary
        leaves.append(part.astype(dtype).reshape(shape))
    return layout.structure.unflatten(leaves)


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
