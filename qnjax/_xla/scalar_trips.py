"""For an accelerator, write the trips of a small solve on scalars in place of short arrays.

Under `vmap` each scalar is one long vector, and XLA joins operations on vectors of one shape into
few kernels. Short vectors and matrices, with their sums and inner loops, each take kernels of
their own. Arrays that grow with the data stay as they are, and so do the branches that are rare.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from qnjax._xla.eager import step_device
from qnjax._xla.inspection import is_marked_as_rare
from qnjax._xla.loop_fusion import types_of
from qnjax._xla.phases import COMMON_TRIPS, RARE_BRANCH
from qnjax._xla.programs import equations
from qnjax._xla.rewrite import with_forms
from qnjax._xla.versions import Closed

# The operations grow as the cube of the variables, and with them the time to compile.
MOST_VARIABLES = 4
_LONGEST_AXIS, _MOST_ENTRIES = 2 * MOST_VARIABLES, 64

_ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "clamp"),
    *("sqrt", "rsqrt", "square", "integer_pow", "is_finite", "select_n", "convert_element_type"),
    *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "copy", "stop_gradient"),
}
# These only move entries, which come from so many of their first operands. The rest are indices.
_MOVES = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice"), 1),
    **dict.fromkeys(("split", "unstack", "dynamic_slice"), 1),
    **dict.fromkeys(("pad", "dynamic_update_slice"), 2),
    **dict.fromkeys(("concatenate", "stack"), _MOST_ENTRIES),
}
_REDUCTIONS = {"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_min": lax.min}
_REDUCTIONS |= {"reduce_or": lax.bitwise_or, "reduce_and": lax.bitwise_and}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}

Value = Any  # an array, which may be known or traced, or a NumPy array of objects that are scalars


def with_scalar_trips(solve: Closed) -> Closed:
    """Every `cond` and barrier in the trips must be the solver's own, since they are removed."""

    def form_of(eqn: core.JaxprEqn) -> Callable[..., Any] | None:
        if eqn.primitive.name != "while" or not _is_in(COMMON_TRIPS, eqn):
            return None
        return lambda *inputs: list(map(_as_array, _results(eqn, inputs)))

    return with_forms(solve, form_of)


def _is_in(scope: str, eqn: core.JaxprEqn) -> bool:
    return str(eqn.source_info.name_stack).endswith(scope)


