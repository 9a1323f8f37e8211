import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

from examples.theophylline import load, main


def test_it_is_the_fit_of_all_25_parameters(tmp_path):
    fit, (doses, hours, measured) = main(tmp_path / "plot.png"), load()

    def everyone(t, k, *own):
        a, volume = np.reshape(own, (2, -1, 1))
        return np.ravel(doses[:, None] / volume * a / (a - k) * (np.exp(-k * t) - np.exp(-a * t)))

    start = [0.1, *[1.5] * 12, *[0.5] * 12]
    best, covariance = curve_fit(everyone, np.array(hours), np.ravel(measured), start, ftol=1e-14)
    assert_allclose(np.hstack(list(fit.values.values()))[:25], best, rtol=1e-4)
    assert_allclose(np.hstack(list(fit.errors.values()))[:25] ** 2, covariance.diagonal(), 1e-3)
    assert (tmp_path / "plot.png").stat().st_size > 0
