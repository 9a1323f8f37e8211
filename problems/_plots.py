"""The pictures of `compare`. Matplotlib is optional, and imported only here."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from problems._running import Run
from problems._scoring import performance_profile


def _figure(width: float, height: float) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ModuleNotFoundError(
            "Plots need matplotlib: install the extra `plot`, with pip install 'qnjax[plot]'."
        ) from error
    return Figure(figsize=(width, height), layout="constrained")


def check_can_save(path: Path) -> None:
    formats = _figure(1, 1).canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"{path} names no picture format: end it with .png, .pdf or .svg.")


def _style(index: int) -> dict[str, str]:
    return {"color": f"C{index % 10}", "linestyle": ("-", "--")[index // 10 % 2]}


def save_profiles(labels: Sequence[str], costs: np.ndarray, path: Path) -> None:
    factors, shares = performance_profile(costs)
    factors = np.append(factors, max(1.2 * factors[-1], 2))
    shares = np.vstack([shares, shares[-1]])
    figure = _figure(7, 4.5)
    axes = figure.subplots()
    for index, label in enumerate(labels):
        axes.step(factors, shares[:, index], where="post", label=label, **_style(index))
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlim=(1, factors[-1]), ylim=(0, 1.02), ylabel="share of problems solved")
    axes.set_xlabel("evaluations, as a multiple of the best method's")
    axes.legend(loc="lower right")
    figure.savefig(path)


def save_convergence(runs: dict[str, list[Run]], path: Path) -> None:
    by_problem = list(zip(*runs.values(), strict=True))
    columns = math.ceil(math.sqrt(len(by_problem)))
    rows = math.ceil(len(by_problem) / columns)
    figure = _figure(3.2 * columns + 2.5, 2.4 * rows + 0.6)
    for place, rivals in enumerate(by_problem, start=1):
        problem, lowest = rivals[0].problem, min(run.f for run in rivals)
        axes = figure.add_subplot(rows, columns, place, title=f"{problem.name}, n = {problem.n}")
        axes.locator_params(axis="x", integer=True)
        for index, run in enumerate(rivals):
            assert run.history is not None
            excess = run.history - lowest
            axes.semilogy(np.where(excess > 0, excess, np.nan), **_style(index))
    figure.legend(axes.lines, list(runs), loc="outside right upper")
    figure.supxlabel("iteration")
    figure.supylabel("f − lowest f found")
    figure.savefig(path)
