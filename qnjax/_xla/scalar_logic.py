"""Compile a function from many scalars to many scalars as one piece of straight code.

XLA gives each result a fusion of its own, and repeats in it all that it shares with the others. For
the decisions of a solver, that triples the time to compile and to run them. The one operation with
many results whose body XLA leaves whole is a variadic reduction.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core

T = TypeVar("T")
Slot = tuple[str, int]  # a dtype, and a number among the scalars of that dtype

NAME = "qnjax.scalar_logic"


def scalar_logic(function: Callable[[], T]) -> T:
    """Call `function`, which reads and returns only scalars, marked for `as_reduction`."""

    def marked() -> T:
        return function()

    marked.__name__ = NAME
    return jax.jit(marked)()


def is_marked(eqn: core.JaxprEqn) -> bool:
    """Whether it is a call of `scalar_logic` that can become a reduction."""
    if eqn.primitive.name != "jit" or eqn.params["name"] != NAME:
        return False
    return not any(kind.manual_axis_type.varying for kind in eqn.params["jaxpr"].in_avals)


def as_reduction(body: core.ClosedJaxpr, *inputs: Array) -> list[Array]:
    """`body(*inputs)`, as the first step of a reduction whose initial value is the inputs."""
    sources, targets = _slots(body.in_avals), _slots(body.out_avals)

    def combine(state: Any, _: Any) -> Any:
        is_pending, slots = state
        results = core.jaxpr_as_fun(body)(*(slots[slot] for slot in sources))
        done = {
            slot: lax.select(is_pending, result, slots[slot])
            for slot, result in _filled(targets, results).items()
        }
        return np.False_, slots | done

    slots: dict[Any, Any] = {slot: np.zeros((), slot[0]) for slot in targets}
    start = (np.True_, slots | _filled(sources, inputs))
    # A reduction over one element would be simplified away.
    blanks = jax.tree.map(lambda leaf: lax.full((2,), 0, leaf.dtype), start)
    # With a result that nothing reads, the compiler spends most of its time trying to drop it.
    _, slots = lax.optimization_barrier(lax.reduce(blanks, start, combine, (0,)))
    return [slots[slot] for slot in targets]


def as_reduction_in_lockstep(body: core.ClosedJaxpr, *inputs: Array) -> list[Array]:
    """`as_reduction` for `vmap`, under which the operands may differ by lane, but not the start."""
    sources, targets = _slots(body.in_avals), _slots(body.out_avals)

    def combine(_: Any, slots: Any) -> Any:
        results = core.jaxpr_as_fun(body)(*(slots[slot] for slot in sources))
        return slots | _filled(targets, results)

    blanks = {slot: np.zeros((), slot[0]) for slot in (*sources, *targets)}
    twice = jax.tree.map(lambda leaf: lax.broadcast(leaf, (2,)), blanks | _filled(sources, inputs))
    slots = lax.optimization_barrier(lax.reduce(twice, blanks, combine, (0,)))
    return [slots[slot] for slot in targets]


def _filled(slots: Sequence[Slot], values: Sequence[Array]) -> dict[Slot, Array]:
    pairs = zip(slots, values, strict=True)
    return {slot: lax.convert_element_type(value, slot[0]) for slot, value in pairs}


def _slots(types: Sequence[Any]) -> list[Slot]:
    """A name for each scalar, by which an input and a result of one dtype share a place."""
    names = [kind.dtype.name for kind in types]
    return [(name, names[:index].count(name)) for index, name in enumerate(names)]
