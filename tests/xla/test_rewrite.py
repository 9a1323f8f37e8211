import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

import qnjax
from qnjax._core.linalg import any_, dot, max_abs, norm
from qnjax._xla.cpu_rules import tuned_for_cpu
from qnjax._xla.kernels import plus_squares
from qnjax._xla.programs import equations

ON_XLA = {"batching": "sequential"}


def run_tuned(function, *inputs, is_rewritten=True):
    plain = jax.make_jaxpr(function)(*inputs)
    tuned = tuned_for_cpu(plain, [True] * len(inputs))
    assert (str(tuned) != str(plain)) == is_rewritten
    return jax.jit(jaxpr_as_fun(tuned))(*inputs)


@pytest.mark.parametrize("n", [1, 8, 9, 32, 33, 67, 129, 256, 257])
def test_reductions_match_numpy(n):
    u, v = np.random.default_rng(n).normal(size=(2, n))

    cases = [
        (lambda u: dot(u, v), u @ v),
        (max_abs, abs(u).max()),
        (lambda u: norm(1e200 * u), 1e200 * np.linalg.norm(u)),
        (lambda u: any_(u == u[-1]), 1),
        (lambda u: any_(u > 100), 0),
    ]
    for reduction, expected in cases:
        (found,) = run_tuned(reduction, u, is_rewritten=8 <= n <= 256)
        np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(("n", "width"), [(2, 2), (3, 4), (10, 12), (32, 32), (33, 36)])
def test_added_squares_match_numpy_and_stay_symmetric(n, width):
    u, v = np.pad(np.random.default_rng(n).normal(size=(2, n)), [(0, 0), (0, width - n)])
    H = np.eye(n, width)

    (found,) = run_tuned(plus_squares, H, -1.0, u, 1.0, v, is_rewritten=width in (4, 12, 32))

    np.testing.assert_allclose(found, H - np.outer(u[:n], u) + np.outer(v[:n], v))
    np.testing.assert_array_equal(found[:, :n], found[:, :n].T)


def test_only_the_sines_that_change_in_a_loop_are_rewritten():
    def fun(t, scale):
        def trip(x):
            return x + jax.jit(lambda x, t: jnp.sin(scale * t) * jnp.cos(x * t))(x, t)

        return jax.lax.while_loop(lambda x: x[0] < 3, trip, jnp.sin(t))

    tuned = tuned_for_cpu(jax.make_jaxpr(fun)(np.ones(20), 2.0))

    names = [eqn.primitive.name for eqn in equations(tuned)]
    is_guard = np.isin(names, ["optimization_barrier", "div"])  # a division on JAX 0.10
    assert is_guard.sum() == 1 and is_guard.argmax() > names.index("cos")


def test_a_barrier_of_the_users_stays():
    run_tuned(lambda x: jax.lax.optimization_barrier(x + 1) - x, 1e20, is_rewritten=False)


@pytest.mark.parametrize(("name", "opcode"), [("sin", "sine"), ("cos", "cosine"), ("tan", "tan")])
@pytest.mark.parametrize("points", [7, 40])
def test_a_fit_does_not_repeat_a_circular_function_for_each_parameter(name, opcode, points):
    t, truth = np.linspace(0, 1, points), np.array([2.0, 0.8, 0.3])
    y = truth[0] * getattr(np, name)(truth[1] * t + truth[2])

    def misfit(p):
        return jnp.sum((p[0] * getattr(jnp, name)(p[1] * t + p[2]) - y) ** 2)

    starts = truth * np.array([[0.9], [1.1]])
    compiled = (
        jax.jit(jax.vmap(lambda p: qnjax.minimize(misfit, p, options=ON_XLA).x))
        .lower(starts)
        .compile()
    )

    assert len(re.findall(rf" {opcode}\(", compiled.as_text())) == 1
    np.testing.assert_allclose(compiled(starts), [truth, truth], rtol=1e-5)


@pytest.mark.skipif(jax.__version_info__ < (0, 11), reason="XLA's own ln Γ can join the kernel")
def test_log_gamma_is_replaced_in_a_sequence_of_lanes_and_not_in_lockstep():
    def text(batching):
        def solve(p):
            options = {"batching": batching}
            return qnjax.minimize(lambda p: jnp.sum(jax.lax.lgamma(p)), p, options=options).x

        return jax.jit(jax.vmap(solve)).lower(np.ones(3)).as_text()

    assert "@log_gamma" in text("sequential") and "@log_gamma" not in text("lockstep")


def test_products_ask_for_full_precision_on_a_gpu_but_not_on_a_cpu_where_it_is_slow():
    matrix = np.ones((30, 20), np.float32)

    def solve(x0):
        return qnjax.minimize(
            lambda x: jnp.sum((matrix @ x - 1) ** 2), x0, tol=1e-3, options=ON_XLA
        ).x

    traced = jax.jit(jax.vmap(solve)).trace(np.zeros((4, 20), np.float32))

    for platform in ("cpu", "cuda"):
        lines = traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
        assert {"HIGHEST" in line for line in lines if "dot_general" in line} == {platform != "cpu"}
