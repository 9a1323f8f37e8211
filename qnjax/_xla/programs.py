"""Trace a user's function once, into a program that can key JAX's compilation cache.

The function is traced anew on each call, so nothing it closes over can be stale. Its arrays become
arguments, and two traces with the same operations compare equal and share one compilation.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

# Derivative rules are new closures in each trace. `Program.with_derivative` stands in for them.
_RULE_PARAMETERS = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


@dataclasses.dataclass(frozen=True)
class Program:
    jaxpr: core.Jaxpr = dataclasses.field(compare=False)
    output: Any = dataclasses.field(compare=False)  # a pytree of shapes and dtypes
    key: Hashable

    def __call__(self, constants: list[Any], x: Any) -> Any:
        results = jax.core.eval_jaxpr(self.jaxpr, [], *constants, *jax.tree.leaves(x))
        return jax.tree.unflatten(jax.tree.structure(self.output), results)

    def has_custom_rules(self) -> bool:
        return any(_RULE_PARAMETERS & eqn.params.keys() for eqn in equations(self.jaxpr))

    def with_derivative(self, derivative: "Program", its_own_constants: list[Any]) -> "Program":
        """This program, told apart from one that differs only in its derivative rules."""
        key = (self.key, derivative.key, _fingerprint(its_own_constants))
        return dataclasses.replace(self, key=key)


def trace(function: Callable[..., Any], x: Any, args: tuple[Any, ...]) -> tuple[Program, list[Any]]:
    """Return the program of `function(x, *args)` in x, and the constants to call it with."""
    leaves, structure = jax.tree.flatten(args)
    if any(_is_number(leaf) for leaf in leaves):
        # Traced, a number can change without a new compilation. But the function may need to
        # see it, as a size or in an `if`; a true error is raised again below.
        try:
            return _trace_with_numbers(function, x, leaves, structure)
        except Exception:
            pass
    closed, output = jax.make_jaxpr(lambda x: function(x, *args), return_shape=True)(x)
    return _program(closed.jaxpr, output), list(closed.consts)


def _trace_with_numbers(
    function: Callable[..., Any], x: Any, leaves: list[Any], structure: Any
) -> tuple[Program, list[Any]]:
    def call(numbers: list[Any], x: Any) -> Any:
        traced = iter(numbers)
        args = structure.unflatten(next(traced) if _is_number(leaf) else leaf for leaf in leaves)
        return function(x, *args)

    numbers = [leaf for leaf in leaves if _is_number(leaf)]
    closed, output = jax.make_jaxpr(call, return_shape=True)(numbers, x)
    return _program(closed.jaxpr, output), [*closed.consts, *numbers]


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, int | float | np.floating) and not isinstance(leaf, bool)


def _program(jaxpr: core.Jaxpr, output: Any) -> Program:
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return Program(jaxpr, output, (_jaxpr_fingerprint(jaxpr), jax.tree.structure(output)))


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation, at any depth."""
    yield from jaxpr.eqns
    for inner in core.subjaxprs(jaxpr):
        yield from equations(inner)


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
            tuple(map(name, (*eqn.invars, *eqn.outvars))),
            tuple((k, _fingerprint(v)) for k, v in eqn.params.items() if k not in _RULE_PARAMETERS),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, body, tuple(map(name, jaxpr.outvars))


def _fingerprint(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return _jaxpr_fingerprint(value.jaxpr), _fingerprint(value.consts)
    if isinstance(value, core.Jaxpr):
        return _jaxpr_fingerprint(value)
    if isinstance(value, tuple | list):
        return tuple(map(_fingerprint, value))
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    return hashable(value)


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
