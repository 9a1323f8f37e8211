"""Time a batch on more cores, devices and starts: python -m benchmarks.devices"""

import argparse
import contextlib
import functools
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import qnjax
from benchmarks import workloads
from benchmarks.timing import fastest_in_turn, geometric_mean, print_header, print_row, use_device
from benchmarks.workloads import Workload


def costlier() -> list[Workload]:
    return [
        workloads.rosenbrock(40, 1024),
        workloads.damped_cosine(8192),
        workloads.lennard_jones(1024),
        workloads.logistic("logistic, 500 rows", 20, 500, 1024),
        workloads.pytree_model(512),
    ]


def on_one_core(call: Callable[[], Any]) -> Any:
    """Every thread is pinned, since one of XLA's runs the kernel and starts its helpers."""

    def pin(cores: set[int]) -> None:
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):  # it has ended meanwhile
                os.sched_setaffinity(int(thread), cores)

    cores = os.sched_getaffinity(0)
    pin({min(cores)})
    try:
        return jax.block_until_ready(call())
    finally:
        pin(cores)


def on_cores(workload: Workload) -> list[Callable[[], Any]]:
    fun, starts, args, tol = workload.fun, workload.starts, (workload.data,), workload.tol
    run = qnjax.batched(lambda x0: qnjax.minimize(fun, x0, args, tol=tol))
    calls = (lambda: run(starts), lambda: qnjax.multistart(fun, starts, args, tol=tol))
    for call in calls:
        jax.block_until_ready(call())  # a kernel counts the cores when it is compiled
    return [each for call in calls for each in (functools.partial(on_one_core, call), call)]


def on_devices(devices: list[jax.Device], workload: Workload) -> list[Callable[[], Any]]:
    def search(devices: list[jax.Device], starts: Any, data: Any) -> Any:
        return qnjax.multistart(workload.fun, starts, (data,), tol=workload.tol, devices=devices)

    searches = [jax.jit(functools.partial(search, some)) for some in (devices[:1], devices)]
    return [functools.partial(each, workload.starts, workload.data) for each in searches]


def compare(calls_for: Callable[[Workload], list[Any]], *labels: str) -> None:
    """For each label there are two calls: on one core or device, and on all."""
    print_header("Workload", "n × starts", *(f"Speed-up of {name}" for name in labels))
    gains = []
    for workload in costlier():
        seconds = np.array([run[0] for run in fastest_in_turn(calls_for(workload))])
        gains.append(seconds[::2] / seconds[1::2])
        print_row(workload.name, workload.size, *(f"{gain:.2f}×" for gain in gains[-1]))
    means = (f"**{geometric_mean(column):.2f}×**" for column in zip(*gains, strict=True))
    print_row("**geometric mean**", "", *means)


def run_many(count: int) -> None:
    """Print the cost of `count` starts at n = 10. Peak memory needs a process to itself."""
    starts = qnjax.starts_in_box(-2, np.full(10, 2.0), count)
    qnjax.multistart(workloads.chained_rosenbrock, starts, maxiter=0)  # compiles
    began = time.perf_counter()
    search = jax.block_until_ready(qnjax.multistart(workloads.chained_rosenbrock, starts))
    seconds = time.perf_counter() - began
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    print(json.dumps([seconds, peak, float(np.mean(np.asarray(search.all.success)))]))


def compare_sizes(most: int, device: str) -> None:
    print_header("Starts", "Seconds", "µs a start", "Peak memory, MB", "Solved, %")
    for count in (most // 10, most):
        command = ["-m", "benchmarks.devices", "--device", device, "--run-many", str(count)]
        output = subprocess.check_output([sys.executable, *command], text=True)
        seconds, peak, solved = json.loads(output.splitlines()[-1])
        cells = (f"{seconds:.1f}", f"{seconds / count * 1e6:.0f}", f"{peak / 1e6:.0f}")
        print_row(f"{count:,}", *cells, f"{100 * solved:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu, gpu or tpu")
    parser.add_argument("--cpu-devices", type=int, default=2, help="cores to turn into devices")
    parser.add_argument("--part", default="cores", choices=["cores", "devices", "starts"])
    parser.add_argument("--starts", type=int, default=1_000_000)
    parser.add_argument("--run-many", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.run_many:
        use_device(arguments.device)
        return run_many(arguments.run_many)

    if arguments.part == "starts":
        return compare_sizes(arguments.starts, arguments.device)
    if arguments.part == "cores":
        use_device("cpu")
        return compare(on_cores, "`batched`", "`multistart`")
    jax.config.update("jax_num_cpu_devices", arguments.cpu_devices)
    use_device(arguments.device)
    compare(
        functools.partial(on_devices, jax.devices(arguments.device)), "`multistart` under `jit`"
    )


if __name__ == "__main__":
    main()
