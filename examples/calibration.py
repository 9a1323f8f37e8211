"""Calibrate an outside program that runs in a pool, lose the run to a crash, and resume it.

The program simulates a draining tank, and prints its levels with eight digits. The journal keeps
each of its runs, so the second attempt pays only for those that the first did not get to, and
for one more, which checks that the program is still the same.
"""

import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np

import qnjax

SIMULATOR = """
import sys
inflow, drain = map(float, sys.argv[1:])
level = 4.0
for step in range(1, 1001):
    level += 0.01 * (inflow - drain * max(level, 0) ** 0.5)
    if step % 100 == 0:
        print(f"{level:.8g}")
"""
TRUTH = {"inflow": 0.3, "drain": 0.6}


def simulate(inflow, drain):
    command = [sys.executable, "-S", "-c", SIMULATOR, str(inflow), str(drain)]
    return np.array(subprocess.check_output(command, text=True).split(), float)


def calibrate(measured, journal, runs, crash_after=np.inf):
    """`runs` gains the parameters of each run of the program."""

    def misfits(points):  # all the points of a gradient, with an array for each parameter
        if len(runs) >= crash_after:
            raise ConnectionError("the cluster has gone away")
        runs.extend(zip(points["inflow"], points["drain"], strict=True))
        with ThreadPoolExecutor() as pool:
            levels = pool.map(simulate, points["inflow"], points["drain"])
            return [np.sum((each - measured) ** 2) for each in levels]

    objective = qnjax.black_box(misfits, batched=True, journal=journal)
    return qnjax.minimize(objective, {"inflow": 0.1, "drain": 1.0}, bounds=(0, 5))


def main():
    measured, before, after = simulate(**TRUTH), [], []
    with tempfile.TemporaryDirectory() as folder:
        journal = Path(folder) / "tank.jsonl"
        try:
            calibrate(measured, journal, before, crash_after=40)
        except jax.errors.JaxRuntimeError as error:
            print(f"After {len(before)} runs: {error.__cause__}.")
            print(f"The best misfit so far is {error.result.fun:.2g}.")
        result = calibrate(measured, journal, after)
    print(
        f"Resumed with {len(after)} more runs, of which {len(set(before) & set(after))} repeat one."
    )
    print(
        f"inflow = {result.x['inflow']:.5f}, drain = {result.x['drain']:.5f}; the truth is {TRUTH}"
    )
    return {"x": result.x, "before": before, "after": after}


if __name__ == "__main__":
    main()
