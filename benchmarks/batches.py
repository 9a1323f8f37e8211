"""Time batches beside Optimistix and Optax: python -m benchmarks.batches"""

import argparse
from typing import Any, NamedTuple

import jax
import numpy as np

import qnjax
from benchmarks import solvers, workloads
from benchmarks.everyday_workloads import everyday
from benchmarks.timing import geometric_mean, print_header, print_row, time_each, use_device
from benchmarks.untuned_workloads import untuned
from benchmarks.workloads import Workload

SETS = {
    "first": workloads.first_six,
    "other": workloads.other_shapes,
    "everyday": everyday,
    "untuned": untuned,
}


def share_solved(workload: Workload, points: Any, slack: float) -> float:
    """The share of lanes whose max|g|, computed afresh, is within `slack` times the tolerance."""
    axes = (0, 0 if workload.over_data else None)
    gradients = jax.vmap(jax.grad(workload.fun), axes)(points, workload.data)
    return float(np.mean(jax.vmap(solvers.largest)(gradients) <= slack * workload.tol))


class Ratios(NamedTuple):
    """The first three are speed-ups over the faster `vmap` peer."""

    with_tol: float
    by_default: float
    through_batched: float
    over_map: float
    compiling: float  # the default rule's time, over that of Optimistix under `vmap`

    def cells(self) -> list[str]:
        return [*(f"{ratio:.1f}×" for ratio in self[:4]), f"{self.compiling:.1f}"]


def measure(workload: Workload, batching: str) -> Ratios:
    fun, tol, lane = workload.fun, workload.tol, workload.on_lane
    optimistix = lane(solvers.with_optimistix(fun, workload.step_tol))
    ours, by_default = (
        lane(solvers.with_qnjax(fun, each, options={"batching": batching})) for each in (tol, None)
    )
    contenders = [
        *map(jax.vmap, (ours, by_default, optimistix, lane(solvers.with_optax(fun, tol)))),
        lambda lanes: jax.lax.map(optimistix, lanes),
    ]
    timings = time_each(contenders, workload.lanes, uncompiled=[qnjax.batched(ours)])
    with_tol, default, optimistix_vmap, optax_vmap, optimistix_map, batched = timings
    peer = min(optimistix_vmap.run, optax_vmap.run)
    ratios = Ratios(
        with_tol=peer / with_tol.run,
        by_default=peer / default.run,
        through_batched=peer / batched.run,
        over_map=optimistix_map.run / with_tol.run,
        compiling=default.compile / optimistix_vmap.compile,
    )
    # Optimistix does not test the gradient, so the peers' answers are judged ten times more kindly.
    shares = [min(share_solved(workload, own.output, slack=1.001) for own in (with_tol, batched))]
    shares += [share_solved(workload, peer.output, slack=10) for peer in timings[2:4]]
    print_row(
        workload.name,
        workload.size,
        " / ".join(f"{timing.run * 1e3:.0f}" for timing in (with_tol, *timings[2:5])),
        *ratios.cells(),
        f"{default.compile:.1f}",
        " / ".join(f"{100 * share:.0f}" for share in shares),
    )
    return ratios


def print_mean(label: str, rows: list[Ratios]) -> None:
    mean = Ratios(*map(geometric_mean, zip(*rows, strict=True)))
    print_row(f"**{label}**", "", "", *(f"**{cell}**" for cell in mean.cells()), "", "")


def save_plot(path: str, rows: list[tuple[Workload, Ratios]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 0.8 + 0.28 * len(rows)), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(rows))
    for offset, field, label in (
        (-0.2, "with_tol", "jit(vmap)"),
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
    parser.add_argument("--batching", default="auto", choices=["auto", "sequential", "lockstep"])
    parser.add_argument("--set", default="all", choices=["all", *SETS])
    parser.add_argument("--plot", help="save a chart of the speed-ups to this file")
    arguments = parser.parse_args()
    use_device(arguments.device)
    time_each([jax.numpy.sin], 1.0)  # the first compilation also starts the compiler

    print_header(
        *("Workload", "n × lanes", "ms: qnjax / Optimistix / Optax / map", "With `tol`"),
        *(
            "Default rule",
            "`batched`",
            "Over map",
            "Compile ÷ Optimistix's",
            "Compile, s",
            "Solved, %",
        ),
    )
    rows = []
    for name in SETS if arguments.set == "all" else [arguments.set]:
        measured = [(workload, measure(workload, arguments.batching)) for workload in SETS[name]()]
        print_mean(f"mean of `{name}`", [ratios for _, ratios in measured])
        rows += measured
    if arguments.set == "all":
        print_mean(f"mean of all {len(rows)}", [ratios for _, ratios in rows])
    if arguments.plot:
        save_plot(arguments.plot, rows)


if __name__ == "__main__":
    main()
