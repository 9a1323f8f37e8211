import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import problems
from problems._functions import FAMILIES

# name, n, f(x0), f*: the figures of Moré, Garbow and Hillstrom's set and of the papers.
PUBLISHED = [
    ("rosenbrock", 2, 24.2, 0),
    ("freudenstein-roth", 2, 400.5, 0),
    ("powell-badly-scaled", 2, 1.135262, 0),
    ("brown-badly-scaled", 2, 9.99998e11, 0),
    ("beale", 2, 14.203125, 0),
    ("jennrich-sampson", 2, 4171.306, 124.362),
    ("helical-valley", 3, 2500, 0),
    ("bard", 3, 41.68170, 8.21487e-3),
    ("gaussian", 3, 3.888107e-6, 1.12793e-8),
    ("meyer", 3, 1.693608e9, 87.9458),
    ("gulf", 3, 12.11071, 0),
    ("box-3d", 3, 1031.154, 0),
    ("powell", 4, 215, 0),
    ("wood", 4, 19192, 0),
    ("kowalik-osborne", 4, 5.313172e-3, 3.07505e-4),
    ("brown-dennis", 4, 7926693, 85822.2),
    ("osborne-1", 5, 0.8790263, 5.46489e-5),
    ("biggs-exp6", 6, 0.7790701, 0),
    ("osborne-2", 11, 2.093420, 4.01377e-2),
    ("watson", 6, 30, 2.28767e-3),
    ("watson", 9, 30, 1.39976e-6),
    ("watson", 12, 30, 4.72238e-10),
    ("extended-rosenbrock", 10, 121, 0),
    ("extended-powell", 12, 645, 0),
    ("penalty-1", 4, 885.0626, 2.24997e-5),
    ("penalty-1", 10, 148032.6, 7.08765e-5),
    ("penalty-2", 4, 2.340009, 9.37629e-6),
    ("penalty-2", 10, 162.6528, 2.93660e-4),
    ("variably-dimensioned", 20, 4.240614e8, 0),
    ("trigonometric", 5, 0.01165738, 0),
    ("brown-almost-linear", 10, 273.2480, 0),
    ("discrete-boundary-value", 10, 7.885191e-4, 0),
    ("discrete-integral-equation", 10, 6.341684e-2, 0),
    ("broyden-tridiagonal", 10, 21, 0),
    ("broyden-banded", 10, 360, 0),
    ("linear-full-rank", 10, 50, 10),
    ("linear-rank-1", 10, 8658670, 4.63415),
    ("linear-rank-1-with-zeros", 10, 4067996, 6.13514),
    ("chebyquad", 8, 3.861770e-2, 3.51687e-3),
    ("cubic", 4, 2 * 749.0384, 0),
    ("shallow", 4, 2 * 45, 0),
    ("edgar", 4, 2 * 2, 0),
    ("non-diagonal", 12, 404 * 11, 0),
    ("miele", 4, 2.515929, 0),
    ("cantrell", 4, 1.266183, 0),
    ("dixon", 10, 44, 0),
    ("wolfe", 21, 29 / 4, 0),
    ("cragg-levy", 4, 2.266183, 0),
    ("hilbert", 4, 33.96508, 0),
    ("oren-power", 20, 44100, 0),
    ("tridia", 10, 54, 0),
    ("chained-rosenbrock", 4, 24.2 + 484 + 24.2, 0),
    ("ill-conditioned-quadratic", 5, 11111 / 2, 0),
]

MINIMISERS = {
    "rosenbrock": [1],
    "extended-rosenbrock": [1],
    "chained-rosenbrock": [1],
    "freudenstein-roth": [5, 4],
    "brown-badly-scaled": [1e6, 2e-6],
    "beale": [3, 0.5],
    "helical-valley": [1, 0, 0],
    "gulf": [50, 25, 1.5],
    "box-3d": [1, 10, 1],
    "wood": [1],
    "biggs-exp6": [1, 10, 1, 5, 4, 3],
    "variably-dimensioned": [1],
    "brown-almost-linear": [1],
    "linear-full-rank": [-1],
    "cubic": [1],
    "shallow": [1],
    "edgar": [2, -1],
    "non-diagonal": [1],
    "miele": [0, 1, 1, 1],
    "cantrell": [0, 1, 1, 1],
    "cragg-levy": [0, 1, 1, 1],
    "dixon": [1],
}


