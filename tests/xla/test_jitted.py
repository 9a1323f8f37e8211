import functools

import jax
import jax.numpy as jnp
import numpy as np

import qnjax
from qnjax._xla import jitted
from tests.compilations import count_compilations


@functools.partial(jax.jit, static_argnums=3)
def distance(x, data, shift, kind):
    centre = data["a"] - data["b"] if kind == "minus" else data["a"] + data["b"]
    return jnp.sum((x - centre - shift) ** 2)


def solve(a, b, shift, kind):
    return qnjax.minimize(distance, jnp.zeros(2), ({"a": a, "b": b}, shift, kind), tol=1e-9).x


def test_new_arrays_need_no_trace_and_nothing_is_stale(monkeypatch):
    a, b = np.array([1.0, 2.0]), jnp.array([10.0, 20.0])
    np.testing.assert_allclose(solve(a, a, 0.5, "plus"), [2.5, 4.5])
    np.testing.assert_allclose(solve(a, b, 0.5, "minus"), [-8.5, -17.5])
    with count_compilations() as compiled:
        np.testing.assert_allclose(solve(a, b, 1.5, "minus"), [-7.5, -16.5])
    assert not compiled

    monkeypatch.setattr(jitted, "trace", None)
    a *= 3
    np.testing.assert_allclose(solve(b, a, 0.5, "plus"), [13.5, 26.5])


def test_it_forgets_when_jax_does():
    centres = [1.0]
    fun = jax.jit(lambda x: (x - centres[-1]) ** 2)
    first = qnjax.minimize(fun, 0.0, tol=1e-9).x

    centres.append(2.0)
    fun.clear_cache()

    np.testing.assert_allclose([first, qnjax.minimize(fun, 0.0, tol=1e-9).x], [1, 2])
