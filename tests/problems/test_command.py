import csv
import sys

import numpy as np
import pytest

import problems
from problems.__main__ import main
from problems._scoring import performance_profile


def test_list_names_everything(capsys):
    assert main(["list"]) == 0
    printed = capsys.readouterr().out
    for name in (*problems.names(), "mgh", "oren-al-bayati", "derivative-free", "shi-armijo"):
        assert name in printed


@pytest.mark.parametrize("command", [[], ["list"], ["reproduce"], ["compare"], ["gradients"]])
def test_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([*command, "--help"])
    assert capsys.readouterr().out.startswith("usage: qnjax-problems")


def test_compare_prints_a_table_and_writes_every_file(tmp_path, capsys):
    files = {
        "csv": tmp_path / "runs.csv",
        "profile": tmp_path / "profile.png",
        "convergence": tmp_path / "convergence.png",
    }
    command = ["compare", "BFGS", "oren:armijo", "--problems", "shallow", "cubic:2"]
    command += ["--maxiter", "25", "--tol", "1e-5"]

    assert main([*command, *(f"--{option}={path}" for option, path in files.items())]) == 0

    printed, rows = (
        capsys.readouterr().out,
        list(csv.DictReader(files["csv"].read_text().splitlines())),
    )
    assert [row["method"] for row in rows] == ["BFGS"] * 2 + ["oren:armijo"] * 2
    assert [row["status"] for row in rows] == ["SUCCESS", "MAX_ITERATIONS"] * 2
    assert all(f"{row['nit']}({row['nfev']})" in printed for row in rows)
    assert printed.count("1 of 2") == printed.count("MAX_ITERATIONS") == 2
    assert f"{int(rows[2]['nfev']) / int(rows[0]['nfev']):.2f}" in printed
    assert all(
        files[name].read_bytes().startswith(b"\x89PNG") for name in ("profile", "convergence")
    )


@pytest.mark.parametrize(
    ("command", "remedy"),
    [
        ("list method", "'methods'"),
        ("reproduce minimum-curvatur", "'minimum-curvature'"),
        ("compare bfsg", "'bfgs'"),
        ("compare bfgs:armjo", "'armijo'"),
        ("compare nowhere.Mine", "No module named 'nowhere'"),
        ("compare qnjax.Armijo", "qnjax.Method"),
        ("compare bfgs --problems wod", "'wood'"),
        ("compare bfgs --problems wood:5", "n = 4, 8"),
        ("compare bfgs --problems mgh:4", "PROBLEM:N"),
        ("compare bfgs --csv no/such/folder.csv", "existing folder"),
        ("compare bfgs --profile picture.doc", ".png"),
        ("compare al-bayati-shareef:armijo", "bunday-cubic"),
    ],
)
def test_a_mistake_gets_a_remedy_and_no_traceback(command, remedy, capsys):
    assert main(command.split()) == 2
    assert remedy in capsys.readouterr().err


def test_without_matplotlib_the_extra_is_named(monkeypatch, capsys, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(["compare", "bfgs", "--profile", str(tmp_path / "profile.png")]) == 2
    assert "qnjax[plot]" in capsys.readouterr().err


def test_performance_profile_by_hand():
    costs = np.array([[10, 20], [30, 10], [5, np.inf], [np.inf, np.inf]])
    factors, shares = performance_profile(costs)
    np.testing.assert_array_equal(factors, [1, 2, 3])
    np.testing.assert_array_equal(shares, [[0.5, 0.25], [0.5, 0.5], [0.75, 0.5]])


def test_compare_takes_a_method_and_a_search_from_the_current_folder(tmp_path, monkeypatch):
    source = "import qnjax\nclass Mine(qnjax.DFP): pass\nsearch = qnjax.Armijo()\n"
    (tmp_path / "methods_of_mine.py").write_text(source)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    own = "methods_of_mine.Mine:methods_of_mine.search"

    options = ["--problems", "cubic:2", "--maxiter", "9", "--tol", "1e-5", "--csv", "runs.csv"]
    assert main(["compare", own, "dfp:armijo", *options]) == 0

    _, mine, built_in = csv.reader((tmp_path / "runs.csv").read_text().splitlines())
    assert mine == [own, *built_in[1:]]
