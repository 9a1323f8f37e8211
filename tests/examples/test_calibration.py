import pytest

from examples.calibration import TRUTH, main


def test_the_resumed_run_repeats_one_run_and_finds_the_truth():
    answer = main()

    assert len(answer["before"]) >= 40 and len(set(answer["before"]) & set(answer["after"])) == 1
    assert answer["x"] == pytest.approx(TRUTH, abs=1e-5)
