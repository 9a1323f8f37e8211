import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax
from tests.updates.pairs import bfgs, make_step


def formula(pairs, kept):
    """H as the docstring gives it, from the last `kept` pairs."""
    score = 0
    for k, (s, y) in enumerate(pairs, 1):
        p, q, weight = s * s / (s @ y), y * y / (s @ y), 1 / (10 + k / 4)
        if k == 1:
            P, Q = np.ones_like(s) / (q.sum() * s.size), np.ones_like(s) * q.sum() / s.size
        E = np.sqrt(P / Q)
        score += weight * (np.log(p.sum() * q.sum() / ((p / E).sum() * (q * E).sum())) - score)
        P, Q = (1 - weight) * P + p, (1 - weight) * Q + q
    D = np.sqrt(P / Q) if score > 1.5 else np.ones_like(s)
    spread = np.prod(np.max([(y @ y / (s @ y), s @ s / (s @ y)) for s, y in pairs], axis=0))
    H = np.diag(D) * max((s @ y) / (y @ (D * y)), (spread > 3e4) * (s @ (s / D)) / (s @ y) / 4)
    for pair in pairs[-kept:] if spread > 3e4 else pairs[-kept:][-10:]:
        H = bfgs(H, *pair)
    return H


# With 24 variables the method's own choice is three blocks of 16, and it drops a block at a time.
@pytest.mark.parametrize(
    ("memory", "kept"), [(3, lambda k: 3), (None, lambda k: k if k <= 48 else 33 + (k - 1) % 16)]
)
def test_is_dense_bfgs_on_the_learnt_diagonal(memory, kept):
    n, rng, method = 24, np.random.default_rng(0), qnjax.SelfScaledLBFGS(memory=memory)
    root = (np.eye(n) + 0.1 * rng.normal(size=(n, n))) * 10 ** rng.uniform(-2, 2, n)
    state, _ = method.start(jnp.ones(n), jnp.ones(n), jnp.ones(n))
    update, pairs = jax.jit(method.update), []
    for k, s in enumerate(rng.normal(size=(70, n)), 1):
        if k > 36:  # these steps also find the soft directions
            s = np.linalg.solve(root, s)
        step = make_step(s, root.T @ root @ s, rng.normal(size=n))
        state, d = update(state, step)
        pairs.append((s, step.y))
        assert_allclose(d, -formula(pairs, kept(k)) @ step.g, rtol=1e-7, atol=1e-10)

    assert state.units.is_telling and state.is_ill_conditioned
    hess_inv = method.inverse_hessian(state)
    assert_allclose(hess_inv.todense(), formula(pairs, memory or 10), rtol=1e-7, atol=1e-10)
    resumed = method._resume(hess_inv, s)
    assert_allclose(method._precondition(resumed, s), hess_inv @ s, rtol=1e-9)


def test_a_pair_without_curvature_changes_nothing():
    method, diagonal, s = qnjax.SelfScaledLBFGS(), jnp.arange(1.0, 41), np.ones(40)
    state, _ = method.start(jnp.ones(40), s, diagonal)

    assert_allclose(method.update(state, make_step(s, -s, 2 * s))[1], -diagonal)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_auto_fits_a_trend_by_calendar_year_for_each_of_300_groups(dtype):
    rng, years = np.random.default_rng(0), np.arange(1980.0, 2020)
    design = np.column_stack([np.ones(40), years])
    data = rng.normal(size=(300, 1)) * (years - 2000) / 20 + rng.normal(5, 1, (300, 40))
    exact = np.linalg.lstsq(design, data.T)[0].T

    def squares(w, design, data):
        return ((w @ design.T - data) ** 2).sum()

    arrays = (design.astype(dtype), data.astype(dtype))
    result = qnjax.minimize(squares, np.zeros((300, 2), dtype), arrays, maxfev=2000)

    assert result.success and isinstance(result.hess_inv, qnjax.LimitedMemoryInverseHessian)
    found, least = (squares(np.asarray(w, float), design, data) for w in (result.x, exact))
    assert found <= least * (1 + 100 * np.finfo(dtype).eps)


def test_the_units_of_5000_variables_are_learnt_in_far_fewer_steps():
    units = 10 ** np.random.default_rng(0).uniform(-3, 3, 5000)

    result = qnjax.minimize(lambda x: jnp.sum((units * x - 1) ** 2), np.zeros(5000), maxfev=1000)

    assert result.success
    assert_allclose(units * result.x, 1, rtol=1e-8)


def test_a_loop_carries_hess_inv_from_either_method_to_the_other():
    def solve(target, method, hess_inv0):
        def fun(x):
            return jnp.sum(jnp.arange(1.0, 21) * (x - target) ** 2)

        result = qnjax.minimize(fun, jnp.zeros(20), method=method, hess_inv0=hess_inv0, tol=1e-8)
        return result.hess_inv, result.x

    first, _ = solve(1.0, "l-bfgs", None)
    targets = jnp.array([2.0, 3.0])
    _, found = jax.lax.scan(lambda H, target: solve(target, qnjax.LBFGS(), H), first, targets)

    assert_allclose(found, np.broadcast_to(targets[:, None], (2, 20)), atol=1e-7)


def test_a_wide_batch_in_lockstep_does_not_hold_every_long_memory_at_once():
    def solve(x0):
        options = {"batching": "lockstep"}
        return qnjax.minimize(lambda x: jnp.sum(jnp.cosh(x)), x0, tol=1e-6, options=options).x

    starts = jax.ShapeDtypeStruct((4096, 1000), np.float64)
    needed = jax.jit(jax.vmap(solve)).lower(starts).compile().memory_analysis().temp_size_in_bytes

    assert needed < 5e9  # 4096 memories of 528 pairs would take 35e9


def test_a_costly_fit_in_float32_keeps_its_dense_hess_inv():
    rng = np.random.default_rng(0)
    X = (rng.normal(3, 1, (1000, 120)) * 10 ** rng.uniform(-2, 2, 120)).astype(np.float32)
    y = rng.normal(size=1000).astype(np.float32)

    result = qnjax.minimize(lambda w: jnp.sum((X @ w - y) ** 2), np.zeros(120, np.float32))

    assert result.success
    assert_allclose(result.fun, np.linalg.lstsq(X.astype(float), y)[1][0], rtol=1e-5)
    assert (np.diag(result.hess_inv) > 0).all() and result.hess_inv.shape == (120, 120)


def test_nearly_equal_blocks_take_no_longer_than_with_the_textbook_method():
    def pairs(x):
        return jnp.sum(100 * (x[500:] - x[:500] ** 2) ** 2 + (1 - x[:500]) ** 2)

    starts = np.repeat([-1.2, 1.0], 500) + 0.01 * np.random.default_rng(0).normal(size=(15, 1000))

    results = [qnjax.minimize(pairs, x0, tol=1e-5) for x0 in starts]

    # `LBFGS()` takes 160 to 280. Rounding moves a single count by a third.
    counts = np.array([result.nfev for result in results])
    assert all(result.success for result in results)
    assert np.median(counts) < 250 and np.mean(counts < 300) > 0.7
