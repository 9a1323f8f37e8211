"""The method "derivative-free"."""

import dataclasses

import jax.numpy as jnp

from qnjax._problem import Problem, Solution
from qnjax.derivative_free import _driver, _loop
from qnjax.derivative_free._base import ValueMethod
from qnjax.line_search import LineSearch


@dataclasses.dataclass(frozen=True, kw_only=True)
class DerivativeFree(ValueMethod):
    """A quasi-Newton method that needs values alone, and adapts to their scale and noise.

    As in `NGOCSSR1`, f is differenced along the columns of a factor C of the inverse Hessian. Here
    the columns are kept at unit curvature, the intervals follow the measured error of f, and the
    update is BFGS. It takes `bounds`. Where noise hides all further progress, the status is
    `Status.NOISE_LIMIT`.

    Example:
        >>> def rounded(x):
        ...     return jnp.round(jnp.sum((x - 3) ** 2), 4)
        >>> result = qnjax.minimize(rounded, jnp.zeros(2), method="derivative-free")
        >>> bool(jnp.allclose(result.x, 3, atol=0.02))
        True
    """

    def _solve(self, problem: Problem, line_search: LineSearch | None) -> Solution:
        run = _driver.begin(problem, jnp.ones_like(problem.x0), problem.x0.size)
        return _loop.solve(problem, run, run.point.f).solution()
