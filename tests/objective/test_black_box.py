import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import qnjax
from qnjax import black_box

DIFFERENCED = qnjax.NGOCSSR1(f_min=0.0)


def test_it_hands_over_numpy_pytrees_and_any_args():
    seen, marker = [], object()

    def fun(x, *args):
        seen.append((x, *args))
        x["z"] *= 2  # its own copy
        return abs(x["z"]).sum() + x["w"]

    x = {"w": jnp.float32(1), "z": jnp.array([3 + 4j])}
    data = np.arange(3) + 2**40

    assert jax.jit(lambda x, k: black_box(fun)(x, k, "text", {"d": data}, marker))(x, 7) == 11

    ((point, k, text, nested, same),) = seen
    assert type(point["z"]) is np.ndarray and point["w"].dtype == np.float32
    assert (type(k), k, text) == (int, 7, "text") and same is marker
    np.testing.assert_array_equal(nested["d"], data)


def test_numpy_data_keeps_its_precision_without_x64():
    with jax.enable_x64(False):
        value = black_box(lambda x, data: 1e12 * (data[0] - 1))(jnp.ones(1), np.array([1 + 1e-12]))

    assert value == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("batched", [False, True])
def test_nested_vmap_over_points_and_args(batched):
    objective = black_box(lambda x, scale: scale * x.sum(axis=-1), batched=batched)
    x, scales = np.arange(6.0).reshape(3, 2), np.array([1.0, 10.0])

    values = jax.vmap(jax.vmap(objective, (0, None)), (None, 0))(x, scales)

    np.testing.assert_array_equal(values, np.outer(scales, x.sum(axis=1)))


def test_a_batch_of_runs_hands_over_whole_gradients_and_counts_each_point():
    sizes = []

    def fun(points):
        sizes.append(len(points))
        return rosen(points.T)

    def solve(x0):
        return qnjax.minimize(black_box(fun, batched=True), x0, method=DIFFERENCED)

    results = jax.vmap(jax.vmap(solve))(np.random.default_rng(0).uniform(0, 2, (2, 2, 3)))

    assert results.success.all()
    assert set(sizes) == {1, 6}
    assert sum(sizes) == results.nfev.sum()


def test_a_second_run_compiles_nothing_and_an_exception_keeps_its_text(caplog):
    def fun(x, centre):
        if centre[0] < 0:
            raise RuntimeError("the simulator has no licence")
        return np.sum((x - centre) ** 2)

    def solve(centre):
        return qnjax.minimize(black_box(fun), x0, (np.array(centre),), method=DIFFERENCED).x

    x0 = jnp.zeros(2)
    solve([1.0, 2.0])
    with jax.log_compiles():
        x = solve([3.0, 4.0])

    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(x, [3, 4], atol=1e-4)
    with pytest.raises(Exception, match="the simulator has no licence"):
        solve([-1.0, 0.0]).block_until_ready()


def test_a_black_box_as_jac():
    calls = []

    def jac(x):
        calls.append(x)
        return rosen_der(x)

    result = qnjax.minimize(black_box(rosen), np.zeros(2), jac=black_box(jac))

    assert result.success and result.njev == len(calls)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_a_black_box_with_jac_true():
    both = black_box(lambda x: (rosen(x), rosen_der(x)))

    np.testing.assert_allclose(qnjax.minimize(both, np.zeros(2), jac=True).x, 1, atol=1e-6)


@pytest.mark.parametrize("answer", [None, "1", 1j, np.ones(2)])
def test_an_answer_that_is_no_real_number_is_explained(answer):
    with pytest.raises(Exception, match="return one real number"):
        black_box(lambda x: answer)(jnp.ones(2)).block_until_ready()


def test_misuse_is_refused():
    with pytest.raises(TypeError, match="not a function"):
        black_box(1.0)
    with pytest.raises(ValueError, match="has_aux"):
        qnjax.minimize(black_box(rosen), np.zeros(2), has_aux=True)
    with pytest.raises(ValueError, match="JVP"):
        jax.grad(black_box(rosen))(jnp.zeros(2))
