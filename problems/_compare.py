"""The subcommand `compare`: any methods on any problems."""

import argparse
import csv
import os
import pkgutil
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

import qnjax
from problems import _plots as plots
from problems._catalogue import get, names
from problems._collections import COLLECTIONS, collection
from problems._family import Problem
from problems._listing import METHOD_NAMES
from problems._lookup import resolve
from problems._running import Run, run_all
from problems._scoring import geometric_mean, reaches_lowest
from problems._text import counts, table
from qnjax._api.registry import LINE_SEARCHES

_TRACE_LENGTH = 2000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "methods",
        nargs="+",
        metavar="METHOD",
        help="METHOD or METHOD:LINE_SEARCH, each a name or your own as MODULE.NAME",
    )
    add(
        "--problems",
        "--set",
        nargs="+",
        default=["mgh"],
        metavar="NAME",
        help="sets, problems, or PROBLEM:N for a size (default: mgh)",
    )
    add("--tol", type=float, help="stop at max|g| <= TOL (default: the library's own rule)")
    add("--maxiter", type=int, help="the most iterations of one run")
    add("--float32", action="store_true", help="compute in single precision")
    add("--csv", type=Path, metavar="FILE", help="write every run to this file")
    add("--profile", type=Path, metavar="FILE", help="plot Dolan-Moré profiles of evaluations")
    add("--convergence", type=Path, metavar="FILE", help="plot f against iterations")


def run(arguments: argparse.Namespace) -> None:
    methods = {label: _read_method(label) for label in arguments.methods}
    problems = [problem for name in arguments.problems for problem in _read_problems(name)]
    _check_outputs(arguments)

    settings = {"tol": arguments.tol, "maxiter": arguments.maxiter}
    if arguments.convergence:
        settings["options"] = {"trace": _TRACE_LENGTH}
    dtype = np.float32 if arguments.float32 else np.float64
    runs = {
        label: run_all(problems, label, dtype, method=method, line_search=search, **settings)
        for label, (method, search) in methods.items()
    }
    costs = _costs(runs, tolerance=1e-3 if arguments.float32 else 1e-6)

    print(_report(runs, costs))
    if arguments.csv:
        _write_csv(runs, arguments.csv)
    if arguments.profile:
        plots.save_profiles(list(runs), costs, arguments.profile)
    if arguments.convergence:
        plots.save_convergence(runs, arguments.convergence)


def _read_method(label: str) -> tuple[Any, Any]:
    method, _, search = label.partition(":")
    return (
        _named(method, METHOD_NAMES, qnjax.Method, "method"),
        _named(search, LINE_SEARCHES, qnjax.LineSearch, "line search") if search else None,
    )


def _named(name: str, known: Collection[str], base: type, kind: str) -> Any:
    """One of the `known` names, or the user's own class or instance, named as MODULE.NAME."""
    if "." not in name:
        return resolve(name, known, kind)
    sys.path.append(os.getcwd())  # unlike `python -m`, an installed command does not look here
    try:
        found = pkgutil.resolve_name(name)
        found = found() if isinstance(found, type) and issubclass(found, base) else found
    except (ImportError, AttributeError, TypeError) as error:
        raise ValueError(f"the {kind} {name} cannot be made: {error}.") from error
    if not isinstance(found, base):
        raise ValueError(
            f"{name} is no {kind}: name a subclass or an instance of qnjax.{base.__name__}."
        )
    return found


def _read_problems(label: str) -> list[Problem]:
    name, _, size = label.partition(":")
    name = resolve(name, [*COLLECTIONS, *names()], "set or problem")
    if size and (name in COLLECTIONS or not size.isdecimal()):
        raise ValueError(f"--problems {label} has no such size: write PROBLEM:N, as in wood:8.")
    return collection(name) if name in COLLECTIONS else [get(name, int(size) if size else None)]


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Fail now, and not after minutes of work."""
    for option in ("csv", "profile", "convergence"):
        path = getattr(arguments, option)
        if path is None:
            continue
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(
                f"--{option} {path} cannot be written: name a file in an existing folder."
            )
        if option != "csv":
            plots.check_can_save(path)


def _costs(runs: dict[str, list[Run]], tolerance: float) -> np.ndarray:
    """Evaluations by problem and method; inf unless the run succeeds at the lowest value found."""
    return np.array(
        [
            [
                run.evaluations if run.succeeded and is_lowest else np.inf
                for run, is_lowest in zip(rivals, reaches_lowest(rivals, tolerance), strict=True)
            ]
            for rivals in zip(*runs.values(), strict=True)
        ]
    )


def _report(runs: dict[str, list[Run]], costs: np.ndarray) -> str:
    def cell(run: Run, cost: float) -> str:
        remark = "" if cost < np.inf else " higher f" if run.succeeded else f" {run.status.name}"
        return counts(run.iterations, run.evaluations) + remark

    rows = [
        (rivals[0].problem.name, rivals[0].problem.n, *map(cell, rivals, row))
        for rivals, row in zip(zip(*runs.values(), strict=True), costs, strict=True)
    ]
    solved = np.isfinite(costs)
    shared = (solved & solved[:, :1]).T
    means = (geometric_mean(costs[both, k] / costs[both, 0]) for k, both in enumerate(shared))
    rows.append(("solved", "", *(f"{count} of {len(costs)}" for count in solved.sum(axis=0))))
    rows.append(("evaluations", "", *(f"{mean:.2f}" for mean in means)))
    return (
        f"{table(('problem', 'n', *runs), rows)}\n\n"
        "Cells are iterations(evaluations). Solved means success, at the lowest value that any of\n"
        "them finds. The last row is the geometric mean of the ratio to the first method,\n"
        "over the problems that both solve."
    )


def _write_csv(runs: dict[str, list[Run]], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(("method", "problem", "n", "status", "fun", "nit", "nfev", "njev"))
        for label, column in runs.items():
            for run in column:
                outcome = (run.status.name, run.f, run.iterations, run.evaluations, run.gradients)
                writer.writerow((label, run.problem.name, run.problem.n, *outcome))
