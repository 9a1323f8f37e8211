from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

from examples.bootstrap import load, main


def test_each_resample_is_fitted_as_scipy_fits_it(tmp_path):
    rows, fits = main(tmp_path / "plot.png", resamples=50)

    def model(income, elasticity, level):
        return level * (income / 1000) ** elasticity

    expected = [curve_fit(model, *load()[:, sample], (1, 500), ftol=1e-14)[0][0] for sample in rows]
    assert fits.success.all()
    assert_allclose(fits.x["elasticity"], expected, rtol=1e-5)
    assert (tmp_path / "plot.png").stat().st_size > 0
