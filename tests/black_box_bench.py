"""A compiled solver costs seconds, so one black box stands for every function of a test file."""

import jax
import numpy as np

import qnjax


class Bench:
    """Solves with a NumPy function, and checks what must hold for every run."""

    def __init__(self, wrap=jax.jit, /, **settings):
        objective = qnjax.black_box(self._call)

        def solve(x0, given):
            return qnjax.minimize(objective, x0, **settings, **given)

        self._solve = wrap(solve)

    def _call(self, x):
        with np.errstate(all="ignore"):
            value = x.dtype.type(self.fun(x))
        self.points.append(x)
        self.values.append(value)
        return value

    def __call__(self, fun, x0, dtype=np.float64, maxfev=5000, maxiter=2000, **given):
        self.fun, self.points, self.values = fun, [], []
        given |= {"maxfev": maxfev, "maxiter": maxiter}
        result = jax.device_get(self._solve(np.asarray(x0, dtype), given))

        assert result.nfev == len(self.points) <= maxfev
        assert result.nit <= maxiter
        if "bounds" in given:
            lower, upper = given["bounds"]
            assert all(np.all((lower <= x) & (x <= upper)) for x in self.points)
        if np.isfinite(self.values[0]):
            there = [f for x, f in zip(self.points, self.values, strict=True) if all(x == result.x)]
            assert result.fun in there
            assert result.fun <= self.values[0] + 1e-15 * abs(self.values[0])
        return result
