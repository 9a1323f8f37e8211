import numpy as np

import qnjax
from tests.updates.pairs import (
    N,
    assert_close,
    is_positive_definite,
    make_step,
    padded,
    positive_definite,
    random_step,
    sr1,
    update,
)


def test_matches_the_formula():
    H, step = random_step(0)
    assert_close(update(qnjax.SR1(), H, step)[0], sr1(H, step.s, step.y))


def test_any_n_steps_give_the_inverse_hessian_of_a_quadratic():
    rng = np.random.default_rng(0)
    G, H = positive_definite(rng), np.eye(N)
    for s in rng.normal(size=(N, N)):
        H, _ = update(qnjax.SR1(), H, make_step(s, G @ s, -s))
    assert_close(H, np.linalg.inv(G))


def test_a_vanishing_denominator_skips_the_update():
    step = make_step(padded(1), padded(0.5, 0.5), padded(-1))
    np.testing.assert_array_equal(update(qnjax.SR1(), np.eye(N), step)[0], np.eye(N))


def test_an_indefinite_matrix_still_gives_a_descent_direction():
    step = make_step(padded(1), padded(0.75, 0.5), padded(-1))
    H, d = update(qnjax.SR1(), np.eye(N), step)
    assert not is_positive_definite(H)
    assert step.g @ H @ step.g < 0
    assert_close(d, H @ step.g)
