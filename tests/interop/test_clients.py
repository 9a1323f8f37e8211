"""Short programs with the model libraries that users bring. They need the extra `clients`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import qnjax
from qnjax._xla.inspection import is_serial

T = np.linspace(0.2, 2, 10)
Y = 2 * np.exp(-0.8 * T) + 0.02 * np.cos(9 * T)
INPUTS = np.linspace(-2, 2, 40, dtype=np.float32)[:, None]


@pytest.fixture(autouse=True)
def _the_defaults_that_users_have():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def test_an_equinox_module_comes_back_as_a_module():
    eqx = pytest.importorskip("equinox")

    with jax.enable_x64(False):
        model = eqx.nn.MLP(1, 1, 8, 1, activation=jnp.tanh, key=jax.random.key(0))
        fitted = qnjax.minimize(
            lambda model: jnp.mean((jax.vmap(model)(INPUTS) - np.sin(2 * INPUTS)) ** 2), model
        ).x

        assert isinstance(fitted, eqx.nn.MLP) and fitted.activation is jnp.tanh
        np.testing.assert_allclose(jax.vmap(fitted)(INPUTS), np.sin(2 * INPUTS), atol=0.02)


def test_a_flax_module_is_fitted_with_its_bias_held():
    # Flax can be installed and still fail to import, as Flax 0.12.12 does with JAX 0.12.2.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    targets = 3 * INPUTS + 1

    with jax.enable_x64(False):
        model = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
        fixed = jax.tree.map(lambda leaf: leaf.ndim == 1, model)
        result = qnjax.minimize(lambda m: jnp.mean((m(INPUTS) - targets) ** 2), model, fixed=fixed)

        assert result.success
        np.testing.assert_allclose(result.x(INPUTS), 3 * INPUTS, atol=1e-3)


def test_numpyros_posterior_mode_and_variance_are_the_conjugate_ones():
    numpyro = pytest.importorskip("numpyro")
    from numpyro.distributions import Normal
    from numpyro.infer.util import potential_energy

    def model(y):
        numpyro.sample("y", Normal(numpyro.sample("mean", Normal(0.0, 2.0)), 0.5), obs=y)

    def energy(params):
        return potential_energy(model, (Y,), {}, params)

    result = qnjax.minimize(energy, {"mean": 0.0})

    precision = 1 / 2**2 + Y.size / 0.5**2
    assert result.x["mean"] == pytest.approx(Y.sum() / 0.5**2 / precision)
    assert qnjax.covariance(energy, result.x)[0, 0] == pytest.approx(1 / precision)


@pytest.mark.parametrize(
    ("adjoint", "jac"),
    [("RecursiveCheckpointAdjoint", None), ("ForwardMode", "forward-mode")],
)
def test_a_diffrax_fit_has_the_errors_and_derivatives_of_the_closed_form(adjoint, jac):
    diffrax = pytest.importorskip("diffrax")

    def by_integration(p, scale):
        ys = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, rate: -rate * y),
            diffrax.Tsit5(),
            *(0.0, 2.0, 0.1, p[0], p[1]),
            saveat=diffrax.SaveAt(ts=T),
            stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
            adjoint=getattr(diffrax, adjoint)(),
            max_steps=64,
        ).ys
        return jnp.sum((ys - scale * Y) ** 2)

    def closed_form(p):
        return jnp.sum((p[0] * jnp.exp(-p[1] * T) - Y) ** 2)

    def solve(scale):
        return (qnjax.minimize(by_integration, jnp.ones(2), (scale,), jac=jac, tol=1e-6).x,) * 2

    slopes, x = jax.jit(jax.jacrev(solve, has_aux=True))(1.0)

    np.testing.assert_allclose(jax.grad(closed_form)(x), 0, atol=1e-5)
    np.testing.assert_allclose(slopes, [x[0], 0], atol=1e-4)  # only the amplitude follows the data
    np.testing.assert_allclose(
        qnjax.covariance(by_integration, x, (1.0,)),
        np.linalg.inv(jax.hessian(closed_form)(x)),
        rtol=1e-4,
    )


def test_a_diffrax_solve_that_fails_names_throw_which_lets_the_other_starts_finish():
    diffrax = pytest.importorskip("diffrax")

    def misfit(p, throw):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, rate: -rate * y * y),
            diffrax.Heun(),
            *(0.0, 2.0, 0.1, p[0], p[1]),
            saveat=diffrax.SaveAt(ts=T),
            stepsize_controller=diffrax.PIDController(rtol=1e-3, atol=1e-3),
            max_steps=64,
            throw=throw,
        )
        is_solved = solution.result == diffrax.RESULTS.successful
        return jnp.where(is_solved, jnp.sum((solution.ys - 1 / (1 + T)) ** 2), jnp.inf)

    starts = np.array([[1.2, 0.8], [1, -3], [0.7, 1.5]])  # from the second, y has a pole at t = 1/3

    with pytest.raises(jax.errors.JaxRuntimeError, match="throw=False") as raised:
        qnjax.multistart(lambda p: misfit(p, True), starts, tol=1e-3)
    assert sum("throw=False" in note for note in raised.value.__notes__) == 1

    runs = qnjax.multistart(lambda p: misfit(p, False), starts, tol=1e-3).all
    assert runs.success.tolist() == [True, False, True]
    np.testing.assert_allclose(runs.x[::2], 1, atol=0.02)


def test_pandas_in_args_works_through_to_numpy_which_the_error_names():
    table = pd.DataFrame({"t": T, "y": 2 * T})

    def fun(slope, table):
        return jnp.sum((slope * table.t.to_numpy() - table.y.to_numpy()) ** 2)

    assert qnjax.minimize(fun, 0.0, (table,), tol=1e-8).x == pytest.approx(2)
    with pytest.raises(TypeError, match="to_numpy"):
        qnjax.minimize(lambda slope, t, y: jnp.sum((slope * t - y) ** 2), 0.0, (table.t, table.y))


def test_a_check_by_equinox_leaves_a_batch_its_threads():
    eqx = pytest.importorskip("equinox")

    def checked(x):
        return eqx.error_if(x, x < 0, "negative")

    def solve(x0):
        return qnjax.minimize(lambda x: (checked(x) - 2) ** 2, x0, tol=1e-6).x

    assert not is_serial(jax.make_jaxpr(checked)(1.0))
    assert not is_serial(jax.make_jaxpr(solve)(1.0))
    with pytest.raises(Exception, match="negative"):
        qnjax.batched(checked)(np.arange(8.0) - 1)
