import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import qnjax
from qnjax import Status

INF = np.inf


def distance(x):
    return jnp.sum((x - 10) ** 2 * jnp.arange(1, x.size + 1, dtype=x.dtype))


@pytest.mark.parametrize(("method", "jac"), [("auto", None), ("l-bfgs", None), ("bfgs", "3-point")])
def test_bounded_least_squares_matches_scipy_and_stays_inside(method, jac):
    seen = []

    @jax.jit
    def fun(x, A, b):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.sum((A @ x - b) ** 2)

    def solve(x0, A, b, lower, upper):
        return qnjax.minimize(fun, x0, (A, b), method=method, jac=jac, bounds=(lower, upper))

    rng = np.random.default_rng(0)
    for _ in range(12):
        A, b = rng.normal(size=(12, 7)), 3 * rng.normal(size=12)
        lower, upper = -rng.uniform(0, 1, 7), rng.uniform(0, 1, 7)
        lower[0], upper[1], upper[6] = -INF, INF, lower[6]
        seen.clear()

        result = solve(3 * rng.normal(size=7), A, b, lower, upper)
        jax.effects_barrier()

        rest = (A[:, :6], b - A[:, 6] * lower[6], (lower[:6], upper[:6]))
        expected = scipy.optimize.lsq_linear(*rest, method="bvls").x
        assert result.success
        np.testing.assert_allclose(result.x, [*expected, lower[6]], atol=1e-6)
        assert np.all((lower <= np.array(seen)) & (np.array(seen) <= upper))


@pytest.mark.parametrize(
    "bounds",
    [
        (np.zeros(3), np.array([1.0, 2.0, INF])),
        ([0, 0, 0], [1, 2, None]),
        [(0, 1), (None, 2), (0, None)],
        np.array([[0, 1], [0, 2], [0, INF]]),
        scipy.optimize.Bounds([0, 0, 0], [1, 2, INF]),
    ],
)
def test_each_spelling_of_the_same_box(bounds):
    np.testing.assert_allclose(qnjax.minimize(distance, np.zeros(3), bounds=bounds).x, [1, 2, 10])


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (([0, 1], [2, 3]), [2, 3]),
        ([(0, 5), (1, 3)], [5, 3]),  # as (lower, upper) it would be an empty box
        ([(0, 1), (0, 1)], [1, 1]),
        ([(0, 1), (2, 3)], [1, 3]),
        ([(0, None), (None, 3)], [10, 3]),
        (((0, 1), (0, 1)), [1, 1]),  # as (lower, upper) it would hold both
        (((0, None), (0, None)), [10, 10]),
        (([0, 5], [0, 20]), [0, 10]),
        ([[0, 5], [1, 3]], None),
        (np.array([[5, 1], [6, 2]]), None),
        ([[0, 1], [2, 3]], None),
        (((0, 1), (2, 3)), None),
    ],
)
@pytest.mark.parametrize("x0", [np.zeros(2), (0.0, 0.0), [0, 0]])
def test_two_variables_are_never_guessed_at(x0, bounds, expected):
    def solve():
        return qnjax.minimize(lambda x: distance(jnp.asarray(x)), x0, bounds=bounds).x

    if expected is None:
        with pytest.raises(ValueError, match=r"ambiguous.*bounds=\(lower, upper\)"):
            solve()
    else:
        np.testing.assert_allclose(solve(), expected)


@pytest.mark.parametrize(
    ("x0", "bounds", "words"),
    [
        (np.zeros(2), [(5, 1), (6, 2)], "lower bound above"),  # a box only as (lower, upper)
        (np.zeros(2), ([0, 5], [1, 3]), "lower bound above"),  # and this only as pairs
        ((np.zeros(3), np.zeros(3)), [(0, 5), (2, 10)], "list of 2 .low, high. pairs"),
    ],
)
def test_the_values_of_bounds_never_choose_their_meaning(x0, bounds, words):
    with pytest.raises(ValueError, match=words):
        qnjax.minimize(lambda x: distance(jnp.ravel(jnp.asarray(x))), x0, bounds=bounds)


