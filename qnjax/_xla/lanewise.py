"""A function that `vmap` runs a few lanes at a time, and that JAX can still transpose.

The derivative of a solution passes over the objective's data many times. Plain `vmap` would hold
all of that for all lanes at once, and a `custom_vmap` has no transpose.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend import core
from jax.interpreters import ad, batching, partial_eval

from qnjax._xla.meshes import is_on_a_mesh
from qnjax._xla.per_platform import Platform, register_lowering
from qnjax._xla.programs import Sealed, equations_run, full_precision
from qnjax._xla.vector_lanes import in_vector_lanes
from qnjax._xla.versions import IS_TESTED, with_constants_as_inputs

# The largest array of a group of lanes holds about four million elements, or 32 MB in float64.
_MOST_ELEMENTS = 2**22

_call = core.Primitive("qnjax_lanewise")
_call.multiple_results = True


@full_precision()
def lanewise(
    function: Callable[..., Any],
    lane: jax.Array,
    *operands: Any,
    in_vectors: bool = False,
    is_linear: bool = False,
) -> Any:
    """`function(lane, *operands)`, run in groups of lanes by any `vmap` that batches `lane`.

    With `in_vectors` those are vector lanes, where they pay. A function that `is_linear` in its
    operands may be transposed.
    """
    if is_linear and not IS_TESTED:
        return _untuned_linear(function, lane, operands)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(lane, *operands)
    sizes = [getattr(v.aval, "size", 0) for eqn in equations_run(closed) for v in eqn.outvars]
    inputs = jax.tree.leaves((lane, operands))
    if closed.effects or is_on_a_mesh(inputs) or any(map(jax.export.is_symbolic_dim, sizes)):
        results = core.jaxpr_as_fun(closed)(*inputs)
    else:
        jaxpr, count = with_constants_as_inputs(closed), len(inputs)
        body = _Body(
            jaxpr,
            lambda *given: jax.core.eval_jaxpr(jaxpr, [], *given[count:], *given[:count]),
            lanes_at_once=max(_MOST_ELEMENTS // max(sizes), 1),
            outputs=tuple(closed.out_avals),
        )
        if in_vectors:
            body = dataclasses.replace(body, one=body.function)
        call = functools.partial(_call.bind, body=body) if IS_TESTED else _untuned(body)
        results = call(*inputs, *closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@dataclasses.dataclass(frozen=True, eq=False)
class _Body(Sealed):
    """What the primitive runs. A JVP, a transpose or a batch replaces `function`, not `jaxpr`."""

    function: Callable[..., Sequence[Any]]
    lanes_at_once: int
    outputs: tuple[Any, ...]  # their types
    # If `function` is a plain batch that vector lanes may run: that of one lane, and the `vmap`s.
    one: Callable[..., Sequence[Any]] | None = None
    levels: tuple[tuple[bool, ...], ...] = ()


def _untuned(body: _Body) -> Callable[..., Sequence[Any]]:
    """The groups by JAX's public rules alone. A derivative of this takes all lanes at once."""
    grouped = custom_vmap(body.function)

    @grouped.def_vmap
    def _(lanes: int, is_batched: list[bool], *inputs: Any) -> Any:
        mapped = [place for place, flag in enumerate(is_batched) if flag]
        results = lax.map(
            lambda own: body.function(*_replaced(inputs, mapped, own)),
            [inputs[place] for place in mapped],
            batch_size=body.lanes_at_once,
        )
        return results, [True] * len(results)

    differentiable = jax.custom_jvp(lambda *inputs: grouped(*inputs))
    differentiable.defjvp(functools.partial(jax.jvp, body.function))
    return differentiable


