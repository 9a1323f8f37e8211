"""Translate a jaxpr into steps, by a table of rules.

A rule is `rule(b, *operands, **parameters)`, where `b` is the `Translator`. It names each parameter
that it understands, and an equation with any other is refused. To add a primitive, write it in JAX
from simpler ones, and enter it in `rules.py` with `from_arrays` or `from_scalars`.
"""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from qnjax._simd.builder import Builder, Complex, Value
from qnjax._simd.ir import Subroutine, Unsupported, Variable, View
from qnjax._simd.passes import simplify

Rule = Callable[..., Any]

# These choose a type that the result shows anyway, or only promise something.
_WITHOUT_EFFECT = frozenset(
    ("sharding", "out_sharding", "weak_type", "unroll", "unique_indices", "indices_are_sorted")
)
_DTYPES = frozenset(map(np.dtype, "?bhilqBHILQfdFD"))


class Translator(Builder):
    def __init__(
        self, rules: Mapping[str, Rule], complex_rules: Mapping[str, Rule], is_scalar: bool = False
    ) -> None:
        super().__init__()
        self.rules, self.complex_rules = rules, complex_rules
        self.is_scalar = is_scalar  # it translates an elementary function, whose branches are rare

    def call(self, jaxpr: Any, *operands: Value) -> list[Value]:
        values = dict(zip(jaxpr.invars, operands, strict=True))
        for name, constant in zip(jaxpr.constvars, getattr(jaxpr, "consts", ()), strict=True):
            values[name] = self.constant(constant, checked_dtype(name.aval, "a constant"))

        def read(atom: Any) -> Value:
            if isinstance(atom, core.Literal):
                return self.constant(atom.val, checked_dtype(atom.aval, "a constant"))
            return values[atom]

        for eqn in jaxpr.eqns:
            name = eqn.primitive.name
            if eqn.effects and not any(core.jaxprs_in_params(eqn.params)):
                raise Unsupported(f"the operation {name}, which has an effect")
            kinds = [(v.aval.shape, checked_dtype(v.aval, name)) for v in eqn.outvars]
            results = self.apply(name, *map(read, eqn.invars), **eqn.params)
            results = results if eqn.primitive.multiple_results else [results]
            if [(result.shape, result.dtype) for result in results] != kinds:
                raise Unsupported(f"the operation {name} with these types")
            values.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def apply(self, name: str, /, *operands: Value, **parameters: Any) -> Any:
        is_complex = any(type(operand) is Complex for operand in operands)
        if (rule := (self.complex_rules if is_complex else self.rules).get(name)) is None:
            raise Unsupported(f"the operation {name}" + " on complex numbers" * is_complex)
        if parameters and (known := _parameters_of(rule)) is not None:
            for key in parameters.keys() - known:
                if parameters.pop(key) is not None and key not in _WITHOUT_EFFECT:
                    raise Unsupported(f"the operation {name} with the parameter {key}")
        return rule(self, *operands, **parameters)


def checked_dtype(kind: Any, where: str) -> np.dtype:
    if (dtype := getattr(kind, "dtype", None)) not in _DTYPES:
        raise Unsupported(f"the type {dtype or kind}, in {where}")
    return np.dtype(dtype)


@functools.cache
def _parameters_of(rule: Rule) -> frozenset[str] | None:
    """None if it takes any."""
    found = inspect.signature(rule).parameters.values()
    if any(each.kind is each.VAR_KEYWORD for each in found):
        return None
    return frozenset(each.name for each in found if each.kind is each.KEYWORD_ONLY)


def from_arrays(function: Callable[..., Any]) -> Rule:
    """The rule that does what this JAX function does. Parameters are its keywords."""

    @functools.wraps(function)
    def rule(b: Translator, *operands: Value, **parameters: Any) -> Any:
        kinds = tuple((operand.shape, operand.dtype) for operand in operands)
        jaxpr, is_list = _traced(function, kinds, tuple(parameters.items()))
        results = b.call(jaxpr, *operands)
        return results if is_list else results[0]

    return rule


def from_scalars(function: Callable[..., Any]) -> Rule:
    """Likewise for an elementwise function of floats. It is compiled exactly as it is written."""
    compiled: dict[np.dtype, Subroutine] = {}

    def rule(b: Translator, *operands: View, accuracy: Any = None) -> View:
        if not isinstance(accuracy, jax.lax.AccuracyMode | None):
            raise Unsupported(f"the operation {function.__name__} with a tolerance")
        if (dtype := operands[0].dtype).kind != "f":
            raise Unsupported(f"the operation {function.__name__} on {dtype}")
        if dtype not in compiled:
            inner = Translator(b.rules, b.complex_rules, is_scalar=True)
            parameters = [Variable((), dtype, varies=True) for _ in operands]
            jaxpr, _ = _traced(function, (((), dtype),) * len(operands), ())
            inner.block.results = inner.call(jaxpr, *map(View.of, parameters))
            simplify(inner.block, may_contract=False)
            compiled[dtype] = Subroutine(parameters, inner.block)
        return b.map("call", *(b.convert(x, dtype) for x in operands), detail=compiled[dtype])

    return rule


@functools.lru_cache(512)
def _traced(function: Any, kinds: Sequence[Any], parameters: Any) -> tuple[Any, bool]:
    jaxpr, output = traced(functools.partial(function, **dict(parameters)), kinds)
    return jaxpr, isinstance(output, list)


def traced(function: Callable[..., Any], kinds: Sequence[Any]) -> tuple[Any, Any]:
    """On these pairs of a shape and a dtype, whatever the user's settings of JAX are."""
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.disable_jit(False),
    ):
        shapes = (jax.ShapeDtypeStruct(*kind) for kind in kinds)
        return jax.make_jaxpr(function, return_shape=True)(*shapes)
