"""Forms of small operations that XLA's CPU compiler turns into faster code.

Each has the value of the operation that it stands for, up to rounding.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.lax import optimization_barrier

from qnjax._xla import gamma, kernels, scalar_logic
from qnjax._xla.kernels import padded
from qnjax._xla.loop_fusion import LIBRARY_SIZE, can_merge, types_of
from qnjax._xla.products import product_form
from qnjax._xla.sincos import cosine, sine

Form = Callable[..., Any]

# The compiler splits a longer reduction into three kernels.
_LONGEST_PLAIN_REDUCTION = 32
# Independent partial sums, enough to hide the latency of an addition.
_MOST_FOLDS = 8
# Shorter reductions gain nothing from folding. Measured.
_SHORTEST_FOLDED = 8
# The compiler unrolls a loop up to this long, and then uses no vector instructions for it.
_LONGEST_UNROLLED = 32
_SINES = {"sin": sine, "cos": cosine}
_GAMMAS = {"lgamma": gamma.log_gamma, "digamma": gamma.digamma}
# Fewer gain too little for the time that they take to compile.
_FEWEST_SINES = 8
_FUSES_ACROSS_BARRIERS = jax.__version_info__ < (0, 11)


def faster_form(eqn: core.JaxprEqn, changes: Sequence[bool], fast_sincos: bool) -> Form | None:
    """What to compute in place of `eqn` when one lane runs at a time, if anything.

    `changes` says which of its inputs differ between the trips of the loop.
    """
    name = eqn.primitive.name
    if name == "jit" and eqn.params["name"].startswith("qnjax."):
        name = eqn.params["name"]
    shapes: list[tuple[int, ...]] = [getattr(kind, "shape", ()) for kind in types_of(eqn.invars)]
    if scalar_logic.is_marked(eqn):
        return functools.partial(scalar_logic.as_reduction, eqn.params["jaxpr"])
    if name in _FOLDED:
        return _FOLDED[name] if _is_vector(shapes[0], shortest=_SHORTEST_FOLDED) else None
    if name == "reduce_sum" and _is_vector(shapes[0], shortest=_LONGEST_PLAIN_REDUCTION + 1):
        is_plain = eqn.params["axes"] and types_of(eqn.invars)[0].dtype.kind == "f"
        return _sum_by_columns if is_plain else None
    if name == kernels.plus_squares.__name__:
        width = shapes[0][1]
        return (
            _plus_stacked_squares
            if width <= _LONGEST_UNROLLED and width % kernels.VECTOR_WIDTH == 0
            else None
        )
    if name in _GAMMAS and fast_sincos and not can_merge(eqn):
        (kind,) = types_of(eqn.invars)
        is_plain = kind.dtype.name in ("float32", "float64")
        return _GAMMAS[name] if is_plain and 0 < kind.size < LIBRARY_SIZE else None
    if eqn.primitive.name in ("sin", "cos", "tan"):
        # As it stands, an invariant one can be moved out of the loop.
        return _circular_form(eqn, fast_sincos) if any(changes) else None
    if name == "optimization_barrier" and not any(shapes):
        # A barrier on scalars pays only in lockstep, where they are vectors over the lanes.
        return _unchanged
    if name == "dot_general":
        return product_form(eqn, changes)
    return None


def decision_form(eqn: core.JaxprEqn) -> Form | None:
    """What keeps a decision of the solver from being repeated, under `vmap` too.

    There each branch becomes a selection of all that it sets, and XLA would copy the whole decision
    into each of them.
    """
    if scalar_logic.is_marked(eqn):
        return functools.partial(scalar_logic.as_reduction, eqn.params["jaxpr"])
    if _FUSES_ACROSS_BARRIERS and eqn.primitive.name == "optimization_barrier":
        is_flag = [(kind.shape, kind.dtype.name) for kind in types_of(eqn.invars)] == [((), "bool")]
        return (lambda flag: _computed_once(flag.astype(jnp.float32)) > 0) if is_flag else None
    return None


def _computed_once(x: Array) -> Array:
    """A barrier for a finite x that holds on JAX 0.10, since XLA never repeats a division."""
    return x / (1 + 0 * x)


def _circular_form(eqn: core.JaxprEqn, fast_sincos: bool) -> Form:
    name, (kind,) = eqn.primitive.name, types_of(eqn.invars)
    plain = functools.partial(eqn.primitive.bind, **eqn.params)
    is_plain = kind.dtype.name in ("float32", "float64") and eqn.params.get("accuracy") is None
    if fast_sincos and name in _SINES and is_plain and kind.size >= _FEWEST_SINES:
        return _SINES[name]
    # XLA takes these for cheap, and repeats them in each entry of the gradient.
    if is_plain and _FUSES_ACROSS_BARRIERS:
        return lambda x: _computed_once(plain(x))
    return lambda x: optimization_barrier(plain(x))


def _is_vector(shape: tuple[int, ...], shortest: int) -> bool:
    return len(shape) == 1 and shortest <= shape[0] <= _MOST_FOLDS * _LONGEST_PLAIN_REDUCTION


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


def _sum_by_columns(v: Array) -> Array:
    """Unlike a fold, this does not repeat the code of the terms, which may be long."""
    rows = padded(v, v.size + -v.size % _MOST_FOLDS).reshape(-1, _MOST_FOLDS)
    return jnp.sum(optimization_barrier(jnp.sum(rows, axis=0)))


def _plus_stacked_squares(H: Array, *terms: Array) -> Array:
    """`plus_squares` as a reduction over the terms.

    The compiler unrolls a short row of plain sums into scalar code, but vectorises a reduction.
    """
    signs, rows = jnp.stack(terms[::2]), optimization_barrier(jnp.stack(terms[1::2]))
    squares = (signs[:, None] * rows[:, : len(H)])[:, :, None] * rows[:, None, :]
    # Adding −0 changes no number, so the compiler drops it.
    return H + lax.reduce(squares, jnp.array(-0.0, H.dtype), lax.add, (0,))


def _unchanged(*values: Array) -> tuple[Array, ...]:
    return values