def _untuned_linear(function: Callable[..., Any], lane: jax.Array, operands: Any) -> Any:
    """L·d as the second half of the solution of (u, v − L·u) = (d, 0).

    A `custom_vmap` has no transpose, but the solver of a linear system can be given one.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(lane, *operands)
    if any(eqn.primitive.name == "custom_lin" for eqn in equations_run(closed)):
        return function(lane, *operands)  # with a `custom_vjp` rule, only the transpose can run
    kinds, structure = jax.tree.flatten(shapes)
    moving = [k for k, kind in enumerate(kinds) if jnp.issubdtype(kind.dtype, jnp.inexact)]

    def image(lane: jax.Array, u: Any) -> list[Any]:
        outputs = jax.tree.leaves(function(lane, *u))
        return [outputs[k] for k in moving]

    def transposed(lane: jax.Array, v: Any) -> Any:
        return jax.linear_transpose(functools.partial(image, lane), operands)(v)[0]

    add = functools.partial(jax.tree.map, jnp.add)
    zeros = [np.zeros(kind.shape, kind.dtype) for kind in kinds]
    # JAX 0.10 transposes the solve only if each part of its right side depends on d.
    nothing = sum(jnp.ravel(leaf)[:0].sum() for leaf in jax.tree.leaves(operands))
    right_side = (operands, [zeros[k] for k in moving])
    _, v = lax.custom_linear_solve(
        lambda b: (b[0], jax.tree.map(jnp.subtract, b[1], image(lane, b[0]))),
        jax.tree.map(lambda leaf: leaf + jnp.asarray(nothing, leaf.dtype), right_side),
        lambda _, b: (b[0], add(b[1], lanewise(image, lane, b[0]))),
        lambda _, b: (add(b[0], lanewise(transposed, lane, b[1])), b[1]),
    )
    return jax.tree.unflatten(structure, _replaced(zeros, moving, v))


def _run(*inputs: Any, body: _Body) -> Sequence[Any]:
    return body.function(*inputs)


def _chosen(platform: Platform, kinds: Sequence[Any], *, body: _Body) -> Callable[..., Any]:
    if body.one is None or not body.levels or not platform.is_cpu or platform.keep_alive is None:
        return body.function
    depths = map(sum, zip(*body.levels, strict=True))
    lane = (jax.ShapeDtypeStruct(t.shape[k:], t.dtype) for t, k in zip(kinds, depths, strict=True))
    one, shapes = jax.make_jaxpr(body.one)(*lane), [kind.shape for kind in kinds]
    kept = range(len(body.outputs))
    return (
        in_vector_lanes(one, body.levels, shapes, kept, platform, is_one_pass=True) or body.function
    )


def _without_unused(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    eqn, body = others[-1], others[-1].params["body"]
    if all(used) or not any(used):
        return [any(used)] * len(eqn.invars), eqn if any(used) else None

    def pruned(function: Any) -> Any:
        return function and (lambda *inputs: list(itertools.compress(function(*inputs), used)))

    kinds, outputs = (list(itertools.compress(a, used)) for a in (body.outputs, eqn.outvars))
    body = dataclasses.replace(
        body, function=pruned(body.function), one=pruned(body.one), outputs=tuple(kinds)
    )
    return [True] * len(eqn.invars), eqn.replace(outvars=outputs, params={"body": body})


def _replaced(items: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list[Any]:
    changes = dict(zip(places, new, strict=True))
    return [changes.get(place, item) for place, item in enumerate(items)]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, body: _Body) -> Any:
    moving = [place for place, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    count = len(primals)

    @full_precision()
    def pushed_forward(*inputs: Any) -> Sequence[Any]:
        def at(*values: Any) -> Sequence[Any]:
            return body.function(*_replaced(inputs[:count], moving, values))

        return jax.jvp(at, [inputs[place] for place in moving], list(inputs[count:]))[1]

    inputs = (*primals, *(tangents[place] for place in moving))
    derivative = dataclasses.replace(body, function=pushed_forward, one=None)
    return _call.bind(*primals, body=body), _call.bind(*inputs, body=derivative)


def _transpose(cotangents: Sequence[Any], *inputs: Any, body: _Body) -> list[Any]:
    linear = [place for place, item in enumerate(inputs) if ad.is_undefined_primal(item)]
    known = [place for place in range(len(inputs)) if place not in linear]
    used = [place for place, item in enumerate(cotangents) if type(item) is not ad.Zero]
    types, blank = tuple(inputs[place].aval for place in linear), [None] * len(inputs)

    @full_precision()
    def pulled_back(*values: Any) -> Sequence[Any]:
        def at(*tangents: Any) -> list[Any]:
            given = _replaced(blank, known + linear, (*values[: len(known)], *tangents))
            outputs = body.function(*given)
            return [outputs[place] for place in used]

        return jax.linear_transpose(at, *types)(list(values[len(known) :]))

    values = [inputs[place] for place in known] + [cotangents[place] for place in used]
    results = _call.bind(*values, body=_Body(body.jaxpr, pulled_back, body.lanes_at_once, types))
    return _replaced(blank, linear, results)


def _batch(_: Any, inputs: Sequence[Any], axes: Sequence[int | None], *, body: _Body) -> Any:
    mapped = [place for place, axis in enumerate(axes) if axis is not None]
    if not mapped:
        return _call.bind(*inputs, body=body), [None] * len(body.outputs)
    inputs = [a if i is None else jnp.moveaxis(a, i, 0) for a, i in zip(inputs, axes, strict=True)]
    lanes = inputs[mapped[0]].shape[0]
    is_open_or_split = jax.export.is_symbolic_dim(lanes) or is_on_a_mesh(inputs)
    # Several derivatives of one solution share its Hessian, and so stay together.
    is_whole = is_open_or_split or axes[0] is None or lanes <= body.lanes_at_once

    def for_all(*inputs: Any) -> Sequence[Any]:
        def one(own: Sequence[Any]) -> Sequence[Any]:
            return body.function(*_replaced(inputs, mapped, own))

        own = [inputs[place] for place in mapped]
        if is_whole:
            return jax.vmap(one)(own)
        # Without the checkpoint, a transpose would store the work of every group.
        return lax.map(jax.checkpoint(one), own, batch_size=body.lanes_at_once)

    if is_open_or_split or lanes == 0:
        results = for_all(*inputs)
    else:
        room = body.lanes_at_once if axes[0] is None else max(body.lanes_at_once // lanes, 1)
        outputs = tuple(jax.core.ShapedArray((lanes, *t.shape), t.dtype) for t in body.outputs)
        levels = (*body.levels, tuple(axis is not None for axis in axes))
        results = _call.bind(
            *inputs, body=_Body(body.jaxpr, for_all, room, outputs, body.one, levels)
        )
    return results, [0] * len(results)


if IS_TESTED:
    _call.def_impl(_run)
    _call.def_abstract_eval(lambda *inputs, body: body.outputs)
    register_lowering(_call, _chosen)
    partial_eval.dce_rules[_call] = _without_unused
    ad.primitive_jvps[_call] = _jvp
    ad.primitive_transposes[_call] = _transpose
    batching.fancy_primitive_batchers[_call] = _batch
