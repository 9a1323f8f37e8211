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

NAME = "qnjax.scalar_logic"


def scalar_logic(function: Callable[[], T]) -> T:
    """Call `function`, which reads and returns only scalars, marked for `as_reduction`."""

    def marked() -> T:
        return function()

    marked.__name__ = NAME
    return jax.jit(marked)()


def as_reduction(body: core.ClosedJaxpr, *inputs: Array) -> list[Array]:
    """`body(*inputs)`, as the first step of a reduction whose initial value is the inputs."""
    sources, targets = _slots(body.in_avals), _slots(body.out_avals)

    def combine(state: Any, _: Any) -> Any:
        is_pending, slots = state
        results = core.jaxpr_as_fun(body)(*(slots[slot] for slot in sources))
        done = {
            slot: lax.select(is_pending, lax.convert_element_type(result, slot[0]), slots[slot])
            for slot, result in zip(targets, results, strict=True)
        }
        return np.False_, slots | done

    given = zip(sources, inputs, strict=True)
    slots: dict[Any, Any] = {slot: np.zeros((), slot[0]) for slot in targets}
    start = (
        np.True_,
        slots | {slot: lax.convert_element_type(value, slot[0]) for slot, value in given},
    )
    # A reduction over one element would be simplified away.
    blanks = jax.tree.map(lambda leaf: lax.full((2,), 0, leaf.dtype), start)
    # With a result that nothing reads, the compiler spends most of its time trying to drop it.
    _, slots = lax.optimization_barrier(lax.reduce(blanks, start, combine, (0,)))
    return [slots[slot] for slot in targets]


def _slots(types: Sequence[Any]) -> list[tuple[str, int]]:
    """A name for each scalar, by which an input and a result of one dtype share a place."""
    names = [kind.dtype.name for kind in types]
    return [(name, names[:index].count(name)) for index, name in enumerate(names)]
