"""Choose between versions of a function when it is lowered, and trace only the chosen one.

`lax.platform_dependent` traces every version, which costs a fifth of the time to compile a batch,
and cannot tell whether the program is spread over several devices.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import batching, mlir, partial_eval

from qnjax._xla.programs import Sealed
from qnjax._xla.versions import IS_TESTED, Closed


class Platform(NamedTuple):
    is_cpu: bool
    is_one_device: bool  # or one shard of a `shard_map`
    # It ties an object's life to the program's. None if the program leaves this process.
    keep_alive: Callable[[Any], None] | None = None
    is_compiled: bool = True


_EAGER = Platform(is_cpu=False, is_one_device=True, is_compiled=False)
# It gives the function for a platform that computes the results with these numbers.
Chooser = Callable[[Platform, Sequence[int]], Callable[..., Any]]
# From which inputs a further `vmap` batches, to the function of all results for that batch.
Batcher = Callable[[tuple[bool, ...]], Callable[..., Any]]

_choice = core.Primitive("qnjax_per_platform")
_choice.multiple_results = True
_choice.def_abstract_eval(lambda *_, runs, kept, **__: [runs.jaxpr.outvars[k].aval for k in kept])
_choice.def_impl(lambda *inputs, choose, kept, **_: choose(_EAGER, kept)(*inputs))


def register_lowering(primitive: core.Primitive, choose: Callable[..., Callable[..., Any]]) -> None:
    """Lower it as the function that `choose(platform, types of the inputs, **parameters)` gives."""

    def lower(on_cpu: bool, context: Any, *inputs: Any, **parameters: Any) -> Any:
        module = context.module_context
        devices = getattr(module.axis_context, "num_devices", 1)
        is_local = devices == 1 or bool(jax.sharding.get_abstract_mesh().manual_axes)
        keep_alive = None if module.lowering_parameters.for_export else module.add_keepalive
        with jax.disable_jit(False):  # a program can be lowered while `jit` is off
            chosen = choose(Platform(on_cpu, is_local, keep_alive), context.avals_in, **parameters)
            return mlir.lower_fun(chosen, multiple_results=True)(context, *inputs)

    mlir.register_lowering(primitive, functools.partial(lower, False))
    mlir.register_lowering(primitive, functools.partial(lower, True), platform="cpu")


def _batch(_: Any, inputs: Any, axes: Any, *, batcher: Batcher, kept: Any, **others: Any) -> Any:
    if all(axis is None for axis in axes):
        return _choice.bind(*inputs, batcher=batcher, kept=kept, **others), [None] * len(kept)
    inputs = [a if i is None else jnp.moveaxis(a, i, 0) for a, i in zip(inputs, axes, strict=True)]
    results = batcher(tuple(axis is not None for axis in axes))(*inputs)
    return [results[k] for k in kept], [0] * len(kept)


def _without_unused(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    """XLA cannot drop a result of a kernel, such as the `hess_inv` of a million lanes."""
    eqn = others[-1]  # the versions of JAX pass different things before it
    if not any(used):
        return [False] * len(eqn.invars), None
    kept, outputs = (list(itertools.compress(a, used)) for a in (eqn.params["kept"], eqn.outvars))
    new = eqn.replace(outvars=outputs, params=eqn.params | {"kept": tuple(kept)})
    return [True] * len(eqn.invars), new


if IS_TESTED:
    register_lowering(_choice, lambda platform, _, choose, kept, **__: choose(platform, kept))
    batching.fancy_primitive_batchers[_choice] = _batch
    partial_eval.dce_rules[_choice] = _without_unused


def per_platform(choose: Chooser, batcher: Batcher, inputs: list[Any], like: Closed) -> list[Any]:
    """Call the chosen function on `inputs`. It computes what `like` does, which has no effects."""
    kept = tuple(range(len(like.outvars)))
    return _choice.bind(*inputs, choose=choose, batcher=batcher, kept=kept, runs=Sealed(like))
