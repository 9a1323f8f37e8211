import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnjax

STARTS = np.arange(1.0, 7.0)
QUICK = {"jac": "2-point", "tol": 1e-3, "maxiter": 0}  # one value and one difference


class Simulator:
    """x², until it raises `error` near x = 4."""

    error = KeyboardInterrupt()

    def __call__(self, x):
        if abs(x - 4) < 0.5:
            raise self.error
        return float(x) ** 2


simulator = Simulator()
box = qnjax.black_box(simulator)


def test_ctrl_c_in_a_black_box_stays_an_interrupt():
    with pytest.raises(KeyboardInterrupt):
        qnjax.minimize(box, 4.0, **QUICK)


def test_ctrl_c_in_a_callback_stays_an_interrupt():
    with pytest.raises(KeyboardInterrupt):
        qnjax.minimize(jnp.cos, 3.0, tol=1e-6, callback=lambda _: simulator(4))


@pytest.mark.parametrize("error", [ValueError("KeyboardInterrupt"), KeyError(3)])
def test_another_error_is_not_taken_for_one(error, monkeypatch):
    monkeypatch.setattr(simulator, "error", error)

    with pytest.raises(jax.errors.JaxRuntimeError, match=type(error).__name__):
        qnjax.minimize(box, 4.0, **QUICK)


def test_batched_keeps_the_lanes_that_a_black_box_has_finished():
    with pytest.raises(KeyboardInterrupt) as caught:
        qnjax.batched(lambda x0: qnjax.minimize(box, x0, **QUICK).fun)(STARTS)

    assert caught.value.result.tolist() == [1, 4, 9]


def test_multistart_keeps_them_too():
    with pytest.raises(KeyboardInterrupt) as caught:
        qnjax.multistart(box, STARTS, **QUICK)

    assert caught.value.result.all.fun.tolist() == [1, 4, 9]
