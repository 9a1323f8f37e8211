"""What a traced program shows of its cost, its calls to Python and its derivatives."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from qnjax._xla.lapack import most_lanes_unsplit
from qnjax._xla.programs import Program, equations_run, once_for_each_program, programs_run_by
from qnjax._xla.versions import Closed

CALLBACKS = ("pure_callback", "io_callback")
# Equinox's check at run time, as in every Diffrax solve, calls Python only to raise an error.
RAISES_ONLY = "branched_error_if_impl"
# The trips assumed for a solve when its work is estimated. The benchmarks take 12 to a few hundred.
TYPICAL_TRIPS = 30
# A nested loop usually belongs to the solver's step, as the search for a damping does, and is
# short. Counting 30 for it made the chunks of fits so narrow that Python took half the time.
_INNER_TRIPS = 3
_RARE = "qnjax.rare"
_INDEXED = ("gather", "dynamic_slice", "dynamic_update_slice", "scatter")
_KINKED = (
    *("abs", "sign", "max", "min", "clamp", "select_n", "cond", "floor", "ceil", "round", "rem"),
    *("reduce_max", "reduce_min", "cummax", "cummin", "sort", "top_k", "argmax", "argmin"),
    *("lt", "le", "gt", "ge", "sqrt"),
)
_WRITES = ("swap", "addupdate")
_TRANSFORMED = ("check", "get", *_WRITES)


def calls_python(program: Program) -> bool:
    return not program.operations_run.isdisjoint(CALLBACKS)


def is_serial(program: Program | Closed) -> bool:
    """Whether it has effects or calls Python, which two threads should not do at once."""
    return _is_serial(_jaxpr_of(program))


def _jaxpr_of(program: Program | Closed) -> Closed:
    return program.jaxpr if isinstance(program, Program) else program


def _is_serial(jaxpr: core.Jaxpr) -> bool:
    return bool(jaxpr.effects) or any(
        eqn.primitive.name in CALLBACKS or any(map(_is_serial, programs_run_by(eqn)))
        for eqn in jaxpr.eqns
        if eqn.params.get("name") != RAISES_ONLY
    )


class Survey(NamedTuple):
    """What `batched` needs to know about one lane, to choose its chunks and threads."""

    is_traced: bool  # it closes over a reference, or a value of an enclosing transformation
    is_pinned: bool  # it closes over an array that is committed to a device
    is_serial: bool
    bytes_held: int  # its inputs, its outputs, and the largest array between them
    work: int  # the estimate of `numbers_written`
    widest_vmap: float  # the most lanes in one `vmap` that threads can run without a deadlock


def survey(function: Callable[[Any, Any], Any], own: Any, shared: Any) -> Survey:
    """Trace one lane, `function(own, shared)`, and describe it.

    An intermediate array counts as shared by the lanes if it has the size of a constant or of a
    shared input.
    """
    closed, output = jax.make_jaxpr(function, return_shape=True)(own, shared)
    steps = list(equations_run(closed))
    bodies = (eqn.params["jaxpr"] for eqn in steps if eqn.primitive.name == "jit")
    constants = [*closed.consts, *(constant for body in bodies for constant in body.consts)]
    common = {_bytes_of(jax.typeof(leaf)) for leaf in jax.tree.leaves((shared, constants))}
    made = {_bytes_of(var.aval) for eqn in steps for var in eqn.outvars} - common
    return Survey(
        is_traced=any(
            isinstance(each, jax.core.Tracer) or is_reference(each) for each in constants
        ),
        is_pinned=any(map(_is_committed, constants)),
        is_serial=is_serial(closed),
        bytes_held=max(made, default=0) + sum(map(_bytes_of, jax.tree.leaves((own, output)))),
        work=numbers_written(closed),
        widest_vmap=most_lanes_unsplit(closed),
    )


def _is_committed(leaf: Any) -> bool:
    return not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "committed", False)


def marked_as_rare(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Mark a fallback that most lanes never take, so that `numbers_written` leaves it out."""

    def rare(x: Array) -> Array:
        return function(x)

    rare.__name__ = _RARE
    return jax.jit(rare)


def is_marked_as_rare(eqn: core.JaxprEqn) -> bool:
    return eqn.params.get("name") == _RARE


def numbers_written(program: Program | Closed) -> int:
    """Estimate work by the numbers written. A `while_loop` counts as `TYPICAL_TRIPS` trips."""

    def written_in(jaxpr: core.Jaxpr, trips: int) -> int:
        return sum(written_by(eqn, trips) for eqn in jaxpr.eqns if not is_marked_as_rare(eqn))

    def written_by(eqn: core.JaxprEqn, trips: int) -> int:
        is_open = eqn.primitive.name == "while"
        inner = [written_in(p, _INNER_TRIPS if is_open else trips) for p in programs_run_by(eqn)]
        if not inner:
            return sum(getattr(var.aval, "size", 0) for var in eqn.outvars)
        return max(inner) * (trips if is_open else eqn.params.get("length", 1))

    return written_in(_jaxpr_of(program), TYPICAL_TRIPS)


def _bytes_of(kind: Any) -> int:
    return kind.size * kind.dtype.itemsize if hasattr(kind, "dtype") else 0


@once_for_each_program
def is_opaque(program: Program, leaves_of_x: int) -> bool:
    """Whether x, the program's last inputs, reaches a callback that has no derivative rule."""
    x = program.jaxpr.invars[-leaves_of_x:]
    return calls_python(program) and reaches(program.jaxpr, x, _is_callback)


