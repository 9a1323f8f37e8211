import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

import qnjax
from qnjax._multistart import chunks

# Himmelblau's function has four minima of value 0; the tilt puts them in this order.
MINIMA = np.array(
    [[-3.779310, -3.283186], [-2.805118, 3.131312], [3.0, 2.0], [3.584428, -1.848126]]
)
COUNTS = [3, 5, 2, 7]
TILT = 1e-4


def himmelblau(x, tilt=TILT):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2 + tilt * x[0]


def near_the_minima():
    """17 starts in known basins, shuffled, and two that fail."""
    rng = np.random.default_rng(0)
    starts = np.repeat(MINIMA, COUNTS, axis=0) + rng.uniform(-0.01, 0.01, (17, 2))
    return np.vstack([[np.nan, 0], rng.permutation(starts), [1, np.inf]])


STARTS = near_the_minima()


def search_from(starts=STARTS, tilt=TILT, **settings):
    return qnjax.multistart(himmelblau, starts, (tilt,), **settings)


@pytest.fixture(scope="module")
def search():
    return search_from()


@contextlib.contextmanager
def counting_compilations():
    names = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_all_is_a_loop_of_minimize_and_best_is_its_lowest(search):
    loop = [qnjax.minimize(himmelblau, start, (TILT,)) for start in STARTS]

    np.testing.assert_array_equal(search.all.status, [result.status for result in loop])
    np.testing.assert_allclose(search.all.x, [result.x for result in loop], atol=1e-7)
    np.testing.assert_allclose(search.best.x, MINIMA[0], atol=1e-5)
    index = np.nanargmin(search.all.fun[:-1])
    for best, every in zip(jax.tree.leaves(search.best), jax.tree.leaves(search.all), strict=True):
        assert isinstance(best, np.ndarray | np.generic) and isinstance(every, np.ndarray)
        np.testing.assert_array_equal(best, every[index])
    assert "17 of 19: Converged" in repr(search)


def test_a_lower_start_that_failed_never_wins():
    # A start on the highest minimum passes the test at once; the others get no iteration.
    starts = np.vstack([np.tile(MINIMA[0] + 0.01, (18, 1)), MINIMA[3]])

    search = search_from(starts, tilt=1.0, tol=1.01, maxiter=0)

    assert search.all.success.tolist() == [False] * 18 + [True]
    assert search.all.fun[0] < search.best.fun
    np.testing.assert_array_equal(search.best.x, MINIMA[3])


def test_when_all_fail_best_is_the_lowest_failure():
    search = search_from(maxiter=0)

    assert not search.best.success
    assert search.best.fun == pytest.approx(min(himmelblau(start) for start in STARTS[1:-1]))
    minima, counts = search.minima()
    assert minima.x.shape == (0, 2)
    assert counts.shape == (0,)


def test_minima_are_sorted_and_counted(search):
    minima, counts = search.minima()

    np.testing.assert_allclose(minima.x, MINIMA, atol=1e-5)
    assert counts.tolist() == COUNTS
    assert minima.fun[0] == search.best.fun
    assert search.minima(xtol=np.inf)[1].tolist() == [17]
    assert search.minima(xtol=np.inf, ftol=8e-5)[1].tolist() == [3, 5, 9]


def test_minima_under_jit_are_cut_or_padded(search):
    (_, few), (minima, many) = jax.jit(lambda search: (search.minima(2), search.minima(6)))(search)

    assert few.tolist() == COUNTS[:2]
    assert many.tolist() == [*COUNTS, 0, 0]
    assert minima.success.tolist() == [True] * 4 + [False] * 2
    assert np.isnan(minima.x[4:]).all()
    with pytest.raises(TypeError, match=r"size is None.*minima\(10\)"):
        jax.jit(lambda search: search.minima())(search)
    with pytest.raises(ValueError, match="xtol=-1"):
        search.minima(xtol=-1)


