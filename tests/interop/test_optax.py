import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qnjax

X0 = np.array([-1.2, 1.0])


def rosenbrock(x, a=1.0):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (a - x[0]) ** 2


def run(solver, fun, params, steps):
    """The loop of Optax's own documentation, as a scan. Returns every iterate and the state."""
    value_and_grad = optax.value_and_grad_from_state(fun)

    def step(carry, _):
        params, state = carry
        value, grad = value_and_grad(params, state=state)
        updates, state = solver.update(grad, state, params, value=value, grad=grad, value_fn=fun)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    (_, state), path = jax.lax.scan(step, (params, solver.init(params)), length=steps)
    return path, state


def test_iterates_are_those_of_minimize_and_then_stay_put():
    path, state = jax.jit(lambda x0: run(qnjax.as_optax(), rosenbrock, x0, 200))(X0)
    result = qnjax.minimize(rosenbrock, X0, options={"trace": 16})

    assert_allclose(rosenbrock(np.transpose(path[:15])), result.trace.fun[1:], rtol=1e-6)
    assert_allclose(path[-1], 1, atol=1e-12)
    assert_array_equal(path[100], path[-1])
    assert optax.tree.get(state, "count") == 200
    assert optax.tree.get(state, "status") == qnjax.Status.SUCCESS
    assert optax.tree.get(state, "value") < 1e-24
    assert_allclose(optax.tree.get(state, "grad"), 0, atol=1e-10)


def test_batch_of_float32_pytrees_with_a_lane_that_cannot_start():
    def fun(p):
        return rosenbrock([p["x"], p["rest"][0]]) + p["rest"][1] ** 2

    starts = {"x": np.float32([-1.2, 2, np.nan]), "rest": np.ones((3, 2), np.float32)}
    path, state = jax.jit(jax.vmap(lambda p: run(qnjax.as_optax("l-bfgs"), fun, p, 300)))(starts)

    assert path["x"].dtype == jnp.float32
    assert_allclose(path["x"][:2, -1], 1, atol=1e-4)
    assert_allclose(path["rest"][:, -1], [[1, 0], [1, 0], [1, 1]], atol=1e-4)
    assert_array_equal(state.status, [0, 0, qnjax.Status.NONFINITE_START])


def test_chain_that_alters_the_step():
    @jax.jit
    def final(factor, longest):
        shorten = optax.clip_by_global_norm(longest)
        solver = optax.chain(qnjax.as_optax(), optax.scale(factor), shorten)
        path, _ = run(solver, rosenbrock, jnp.asarray(X0), 200)
        return path[-1], jnp.abs(jnp.diff(path, axis=0)).max()

    for factor, longest in [(0.5, 10.0), (1.0, 0.05), (1.3, 10.0)]:
        x, step = final(factor, longest)
        assert_allclose(x, 1, atol=1e-6)
        assert step <= longest + 1e-12


def test_eager_updates_follow_a_changing_extra_argument_with_one_compilation(caplog):
    def fun(x, slope):
        return jnp.sum(x**2 / 2 - slope * x)

    solver, params = qnjax.as_optax("bfgs"), jnp.zeros(2)
    state = solver.init(params)
    # From the first slope to the second, the value at the parameters does not change.
    for slope in (0.0, 1.0, -3.0):
        caplog.clear()
        for _ in range(8):
            value, grad = fun(params, slope), params - slope
            with jax.log_compiles():
                updates, state = solver.update(
                    grad, state, params, value=value, grad=grad, value_fn=fun, slope=slope, other=1
                )
            params = optax.apply_updates(params, updates)
        assert_allclose(params, slope, atol=1e-12)
        assert ("Compiling" in caplog.text) == (slope == 0)


def test_method_without_an_inverse_hessian():
    class SteepestDescent(qnjax.Method):
        def start(self, x, g, diagonal):
            return (), -g

        def update(self, state, step):
            return state, -step.g

    solver = optax.chain(qnjax.as_optax(SteepestDescent()), optax.scale(0.5))
    path, _ = jax.jit(lambda x: run(solver, jnp.cosh, x, 60))(np.float64(2))
    assert abs(path[-1]) < 1e-8


def test_bad_arguments():
    with pytest.raises(ValueError, match="Did you mean 'bfgs'"):
        qnjax.as_optax("bfsg")
    with pytest.raises(ValueError, match="values alone"):
        qnjax.as_optax("derivative-free")
    with pytest.raises(ValueError, match="l-bfgs"):
        qnjax.as_optax("bfgs").init(np.zeros(20_000))
    with pytest.raises(TypeError, match="params is missing"):
        qnjax.as_optax().update(X0, None, value=1.0, grad=X0, value_fn=rosenbrock)


def test_a_transformation_before_it_is_not_ignored():
    x, grad = jnp.asarray(X0), jax.grad(rosenbrock)(X0)

    def update(decay):
        solver = optax.chain(optax.add_decayed_weights(decay), qnjax.as_optax())
        given = {"value": rosenbrock(x), "grad": grad, "value_fn": rosenbrock}
        step, state = solver.update(grad, solver.init(x), x, **given)
        return step, optax.tree.get(state, "status")

    with pytest.raises(ValueError, match="put penalties in value_fn"):
        update(0.1)
    steps, statuses = jax.vmap(update)(jnp.array([0.0, 0.1]))

    assert statuses.tolist() == [-1, qnjax.Status.WRONG_GRADIENT]
    assert rosenbrock(x + steps[0]) < rosenbrock(x) and not steps[1].any()