@functools.cache
def compiled(name, n):
    function = jax.jit(jax.value_and_grad(problems.get(name, n).fun))
    return lambda x: jax.device_get(function(x))


def polish(name, n, x0):
    solver = {"method": "BFGS"}
    if (name, n) == ("watson", 12):  # Too ill-conditioned for SciPy's BFGS to finish.
        solver = {"method": "trust-exact", "hess": jax.jit(jax.hessian(problems.get(name, n).fun))}
    return optimize.minimize(compiled(name, n), x0, jac=True, tol=1e-14, **solver).fun


def test_every_function_has_published_figures():
    assert sorted({row[0] for row in PUBLISHED}) == problems.names()


@pytest.mark.parametrize(("name", "n", "f_start", "f_min"), PUBLISHED)
def test_start_and_minimum_are_the_published_ones(name, n, f_start, f_min):
    problem, evaluate = problems.get(name, n), compiled(name, n)

    value, gradient = evaluate(problem.x0)
    if name in MINIMISERS:
        lowest, _ = evaluate(np.resize(np.array(MINIMISERS[name], float), n))
    else:
        lowest = polish(name, n, problem.x0)

    assert value == pytest.approx(f_start, rel=1e-6, abs=0)
    assert np.isfinite(gradient).all()
    assert problem.f_min == pytest.approx(f_min, rel=1e-5, abs=0)
    assert lowest == pytest.approx(problem.f_min, rel=1e-9, abs=1e-17)


def test_chebyquad_10_goes_below_its_published_minimum():
    problem = problems.get("chebyquad", 10)
    starts = problem.x0 + np.random.default_rng(0).normal(0, 0.03, (8, 10))

    lowest = min(polish("chebyquad", 10, start) for start in starts)

    assert polish("chebyquad", 10, problem.x0) == pytest.approx(6.50395e-3, rel=1e-5)
    assert lowest == pytest.approx(problem.f_min, rel=1e-9)


def test_broyden_banded_matches_its_sum_written_out():
    # At the start every term of the band is zero, so f(x0) cannot check it.
    x = np.random.default_rng(0).normal(size=10)
    terms = x * (1 + x)
    band = [terms[max(0, i - 5) : i + 2].sum() - terms[i] for i in range(10)]

    value, _ = compiled("broyden-banded", 10)(x)

    assert value == pytest.approx(np.sum((x * (2 + 5 * x**2) + 1 - band) ** 2))


def test_chained_rosenbrock_matches_scipy():
    x = np.random.default_rng(0).normal(size=4)

    value, gradient = compiled("chained-rosenbrock", 4)(x)

    assert value == pytest.approx(optimize.rosen(x))
    np.testing.assert_allclose(gradient, optimize.rosen_der(x))


@pytest.mark.parametrize(
    ("p", "q", "turn"), [(1, 1, 1 / 8), (-1, 1, 3 / 8), (-1, -1, 5 / 8), (1, -1, -1 / 8)]
)
def test_helical_valley_takes_the_published_branch(p, q, turn):
    value, _ = compiled("helical-valley", 3)(np.array([p, q, 1.0]))

    assert value == pytest.approx(100 * ((1 - 10 * turn) ** 2 + (2**0.5 - 1) ** 2) + 1)


@pytest.mark.parametrize("name", problems.names())
def test_float32_stays_float32_at_the_smallest_and_the_default_size(name):
    for n in {FAMILIES[name].sizes.smallest, FAMILIES[name].sizes.default}:
        value = jax.eval_shape(problems.get(name, n).fun, jax.ShapeDtypeStruct((n,), jnp.float32))

        assert (value.shape, value.dtype) == ((), jnp.float32)


@pytest.mark.parametrize("name", [name for name in FAMILIES if 400 in FAMILIES[name].sizes])
def test_the_program_does_not_grow_with_n(name):
    small, large = (problems.get(name, n) for n in (12, 400))

    lengths = {len(jax.make_jaxpr(problem.fun)(problem.x0).eqns) for problem in (small, large)}

    assert len(lengths) == 1
