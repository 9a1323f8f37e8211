"""Trace a user's function once, into a program that can key a cache of compilations.

The function is traced anew on each call, so nothing it closes over can be stale. Its arrays and
floats become arguments, and two traces with the same operations share one compilation.
"""

import contextlib
import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend import core

from qnjax._xla.caught import raising_caught_errors
from qnjax._xla.eager import is_cpu_the_default, is_staged
from qnjax._xla.hoisting import with_closures_inlined, with_numbers_as_inputs
from qnjax._xla.versions import CLOSED_TYPE, with_constants_as_inputs

T = TypeVar("T")

# Derivative rules are new closures in each trace. `Program.told_apart_by` stands in for them.
_RULE_PARAMETERS = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
# From JAX 0.12, an operation such as `lax.custom_root` is an object in this parameter. It holds the
# rules, and a method `expand` that computes the value.
_HIGH_LEVEL = "_prim"
_programs = weakref.WeakValueDictionary[Hashable, "Program"]()
_fingerprints = weakref.WeakKeyDictionary[Any, Hashable]()


class _Hashed:
    """A large key, which is hashed once."""

    def __init__(self, value: Hashable) -> None:
        self._value, self._hash = value, hash(value)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Hashed) and self._value == other._value


@dataclasses.dataclass(frozen=True)
class Program:
    jaxpr: core.Jaxpr = dataclasses.field(compare=False)
    output: Any = dataclasses.field(compare=False)  # a pytree of shapes and dtypes
    # The floats lifted out of the program are its first inputs. They are passed in one vector for
    # each dtype, and this gives the index of the vector that holds each float.
    tables: tuple[int, ...] = dataclasses.field(compare=False)
    key: Hashable

    def __call__(self, constants: list[Any], x: Any) -> Any:
        count = len(set(self.tables))
        tables = [iter(lax.split(table, [1] * len(table))) for table in constants[:count]]
        numbers = [next(tables[table]).reshape(()) for table in self.tables]
        given = zip(
            (*numbers, *constants[count:], *jax.tree.leaves(x)), self.jaxpr.invars, strict=True
        )
        inputs = [_as_type(value, var.aval) for value, var in given]
        results = jax.core.eval_jaxpr(self.jaxpr, [], *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.output), results)

    @functools.cached_property
    def steps(self) -> list[core.JaxprEqn]:
        return list(equations(self.jaxpr))

    @functools.cached_property
    def operations(self) -> frozenset[str]:
        """The names of its primitives, and of the classes of its high-level operations."""
        objects = (eqn.params[_HIGH_LEVEL] for eqn in self.steps if _HIGH_LEVEL in eqn.params)
        names = (eqn.primitive.name for eqn in self.steps)
        return frozenset([*names, *(type(each).__name__ for each in objects)])

    @functools.cached_property
    def operations_run(self) -> frozenset[str]:
        return frozenset(eqn.primitive.name for eqn in equations_run(self.jaxpr))

    @functools.cached_property
    def derived(self) -> dict[Hashable, Any]:
        """What has been worked out from this object, which later traces may reuse."""
        return {}

    @functools.cached_property
    def has_custom_rules(self) -> bool:
        return any(not {*_RULE_PARAMETERS, _HIGH_LEVEL}.isdisjoint(e.params) for e in self.steps)

    def told_apart_by(self, evidence: Any) -> "Program":
        """This program, equal only to those with equal `evidence` of their derivative rules."""
        return dataclasses.replace(self, key=_Hashed((self.key, _fingerprint(evidence))))


def _as_type(value: Any, kind: Any) -> Any:
    """`value`, in a new `jax.Ref` if the program wants one. Derivative rules pass plain arrays."""
    is_wanted, is_given = (isinstance(t, jax.ref.AbstractRef) for t in (kind, jax.typeof(value)))
    return jax.new_ref(value) if is_wanted and not is_given else value


@contextlib.contextmanager
def full_precision(is_needed: bool = True) -> Iterator[None]:
    """Trace matrix products at full precision, unless the user has chosen another.

    A GPU would otherwise round the factors of a float32 product to ten bits, which the stopping
    rule does not allow for. A custom derivative rule is traced only when a derivative is taken, so
    this is needed there too.
    """
    precision = jax.config.jax_default_matmul_precision or ("highest" if is_needed else None)
    with jax.default_matmul_precision(precision):
        yield


