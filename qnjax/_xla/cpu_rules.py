"""Rewrite a traced solver into forms that XLA's CPU compiler turns into faster code.

Each form has the value of the operation that it replaces, up to rounding. Most replace the
solver's own marked operations. Of the user's operations, only small products, ln Γ and ψ are
replaced, because each would keep the loop from becoming one kernel.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.lax import optimization_barrier

from qnjax._xla import gamma, kernels, scalar_logic
from qnjax._xla.kernels import padded
from qnjax._xla.loop_fusion import LIBRARY_SIZE, can_merge, types_of
from qnjax._xla.products import product_form
from qnjax._xla.rewrite import (
    PLAIN_CALLS,
    Form,
    replaced,
    with_bodies,
    with_equations,
    with_forms,
    with_params,
    with_steps,
)
from qnjax._xla.versions import IS_BEFORE_0_11, Closed

# The compiler splits a longer reduction into three kernels.
_LONGEST_PLAIN_REDUCTION = 32
# Eight independent partial sums are enough to hide the latency of an addition.
_MOST_FOLDS = 8
# Folding a shorter vector was measured to gain nothing.
_SHORTEST_FOLDED = 8
# The compiler unrolls a loop up to this long, and then uses no vector instructions for it.
_LONGEST_UNROLLED = 32
_GAMMAS = {"lgamma": gamma.log_gamma, "digamma": gamma.digamma}


def tuned_for_cpu(program: Closed, changes: Iterable[bool] = ()) -> Closed:
    """For one lane at a time. `changes` marks the inputs that differ between a loop's trips."""
    changing = set(itertools.compress(program.invars, changes))
    steps = []
    for eqn in program.eqns:
        inputs_change = [isinstance(atom, core.Var) and atom in changing for atom in eqn.invars]
        if any(inputs_change):
            changing.update(eqn.outvars)
        steps.append(_tuned(eqn, inputs_change))
    return with_steps(program, steps)


def with_whole_decisions(program: Closed) -> Closed:
    """For lanes in lockstep on a CPU, with each decision of the solver computed only once.

    Under `vmap` a branch becomes a selection of each value that it sets, and XLA would copy the
    whole computation of the condition into every one of those selections.
    """

    def form_of(eqn: core.JaxprEqn) -> Form | None:
        if scalar_logic.is_marked(eqn):
            return functools.partial(scalar_logic.as_reduction, eqn.params["jaxpr"])
        if IS_BEFORE_0_11 and _is_barrier_on_a_flag(eqn):
            return lambda flag: _computed_once(flag.astype(jnp.float32)) > 0
        return None

    return with_forms(program, form_of)


def with_plain_products(program: Closed) -> Closed:
    """For a CPU, without the request for full precision that a GPU needs.

    A CPU multiplies at full precision in any case, so no value changes. But for a product of a
    matrix and a vector that asks for it, JAX 0.12.2 emits code that is up to nine times slower.
    """

    def plain(eqn: core.JaxprEqn) -> core.JaxprEqn:
        if eqn.primitive.name != "dot_general":
            return with_bodies(eqn, plain) if eqn.primitive.name in PLAIN_CALLS else eqn
        is_full = eqn.params["precision"] == (lax.Precision.HIGHEST,) * 2
        return with_params(eqn, {"precision": None}) if is_full else eqn

    return with_equations(program, plain)


def _tuned(eqn: core.JaxprEqn, changes: Sequence[bool]) -> core.JaxprEqn:
    if form := _faster_form(eqn, any(changes)):
        return replaced(eqn, form)
    params, always = eqn.params, itertools.repeat(True)
    match eqn.primitive.name:
        case "jit":
            inner = {"jaxpr": tuned_for_cpu(params["jaxpr"], changes)}
        case "cond":
            inner = {"branches": tuple(tuned_for_cpu(b, changes[1:]) for b in params["branches"])}
        case "scan":
            inner = {"jaxpr": tuned_for_cpu(params["jaxpr"], always)}
        case "while":
            constants = changes[params["cond_nconsts"] :][: params["body_nconsts"]]
            inner = {
                "cond_jaxpr": tuned_for_cpu(params["cond_jaxpr"], always),
                "body_jaxpr": tuned_for_cpu(
                    params["body_jaxpr"], itertools.chain(constants, always)
                ),
            }
        case _:
            return eqn
    return with_params(eqn, inner)


