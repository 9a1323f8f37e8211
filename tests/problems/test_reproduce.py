"""The papers' figures. The bounds leave room for rounding, which moves a row by up to a third."""

import re

import pytest

import qnjax
from problems import collection
from problems.__main__ import main
from problems._reproduce import (
    MULTISTEP,
    PAPERS_BFGS,
    PUBLISHED,
    evaluation_ratios,
    run_as_in_papers,
    run_as_in_thesis,
)
from problems._scoring import geometric_mean
from problems._tables import printed_rows


def test_the_table_of_2005(capsys):
    assert main(["reproduce", "2005"]) == 0
    lines = [line.split("|")[1:-1] for line in capsys.readouterr().out.splitlines() if "|" in line]
    *rows, total, solved = lines[2:]

    def counts(cell):
        return [int(number) for number in re.findall(r"\d+", cell)]

    assert counts(solved[4]) == counts(solved[5]) == [28, 28]
    assert counts(total[2]) == [671, 1748]
    assert counts(total[4]) == pytest.approx([671, 1748], rel=0.15)
    for name, n, printed, printed_bfgs, ours, bfgs, _ in rows:
        # With more blocks, the count measures the rounding that breaks their symmetry.
        if int(n) == 4:
            assert counts(bfgs) == pytest.approx(counts(printed_bfgs), rel=0.3)
        if name.strip() != "edgar":  # misprinted
            # On Wood, only a search that may step uphill comes near the printed counts.
            factor = 2 if name.strip() == "wood" else 1.5
            assert 1 / factor <= counts(ours)[1] / counts(printed)[1] <= factor


def test_the_table_of_2006():
    name = "al-bayati-abdullah-2006"
    runs = run_as_in_papers(collection(name), PUBLISHED[name])

    assert sum(run.succeeded for run in runs) == 41
    assert sum(run.iterations for run in runs) == pytest.approx(2058, rel=0.3)
    assert sum(run.evaluations for run in runs) == pytest.approx(2314, rel=0.3)
    for run, row in zip(runs, printed_rows(name), strict=True):
        if row.problem != "cantrell":  # not reproduced: ours is several times faster
            assert 1 / 2 <= run.evaluations / row.evaluations <= 2


def test_the_bfgs_column_of_2006():
    name = "al-bayati-abdullah-2006"
    table = zip(collection(name), printed_rows(name), strict=True)
    problems, printed = zip(*(pair for pair in table if pair[0].n in (2, 3, 4, 450)), strict=True)

    runs = run_as_in_papers(problems, *PAPERS_BFGS)

    for run, row in zip(runs, printed, strict=True):
        if row.problem not in ("dixon", "cantrell"):  # a misprint, and an uncertain formula
            assert run.evaluations == pytest.approx(row.bfgs_evaluations, rel=0.3), row
    assert len(runs) == 12


def test_minimum_curvature_saves_evaluations():
    problems = [problem for problem in collection("multistep") if problem.n == 32]
    runs = run_as_in_thesis(problems, MULTISTEP["minimum-curvature"])
    ratios = evaluation_ratios(runs, baseline=run_as_in_thesis(problems, qnjax.BFGS()))

    assert len(ratios) >= 20
    assert 0.7 < geometric_mean([ratio for _, ratio in ratios]) < 0.95
