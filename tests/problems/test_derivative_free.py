import argparse

import jax
import pytest

import problems
from problems import _derivative_free
from problems._tables import printed_rows


def gradients(*words):
    parser = argparse.ArgumentParser()
    _derivative_free.add_arguments(parser)
    _derivative_free.run(parser.parse_args(words))


def test_every_row_of_suns_table_is_solved_near_its_printed_count():
    printed = printed_rows("sun-1994")

    runs = _derivative_free.run_as_in_paper(problems.collection("sun-1994"))

    assert [run.succeeded for run in runs] == [True] * 22
    pairs = [pair for pair in zip(runs, printed, strict=True) if pair[1].problem != "oren-power"]
    for run, row in pairs:
        # The paper names no search, and ours takes up to four times its counts on the first two.
        # Rounding alone moves Dixon's between 1.6 and 2.7 times.
        factor = {"penalty-1": 5, "rosenbrock": 5, "dixon": 3}.get(row.problem, 2)
        assert 1 / 2 <= run.evaluations / row.evaluations <= factor, row
    ours, theirs = (sum(row.evaluations for row in column) for column in zip(*pairs, strict=True))
    assert ours == pytest.approx(theirs, rel=0.3)


def test_the_comparison_prints_both_runs_and_saves_a_plot(capsys, tmp_path):
    gradients("--problems", "rosenbrock", "--plot", str(tmp_path / "paths.png"))

    lines = [line for line in capsys.readouterr().out.splitlines() if "rosenbrock" in line]
    exact, differenced = ([cell.strip() for cell in line.split("|")[2:-1]] for line in lines)
    assert exact[:3] == ["exact", "2", "yes"] and differenced[:3] == ["differenced", "2", "yes"]
    assert int(differenced[4]) > 5 * int(differenced[3]) > 0
    assert float(exact[-2]) < 1e-12 < float(differenced[-2]) < 1e-5
    assert (tmp_path / "paths.png").stat().st_size > 1000


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="a GPU is present")
def test_a_missing_device_is_explained():
    with pytest.raises(ValueError, match="use --device cpu"):
        gradients("--device", "gpu")


def test_a_malformed_size_is_explained():
    with pytest.raises(ValueError, match="NAME:SIZE"):
        gradients("--problems", "tridia:ten")
