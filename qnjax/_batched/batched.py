"""`batched`: `jit(vmap(function))`, run in chunks on all cores and devices."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax

from qnjax._batched import placement
from qnjax._batched.axes import Arrangement, check_in_axes, has_sparse_array, parted
from qnjax._batched.chunks import ChunkedRun, ChunkFunction
from qnjax._batched.keys import is_key
from qnjax._batched.placement import Placement
from qnjax._batched.rows import count_of
from qnjax._core.checks import is_traced, positive_integer
from qnjax._core.float32 import refusing_ruin
from qnjax._xla.cache import signature_of
from qnjax._xla.eager import is_debugging, is_staged
from qnjax._xla.inspection import Survey, survey


def batched(
    function: Callable[..., Any],
    in_axes: Any = 0,
    *,
    chunk_size: int | None = None,
    progress: bool = False,
    devices: Sequence[Any] | None = None,
) -> Callable[..., Any]:
    """`jax.jit(jax.vmap(function, in_axes))`, in chunks, on all cores, devices and processes.

    Call the result outside `jit`. Under a JAX transformation, or on sharded or sparse arrays,
    it is `vmap`.

    Args:
        function: The work of one lane, such as a call of `minimize` or `curve_fit`. Its arguments
            and results are pytrees of arrays. As under `jit`, what it closes over is read once.
        in_axes: The axis to map over, or None, for each argument, as for `jax.vmap`. A mapped
            NumPy array may be a `numpy.memmap`: it is read a chunk at a time.
        chunk_size: The most lanes that a core or a device takes at a time. Lower it to save
            memory, or for finer progress.
        progress: Whether to show a bar of the finished lanes.
        devices: The devices to use. None is `jax.devices()`, or one if `function` calls Python.
            After `jax.distributed.initialize`, every process makes the same call.

    Returns:
        A function of the whole batch. On Ctrl-C it raises a `KeyboardInterrupt` whose attribute
        `result` has the finished lanes, which are the first ones, or is None. The error of a
        `black_box` has them too.

    Examples:
        >>> def cube_root(a):
        ...     return qnjax.minimize(lambda x: (x**3 - a) ** 2, 1.0).x
        >>> roots = qnjax.batched(cube_root)(jnp.array([8.0, 27.0]))
        >>> bool(jnp.allclose(roots, jnp.array([2.0, 3.0])))
        True
    """
    if not callable(function):
        raise TypeError(
            f"function is a {type(function).__name__}: pass a function of one lane, as in "
            "batched(lambda x0: minimize(fun, x0))(starts)."
        )
    check_in_axes(in_axes)
    placement.check_devices(devices)
    lanes = None if chunk_size is None else positive_integer("chunk_size", chunk_size)
    lane_for = functools.cache(functools.partial(_Lane, function))
    whole = jax.jit(jax.vmap(function, in_axes))

    @functools.wraps(function, updated=())
    def run(*args: Any, **kwargs: Any) -> Any:
        if has_sparse_array((args, kwargs)):
            return whole(*args, **kwargs)
        arrangement, own, shared = parted(in_axes, args, kwargs)
        lane, mesh = lane_for(arrangement), placement.existing_mesh((own, shared))
        found = lane.survey(own, shared) if _can_be_cut(own, shared, mesh) else None
        if found is None or found.is_traced:
            if progress:
                warnings.warn(
                    "progress has no effect when batched is traced or debugged, or its arguments "
                    "are sharded: call it outside jit, with arrays on one device.",
                    stacklevel=2,
                )
            return lane.mapped(own, shared, lanes if mesh.empty else None)
        spread_over = placement.choose_mesh(devices, found.is_serial or found.is_pinned)
        placement.warn_of_deadlock(spread_over)
        width = placement.lanes_in_a_chunk(
            lanes,
            count_of(own),
            spread_over,
            bytes_of_a_lane=found.bytes_held,
            work=found.work,
            is_serial=found.is_serial,
        )
        where = Placement(spread_over, width)
        chunks = lane.in_chunks(where, where.lanes_together(found.widest_vmap), found.is_serial)
        return ChunkedRun(chunks, own, shared).to_the_end("batched", "lanes", progress)

    return run


def _can_be_cut(own: list[Any], shared: list[Any], mesh: Any) -> bool:
    """Whether Python may cut the batch into chunks: its arrays are concrete and not sharded."""
    if is_staged() or is_traced((own, shared)) or is_debugging():
        return False
    if placement.is_placed_by_user(mesh) or not jax.sharding.get_abstract_mesh().empty:
        return False
    return count_of(own) > 0 and not placement.is_split((own, shared))


class _Lane:
    """The user's function for one arrangement of its arguments, and all that is compiled of it."""

    def __init__(self, function: Callable[..., Any], arrangement: Arrangement) -> None:
        @jax.jit  # traced once, for the survey and for the chunks
        def lane(own: list[Any], shared: list[Any]) -> Any:
            args, kwargs = arrangement.arguments(own, shared)
            with refusing_ruin():
                return function(*args, **kwargs)

        self._lane, self._batch = lane, jax.vmap(lane, (0, None))
        self._surveys: dict[Any, Survey] = {}
        self.in_chunks = functools.cache(self._in_chunks)

    def survey(self, own: list[Any], shared: list[Any]) -> Survey:
        one = [jax.ShapeDtypeStruct(rows.shape[1:], _as_jax_reads(rows.dtype)) for rows in own]
        key = signature_of((one, shared))
        if key not in self._surveys:
            self._surveys[key] = survey(self._lane, one, shared)
        return self._surveys[key]

    def mapped(self, own: list[Any], shared: list[Any], lanes: int | None) -> Any:
        if lanes is None:
            return self._batch(own, shared)
        return jax.lax.map(lambda one: self._lane(one, shared), own, batch_size=lanes)

    def _in_chunks(self, where: Placement, together: int, is_serial: bool) -> ChunkFunction:
        def chunk(own: list[Any], shared: list[Any], _: Any) -> tuple[Any, None]:
            return self.mapped(own, shared, together if together < where.lanes else None), None

        return ChunkFunction(where.on_each_device(chunk), where, is_serial)


def _as_jax_reads(dtype: Any) -> Any:
    return dtype if is_key(dtype) else jax.dtypes.canonicalize_dtype(dtype.newbyteorder("="))
