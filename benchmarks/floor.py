"""The default method beside the same in plain C (needs cc): python -m benchmarks.floor"""

import ctypes
import os
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import qnjax
from benchmarks import workloads
from benchmarks.batches import share_solved
from benchmarks.timing import fastest_in_turn, print_header, print_row, use_device


def compile_c(n: int, folder: str) -> Callable[[np.ndarray, float], tuple[np.ndarray, int]]:
    library, source = f"{folder}/floor{n}.so", Path(__file__).with_suffix(".c")
    flags = ["-O3", "-march=native", "-ffast-math", "-fPIC", f"-DN={n}"]
    subprocess.run(["cc", *flags, "-c", source, "-o", f"{library}.o"], check=True)
    # Linked apart, since -ffast-math at this stage would change the rounding of the whole process.
    subprocess.run(["cc", "-shared", f"{library}.o", "-o", library, "-lm"], check=True)
    solve_all = ctypes.CDLL(library).solve_all
    solve_all.argtypes = [np.ctypeslib.ndpointer(np.float64), ctypes.c_long, ctypes.c_double]
    solve_all.restype = ctypes.c_long

    def solve(starts: np.ndarray, tol: float) -> tuple[np.ndarray, int]:
        points = starts.copy()
        return points, solve_all(points, len(points), tol)

    return solve


def measure(workload: workloads.Workload, folder: str) -> None:
    count, n = workload.starts.shape

    def one(x0: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = qnjax.minimize(workload.fun, x0, tol=workload.tol)
        return result.x, result.nfev

    ours, in_c, starts = (
        jax.jit(jax.vmap(one)),
        compile_c(n, folder),
        jax.device_put(workload.starts),
    )
    runs = fastest_in_turn([lambda: ours(starts), lambda: in_c(workload.starts, workload.tol)])
    print_row(
        n,
        *(f"{seconds / count * 1e6:.1f}" for seconds, _ in runs),
        f"{runs[0][0] / runs[1][0]:.2f}×",
        *(f"{np.sum(output[1]) / count:.0f}" for _, output in runs),
        *(f"{100 * share_solved(workload, output[0], 1.001):.1f}" for _, output in runs),
    )


def main() -> None:
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # the C code has one core
    use_device("cpu")
    print_header(
        *("n", "qnjax, µs a start", "C, µs a start", "qnjax ÷ C"),
        *("qnjax's evaluations", "C's evaluations", "Solved by qnjax, %", "Solved by C, %"),
    )
    with tempfile.TemporaryDirectory() as folder:
        for workload in workloads.first_six()[:3]:
            measure(workload, folder)


if __name__ == "__main__":
    main()
