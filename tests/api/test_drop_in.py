"""A program written for `jax.scipy.optimize.minimize` runs after a change of the import."""

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax

LBFGS = "l-bfgs-experimental-do-not-rely-on-this"
CENTRE = np.array([0.5, -0.25])


def bowl(x, centre, power):
    return jnp.sum(jnp.cosh(x - centre)) + (x[0] - centre[0]) ** power


def through_both(call):
    ours = call(qnjax.minimize)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return ours, call(jax.scipy.optimize.minimize)


def test_plain_call_gives_the_same_fields():
    ours, theirs = through_both(
        lambda minimize: minimize(bowl, jnp.array([2.0, 2.0]), (CENTRE, 2), method="BFGS", tol=1e-8)
    )
    assert (ours._fields, len(ours)) == (theirs._fields, len(theirs))
    for name, mine, other in zip(theirs._fields, ours, theirs, strict=True):
        assert mine is getattr(ours, name) is ours._asdict()[name]
        assert (np.shape(mine), np.asarray(mine).dtype.kind) == (other.shape, other.dtype.kind)
    for mine, other in zip(ours[:5], theirs[:5], strict=True):
        assert_allclose(mine, other, atol=1e-4)
    assert ours[-1] is ours.nit
    assert ours._replace(nit=0).nit == 0


def test_batch_with_traced_options_gives_the_same_statuses():
    def call(minimize):
        def solve(maxiter, gtol):
            options = {"maxiter": maxiter, "gtol": gtol, "norm": 2, "line_search_maxiter": 20}
            x0, args = jnp.full(2, 2, jnp.float32), (CENTRE.astype(np.float32), 4)
            return minimize(bowl, x0, args=args, method="bfgs", options=options)

        return jax.jit(jax.vmap(solve))(np.array([1, 100]), np.float32([1e-2, 1e-2]))

    ours, theirs = through_both(call)
    assert ours.status.tolist() == theirs.status.tolist() == [1, 0]
    assert ours.x.dtype == theirs.x.dtype
    assert_allclose(ours.x[1], theirs.x[1], atol=2e-2)


def test_limited_memory_with_all_its_options_on_complex_variables():
    options = {"maxiter": 1e3, "norm": np.inf, "maxcor": 5, "ftol": 1e-14, "gtol": 1e-7}
    options |= {"maxfun": np.inf, "maxgrad": 500.0, "maxls": 30}

    def fun(z):
        return jnp.sum(np.array([1.0, 3.0]) * jnp.abs(z - (1 + 2j)) ** 2)

    ours, theirs = through_both(
        lambda minimize: minimize(fun, jnp.zeros(2, complex), method=LBFGS, options=options)
    )
    assert ours.success
    assert_allclose(ours.x, theirs.x, atol=1e-5)


@pytest.mark.parametrize("norm", [1, 2, np.inf, -np.inf])
def test_the_norm_decides_where_the_run_stops(norm):
    # At x0 the gradient is (3, 4), whose norms are 7, 5, 4 and 3.
    size = np.linalg.norm([3, 4], norm)

    def call(minimize):
        def iterations(gtol):
            options = {"gtol": gtol, "norm": norm}
            return minimize(
                lambda x: x @ x / 2, jnp.array([3.0, 4.0]), method="BFGS", options=options
            ).nit

        return (jax.vmap(iterations)(size * np.array([0.99, 1.01])) > 0).tolist()

    assert through_both(call) == ([True, False], [True, False])


@pytest.mark.parametrize("options", [{}, {"maxiter": None}, {"maxiter": jnp.asarray(5)}])
def test_other_options_are_accepted(options):
    def call(minimize):
        return jax.eval_shape(
            lambda x0: minimize(bowl, x0, (CENTRE, 2), method="BFGS", options=options).x, CENTRE
        )

    ours, theirs = through_both(call)
    assert ours == theirs
