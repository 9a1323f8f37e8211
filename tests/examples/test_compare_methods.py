import pytest

from examples.compare_methods import main


def test_each_trace_runs_from_the_start_to_the_minimum(tmp_path):
    output = tmp_path / "plot.png"
    for result in main(output, methods=("bfgs", "minimum-curvature")).values():
        assert result.success
        assert result.trace.fun[0] == pytest.approx(19192)
        assert result.trace.fun[result.nit] == result.fun < 1e-14
    assert output.read_bytes().startswith(b"\x89PNG")
