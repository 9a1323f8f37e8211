"""Time batches beside Optimistix and Optax: python -m benchmarks.batches"""

import argparse
from typing import Any

import jax
import numpy as np

from benchmarks import solvers, workloads
from benchmarks.timing import geometric_mean, print_header, print_row, time_each, use_device
from benchmarks.workloads import Workload


def share_solved(workload: Workload, points: Any, slack: float) -> float:
    """The share of lanes whose max|g|, computed afresh, is within `slack` times the tolerance."""
    axes = (0, 0 if workload.over_data else None)
    gradients = jax.vmap(jax.grad(workload.fun), axes)(points, workload.data)
    return float(np.mean(jax.vmap(solvers.largest)(gradients) <= slack * workload.tol))


def measure(workload: Workload, batching: str) -> tuple[float, float, float]:
    fun, tol, lane = workload.fun, workload.tol, workload.on_lane
    optimistix = lane(solvers.with_optimistix(fun, workload.step_tol))
    contenders = [
        jax.vmap(lane(solvers.with_qnjax(fun, tol, options={"batching": batching}))),
        jax.vmap(optimistix),
        jax.vmap(lane(solvers.with_optax(fun, tol))),
        lambda lanes: jax.lax.map(optimistix, lanes),
    ]
    timings = time_each(contenders, workload.lanes)
    ours, optimistix_vmap, optax_vmap, optimistix_map = timings
    against_vmap = min(optimistix_vmap.run, optax_vmap.run) / ours.run
    against_map, compiling = optimistix_map.run / ours.run, ours.compile / optimistix_vmap.compile
    # Optimistix does not test the gradient, so the peers' answers are judged ten times more kindly.
    shares = [share_solved(workload, ours.output, slack=1.001)]
    shares += [share_solved(workload, peer.output, slack=10) for peer in timings[1:3]]
    print_row(
        workload.name,
        workload.size,
        *(f"{timing.run * 1e3:.1f}" for timing in timings),
        f"{against_vmap:.1f}×",
        f"{against_map:.2f}×",
        f"{ours.compile:.2f} / {optimistix_vmap.compile:.2f}",
        " / ".join(f"{100 * share:.1f}" for share in shares),
    )
    return against_vmap, against_map, compiling


def save_plot(path: str, rows: list[tuple[Workload, float, float]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 0.8 + 0.36 * len(rows)), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(rows))
    labels = ("over the faster of Optimistix and Optax under vmap", "over Optimistix under lax.map")
    for column, label in enumerate(labels, 1):
        bars = axes.barh(places + 0.4 * column - 0.6, [r[column] for r in rows], 0.4, label=label)
        axes.bar_label(bars, fmt="%.1f×", fontsize=8, padding=2)
    axes.axvline(1, color="0.3", linewidth=0.8)
    axes.set_yticks(places, [f"{row[0].name} ({row[0].size})" for row in rows], fontsize=9)
    axes.set(xlabel="qnjax's speed-up", xmargin=0.08)
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=2, fontsize=8, frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu, gpu or tpu")
    parser.add_argument("--batching", default="auto", choices=["auto", "sequential", "lockstep"])
    parser.add_argument("--set", default="all", choices=["all", "first", "other"])
    parser.add_argument("--plot", help="save a chart of the speed-ups to this file")
    arguments = parser.parse_args()
    use_device(arguments.device)
    time_each([jax.numpy.sin], 1.0)  # the first compilation also starts the compiler

    rows = []
    for name, group in (("first", workloads.first_six), ("other", workloads.other_shapes)):
        if arguments.set not in ("all", name):
            continue
        print_header(
            *("Workload", "n × lanes", "qnjax, ms", "Optimistix vmap", "Optax vmap"),
            *("Optimistix map", "Over vmap", "Over map", "Compile, s: qnjax / Optimistix"),
            "Solved, %: qnjax / Optimistix / Optax",
        )
        measured = [(workload, *measure(workload, arguments.batching)) for workload in group()]
        rows += [row[:3] for row in measured]
        _, *ratios = zip(*measured, strict=True)
        against_vmap, against_map, compiling = map(geometric_mean, ratios)
        means = (f"**{against_vmap:.1f}×**", f"**{against_map:.2f}×**", f"{compiling:.2f}")
        print_row("geometric mean", *[""] * 5, *means, "")
    overall = geometric_mean([row[1] for row in rows])
    print(f"\nAll {len(rows)} workloads: {overall:.1f}× over the faster vmap peer")
    if arguments.plot:
        save_plot(arguments.plot, rows)


if __name__ == "__main__":
    main()
