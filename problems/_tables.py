"""The figures that the papers print, misprints included, from tables/*.csv."""

import csv
from importlib import resources
from typing import NamedTuple

from problems._lookup import resolve

TABLES = ("al-bayati-shareef-2005", "al-bayati-abdullah-2006", "sun-1994")


class PrintedRow(NamedTuple):
    """A row of a paper's table; None marks a figure that is not printed.

    `iterations`, `evaluations` and `f_final` are those of the method that the paper proposes.
    """

    problem: str
    n: int | None
    iterations: int
    evaluations: int
    bfgs_iterations: int | None = None
    bfgs_evaluations: int | None = None
    f_final: float | None = None
    remark: str = ""


def printed_rows(name: str) -> list[PrintedRow]:
    """Return a row for each problem of `collection(name)`, in the same order."""
    return [row for row in _read(name) if row.problem != "total"]


def printed_total(name: str) -> PrintedRow | None:
    """Return the total that the paper prints, if any. It need not be the sum of the rows."""
    return next((row for row in _read(name) if row.problem == "total"), None)


def _read(name: str) -> list[PrintedRow]:
    path = resources.files("problems") / "tables" / f"{resolve(name, TABLES, 'table')}.csv"
    return [_parse(row) for row in csv.DictReader(path.read_text("utf-8").splitlines())]


def _parse(cells: dict[str, str]) -> PrintedRow:
    def count(column: str) -> int | None:
        return int(cells[column]) if cells.get(column) else None

    return PrintedRow(
        problem=cells["problem"],
        n=count("n"),
        iterations=int(cells["iterations"]),
        evaluations=int(cells["evaluations"]),
        bfgs_iterations=count("bfgs_iterations"),
        bfgs_evaluations=count("bfgs_evaluations"),
        f_final=float(cells["f_final"]) if cells.get("f_final") else None,
        remark=cells["remark"],
    )