def trace(function: Callable[[Any], Any], x: Any) -> tuple[Program, list[Any]]:
    """Return the program of `function(x)`, and the constants to call it with."""
    # An enclosing `jit` compiles anew in any case, and XLA optimises better with literal numbers.
    lifts_numbers = not is_staged()
    # What is traced under `jit` may yet be lowered for a GPU.
    with full_precision(not (lifts_numbers and is_cpu_the_default())), raising_caught_errors():
        closed, output = jax.make_jaxpr(lambda x: function(x), return_shape=True)(x)
    closed = with_closures_inlined(closed)
    jaxpr = with_constants_as_inputs(closed)
    jaxpr, numbers = with_numbers_as_inputs(jaxpr) if lifts_numbers else (jaxpr, [])
    kinds = list(dict.fromkeys(number.dtype for number in numbers))
    tables = [np.array([number for number in numbers if number.dtype == kind]) for kind in kinds]
    key = _Hashed((_jaxpr_fingerprint(jaxpr), jax.tree.structure(output), len(numbers)))
    program = Program(jaxpr, output, tuple(kinds.index(number.dtype) for number in numbers), key)
    # An equal program has been inspected already. Its derivative rules, though, may be others.
    known = _programs.setdefault(key, program) if lifts_numbers else program
    return program if known.has_custom_rules else known, [*tables, *closed.consts]


def once_for_each_program(inspect: Callable[..., T]) -> Callable[..., T]:
    """Keep the result of `inspect(program, ...)` for as long as the program lives."""

    @functools.wraps(inspect)
    def inspected(program: Program, *arguments: Hashable) -> T:
        if (key := (inspect, arguments)) not in program.derived:
            program.derived[key] = inspect(program, *arguments)
        return program.derived[key]

    return inspected


def standing_for_python(output: Any) -> Program:
    """For Python code that is never traced. It can be inspected, as a callback, but not called."""
    program = object.__new__(Program)
    vars(program).update(vars(_any_callback()), output=output, tables=None)
    return program


@functools.cache
def _any_callback() -> Program:
    """With what is known of it worked out, for all its copies."""
    program, _ = trace(lambda x: jax.pure_callback(abs, jax.typeof(x), x), np.float32(0))
    _ = program.operations, program.operations_run, program.has_custom_rules, program.derived
    return program


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation that JAX can see, at any depth."""
    yield from jaxpr.eqns
    for inner in core.subjaxprs(jaxpr):
        yield from equations(inner)


@dataclasses.dataclass(frozen=True, eq=False)
class Sealed:
    """A parameter that says what a primitive of ours runs, such as a whole solve.

    JAX does not look inside, so it bears on cost and on calls to Python, but not on derivatives.
    """

    jaxpr: core.Jaxpr


def programs_run_by(eqn: core.JaxprEqn) -> Iterator[core.Jaxpr]:
    yield from core.jaxprs_in_params(eqn.params)
    yield from (value.jaxpr for value in eqn.params.values() if isinstance(value, Sealed))


def equations_run(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """`equations`, and those that are `Sealed` too."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in programs_run_by(eqn):
            yield from equations_run(inner)


def _jaxpr_fingerprint(jaxpr: core.Jaxpr) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return numbers.setdefault(atom, len(numbers))

    inputs = tuple((name(var), var.aval) for var in (*jaxpr.constvars, *jaxpr.invars))
    body = tuple(
        (
            eqn.primitive,
            eqn.ctx,
            tuple(map(name, (*eqn.invars, *eqn.outvars))),
            tuple((k, _fingerprint(v)) for k, v in eqn.params.items() if k not in _RULE_PARAMETERS),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, body, tuple(map(name, jaxpr.outvars))


def _fingerprint(value: Any) -> Hashable:
    if isinstance(value, CLOSED_TYPE):
        # JAX keeps the body of a jitted function, so the same one comes again at each trace.
        if (known := _fingerprints.get(value)) is None:
            known = _fingerprints[value] = _Hashed(_jaxpr_fingerprint(value))
        return known, _fingerprint(value.consts)
    if isinstance(value, core.Jaxpr):
        return _jaxpr_fingerprint(value)
    if hasattr(value, "expand") and hasattr(value, "in_avals"):
        with contextlib.suppress(Exception):  # it is then equal only to itself
            return str(type(value)), _fingerprint(jax.make_jaxpr(value.expand)(*value.in_avals))
    if isinstance(value, tuple | list):
        return tuple(map(_fingerprint, value))
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, float):
        return value.hex()  # 0.0 equals −0.0
    return str(type(value)), hashable(value)  # 1 equals True


def hashable(value: Any) -> Any:
    """The value itself if it can be hashed, and otherwise a stand-in for its identity."""
    try:
        hash(value)
    except TypeError:
        return _Identity(id(value), value)
    return value


@dataclasses.dataclass(frozen=True)
class _Identity:
    address: int
    value: Any = dataclasses.field(compare=False)  # held, so that the address is not reused
