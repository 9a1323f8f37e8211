import numpy as np

from examples.own_method import Hoshino, main
from tests.updates.pairs import assert_close, bfgs, dfp, random_step


def test_every_pairing_solves_every_start():
    for result in main().values():
        assert result.success.all()
        np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_the_update_is_hoshinos_member_of_broydens_class():
    H, step = random_step(0)
    s, y = step.s, step.y
    phi = (s @ y) / (s @ y + y @ H @ y)
    expected = phi * bfgs(H, s, y) + (1 - phi) * dfp(H, s, y)
    assert_close(Hoshino().next_inverse_hessian(H, step), expected)
