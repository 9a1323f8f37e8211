"""Put the faster forms of its operations into a traced solver."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
from jax.extend import core

from qnjax._xla.cpu_rules import Form, faster_form
from qnjax._xla.loop_fusion import can_merge, types_of
from qnjax._xla.programs import equations
from qnjax._xla.scans import split_scan


def tuned_for_cpu(
    program: core.ClosedJaxpr, changes: Iterable[bool] = (), *, fast_sincos: bool = True
) -> core.ClosedJaxpr:
    """`changes` says which inputs differ between the trips of an enclosing loop."""
    changing = set(itertools.compress(program.jaxpr.invars, changes))
    steps = []
    for eqn in program.jaxpr.eqns:
        inputs_change = [isinstance(atom, core.Var) and atom in changing for atom in eqn.invars]
        if any(inputs_change):
            changing.update(eqn.outvars)
        steps.append(_tuned(eqn, inputs_change, fast_sincos))
    if all(new is old for new, old in zip(steps, program.jaxpr.eqns, strict=True)):
        return program
    return core.ClosedJaxpr(program.jaxpr.replace(eqns=steps), program.consts)


def _tuned(eqn: core.JaxprEqn, changes: Sequence[bool], fast_sincos: bool) -> core.JaxprEqn:
    if form := faster_form(eqn, changes, fast_sincos):
        return _replaced(eqn, form)
    params, always = eqn.params, itertools.repeat(True)
    tuned = functools.partial(tuned_for_cpu, fast_sincos=fast_sincos)
    inner: dict[str, Any]
    match eqn.primitive.name:
        case "jit":
            inner = {"jaxpr": tuned(params["jaxpr"], changes)}
        case "cond":
            inner = {"branches": tuple(tuned(b, changes[1:]) for b in params["branches"])}
        case "scan" if parts := _split(eqn, changes, fast_sincos):
            return parts
        case "scan":
            inner = {"jaxpr": tuned(params["jaxpr"], always)}
        case "while":
            constants = changes[params["cond_nconsts"] :][: params["body_nconsts"]]
            inner = {
                "cond_jaxpr": tuned(params["cond_jaxpr"], always),
                "body_jaxpr": tuned(params["body_jaxpr"], itertools.chain(constants, always)),
            }
        case _:
            return eqn
    is_same = all(inner[key] is params[key] for key in inner)
    return eqn if is_same else eqn.replace(params={**params, **inner})


def _split(scan: core.JaxprEqn, changes: Sequence[bool], fast_sincos: bool) -> core.JaxprEqn | None:
    """`split_scan`, unless a sum or product over all steps would then be left to a library."""
    if (form := split_scan(scan)) is None:
        return None
    call = _tuned(_replaced(scan, form), changes, fast_sincos)
    return call if all(map(can_merge, equations(call.params["jaxpr"].jaxpr))) else None


def _replaced(eqn: core.JaxprEqn, form: Form) -> core.JaxprEqn:
    (call,) = jax.make_jaxpr(jax.jit(form))(*types_of(eqn.invars)).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)