def _run(program: Closed, *inputs: Value) -> list[Value]:
    values = dict(
        zip((*program.constvars, *program.invars), (*program.consts, *inputs), strict=True)
    )

    def read(atom: Any) -> Value:
        is_literal = isinstance(atom, core.Literal)
        return np.asarray(atom.val, atom.aval.dtype) if is_literal else values[atom]

    for eqn in program.eqns:
        values.update(zip(eqn.outvars, _results(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, program.outvars))


def _results(eqn: core.JaxprEqn, inputs: Sequence[Value]) -> Sequence[Value]:
    name, params, kinds = eqn.primitive.name, eqn.params, types_of(eqn.outvars)
    if name in _CALLS and not _is_in(RARE_BRANCH, eqn):
        return _run(params[_CALLS[name]], *inputs)
    if name == "optimization_barrier":
        return inputs
    if name == "convert_element_type" and _is_in(RARE_BRANCH, eqn):
        return inputs  # `_choice` wants the flag, and not the number of the branch
    if name == "while":
        return _loop(eqn, inputs)
    if name == "cond":
        return _choice(eqn, inputs)
    if name == "scan" and _is_short_count(eqn):
        constants, carry = inputs[: -len(kinds)], inputs[-len(kinds) :]
        for _ in range(params["length"]):
            carry = _run(params["jaxpr"], *constants, *carry)
        return carry
    if all(map(_is_short, [*types_of(eqn.invars), *kinds])):
        if all(map(_is_known, inputs)) and all(kind.dtype.kind != "f" for kind in kinds):
            return _evaluated(eqn, inputs)  # the counters and masks of the unrolled loops
        if name in _ELEMENTWISE:
            columns = (np.broadcast_to(_entries(v), kinds[0].shape).ravel() for v in inputs)
            return [
                _objects([_entry(eqn, row) for row in zip(*columns, strict=True)], kinds[0].shape)
            ]
        if name in _MOVES and all(map(_is_known, inputs[_MOVES[name] :])):
            return _moved(eqn, inputs[: _MOVES[name]], inputs[_MOVES[name] :])
        if name in _REDUCTIONS:
            entries = np.moveaxis(_entries(inputs[0]), params["axes"], range(len(params["axes"])))
            rows = entries.reshape(-1, kinds[0].size).T
            return [
                _objects([functools.reduce(_REDUCTIONS[name], r) for r in rows], kinds[0].shape)
            ]
    return _bound(eqn, list(map(_as_array, inputs)))


def _is_short_count(scan: core.JaxprEqn) -> bool:
    """Whether it is a short `fori_loop`, which neither reads rows nor stacks any."""
    body = scan.params["jaxpr"]
    outside, inside = ([*each.invars, *each.outvars] for each in (scan, body))
    is_count = [kind.shape for kind in types_of(outside)] == [k.shape for k in types_of(inside)]
    return is_count and bool(scan.outvars) and scan.params["length"] <= _LONGEST_AXIS


def _entry(eqn: core.JaxprEqn, scalars: Sequence[Any]) -> Any:
    if eqn.primitive.name == "select_n" and _is_known(scalars[0]):
        return scalars[1 + int(scalars[0])]
    return _bound(eqn, scalars)[0]


def _moved(eqn: core.JaxprEqn, sources: Sequence[Value], indices: Sequence[Value]) -> list[Value]:
    """Apply the operation to the numbers of the entries, to see where each one goes."""
    entries = list(map(_entries, sources))
    ends = np.cumsum([each.size for each in entries])
    numbers = [
        np.arange(end - each.size, end, dtype=np.int32).reshape(each.shape)
        for each, end in zip(entries, ends, strict=True)
    ]
    pool = np.concatenate([each.ravel() for each in entries])
    return [pool[np.ravel(r)].reshape(r.shape) for r in _evaluated(eqn, [*numbers, *indices])]


def _loop(eqn: core.JaxprEqn, inputs: Sequence[Value]) -> list[Value]:
    params, kinds = eqn.params, types_of(eqn.outvars)
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def goes_on(carry: Any) -> Any:
        return _as_array(*_run(params["cond_jaxpr"], *inputs[:first], *_unpacked(carry, kinds)))

    def trip(carry: Any) -> Any:
        results = _run(params["body_jaxpr"], *inputs[first:second], *_unpacked(carry, kinds))
        return _packed(results, kinds)

    return _unpacked(lax.while_loop(goes_on, trip, _packed(inputs[second:], kinds)), kinds)


def _choice(eqn: core.JaxprEqn, inputs: Sequence[Value]) -> list[Value]:
    """Both branches and a selection, as `vmap` would have it, unless one is rare and costly."""
    branches, kinds, (index, *operands) = eqn.params["branches"], types_of(eqn.outvars), inputs
    if not _is_in(RARE_BRANCH, eqn):
        outcomes = zip(kinds, *(_run(branch, *operands) for branch in branches), strict=True)
        return [_selected(_as_array(index), cases, kind) for kind, *cases in outcomes]
    steps = list(equations(branches[1]))
    if not any(e.primitive.name in ("while", "scan") or is_marked_as_rare(e) for e in steps):
        return _run(branches[1], *operands)  # to ask all the lanes would cost more

    def taken() -> Any:
        return _packed(core.jaxpr_as_fun(branches[1])(*map(_as_array, operands)), kinds)

    def skipped() -> Any:
        return _packed(_run(branches[0], *operands), kinds)

    return _unpacked(lax.cond(_as_array(index), taken, skipped), kinds)


def _selected(index: Any, cases: Sequence[Value], kind: Any) -> Value:
    def one(*cases: Any) -> Any:
        return cases[0] if all(c is cases[0] for c in cases) else lax.select_n(index, *cases)

    if not _is_short(kind):
        return one(*cases)
    return _objects(list(map(one, *(_entries(case).ravel() for case in cases))), kind.shape)


def _packed(values: Sequence[Value], kinds: Sequence[Any]) -> Any:
    """One vector for each dtype, since XLA copies what crosses a branch, with a kernel for each."""
    scalars: dict[str, list[Any]] = collections.defaultdict(list)
    others = []
    for value, kind in zip(values, kinds, strict=True):
        if _is_short(kind):
            scalars[_stored_as(kind)].extend(
                e.astype(_stored_as(kind)) for e in _entries(value).flat
            )
        else:
            others.append(value)
    return {dtype: jnp.stack(entries) for dtype, entries in scalars.items()}, others


def _unpacked(packed: Any, kinds: Sequence[Any]) -> list[Value]:
    scalars = {dtype: iter(_entries(vector)) for dtype, vector in packed[0].items()}
    others = iter(packed[1])

    def value_of(kind: Any) -> Value:
        own = itertools.islice(scalars[_stored_as(kind)], kind.size)
        return _objects([entry.astype(kind.dtype) for entry in own], kind.shape)

    return [value_of(kind) if _is_short(kind) else next(others) for kind in kinds]


def _stored_as(kind: Any) -> str:
    return "int32" if kind.dtype == bool else kind.dtype.name


def _is_short(kind: Any) -> bool:
    is_real = isinstance(kind.dtype, np.dtype) and kind.dtype.kind in "biuf"
    return (
        is_real and 0 < kind.size <= _MOST_ENTRIES and max(kind.shape, default=0) <= _LONGEST_AXIS
    )


def _holds_scalars(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _is_known(value: Value) -> bool:
    return isinstance(value, np.ndarray | np.generic) and not _holds_scalars(value)


def _objects(scalars: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(scalars, object, len(scalars)).reshape(shape)


def _entries(value: Value) -> np.ndarray:
    if _holds_scalars(value):
        return value
    return _objects([value[index] for index in np.ndindex(value.shape)], value.shape)


def _as_array(value: Value) -> Any:
    if not _holds_scalars(value):
        return value
    return jnp.stack(list(value.ravel())).reshape(value.shape) if value.ndim else value[()]


def _bound(eqn: core.JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    results = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
    return list(results) if eqn.primitive.multiple_results else [results]


def _evaluated(eqn: core.JaxprEqn, inputs: Sequence[Any]) -> list[np.ndarray]:
    with jax.ensure_compile_time_eval(), jax.default_device(step_device()):
        return list(map(np.asarray, _bound(eqn, inputs)))
