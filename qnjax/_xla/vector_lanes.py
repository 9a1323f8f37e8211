"""Decide whether a batch leaves XLA for the vector lanes of `_simd/`."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import jax

from qnjax._simd.ir import Unsupported
from qnjax._simd.translation import Rule
from qnjax._simd.vmap import Level, VectorProgram
from qnjax._xla.per_platform import Platform
from qnjax._xla.versions import Closed

# Beyond 64 kB a lane, as for 40 variables, a vector of lanes outgrows the second cache, while XLA's
# one lane fits the first. Without AVX-512 the two are level at half that size. A batch too small to
# fill a vector gains only while a lane is tiny.
_MOST_BYTES, _MOST_BYTES_IF_FEW, _FEW_LANES = 2**16, 2**13, 8
# Elementary functions are slow enough to hide the wait for memory. Lanes that spend a quarter of
# their instructions on them may be 16 times as large. So may work that passes over its data
# once, which XLA would not keep in the cache either.
_SHARE_OF_FUNCTIONS, _LARGER = 0.25, 16


def _lanewise(b: Any, *operands: Any, body: Any) -> list[Any]:
    kinds = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands)
    return b.call(jax.make_jaxpr(body.function)(*kinds), *operands)


def _per_platform(b: Any, *operands: Any, runs: Any, kept: Sequence[int], **_: Any) -> list[Any]:
    results = b.call(runs.jaxpr, *operands)
    return [results[k] for k in kept]


# Our own primitives, as they occur where one solve is nested in another.
OWN_RULES: dict[str, Rule] = {"qnjax_lanewise": _lanewise, "qnjax_per_platform": _per_platform}


def in_vector_lanes(
    one: Closed,
    levels: Sequence[Level],
    shapes: Sequence[Any],
    kept: Sequence[int],
    platform: Platform,
    insists: bool = False,
    is_one_pass: bool = False,
) -> Callable[..., list[Any]] | None:
    """A function for the `kept` results of the batch, or None if XLA should compute them."""
    try:
        if not platform.is_cpu:
            raise Unsupported("a device other than a CPU")
        if platform.keep_alive is None:
            raise Unsupported("jax.export")
        if not platform.is_one_device or not jax.sharding.get_abstract_mesh().empty:
            raise Unsupported("a batch that is spread over devices")
        program = VectorProgram(one, levels, shapes, kept, OWN_RULES)
        if not insists and not _pays(program, is_one_pass):
            raise Unsupported(f"lanes of {program.bytes_of_a_lane:,} bytes faster than XLA")
    except Unsupported as obstacle:
        if insists:
            raise refusal(str(obstacle)) from None
        logging.getLogger("qnjax").debug(
            "XLA runs a batch: vector lanes cannot serve %s.", obstacle
        )
        return None
    return program.compiled(platform.keep_alive)


def refusal(obstacle: str) -> ValueError:
    return ValueError(
        f"options['batching'] is 'vector', which cannot serve {obstacle}: leave the option out, "
        "and XLA will run this batch."
    )


def _pays(program: VectorProgram, is_one_pass: bool) -> bool:
    most = _MOST_BYTES if program.lanes >= _FEW_LANES else _MOST_BYTES_IF_FEW
    most //= 1 if program.kernel.machine.has_mask_registers else 2
    is_spared = is_one_pass or program.share_of_functions > _SHARE_OF_FUNCTIONS
    most *= _LARGER if is_spared else 1
    return program.bytes_of_a_lane <= most
