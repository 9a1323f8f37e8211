"""One compiled objective that qnjax and SciPy both call, and that records every value."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
import scipy.optimize

import qnjax

BUDGET = 3000


class _Spent(Exception):
    pass


class Counted:
    def __init__(self, fun: Callable[[jax.Array], jax.Array]) -> None:
        self.fun = fun
        self._value_and_grad = jax.jit(jax.value_and_grad(fun))
        self.values: list[float] = []

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = map(np.asarray, self._value_and_grad(x))
        self.values.append(float(value))
        return value, gradient

    def exact(self, x: Any) -> float:
        """The value in float64, not counted."""
        return float(self._value_and_grad(np.asarray(x, np.float64))[0])

    def with_qnjax(self, x0: np.ndarray, **settings: Any) -> tuple[qnjax.Result, list[float]]:
        _running[:], self.values = [self], []
        return jax.block_until_ready(qnjax.minimize(_objective, x0, **settings)), self.values

    def with_scipy(
        self, x0: np.ndarray, budget: int = BUDGET, goal: float = -np.inf, **settings: Any
    ) -> tuple[Any, list[float]]:
        """The result is None if the budget ran out, or a value reached the goal."""

        def within_budget(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if self._is_over(budget, goal):
                raise _Spent
            return self(x)

        result, self.values = None, []
        with contextlib.suppress(_Spent), np.errstate(all="ignore"):
            result = scipy.optimize.minimize(within_budget, x0, jac=True, **settings)
        return result, self.values

    def with_optax(self, x0: np.ndarray, budget: int, goal: float) -> list[float]:
        """The values that `optax.lbfgs` meets until it stops moving, or as for SciPy."""
        _running[:], self.values = [self], []
        x, state = x0, optax.lbfgs().init(x0)
        while not self._is_over(budget, goal):
            old, (x, state) = x, jax.block_until_ready(_optax_step(x, state))
            if not np.abs(np.asarray(x) - old).max() > 0:
                break
        return self.values

    def _is_over(self, budget: int, goal: float) -> bool:
        return len(self.values) >= budget or bool(self.values and self.values[-1] <= goal)

    @functools.cached_property
    def hessian(self) -> Callable[[np.ndarray], jax.Array]:
        return jax.jit(jax.hessian(self.fun))


# A callback that itself runs JAX can wait for ever on the thread that dispatches it.
jax.config.update("jax_cpu_enable_async_dispatch", False)

# qnjax reaches the problem through a callback, so that it compiles once for each size.
_running: list[Counted] = []


def _evaluate(x: Any) -> tuple[np.ndarray, np.ndarray]:
    return _running[0](np.asarray(x))


def _value_and_gradient(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    shapes = (jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct(x.shape, x.dtype))
    return jax.pure_callback(_evaluate, shapes, x)


_objective = jax.custom_vjp(lambda x: _value_and_gradient(x)[0])
_objective.defvjp(_value_and_gradient, lambda gradient, weight: (weight * gradient,))


@jax.jit
def _optax_step(x: jax.Array, state: Any) -> tuple[jax.Array, Any]:
    value, grad = optax.value_and_grad_from_state(_objective)(x, state=state)
    update, state = optax.lbfgs().update(
        grad, state, x, value=value, grad=grad, value_fn=_objective
    )
    return x + update, state


def target(f_best: float, f_start: float) -> float:
    """A run has solved the problem once it evaluates a point this low."""
    return f_best + 1e-6 * max(abs(f_best), 0.01 * min(1, f_start - f_best))


def single_precision_slack(problem: Counted, minimiser: np.ndarray) -> float:
    """What float32 may leave of f − f*: 1e-5·|f*|, or ten times its own error near the minimum."""
    rng, f_best = np.random.default_rng(0), problem.exact(minimiser)
    near = (minimiser * (1 + 1e-7 * rng.normal(size=(16, minimiser.size)))).astype(np.float32)
    error = np.sqrt(np.mean([(float(problem(x)[0]) - f_best) ** 2 for x in near]))
    return max(1e-5 * abs(f_best), 10 * error)


def evaluations_to(goal: float, values: list[float], budget: int = BUDGET) -> int | None:
    return next((k for k, value in enumerate(values[:budget], 1) if value <= goal), None)


def mean_ratio(ours: list[int | None], theirs: list[int | None]) -> float:
    """The geometric mean of the ratio of evaluations, where both solve."""
    ratios = [a / b for a, b in zip(ours, theirs, strict=True) if a and b]
    return float(np.exp(np.mean(np.log(ratios))))
