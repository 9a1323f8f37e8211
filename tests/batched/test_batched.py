import functools
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnjax
from qnjax._batched import chunks, placement

TIMES = np.linspace(0, 1, 12)
READINGS = 2 + 3 * TIMES + np.random.default_rng(0).normal(0, 0.1, (37, 12))


def fit_line(readings, times):
    return qnjax.curve_fit(lambda t, a, b: a * t + b, times, readings, jnp.zeros(2, times.dtype))


fit_lines = qnjax.batched(fit_line, (0, None))


def use_cores(monkeypatch, count):
    monkeypatch.setattr(placement, "usable_cores", lambda: count)


def calls_of(monkeypatch, name):
    """A list that gains the arguments of each call of this function of `chunks`."""
    function, calls = getattr(chunks, name), []
    monkeypatch.setattr(chunks, name, lambda *given: (calls.append(given), function(*given))[1])
    return calls


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-8), ("float32", 2e-3)])
def test_a_batch_of_fits_has_numpys_lines_and_covariances(dtype, rtol):
    lines, covariances = fit_lines(READINGS.astype(dtype), TIMES.astype(dtype))

    expected, matrices = np.polyfit(TIMES, READINGS.T, 1, cov=True)
    assert isinstance(lines, jax.Array) and lines.dtype == dtype
    np.testing.assert_allclose(lines, expected.T, rtol)
    np.testing.assert_allclose(covariances, matrices.transpose(2, 0, 1), rtol)


def test_the_number_of_threads_changes_no_bit(monkeypatch):
    answers = []
    for cores in (1, 2, 7):
        use_cores(monkeypatch, cores)
        answers.append([np.asarray(part).tobytes() for part in fit_lines(READINGS, TIMES)])

    assert answers[0] == answers[1] == answers[2]


def test_chunks_run_at_the_same_time(monkeypatch):
    use_cores(monkeypatch, 3)
    meeting, write = threading.Barrier(3, timeout=60), chunks.write
    monkeypatch.setattr(chunks, "write", lambda *given: (meeting.wait(), write(*given)))

    np.testing.assert_array_equal(
        qnjax.batched(jnp.square, chunk_size=2)(np.arange(6)), np.arange(6) ** 2
    )


@pytest.mark.parametrize(
    "in_axes", [(1, {"a": None, "b": -1}), [0, None], (None, {"a": 0, "b": 1})]
)
def test_axes_and_keywords_are_those_of_vmap(in_axes):
    def function(matrix, tree, scale):
        return {"sum": scale * (matrix.sum() + tree["a"].sum()), "rest": (tree["b"], 1.5, None)}

    matrix, scale = np.arange(25.0).reshape(5, 5), np.arange(5.0)
    tree = {"a": jnp.arange(5.0), "b": jnp.asarray(matrix.T)}

    found = qnjax.batched(function, in_axes, chunk_size=2)(matrix, tree, scale=scale)

    expected = jax.vmap(function, in_axes)(matrix, tree, scale=scale)
    jax.tree.map(np.testing.assert_array_equal, found, expected)


def test_random_keys_go_in_and_come_out():
    def draw(key):
        return jax.random.normal(key), jax.random.fold_in(key, 1)

    keys = jax.random.split(jax.random.key(0), 9)
    (numbers, later), expected = qnjax.batched(draw)(keys), jax.vmap(draw)(keys)

    np.testing.assert_allclose(numbers, expected[0])
    assert (later == expected[1]).all()


def test_a_mapped_file_is_read_a_chunk_at_a_time(tmp_path, monkeypatch):
    np.save(tmp_path / "readings.npy", READINGS.astype(">f8"))
    readings, cut, sources = np.load(tmp_path / "readings.npy", mmap_mode="r"), chunks.cut, []
    monkeypatch.setattr(chunks, "cut", lambda rows, *at: (sources.append(rows), cut(rows, *at))[1])

    lines, _ = fit_lines(readings, TIMES)

    np.testing.assert_array_equal(lines, fit_lines(READINGS, TIMES)[0])
    assert np.shares_memory(sources[0], readings)


def test_a_lane_with_large_arrays_gets_a_narrow_chunk(monkeypatch):
    cuts = calls_of(monkeypatch, "cut")

    qnjax.batched(lambda a: jnp.sin(a + jnp.arange(2.0**19)).sum())(np.arange(64.0))

    assert max(size for _, _, size in cuts) * 8 * 2**19 <= 2**24


