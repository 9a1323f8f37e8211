import numpy as np

import qnjax
from tests.updates.pairs import N, advance, assert_close, bfgs, make_step, positive_definite

METHOD = qnjax.LBFGS(memory=3)


def test_is_dense_bfgs_on_the_last_pairs():
    rng = np.random.default_rng(0)
    G, pairs = positive_definite(rng), []
    state, _ = METHOD.start(np.ones(N), np.ones(N), np.ones(N))
    for s in rng.normal(size=(8, N)):
        step = make_step(s, G @ s, rng.normal(size=N))
        state, d = advance(METHOD, state, step)
        pairs.append((s, step.y))

        H = np.eye(N) * (s @ step.y) / (step.y @ step.y)
        for pair in pairs[-3:]:
            H = bfgs(H, *pair)
        assert_close(d, -H @ step.g)
    assert_close(METHOD.inverse_hessian(state).todense(), H)
    assert_close(H @ step.y, step.s)


def test_a_pair_without_curvature_changes_nothing():
    diagonal, s = np.full(N, 3.0), np.ones(N)
    state, _ = METHOD.start(s, s, diagonal)
    step = make_step(s, -s, -s)
    assert_close(advance(METHOD, state, step)[1], -diagonal * step.g)


def test_a_pair_without_curvature_leaves_the_pairs_around_it_intact():
    rng = np.random.default_rng(1)
    G, (first, bad, last) = positive_definite(rng), rng.normal(size=(3, N))
    state, _ = METHOD.start(np.ones(N), np.ones(N), np.ones(N))
    for s, y in [(first, G @ first), (bad, -bad), (last, G @ last)]:
        state, _ = advance(METHOD, state, make_step(s, y, np.ones(N)))

    H = np.eye(N) * (s @ y) / (y @ y)
    assert_close(state.todense(), bfgs(bfgs(H, first, G @ first), s, y))
