"""Time `multistart` on more devices, and on more starts: python -m benchmarks.devices"""

import argparse
import functools
import json
import resource
import subprocess
import sys
import time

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


def seconds_on(devices: list[jax.Device], workload: Workload) -> list[tuple[float, float]]:
    """On one device and on all: of a plain call, and under jit. The first turn compiles."""

    def search_on(devices):
        return lambda starts, data: qnjax.multistart(
            workload.fun, starts, (data,), tol=workload.tol, devices=devices
        )

    plain = [search_on(devices[:1]), search_on(devices)]
    searches = [*plain, *map(jax.jit, plain)]
    calls = [functools.partial(search, workload.starts, workload.data) for search in searches]
    seconds = [run[0] for run in fastest_in_turn(calls)]
    return list(zip(seconds[::2], seconds[1::2], strict=True))


def compare_devices(devices: list[jax.Device]) -> None:
    count = len(devices)
    print_header(
        *("Workload", "n × starts", "1 device, ms", f"{count} devices, ms", "Gain"),
        *("Under jit: 1 device, ms", f"{count} devices, ms", "Gain"),
    )
    gains = []
    for workload in costlier():
        pairs = seconds_on(devices, workload)
        cells = [(f"{a * 1e3:.0f}", f"{b * 1e3:.0f}", f"{a / b:.2f}×") for a, b in pairs]
        print_row(workload.name, workload.size, *cells[0], *cells[1])
        gains.append([a / b for a, b in pairs])
    plain, jitted = (f"**{geometric_mean(column):.2f}×**" for column in zip(*gains, strict=True))
    print_row("geometric mean", "", "", "", plain, "", "", jitted)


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
    parser.add_argument("--part", default="all", choices=["all", "devices", "starts"])
    parser.add_argument("--starts", type=int, default=1_000_000)
    parser.add_argument("--run-many", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.run_many:
        use_device(arguments.device)
        return run_many(arguments.run_many)

    # Before this process takes the accelerator's memory, or grows: a child inherits its peak.
    if arguments.part != "devices":
        compare_sizes(arguments.starts, arguments.device)
    if arguments.part != "starts":
        print()
        jax.config.update("jax_num_cpu_devices", arguments.cpu_devices)
        use_device(arguments.device)
        compare_devices(jax.devices(arguments.device))


if __name__ == "__main__":
    main()
