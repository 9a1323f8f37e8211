"""What commit f582ecc writes for a `Fit`, a `Stepwise` and a journal opens whole, for good."""

import pickle
import shutil

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import qnjax
from tests.stored.write_format_3_final import FOLDER, X0, X, Y, line, shifted

LINE, MATRIX = np.polyfit(X, Y, 1, w=np.full(4, 2), cov="unscaled")


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("x64", [False, True])
def test_fits_keep_their_numbers_and_their_models(x64):
    with jax.enable_x64(x64):
        fit, in_numpy, fits = map(load, ("fit", "fit_in_numpy", "fits"))

        assert_allclose(fit.covariance, MATRIX[::-1, ::-1], 1e-5)
        assert_allclose(fit.predict([0.0]), [[LINE[1]], [MATRIX[1, 1] ** 0.5]], 1e-5)
        assert_allclose(fit.intervals().upper["b"], LINE[0] + 1.96 * MATRIX[0, 0] ** 0.5, 1e-4)
        assert_allclose(in_numpy.predict(X)[0], np.polyval(LINE, X))
        assert_allclose(fits.predict([0.0])[0][:, 0], [LINE[1], 2 * LINE[1]], 1e-5)
        assert_allclose(load("likelihood").intervals().upper["mean"], Y.mean() + 0.98, 1e-4)


@pytest.mark.parametrize("name", ["stepwise_with_pairs", "stepwise_with_sides"])
def test_a_run_keeps_the_box_that_its_bounds_meant(name):
    run = pickle.loads(pickle.dumps(load(name)))

    while not run.done:
        run.tell(map(optimize.rosen, run.ask()))

    best = optimize.minimize(optimize.rosen, X0, bounds=[(-2, 0.5), (-3, 0)], tol=1e-14)
    assert_allclose(run.result.x, best.x, atol=1e-5)


def recorded(function, name, folder, asked):
    path = shutil.copy(FOLDER / name, folder)
    return qnjax.black_box(lambda *args: asked.append(args) or function(*args), journal=path)


def test_a_journal_answers_for_its_own_arguments_alone(tmp_path):
    shift, asked = np.array([0.5, 0.25]), []
    box = recorded(shifted, "args.jsonl", tmp_path, asked)

    with pytest.raises(ValueError, match="belongs to one function"):
        qnjax.minimize(box, X0, (shift, "east"))
    asked.clear()
    result = qnjax.minimize(box, X0, (shift, "north"))

    assert shifted(*asked[1]) < shifted(np.array(X0), shift, "north") / 5
    assert_allclose(result.x, 1 + shift, 1e-5)


def test_a_journal_in_float32_answers_a_run_in_float32_alone(tmp_path):
    asked = []
    box = recorded(optimize.rosen, "float32.jsonl", tmp_path, asked)

    qnjax.minimize(box, np.float32(X0), maxfev=40)
    assert optimize.rosen(*asked[-1]) < optimize.rosen(X0) / 5 and len(asked) < 40
    assert_allclose(qnjax.minimize(box, X0).x, 1, 1e-6)


def test_the_journal_of_a_fit_answers_for_its_start(tmp_path):
    asked = []

    popt, _ = qnjax.curve_fit(recorded(line, "curve.jsonl", tmp_path, asked), X, Y, [0.3, 1.1])

    assert (0.3, 1.1) not in [args[1:] for args in asked]
    assert_allclose(popt, LINE[::-1])
