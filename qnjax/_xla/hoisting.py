"""Turn the data of a traced function into its inputs, so that new data needs no new compilation.

JAX writes a Python float into the equation that reads it, and keeps the arrays that a jitted
function closes over inside that function. What lies in the body of a loop or a branch is left
there. It is then a part of the cache's key, so a new value compiles again and is never stale.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from qnjax._xla.versions import IS_TESTED, Closed, with_constants_as_inputs

# A power with one of these exponents keeps it, since XLA has much faster code for each of them.
_PLAIN_EXPONENTS = frozenset(half / 2 for half in range(-8, 9))


def with_numbers_as_inputs(jaxpr: core.Jaxpr) -> tuple[core.Jaxpr, list[np.ndarray]]:
    """The program with one more input in front for each float of its outermost equations."""
    inputs: list[core.Var] = []
    numbers: list[np.ndarray] = []

    def lifted(atom: Any, is_lifted: bool) -> Any:
        if not is_lifted:
            return atom
        inputs.append(core.Var(atom.aval))
        numbers.append(np.asarray(atom.val, atom.aval.dtype))
        return inputs[-1]

    equations = [
        eqn.replace(invars=list(map(lifted, eqn.invars, flags))) if any(flags) else eqn
        for eqn in jaxpr.eqns
        for flags in [_numbers_among(eqn)]
    ]
    outputs = [lifted(atom, _is_number(atom)) for atom in jaxpr.outvars]
    return jaxpr.replace(invars=[*inputs, *jaxpr.invars], eqns=equations, outvars=outputs), numbers


def with_closures_inlined(program: Closed) -> Closed:
    """`program`, with the arrays that its jitted functions close over as its own constants."""
    if not IS_TESTED or not any(map(_closes_over_arrays, program.eqns)):
        return program
    return jax.make_jaxpr(functools.partial(_inlined, program))(*program.in_avals)


def _is_number(atom: Any) -> bool:
    if not isinstance(atom, core.Literal):
        return False
    kind: Any = atom.aval
    return kind.shape == () and kind.dtype in (np.float32, jnp.result_type(float))


def _numbers_among(eqn: core.JaxprEqn) -> list[bool]:
    flags = list(map(_is_number, eqn.invars))
    if eqn.primitive.name == "pow" and flags[1]:
        exponent: Any = eqn.invars[1]
        flags[1] = float(exponent.val) not in _PLAIN_EXPONENTS
    return flags


def _closes_over_arrays(eqn: core.JaxprEqn) -> bool:
    if eqn.primitive.name != "jit":
        return False
    body = eqn.params["jaxpr"]
    return len(body.consts) > 0 or any(map(_closes_over_arrays, body.eqns))


def _inlined(program: Closed, *inputs: Any) -> list[Any]:
    jaxpr = with_constants_as_inputs(program)
    values = dict(zip(jaxpr.invars, (*program.consts, *inputs), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        if _closes_over_arrays(eqn):
            with eqn.ctx.manager:
                results = _inlined(eqn.params["jaxpr"], *operands)
        else:
            # JAX evaluates the equation as a program of its own, so its parameters need no reading.
            fresh: list[Any] = [core.Var(atom.aval) for atom in eqn.invars]
            alone = jaxpr.replace(
                invars=fresh, eqns=[eqn.replace(invars=fresh)], outvars=eqn.outvars
            )
            results = jax.core.eval_jaxpr(alone, [], *operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