def test_new_values_compile_nothing_and_are_never_stale():
    def run(tilt, starts):
        return qnjax.multistart(lambda x: 2 * himmelblau(x, tilt), starts)

    with counting_compilations() as first:
        run(jnp.asarray(TILT), STARTS)
    opposite = jnp.asarray(-TILT)
    with counting_compilations() as second:
        search = run(opposite, STARTS[::-1])

    assert sum("solve" in name for name in first) == 1  # for five chunks, the last one short
    assert second == []
    np.testing.assert_allclose(search.best.x, MINIMA[3], atol=1e-5)


def test_under_jit_and_vmap_in_chunks():
    tilts = jnp.array([TILT, -TILT])

    searches = jax.jit(jax.vmap(lambda tilt: search_from(tilt=tilt, chunk_size=4)))(tilts)

    np.testing.assert_allclose(searches.best.x, MINIMA[[0, 3]], atol=1e-5)
    assert searches.all.hess_inv.shape == (2, 19, 2, 2)
    counts = jax.vmap(lambda search: search.minima(4)[1])(searches)
    assert counts.tolist() == [COUNTS, COUNTS[::-1]]
    with pytest.raises(ValueError, match="batch of searches"):
        searches.minima()


def test_failed_starts_leave_the_derivative_of_the_best_alone():
    def fun(x, a):  # NaN below zero, and least at a²
        return x - 2 * a * jnp.sqrt(x)

    def best(a):
        search = qnjax.multistart(fun, jnp.array([-1.0, 5.0, jnp.nan]), (a,))
        return search.best.x + search.best.fun / 2  # a² − a²/2

    assert jax.grad(best)(3.0) == pytest.approx(3.0, rel=1e-6)


def test_all_has_derivatives_too():
    def ends(a):
        return qnjax.multistart(lambda x: (x**2 - a) ** 2, jnp.array([-2.1, 1.9])).all.x

    np.testing.assert_allclose(jax.jvp(ends, (4.0,), (1.0,))[1], [-0.25, 0.25], rtol=1e-6)


def test_random_keys_pass_through_the_chunks():
    keys = jax.random.split(jax.random.key(0), 5)
    starts = {"x": np.arange(5.0), "key": keys}

    def fun(p):
        return (p["x"] - 2) ** 2 + jax.random.uniform(p["key"]), p["key"]

    search = qnjax.multistart(fun, starts, has_aux=True, tol=1e-8, chunk_size=2)

    assert (search.all.aux == keys).all() and (search.all.x["key"] == keys).all()
    assert search.best.aux == keys[np.argmin(jax.vmap(jax.random.uniform)(keys))]


def test_pytrees_aux_bounds_and_a_dropped_hess_inv(monkeypatch):
    monkeypatch.setattr(chunks, "_MOST_BYTES_OF_HESS_INV", 100)
    lower = {"a": np.float32(0), "b": np.zeros(2, np.float32)}

    def fun(x):
        return (x["a"] - 2) ** 2 + jnp.sum(4 * (x["b"] - 0.5) ** 2), {"twice": 2 * x["a"]}

    starts = qnjax.starts_in_box(lower, 1, 6)
    search = qnjax.multistart(fun, starts, has_aux=True, bounds=(0, 1))

    np.testing.assert_allclose(search.all.x["b"], np.full((6, 2), 0.5), atol=1e-3)
    assert search.best.x["a"].dtype == jnp.float32
    assert search.best.aux == {"twice": 2}
    assert search.all.hess_inv is None
    assert search.best.hess_inv.shape == (3, 3)
    assert search.minima()[1].tolist() == [6]


def test_a_black_box_is_called_only_as_often_as_nfev_says():
    points = []

    def fun(x):
        points.append(x)
        return float(np.cosh(x - 1))

    search = qnjax.multistart(qnjax.black_box(fun), [0.0, 2.0, 3.0], method="bfgs")

    np.testing.assert_allclose(search.all.x, 1, atol=1e-5)
    assert len(points) == search.all.nfev.sum()


