"""Put the faster forms of its operations into a traced solver."""

from typing import Any

import jax
from jax.extend import core

from qnjax._cpu_forms import Form, faster_form
from qnjax._kernel import types_of


def tuned_for_cpu(program: core.ClosedJaxpr) -> core.ClosedJaxpr:
    equations = [_tuned(eqn) for eqn in program.jaxpr.eqns]
    if all(new is old for new, old in zip(equations, program.jaxpr.eqns, strict=True)):
        return program
    return core.ClosedJaxpr(program.jaxpr.replace(eqns=equations), program.consts)


def _tuned(eqn: core.JaxprEqn) -> core.JaxprEqn:
    if form := faster_form(eqn):
        return _replaced(eqn, form)
    if eqn.primitive.name not in ("jit", "while", "cond", "scan"):
        return eqn
    params = eqn.params
    inner = {key: _tuned_parameter(value) for key, value in params.items()}
    return eqn if all(inner[key] is params[key] for key in params) else eqn.replace(params=inner)


def _tuned_parameter(value: Any) -> Any:
    if isinstance(value, core.ClosedJaxpr):
        return tuned_for_cpu(value)
    if isinstance(value, tuple) and value and isinstance(value[0], core.ClosedJaxpr):
        return tuple(map(tuned_for_cpu, value))
    return value


def _replaced(eqn: core.JaxprEqn, form: Form) -> core.JaxprEqn:
    (call,) = jax.make_jaxpr(jax.jit(form))(*types_of(eqn.invars)).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)
