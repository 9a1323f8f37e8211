"""Run the lanes of a batch. A lane is one solve: one start, or one data set.

In *lockstep* all lanes take a trip together until the slowest ends, which suits an accelerator and
keeps a sharded batch sharded. On one CPU it is mostly faster to run them in *sequence*: no lane
waits, and each keeps its data in the cache. Lanes that multiply by one large matrix run in
*blocks*: a sequence of groups in lockstep. Small lanes leave XLA altogether, for *vector* lanes.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend import core

from qnjax._xla.cpu_rules import tuned_for_cpu, with_plain_products, with_whole_decisions
from qnjax._xla.loop_fusion import batch_of_kernels, can_merge, pays_to_merge
from qnjax._xla.meshes import (
    batch_axes,
    in_mesh_of,
    is_on_a_mesh,
    on_current_mesh,
    on_each_shard,
    with_selections,
)
from qnjax._xla.per_platform import Platform, per_platform
from qnjax._xla.phases import with_joint_decisions
from qnjax._xla.programs import equations_run
from qnjax._xla.scalar_trips import with_scalar_trips
from qnjax._xla.vector_lanes import in_vector_lanes, refusal
from qnjax._xla.versions import IS_TESTED, Closed

FlatSolver = Callable[..., list[Any]]  # from the leaves of `Inputs` to those of `Solution`
Level = tuple[bool, ...]  # which leaves one `vmap` batches

# A loop that is not one kernel pays for dispatch at each trip, and lockstep shares that cost among
# the lanes. Once a lane has an array of this many elements, dispatch no longer dominates.
_LARGEST_FOR_LOCKSTEP = 512
# One array of this many elements already exceeds what vector lanes are allowed.
_LARGEST_FOR_VECTORS = 2**17
# A matrix of this many elements outgrows the cache, so lanes gain by reading it together.
_SMALLEST_SHARED_MATRIX = 2**15
# Wider blocks wait longer for their slowest lane, and larger ones outgrow the cache. Measured.
_MOST_LANES_IN_A_BLOCK, _MOST_ELEMENTS_IN_A_BLOCK = 2**8, 2**22
# A lane's largest array is held several times over. With this many elements in all lanes together,
# that comes to a few gigabytes.
_MOST_ELEMENTS_IN_LOCKSTEP = 2**26

In = TypeVar("In")
Out = TypeVar("Out")


class Schedule(NamedTuple):
    batching: str  # "auto", "vector", "sequential" or "lockstep"
    may_raise: bool = False  # it checks its values at run time, as a Diffrax solve does
    suits_scalars: bool = False  # an accelerator is to get `with_scalar_trips` of it


def batchable(
    solve: Callable[[In], Out], example: In, x0: Array, schedule: Schedule
) -> Callable[[In], Out]:
    """`solve`, traced once for inputs like `example`, with our rule for any depth of `vmap`.

    The solver's own vectors are sharded as `x0` is.
    """
    with in_mesh_of((x0, example)):
        one, shapes = jax.make_jaxpr(solve, return_shape=True)(example)
    mesh = jax.sharding.get_abstract_mesh()

    def solver(inputs: In) -> Out:
        here = one if jax.sharding.get_abstract_mesh() == mesh else on_current_mesh(one)
        leaves = _batchable(here, schedule, levels=())(*jax.tree.leaves(inputs))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return solver


def _batchable(one: Closed, schedule: Schedule, levels: tuple[Level, ...]) -> FlatSolver:
    batched = custom_vmap(lambda *leaves: _run(one, schedule, levels, list(leaves)))

    @batched.def_vmap
    def one_level_more(size: int, in_batched: list[bool], *leaves: Any) -> tuple[Any, Any]:
        outputs = _with_level(one, schedule, levels, tuple(in_batched))(*leaves)
        return outputs, [True] * len(outputs)

    return batched


def _with_level(
    one: Closed, schedule: Schedule, levels: tuple[Level, ...], level: Level
) -> FlatSolver:
    def solver(*leaves: Any) -> list[Any]:
        is_plain = IS_TESTED and not one.effects and not is_on_a_mesh(leaves)
        if is_plain:  # JAX can drop the unused results of our primitive, and not of a `custom_vmap`
            return _run(one, schedule, (*levels, level), list(leaves))
        return _batchable(one, schedule, (*levels, level))(*leaves)

    return solver


def _run(
    one: Closed, schedule: Schedule, levels: tuple[Level, ...], leaves: list[Any]
) -> list[Any]:
    insists = bool(levels) and schedule.batching == "vector"
    if insists and (one.effects or not IS_TESTED):
        raise refusal("an objective with effects" if IS_TESTED else "this version of JAX")
    if any(batch_axes(levels, leaves)):
        return on_each_shard(
            lambda *own: _run(on_current_mesh(one), schedule, levels, list(own)), levels, leaves
        )
    if one.effects:
        return _mapped(_in_sequence, one, levels)(*leaves)
    if not IS_TESTED:
        return _untuned(one, schedule, levels)(*leaves)

    shapes = [jnp.shape(leaf) for leaf in leaves]

    def choose(platform: Platform, kept: Sequence[int]) -> FlatSolver:
        may_pay = schedule.batching == "auto" and bool(levels) and _may_suit_vectors(one, levels[0])
        is_wanted = (insists or may_pay) and platform.is_compiled
        if is_wanted and (solver := in_vector_lanes(one, levels, shapes, kept, platform, insists)):
            return solver
        whole = on_xla(platform)
        return lambda *leaves: list(map(whole(*leaves).__getitem__, kept))

    def on_xla(platform: Platform) -> FlatSolver:
        batching, on_one_cpu = schedule.batching, platform.is_cpu and platform.is_one_device
        if batching == "auto" and on_one_cpu and schedule.may_raise:
            batching = "sequential"  # in lockstep, a lane that has ended might fail a check

        def plain() -> Closed:
            if platform.is_cpu:
                return with_whole_decisions(with_plain_products(one))
            is_batch = bool(levels) and is_in_step and platform.is_compiled
            return with_scalar_trips(one) if is_batch and schedule.suits_scalars else one

        is_in_step = batching == "lockstep" or (batching == "auto" and not on_one_cpu)
        if any(jax.export.is_symbolic_dim(size) for kind in outputs for size in kind.shape):
            # A batch of symbolic size cannot be cut into blocks.
            if is_in_step:
                return _mapped(_in_lockstep, plain(), levels)
            batching = "sequential"
        if is_in_step:
            return _within_memory(plain(), levels, outputs)
        if batching == "auto" and levels and (size := _block_size(one, levels[0])) > 1:
            return _in_blocks(plain(), levels, size)
        tuned = tuned_for_cpu(with_plain_products(one)) if on_one_cpu else plain()
        steps = list(equations_run(tuned))
        largest = max(_sizes(var for eqn in steps for var in eqn.outvars))
        if on_one_cpu and all(map(can_merge, steps)) and pays_to_merge(largest):
            in_sequence = functools.partial(functools.reduce, _in_sequence, levels)
            return batch_of_kernels(core.jaxpr_as_fun(tuned), in_sequence)
        if batching == "auto" and levels and largest < _LARGEST_FOR_LOCKSTEP:
            return _mapped(_in_lockstep, plain(), levels)
        return _mapped(_in_sequence, tuned, levels)

    # A sequence reuses the one trace of the solver, so it gives the types at little cost.
    sequence = jax.make_jaxpr(_mapped(_in_sequence, one, levels))(*leaves)
    outputs = sequence.out_avals
    if all(0 in kind.shape for kind in outputs):
        # JAX 0.10 crashes while it compiles some loops over no lanes.
        return [jnp.zeros(kind.shape, kind.dtype) for kind in outputs]
    batcher = functools.partial(_with_level, one, schedule, levels)
    return per_platform(choose, batcher, leaves, sequence)


def _untuned(one: Closed, schedule: Schedule, levels: tuple[Level, ...]) -> FlatSolver:
    """Plain `lax.map` or `jax.vmap` of the solver as it was traced."""
    is_one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    is_sequence = schedule.batching == "sequential" or (schedule.batching == "auto" and is_one_cpu)
    is_in_shard_map = bool(jax.sharding.get_abstract_mesh().manual_axes)
    way = _in_sequence if is_sequence or is_in_shard_map else _in_lockstep
    return functools.reduce(way, levels, core.jaxpr_as_fun(one))


def _within_memory(one: Closed, levels: tuple[Level, ...], results: list[Any]) -> FlatSolver:
    """Lockstep, or blocks if the lanes' work space would far outgrow their results."""
    if not levels:
        return _mapped(_in_lockstep, one, levels)
    lanes = math.prod(results[0].shape[: len(levels)]) if results[0].size else 0
    own, kept = _largest_own_array(one, levels[0]), max(_sizes(one.outvars))
    if own <= 2 * kept or lanes * own <= _MOST_ELEMENTS_IN_LOCKSTEP:
        return _mapped(_in_lockstep, one, levels)
    return _in_blocks(one, levels, max(_MOST_ELEMENTS_IN_LOCKSTEP // own, 1))


def _in_blocks(one: Closed, levels: tuple[Level, ...], size: int) -> FlatSolver:
    blocks = _in_sequence(_for_lockstep(one), levels[0], size)
    return functools.reduce(_in_sequence, levels[1:], blocks)


def _shared_sizes(one: Closed, level: Level) -> set[int]:
    return _sizes(itertools.compress(one.invars, (not batched for batched in level)))


def _largest_own_array(one: Closed, level: Level) -> int:
    """The largest array of one lane. One with the size of an unbatched input counts as shared."""
    made = _sizes(var for eqn in equations_run(one) for var in eqn.outvars)
    return max(made - _shared_sizes(one, level) | _sizes(one.outvars))


def _may_suit_vectors(one: Closed, level: Level) -> bool:
    """A quick test, which spares a large solve the translation."""
    sizes = _sizes(var for eqn in equations_run(one) for var in eqn.outvars)
    if any(map(jax.export.is_symbolic_dim, sizes)):
        return False
    return _largest_own_array(one, level) <= _LARGEST_FOR_VECTORS and _block_size(one, level) == 1


def _block_size(one: Closed, level: Level) -> int:
    """How many lanes should multiply together by a matrix that they share."""
    products = (eqn for eqn in equations_run(one) if eqn.primitive.name == "dot_general")
    factors = _sizes(var for eqn in products for var in eqn.invars)
    shared, own = _shared_sizes(one, level), _largest_own_array(one, level)
    if max(shared & factors, default=0) < max(_SMALLEST_SHARED_MATRIX, 2 * own):
        return 1
    return min(_MOST_LANES_IN_A_BLOCK, _MOST_ELEMENTS_IN_A_BLOCK // own)


def _sizes(atoms: Iterable[Any]) -> set[int]:
    return {getattr(atom.aval, "size", 0) for atom in atoms}


def _mapped(
    way: Callable[[FlatSolver, Level], FlatSolver], one: Closed, levels: tuple[Level, ...]
) -> FlatSolver:
    solver = _for_lockstep(one) if way is _in_lockstep and levels else core.jaxpr_as_fun(one)
    return functools.reduce(way, levels, solver)


def _for_lockstep(one: Closed) -> FlatSolver:
    is_in_shard_map = jax.sharding.get_abstract_mesh().manual_axes
    return core.jaxpr_as_fun(with_joint_decisions(with_selections(one) if is_in_shard_map else one))


def _in_lockstep(solver: FlatSolver, level: Level) -> FlatSolver:
    return jax.vmap(solver, in_axes=tuple(0 if batched else None for batched in level))


def _in_sequence(solver: FlatSolver, level: Level, block_size: int | None = None) -> FlatSolver:
    def run(*leaves: Any) -> list[Any]:
        def one_lane(lane: list[Any]) -> list[Any]:
            pairs = zip(lane, leaves, strict=True)
            return solver(*(shared if own is None else own for own, shared in pairs))

        lanes = [leaf if batched else None for leaf, batched in zip(leaves, level, strict=True)]
        return lax.map(one_lane, lanes, batch_size=block_size)

    return run