def test_the_progress_bar_counts_starts(capsys):
    search_from(options={"progress": True})

    shown = capsys.readouterr().err
    assert "19/19" in shown
    assert "minimize" not in shown
    with pytest.warns(UserWarning, match="outside jit"):
        jax.eval_shape(lambda starts: search_from(starts, options={"progress": True}), STARTS)


@pytest.mark.parametrize("chunks", [0, 2])
def test_an_interrupt_carries_the_finished_starts(search, interrupt_after, chunks):
    interrupt_after(chunks)
    with pytest.raises(KeyboardInterrupt, match=f"finished {4 * chunks} of 19") as caught:
        search_from(chunk_size=4)

    finished = caught.value.result
    if chunks:
        np.testing.assert_array_equal(finished.all.x, search.all.x[:8])
        assert finished.best.fun == np.nanmin(search.all.fun[:8])
    else:
        assert finished is None


@pytest.mark.parametrize(
    ("starts", "settings", "error", "message"),
    [
        (1.0, {}, ValueError, "leading axis"),
        ((np.ones(3), np.ones(4)), {}, ValueError, "leading axis"),
        (np.ones((0, 2)), {}, ValueError, "starts is empty"),
        ("many", {}, TypeError, "starts is 'many'"),
        (STARTS, {"chunk_size": 0}, ValueError, "chunk_size=0"),
        (STARTS, {"chunk_size": 2.5}, TypeError, "chunk_size is 2.5"),
        (STARTS, {"devices": 2}, ValueError, "list of distinct devices"),
        (STARTS, {"devices": []}, ValueError, "list of distinct devices"),
        (STARTS, {"metod": "bfgs"}, TypeError, "'method'"),
        (STARTS, {"progress": True}, TypeError, "options={'progress'"),
        (STARTS, {"tol": -1}, ValueError, "tol=-1"),
    ],
)
def test_bad_input_is_named(starts, settings, error, message):
    with pytest.raises(error, match=message):
        search_from(starts, **settings)


def test_starts_fill_the_box_evenly():
    starts = qnjax.starts_in_box({"a": 2.0, "b": [-1, -3]}, {"a": 4.0, "b": 1.0}, 64)

    points = np.column_stack([starts["a"], starts["b"]])
    unit = qmc.scale(points, [2, -1, -3], [4, 1, 1], reverse=True)
    # One point in each of 64 slices of every variable, and in each cell of an 8 × 8 grid.
    np.testing.assert_array_equal(np.sort(np.floor(64 * unit), axis=0).T, [range(64)] * 3)
    assert len({tuple(cell) for cell in np.floor(8 * unit[:, :2])}) == 64


def test_starts_follow_the_seed_and_work_under_jit():
    def draw(upper, seed):
        return qnjax.starts_in_box(0, upper, 5, seed=seed)

    upper = jnp.array([1.0, 2.0])
    np.testing.assert_allclose(jax.jit(draw, static_argnums=1)(upper, 1), draw(upper, 1))
    assert not np.allclose(draw(upper, 1), draw(upper, 2))


def test_starts_in_more_variables_than_sobol_serves():
    starts = qnjax.starts_in_box(0, np.ones(qmc.Sobol.MAXDIM + 1), 2)

    assert ((starts < 0.5).sum(axis=0) == 1).all()


@pytest.mark.parametrize(
    ("lower", "upper", "count", "message"),
    [
        (1, 0, 4, "no finite box"),
        (0, np.inf, 4, "no finite box"),
        (np.zeros(2), np.ones(3), 4, "shape of one start"),
        ({"a": 0}, {"b": 1}, 4, "shape of one start"),
        (0, 1, 0, "count=0"),
    ],
)
def test_a_bad_box_is_named(lower, upper, count, message):
    with pytest.raises(ValueError, match=message):
        qnjax.starts_in_box(lower, upper, count)
