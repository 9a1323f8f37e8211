"""Timing and reporting that the benchmarks share."""

import functools
import itertools
import platform
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    compile: float  # seconds to trace, lower and compile
    run: float
    output: Any


def fastest_in_turn(calls: Sequence[Callable[[], Any]]) -> list[tuple[float, Any]]:
    """Each call's shortest time and its output.

    The calls take turns for at least nine rounds and three seconds, so that a slow spell of the
    machine hits all alike and does not fill the run. A long call drops out after four seconds.
    """
    best = [(np.inf, None)] * len(calls)
    spent = [0.0] * len(calls)
    for turn in itertools.count():
        if turn >= 9 and sum(spent) > 3:
            break
        for index, call in enumerate(calls):
            if turn >= 2 and spent[index] > 4:
                continue
            # A short call is repeated, or it would time cold caches and sleeping threads.
            for _ in range(30 if best[index][0] < 2e-3 else 1):
                began = time.perf_counter()
                output = jax.block_until_ready(call())
                seconds = time.perf_counter() - began
                spent[index] += seconds if turn else 0
                best[index] = (min(seconds, best[index][0]), output)
    return best


def time_each(
    functions: Sequence[Callable[..., Any]],
    *arguments: Any,
    uncompiled: Sequence[Callable[..., Any]] = (),
) -> list[Timing]:
    """Compile each function from empty caches, and time them in turn with the `uncompiled`."""
    arguments = jax.device_put(arguments)
    calls, compile_times = [], []
    for function in functions:
        jax.clear_caches()
        began = time.perf_counter()
        compiled = jax.jit(function).lower(*arguments).compile()
        compile_times.append(time.perf_counter() - began)
        calls.append(functools.partial(compiled, *arguments))
    calls += [functools.partial(function, *arguments) for function in uncompiled]
    compile_times += [np.nan] * len(uncompiled)
    runs = zip(compile_times, fastest_in_turn(calls), strict=True)
    return [Timing(seconds, *run) for seconds, run in runs]


def geometric_mean(values: Sequence[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def print_row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells: str) -> None:
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))


def use_device(name: str) -> None:
    """Turn on float64, make the named kind of device the default, and say what runs."""
    jax.config.update("jax_enable_x64", True)
    try:
        device = jax.devices(name)[0]
    except RuntimeError:
        raise SystemExit(
            f"--device {name}: JAX finds no such device. Install the JAX build for it, "
            "or use --device cpu."
        ) from None
    jax.config.update("jax_default_device", device)
    print(f"JAX {jax.__version__}, Python {platform.python_version()}, {device.device_kind}")
