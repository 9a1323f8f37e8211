"""Time to trace and compile for a pytree of many leaves: python -m benchmarks.leaves"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import qnjax
from benchmarks.timing import print_header, print_row, use_device


def bowl(tree: Any) -> Any:
    return sum(jnp.sum((leaf - 1) ** 2) for leaf in tree)


def seconds(function: Callable[[Any], Any], tree: Any) -> tuple[str, str]:
    began = time.perf_counter()
    lowered = jax.jit(function).lower(tree)
    traced = time.perf_counter()
    lowered.compile()
    return f"{traced - began:.1f}", f"{time.perf_counter() - traced:.1f}"


def main() -> None:
    use_device("cpu")
    print_header("Leaves", "Trace, s", "Compile, s", "The gradient alone: trace", "Compile")
    for count in (200, 2000):
        tree = [jnp.zeros(2) for _ in range(count)]
        ours = seconds(lambda tree: qnjax.minimize(bowl, tree), tree)
        print_row(f"{count:,}", *ours, *seconds(jax.value_and_grad(bowl), tree))


if __name__ == "__main__":
    main()
