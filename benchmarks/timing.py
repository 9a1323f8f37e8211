"""Timing and reporting that the benchmarks share."""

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


def best_time(call: Callable[[], Any], repeats: int = 5, budget: float = 2.0) -> tuple[float, Any]:
    """The shortest of `repeats` runs, or of two once `budget` seconds are spent."""
    times: list[float] = []
    while len(times) < 2 or (len(times) < repeats and sum(times) < budget):
        began = time.perf_counter()
        output = jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return min(times), output


def time_compiled(function: Callable[..., Any], *arguments: Any) -> Timing:
    arguments = jax.device_put(arguments)
    jax.clear_caches()
    began = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    compile_time = time.perf_counter() - began
    return Timing(compile_time, *best_time(lambda: compiled(*arguments)))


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
