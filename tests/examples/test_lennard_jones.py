import numpy as np
from scipy.spatial.distance import pdist

from examples.lennard_jones import main


def test_it_finds_the_icosahedron(capsys):
    best = main(count=256)

    assert best.success
    assert abs(best.fun - -44.326801) < 1e-6
    # Twelve spokes from the central atom, and thirty edges.
    distances = np.sort(pdist(best.x))
    assert np.ptp(distances[:12]) < 1e-5
    assert np.ptp(distances[12:42]) < 1e-5
    np.testing.assert_allclose(distances[0] / distances[12], np.sin(2 * np.pi / 5), rtol=1e-5)
    assert "energy -44.326801, found" in capsys.readouterr().out