def _faster_form(eqn: core.JaxprEqn, changes: bool) -> Form | None:
    name, types = eqn.primitive.name, types_of(eqn.invars)
    if scalar_logic.is_marked(eqn):
        return functools.partial(scalar_logic.as_reduction, eqn.params["jaxpr"])
    if name == "jit" and eqn.params["name"] in _FOLDED:
        pays = _SHORTEST_FOLDED <= types[0].size <= _MOST_FOLDS * _LONGEST_PLAIN_REDUCTION
        return _FOLDED[eqn.params["name"]] if types[0].ndim == 1 and pays else None
    if name == "jit" and eqn.params["name"] == kernels.plus_squares.__name__:
        width = types[0].shape[1]
        pays = width <= _LONGEST_UNROLLED and width % kernels.VECTOR_WIDTH == 0
        return _plus_stacked_squares if pays else None
    if name in _GAMMAS and not eqn.params and not can_merge(eqn):
        return _GAMMAS[name] if _is_real(eqn) and 0 < types[0].size < LIBRARY_SIZE else None
    # XLA takes these for cheap, and would repeat them in each entry of the gradient. One whose
    # input never changes is left as it is, so that XLA can move it out of the loop.
    if name in ("sin", "cos", "tan") and changes:
        once = _computed_once if IS_BEFORE_0_11 and _is_real(eqn) else optimization_barrier
        return lambda x: once(eqn.primitive.bind(x, **eqn.params))
    return product_form(eqn)


def _is_real(eqn: core.JaxprEqn) -> bool:
    return types_of(eqn.invars)[0].dtype.name in ("float32", "float64")


def _is_barrier_on_a_flag(eqn: core.JaxprEqn) -> bool:
    if eqn.primitive.name != "optimization_barrier":
        return False
    return [(kind.shape, kind.dtype.name) for kind in types_of(eqn.invars)] == [((), "bool")]


def _computed_once(x: Array) -> Array:
    """A barrier for a finite x that holds on JAX 0.10, since XLA never repeats a division."""
    return x / (1 + 0 * x)


def _folded(v: Array, combine: Callable[[Array, Array], Array]) -> Array:
    """A shorter vector with the same reduction. Zero must be neutral for `combine`.

    Each step of a reduction waits for the one before. The steps of a fold do not.
    """
    count = 4 if v.size <= 4 * _LONGEST_PLAIN_REDUCTION else _MOST_FOLDS
    width = -(-v.size // count)
    parts = list(lax.split(padded(v, count * width), [width] * count))
    while len(parts) > 1:
        parts = list(map(combine, parts[::2], parts[1::2]))
    return parts[0]


_FOLDED: dict[str, Form] = {
    kernels.sum_.__name__: lambda v: jnp.sum(_folded(v, lax.add)),
    kernels.any_.__name__: lambda mask: jnp.any(_folded(mask, lax.bitwise_or)),
    kernels.max_abs.__name__: lambda v: jnp.max(_folded(lax.abs(v), lax.max)),
}


def _plus_stacked_squares(H: Array, *terms: Array) -> Array:
    """`plus_squares` as a reduction over the terms.

    The compiler unrolls a short row of plain sums into scalar code, but vectorises a reduction.
    """
    signs, rows = jnp.stack(terms[::2]), optimization_barrier(jnp.stack(terms[1::2]))
    squares = (signs[:, None] * rows[:, : len(H)])[:, :, None] * rows[:, None, :]
    # Adding −0 changes no number, so the compiler drops it.
    return H + lax.reduce(squares, jnp.array(-0.0, H.dtype), lax.add, (0,))
