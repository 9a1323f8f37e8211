import numpy as np

from examples.hanging_chain import catenary, main


def test_the_chain_is_a_catenary_with_its_tension(tmp_path):
    answer = main(tmp_path / "chain.png")

    assert answer["success"] and answer["error"] < 2e-3
    np.testing.assert_allclose(answer["tension"], catenary(0.0)[1], 5e-3)
    assert (tmp_path / "chain.png").read_bytes().startswith(b"\x89PNG")