def test_a_tuple_of_three_numbers_takes_scipys_pairs():
    bounds = ((0, 1), (0, None), (None, 2))

    result = qnjax.minimize(lambda x: distance(jnp.asarray(x)), (0, 0, 0), bounds=bounds)

    np.testing.assert_allclose(result.x, [1, 10, 2])


NAMED = {"mass": 1.0, "peak": {"width": 2.0, "heights": np.zeros(2)}}


def named_distance(p):
    return distance(jnp.r_[p["mass"], p["peak"]["width"], p["peak"]["heights"]])


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"fixed": ["mass"]}, [1, 10, 10, 10]),
        ({"fixed": {"mass": True, "peak": {"heights": [True, False]}}}, [1, 0, 10, 10]),
        ({"bounds": {"mass": (0, 3)}, "fixed": {"peak": ["width"]}}, [3, 10, 10, 2]),
        ({"bounds": {"peak": {"heights": (None, [4, 5])}}}, [10, 4, 5, 10]),
        ({"bounds": (0, {"peak": 6})}, [10, 6, 6, 6]),
    ],
)
def test_names_say_only_what_they_touch(settings, expected):
    result = qnjax.minimize(named_distance, NAMED, **settings)

    np.testing.assert_allclose(np.hstack(jax.tree.leaves(result.x)), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("x0", "settings", "words"),
    [
        (NAMED, {"fixed": ["mas"]}, "fixed.*Did you mean 'mass'"),
        (NAMED, {"bounds": {"peak": {"widht": (0, 1)}}}, "bounds.*Did you mean 'width'"),
        (NAMED, {"bounds": {"mass": 0}}, r"bounds\['mass'\] is 0"),
        (np.ones(2), {"fixed": ["mass"]}, "have no names"),
        (np.ones(2), {"bounds": {"mass": (0, 1)}}, "have no names"),
    ],
)
def test_a_wrong_name_gets_the_nearest(x0, settings, words):
    with pytest.raises((TypeError, ValueError), match=words):
        qnjax.minimize(lambda p: sum(map(jnp.sum, jax.tree.leaves(p))), x0, **settings)


def test_a_pytree_has_its_own_bounds_and_float32_rounds_them_inwards():
    def fun(p):
        return distance(p["a"]) + (p["b"] + 10) ** 2

    x0 = {"a": np.zeros(2, np.float32), "b": np.float32(5)}

    result = qnjax.minimize(fun, x0, bounds=(-0.1, {"a": [0.1, INF], "b": None}))

    found = np.array([*result.x["a"], result.x["b"]], float)
    assert result.success and found[0] <= 0.1 and found[2] >= -0.1
    np.testing.assert_allclose(found, [0.1, 10, -0.1], rtol=1e-5)


def test_a_plane_ends_in_the_corner_and_crossed_bounds_fail_their_lane_alone():
    def solve(upper):
        return qnjax.minimize(lambda x: -x[0] - 1e-3 * x[1], np.ones(2), bounds=(0, upper))

    results = jax.vmap(solve)(np.array([1e6, -1.0, np.nan, INF]))

    expected = [Status.SUCCESS, Status.INVALID_BOUNDS, Status.INVALID_BOUNDS, Status.UNBOUNDED]
    assert results.status.tolist() == expected
    np.testing.assert_array_equal(results.x[:3], [[1e6, 1e6], [1, 1], [1, 1]])


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((1, 0), "lower bound above"),
        ((np.nan, 1), "NaN"),
        ((np.zeros(2), 1), "does not match x0"),
        ((0, 1, 2), "3 entries"),
        (5, "bounds is 5"),
    ],
)
def test_bad_bounds_get_the_right_spelling(bounds, message):
    with pytest.raises((TypeError, ValueError), match=rf"{message}.*\(lower, upper\)"):
        qnjax.minimize(distance, np.zeros(3), bounds=bounds)