@once_for_each_program
def ignores(program: Program, leaves_of_x: int) -> bool:
    """Whether its first output is the same whatever x is, which is its last inputs."""
    jaxpr = program.jaxpr
    reached = set(jaxpr.invars[-leaves_of_x:])
    for eqn in jaxpr.eqns:
        if _reads_any(eqn, reached):
            reached.update(eqn.outvars)
    first = jaxpr.outvars[0]
    return not jaxpr.effects and not (isinstance(first, core.Var) and first in reached)


@once_for_each_program
def lacks_forward_mode(program: Program) -> bool:
    return any(name.startswith(("custom_vjp", "CustomVJP")) for name in program.operations)


def has_loop(program: Program) -> bool:
    return "while" in program.operations


def is_straight_code(program: Program) -> bool:
    return program.operations.isdisjoint(("while", "scan", "cond", "optimization_barrier"))


def may_have_kinks(program: Program) -> bool:
    return not program.operations.isdisjoint(_KINKED)


def has_open_size(program: Program) -> bool:
    """Whether an input has a symbolic dimension, as under `jax.export`."""
    shapes = (getattr(var.aval, "shape", ()) for var in program.jaxpr.invars)
    return any(jax.export.is_symbolic_dim(size) for shape in shapes for size in shape)


@once_for_each_program
def needs_plain_loop(program: Program) -> bool:
    """Whether it uses a feature of JAX that does not work inside a `custom_vmap`.

    Those are a named axis of `vmap`, `checkify.check`, a `jax.Ref` and a symbolic dimension.
    """
    mesh_axes = jax.sharding.get_abstract_mesh().axis_names
    names = (getattr(effect, "name", None) for effect in program.jaxpr.effects)
    return (
        any(name is not None and name not in mesh_axes for name in names)
        or not program.operations.isdisjoint(_TRANSFORMED)
        or has_open_size(program)
    )


def writes_to_references(program: Program) -> bool:
    return not program.operations.isdisjoint(_WRITES)


def is_reference(leaf: Any) -> bool:
    return isinstance(jax.typeof(leaf), jax.ref.AbstractRef)


def contents(tree: Any) -> Any:
    """The tree with each `jax.Ref` replaced by the array in it."""
    return jax.tree.map(lambda leaf: leaf[...] if is_reference(leaf) else leaf, tree)


@once_for_each_program
def numbers_read(program: Program) -> float:
    """The total size of all its operations' inputs, or inf if it has a loop or calls Python."""
    is_hidden = not program.operations_run.isdisjoint(("while", "scan", *CALLBACKS))
    if is_hidden or has_open_size(program):
        return math.inf
    return sum(getattr(atom.aval, "size", 0) for eqn in program.steps for atom in eqn.invars)


def axes_of_value(program: Program) -> frozenset[str]:
    """The axes of an enclosing `shard_map` along which the first output differs."""
    value_type: Any = program.jaxpr.outvars[0].aval
    return value_type.manual_axis_type.varying


def reads_at_unknown_index(program: Program) -> bool:
    """Whether an index in it is computed, and so might be out of bounds."""
    return any(
        eqn.primitive.name.startswith(_INDEXED) and any(map(_is_index_variable, eqn.invars[1:]))
        for eqn in program.steps
    )


def _is_index_variable(atom: Any) -> bool:
    kind: Any = atom.aval
    return isinstance(atom, core.Var) and jnp.issubdtype(kind.dtype, jnp.integer)


def points_at_once(function: Callable[[Array], Array], x: Array, most_elements: int) -> int:
    """How many points one `vmap` of `function` can take, within `most_elements` of memory."""
    program = jax.make_jaxpr(function)(x)
    steps = list(equations_run(program))
    sizes = [getattr(var.aval, "size", 0) for eqn in steps for var in eqn.outvars]
    if any(map(jax.export.is_symbolic_dim, sizes)):
        return 1
    # A batch would merge effects, and call Python in branches that are not taken.
    if program.effects or any(map(_hides_a_callback, steps)) or not can_be_vmapped(function, x):
        return 1
    return max(1, most_elements // (sum(sizes) + x.size))


def can_be_vmapped(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether each of its operations has a rule for `vmap`."""
    try:
        jax.eval_shape(jax.vmap(function), jax.tree.map(lambda leaf: leaf[None], argument))
    except (NotImplementedError, ValueError):
        return False
    return True


def reaches(
    jaxpr: core.Jaxpr, sources: Sequence[Any], is_target: Callable[[core.JaxprEqn], bool]
) -> bool:
    """Whether a derivative with respect to the `sources` would pass through such an equation."""
    reached = set(sources)
    for eqn in jaxpr.eqns:
        if not _reads_any(eqn, reached):
            continue
        if is_target(eqn):
            return True
        name = eqn.primitive.name
        inner = () if name.startswith("custom_") else core.jaxprs_in_params(eqn.params)
        if any(reaches(part, part.invars, is_target) for part in inner):
            return True
        if name != "stop_gradient":
            reached.update(eqn.outvars)
    return False


def _reads_any(eqn: core.JaxprEqn, variables: set[Any]) -> bool:
    return any(isinstance(atom, core.Var) and atom in variables for atom in eqn.invars)


def _is_callback(eqn: core.JaxprEqn) -> bool:
    return eqn.primitive.name in CALLBACKS and bool(eqn.outvars)


def _hides_a_callback(eqn: core.JaxprEqn) -> bool:
    if eqn.primitive.name not in ("cond", "while"):
        return False
    parts = core.jaxprs_in_params(eqn.params)
    return any(step.primitive.name == "pure_callback" for p in parts for step in equations_run(p))
