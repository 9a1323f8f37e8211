import itertools

import numpy as np
import scipy.optimize
import scipy.signal
from statsmodels.datasets import sunspots

from examples.sunspots import load, main, periods_of


def best_fit_by_linear_algebra(years, numbers):
    """For given frequencies the fit is linear: try all triples on a grid, and polish the best."""

    def residuals(frequencies):
        angles = 2 * np.pi * np.outer(years - years[0], frequencies)
        basis = np.column_stack([np.ones_like(years), np.cos(angles), np.sin(angles)])
        return numbers - basis @ np.linalg.lstsq(basis, numbers)[0]

    grid = np.arange(1, 2 * years.size) / (4 * years.size)
    power = scipy.signal.lombscargle(years, numbers - numbers.mean(), 2 * np.pi * grid)
    triples = itertools.combinations(grid[np.argsort(power)[-28:]], 3)
    promising = sorted(triples, key=lambda triple: np.sum(residuals(triple) ** 2))[:10]
    fits = [scipy.optimize.least_squares(residuals, triple, x_scale=1e-3) for triple in promising]
    best = min(fits, key=lambda fit: fit.cost)
    return np.sort(1 / best.x), 2 * best.cost / years.size


def test_the_data_are_those_of_statsmodels():
    np.testing.assert_array_equal(load(), sunspots.load_pandas().data.to_numpy().T)


def test_frequencies_that_yearly_data_cannot_tell_apart_give_one_period():
    np.testing.assert_allclose(periods_of(np.array([0.1, -0.1, 0.9, 1.1, -2.9])), 10)


def test_it_finds_the_best_fit(tmp_path, capsys):
    answer = main(tmp_path / "fit.png")

    periods, error = best_fit_by_linear_algebra(*load())
    np.testing.assert_allclose(answer["periods"], periods, rtol=1e-4)
    np.testing.assert_allclose(answer["mean_square_error"], error, rtol=1e-7)
    assert 2 <= answer["found"] < 1024
    assert f"{answer['found']} of 1024 starts found it" in capsys.readouterr().out
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
