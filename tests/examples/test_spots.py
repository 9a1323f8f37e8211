import numpy as np

from examples.spots import main


def test_every_spot_is_localised_within_its_error_as_often_as_it_should_be(jaxs_defaults):
    answer = main(count=4096)

    assert answer["failed"] == 0
    np.testing.assert_allclose(answer["covered"], 0.683, atol=0.03)