@pytest.mark.parametrize(("stack", "has_threads"), [(1, True), (8, False)])
def test_threads_never_make_calls_that_lapack_would_split(stack, has_threads, monkeypatch):
    use_cores(monkeypatch, 2)
    calls = calls_of(monkeypatch, "_in_threads")
    roots = np.random.default_rng(0).normal(size=(32, stack, 40, 50))
    matrices = roots @ roots.mT

    factors = qnjax.batched(jnp.linalg.cholesky)(matrices)

    np.testing.assert_allclose(factors, np.linalg.cholesky(matrices), atol=1e-10)
    assert bool(calls) == has_threads


def test_the_settings_of_the_calling_thread_hold_and_a_second_call_traces_nothing(monkeypatch):
    use_cores(monkeypatch, 2)
    traces = []
    third = qnjax.batched(lambda a: (traces.append(a.dtype), a / 3)[1])

    with jax.enable_x64(False):
        assert third(np.ones(8)).dtype == np.float32
    assert third(np.ones(8)).tolist() == third(np.ones(8)).tolist() == [1 / 3] * 8
    assert traces == [np.float32, np.float64]


@pytest.mark.parametrize("chunk_size", [None, 2])
def test_python_is_called_from_one_thread_at_a_time_and_for_no_extra_lane(chunk_size, monkeypatch):
    use_cores(monkeypatch, 4)
    seen, lock = [], threading.Lock()

    def note(a):
        assert lock.acquire(blocking=False)
        time.sleep(0.01)
        seen.append(float(a))
        lock.release()
        return a

    def function(a):
        return jax.pure_callback(note, a, a, vmap_method="sequential")

    qnjax.batched(function, chunk_size=chunk_size)(np.arange(5, dtype="float32"))

    assert seen == [0, 1, 2, 3, 4]


def minimum_of(simulator, x0):
    box = qnjax.black_box(lambda x: float(np.sum(simulator(x) ** 2)))
    return qnjax.minimize(box, x0, jac="2-point", tol=1e-4, maxiter=2).fun


def nested_minimum_of(simulator, x0):
    def outer(a):
        return minimum_of(simulator, x0) + a**2

    return qnjax.minimize(outer, 1.0, jac="2-point", tol=1e-4, maxiter=1).fun


def covariance_of(simulator, x):
    return qnjax.covariance(qnjax.sum_of_squares(qnjax.black_box(simulator, shape=(2,))), x)


def in_a_batch(function):
    return lambda simulator, starts: qnjax.batched(functools.partial(function, simulator))(starts)


WAYS_TO_CALL = {
    "a solve": in_a_batch(minimum_of),
    "a solve in a solve": in_a_batch(nested_minimum_of),
    "a covariance": in_a_batch(covariance_of),
    "a solve in multistart": lambda simulator, starts: qnjax.multistart(
        functools.partial(minimum_of, simulator), starts, jac="2-point", tol=1e-4, maxiter=1
    ),
}


@pytest.mark.parametrize("way", WAYS_TO_CALL)
def test_a_black_box_is_never_called_twice_at_once(way, monkeypatch):
    use_cores(monkeypatch, 4)
    overlaps, lock = [], threading.Lock()

    def simulator(x):
        overlaps.append(lock.locked())
        with lock:
            time.sleep(0.002)
        return np.array([x[0], 1 - x[0]])

    WAYS_TO_CALL[way](simulator, np.linspace(1, 2, 8)[:, None])

    assert overlaps and not any(overlaps)


def test_the_work_inside_a_solve_sets_the_width_of_a_chunk(monkeypatch):
    cuts = calls_of(monkeypatch, "cut")

    def mean_of(steps):
        def misfit(x, level):
            return jax.lax.fori_loop(0, steps, lambda _, total: total + (x - level) ** 2, 0.0)

        return lambda level: qnjax.minimize(misfit, 0.0, (level,), tol=1e-6).x

    levels, widths = np.linspace(1, 2, 64), []
    for steps in (1, 300_000):
        np.testing.assert_allclose(qnjax.batched(mean_of(steps))(levels), levels, 1e-6)
        widths.append(cuts[-1][2])

    # A light batch is one chunk, whose vector lanes use all cores by themselves.
    assert widths[1] < widths[0] == 64


