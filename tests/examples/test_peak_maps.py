import jax
import numpy as np

from examples.peak_maps import main


def test_every_pixel_is_fitted_and_its_errors_cover_the_truth_as_often_as_they_should(tmp_path):
    with jax.enable_x64(False):
        answer = main(tmp_path / "maps.png", side=64)

    assert answer["failed"] == 0
    np.testing.assert_allclose(answer["covered"], 0.683, atol=0.03)
    assert (tmp_path / "maps.png").read_bytes().startswith(b"\x89PNG")
