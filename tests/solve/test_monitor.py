import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der

import qnjax
from qnjax import Status

X0 = np.array([-1.2, 1.0])


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


class Recorder:
    def reset(self, stop_at=None):
        self.seen, self.stop_at = [], stop_at
        return self

    def __call__(self, intermediate_result):
        self.seen.append(intermediate_result)
        if intermediate_result.nit == self.stop_at:
            raise StopIteration


RECORDER = Recorder()  # one object, so that the tests share a compilation


def watched(**settings):
    options = {"trace": 100, "progress": True}
    return qnjax.minimize(rosenbrock, X0, callback=RECORDER.reset(**settings), options=options)


def test_callback_trace_and_bar_show_every_iterate(capsys):
    result = watched()
    path = np.array([X0, *(seen.x for seen in RECORDER.seen)])
    nit = int(result.nit)

    assert [seen.nit for seen in RECORDER.seen] == list(range(1, nit + 1))
    assert_array_equal(path[-1], result.x)
    assert_allclose([seen.fun for seen in RECORDER.seen], rosen(path[1:].T), atol=1e-12)
    gradients = np.array([rosen_der(x) for x in path])
    assert_allclose([seen.jac for seen in RECORDER.seen], gradients[1:], atol=1e-10)

    trace = np.array(result.trace)
    steps = np.linalg.norm(np.diff(path, axis=0, prepend=path[:1]), axis=1)
    assert_allclose(trace[:, : nit + 1], [rosen(path.T), abs(gradients).max(1), steps], atol=1e-10)
    assert np.isnan(trace[:, nit + 1 :]).all()
    jax.effects_barrier()
    assert f"minimize: {nit}it" in capsys.readouterr().err


def test_callback_ends_the_run_with_stop_iteration():
    result = watched(stop_at=3)
    assert (result.status, result.nit, result.success) == (Status.STOPPED, 3, False)
    assert_array_equal(result.x, RECORDER.seen[-1].x)


def test_callback_gets_numpy_pytrees_for_each_lane_under_vmap_and_grad():
    seen = []

    def solve(centre):
        def fun(p):
            return jnp.cosh(p["x"] - centre) + p["z"].real ** 2 + (p["z"].imag - 1) ** 2

        result = qnjax.minimize(fun, {"x": 0.5, "z": 1 + 0j}, callback=seen.append)
        return result.x["x"], result.nit

    slopes, nit = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(np.array([1.0, 5.0]))

    assert_allclose(slopes, 1, rtol=1e-6)
    assert len(seen) == np.sum(nit)
    assert type(seen[0]["x"]) is np.ndarray
    assert_allclose(
        [seen[int(nit[0]) - 1]["x"], seen[-1]["x"], seen[-1]["z"]], [1, 5, 1j], atol=1e-6
    )


def test_short_trace_in_a_batch_keeps_the_first_iterations():
    def solve(x0):
        return qnjax.minimize(rosenbrock, x0, options={"trace": 4, "batching": "lockstep"})

    trace = jax.jit(jax.vmap(solve))(np.array([X0, [1, 1]])).trace
    assert_allclose(trace.fun[0], watched().trace.fun[:4])
    assert_array_equal(trace.fun[1], [0, np.nan, np.nan, np.nan])


def test_a_run_that_is_not_watched_has_no_callback_and_no_trace():
    program, result = jax.make_jaxpr(lambda x: qnjax.minimize(rosenbrock, x), return_shape=True)(X0)
    assert "callback" not in str(program)
    assert result.trace is None


def test_callback_must_be_callable():
    with pytest.raises(TypeError, match="callback is"):
        qnjax.minimize(rosenbrock, X0, callback=[])