def test_a_factorisation_inside_a_solve_leaves_the_threads_free(monkeypatch):
    use_cores(monkeypatch, 2)
    calls = calls_of(monkeypatch, "_in_threads")

    def variance(y):
        def likelihood(log_variance):
            factor = jnp.linalg.cholesky(jnp.exp(log_variance) * jnp.eye(y.size))
            z = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
            return z @ z / 2 + jnp.log(jnp.diag(factor)).sum()

        return jnp.exp(qnjax.minimize(likelihood, 0.0, tol=1e-8).x)

    readings = np.random.default_rng(0).normal(size=(32, 20))

    variances = qnjax.batched(variance, chunk_size=8)(readings)

    np.testing.assert_allclose(variances, np.mean(readings**2, 1), 1e-7)
    assert calls


@pytest.mark.parametrize("chunk_size", [None, 2])
def test_under_a_transformation_it_is_vmap(chunk_size):
    def total(scale, values):
        return qnjax.batched(lambda a: scale * a**2, chunk_size=chunk_size)(values).sum()

    values = np.arange(5.0)

    assert jax.grad(total)(2.0, values) == 30
    assert jax.jit(total)(2.0, values) == 60
    np.testing.assert_array_equal(jax.grad(total, 1)(2.0, values), 4 * values)


@pytest.mark.parametrize(("switch", "bad"), [(jax.debug_nans, -1.0), (jax.debug_infs, 0.0)])
def test_jaxs_checks_of_numbers_hold_in_every_chunk(switch, bad, monkeypatch):
    use_cores(monkeypatch, 2)

    with switch(True), pytest.raises(FloatingPointError):
        qnjax.batched(jnp.log)(np.array([1.0, 2.0, 3.0, bad]))


def test_with_jit_disabled_the_function_runs_at_each_call():
    calls = []
    double = qnjax.batched(lambda a: (calls.append(a), 2 * a)[1])

    with jax.disable_jit():
        assert double(np.arange(2)).tolist() == double(np.arange(2)).tolist() == [0, 2]
    assert len(calls) == 2


def test_an_empty_batch_gives_empty_results():
    assert qnjax.batched(jnp.cumsum)(np.zeros((0, 3))).shape == (0, 3)


def test_the_bar_counts_lanes(capsys):
    run = qnjax.batched(jnp.square, progress=True)
    run(np.arange(11.0))

    assert "11/11" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="outside jit"):
        jax.eval_shape(run, np.arange(11.0))


@pytest.mark.parametrize("count", [0, 3])
def test_an_interrupt_carries_the_first_lanes(interrupt_after, count):
    interrupt_after(count)
    with pytest.raises(KeyboardInterrupt, match=f"finished {2 * count} of 9 lanes") as caught:
        qnjax.batched(jnp.square, chunk_size=2)(np.arange(9))

    kept = caught.value.result
    assert kept.tolist() == [0, 1, 4, 9, 16, 25] if count else kept is None


def test_after_an_error_the_queued_chunks_never_start():
    release, started = threading.Event(), []

    def work(number):
        started.append(number)
        if number == 0:
            raise MemoryError
        release.wait(60)

    with pytest.raises(MemoryError):
        list(chunks._in_threads(work, iter(range(1000)), 2))
    release.set()

    assert len(started) <= 3


@pytest.mark.parametrize(
    ("settings", "arguments", "error", "message"),
    [
        ({"function": 3}, (), TypeError, "function is a int"),
        ({"in_axes": "rows"}, (), TypeError, "in_axes is 'rows'"),
        ({"chunk_size": 0}, (), ValueError, "chunk_size=0"),
        ({"devices": 2}, (), ValueError, "list of distinct devices"),
        ({"in_axes": (0,)}, (TIMES, TIMES), ValueError, "does not match the 2 positional"),
        ({"in_axes": None}, (TIMES, TIMES), ValueError, "maps over no array"),
        ({}, (TIMES, 2.0), ValueError, r"args\[1\] has shape \(\).*None in in_axes"),
        ({}, (TIMES, READINGS), ValueError, r"args\[0\] has 12 and args\[1\] has 37"),
        ({"in_axes": (0, None)}, (TIMES, "bfgs"), TypeError, r"args\[1\] is a str.*close over"),
        ({}, (TIMES, np.ma.masked_less(TIMES, 0.5)), TypeError, r"args\[1\] is a masked array"),
    ],
)
def test_bad_input_is_named(settings, arguments, error, message):
    with pytest.raises(error, match=message):
        qnjax.batched(**{"function": jnp.add, **settings})(*arguments)
