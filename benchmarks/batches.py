"""Time batches beside Optimistix and Optax: python -m benchmarks.batches"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import qnjax
from benchmarks import solvers, workloads
from benchmarks.applied_workloads import applied
from benchmarks.everyday_workloads import everyday
from benchmarks.held_out_workloads import held_out
from benchmarks.model_workloads import models
from benchmarks.timing import geometric_mean, print_header, print_row, time_each, use_device
from benchmarks.workloads import Workload
from qnjax._xla.lanes import Schedule, batchable

SETS = {
    "held-out": held_out,
    "first": workloads.first_six,
    "other": workloads.other_shapes,
    "applied": applied,
    "everyday": everyday,
    "models": models,
}


def share_solved(workload: Workload, points: Any, slack: float) -> float:
    """The share of lanes whose max|g|, computed afresh, is within `slack` times the tolerance."""
    axes = (0, 0 if workload.over_data else None)
    gradients = jax.vmap(jax.grad(workload.fun), axes)(points, workload.data)
    return float(np.mean(jax.vmap(solvers.largest)(gradients) <= slack * workload.tol))


class Ratios(NamedTuple):
    """The first four are speed-ups over the faster `vmap` peer."""

    by_default: float
    through_batched: float  # with the default rule, as in lockstep
    with_tol: float
    in_lockstep: float
    over_map: float  # the default rule's speed-up over Optimistix under `lax.map`
    compiling: float  # the default rule's time, over that of Optimistix under `vmap`
    objective: float  # the share of the default's time that goes to the objective

    def cells(self) -> list[str]:
        return [f"{ratio:.1f}×" for ratio in self[:-1]] + [f"{self.objective:.0%}"]


def evaluations_alone(workload: Workload) -> Callable[[Any], Any]:
    """As many values and gradients as the solves take, in the same lanes, with no solver."""
    counts = jax.jit(
        jax.vmap(workload.on_lane(lambda x, data: qnjax.minimize(workload.fun, x, (data,)).nfev))
    )
    count = round(float(counts(workload.lanes).mean()))

    def evaluate(x: Any, data: Any) -> Any:
        def again(_: Any, x: Any) -> Any:
            f, g = jax.value_and_grad(workload.fun)(x, data)
            return jax.tree.map(lambda x, g: x + 0 * (g + f), x, g)  # it must not be hoisted

        return jax.lax.fori_loop(0, count, again, jax.tree.map(jax.numpy.asarray, x))

    one, schedule = workload.on_lane(evaluate), Schedule("auto")
    return lambda lane: batchable(one, lane, jax.tree.leaves(lane)[0], schedule)(lane)


def measure(workload: Workload) -> Ratios:
    fun, tol, lane = workload.fun, workload.tol, workload.on_lane
    by_default = lane(solvers.with_qnjax(fun, None))
    optimistix = lane(solvers.with_optimistix(fun, workload.step_tol))
    under_vmap = {
        "default": by_default,
        "lockstep": lane(solvers.with_qnjax(fun, None, options={"batching": "lockstep"})),
        "tol": lane(solvers.with_qnjax(fun, tol)),
        "Optimistix": optimistix,
        "Optax": lane(solvers.with_optax(fun, tol)),
        "objective": evaluations_alone(workload),
    }
    contenders = [*map(jax.vmap, under_vmap.values()), lambda lanes: jax.lax.map(optimistix, lanes)]
    found = time_each(contenders, workload.lanes, uncompiled=[qnjax.batched(by_default)])
    timings = dict(zip([*under_vmap, "map", "batched"], found, strict=True))
    peer = min(timings["Optimistix"].run, timings["Optax"].run)
    ratios = Ratios(
        *(peer / timings[name].run for name in ("default", "batched", "tol", "lockstep")),
        over_map=timings["map"].run / timings["default"].run,
        compiling=timings["default"].compile / timings["Optimistix"].compile,
        objective=timings.pop("objective").run / timings["default"].run,
    )
    times = (f"{seconds * 1e3:.1f}" for seconds in (timings["default"].run, peer))
    print_row(workload.name, *workload.size.split(" × "), *times, *ratios.cells()[:2])
    for name, timing in timings.items():
        # Only a run with `tol` tests the gradient itself, so the others get ten times the room.
        share = share_solved(workload, timing.output, slack=1.001 if name == "tol" else 10)
        if share < 1:
            print(f"  ({name} solved only {share:.1%} of these lanes)")
    return ratios


def report(name: str) -> list[tuple[Workload, Ratios]]:
    """Measure one set, and print a table for default settings and one for the other ratios."""
    print_header(
        f"Workload of `{name}`", "n", "Lanes", "qnjax, ms", "Peer, ms", "`jit(vmap)`", "`batched`"
    )
    rows = [(workload, measure(workload)) for workload in SETS[name]()]
    columns = zip(*(ratios for _, ratios in rows), strict=True)
    means = [f"**{cell}**" for cell in Ratios(*map(geometric_mean, columns)).cells()]
    print_row("**geometric mean**", *[""] * 4, *means[:2])

    print_header(
        "Workload", "With `tol`", "In lockstep", "Over `lax.map`", "Compile time", "Objective"
    )
    for workload, ratios in rows:
        print_row(workload.name, *ratios.cells()[2:])
    print_row("**geometric mean**", *means[2:])
    return rows


def save_plot(path: str, rows: list[tuple[Workload, Ratios]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 0.8 + 0.28 * len(rows)), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(rows))
    for offset, field, label in (
        (-0.2, "by_default", "jit(vmap)"),
        (0.2, "through_batched", "batched"),
    ):
        bars = axes.barh(
            places + offset, [getattr(row[1], field) for row in rows], 0.4, label=label
        )
        axes.bar_label(bars, fmt="%.1f×", fontsize=7, padding=2)
    axes.axvline(1, color="0.3", linewidth=0.8)
    axes.set_yticks(places, [f"{row[0].name} ({row[0].size})" for row in rows], fontsize=9)
    axes.set(
        xlabel="speed-up over the faster of Optimistix and Optax under vmap",
        xmargin=0.08,
        ymargin=0.01,
    )
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=2, fontsize=8, frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu, gpu or tpu")
    parser.add_argument("--set", default="all", choices=["all", *SETS])
    parser.add_argument("--plot", help="save a chart of the first set's speed-ups to this file")
    arguments = parser.parse_args()
    use_device(arguments.device)
    time_each([jax.numpy.sin], 1.0)  # the first compilation also starts the compiler

    for index, name in enumerate(SETS if arguments.set == "all" else [arguments.set]):
        rows = report(name)
        if arguments.plot and index == 0:
            save_plot(arguments.plot, rows)


if __name__ == "__main__":
    main()
