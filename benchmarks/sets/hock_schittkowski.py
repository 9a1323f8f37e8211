"""Hock and Schittkowski's constrained problems (1981), in the JAX translation of sif2jax."""

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.sets import cutest

# In these translations no solver is known to reach the stated optimum, or a feasible point.
_LEFT_OUT = {59, 64, 74, 75, 76, 83, 84, 85, 87, 93, 99, 101, 102, 103, 104, 108, 109, 118}
# The lowest feasible values known, where they differ from the stated ones.
_LOWEST = {
    34: -0.8340324,
    67: -1162.0269801,
    86: -32.348679,
    **dict.fromkeys(range(88, 93), 1.3626568),
    105: 1136.3073036,
    106: 7049.2480179,
    112: -47.7610909,
    116: 97.5875096,
}


class Case(NamedTuple):
    """Minimise `fun` within the bounds. The first `equalities` of c are 0, and the rest ≥ 0."""

    name: str
    fun: Callable[[jax.Array], jax.Array]
    c: Callable[[jax.Array], jax.Array]
    equalities: int
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    f_best: float


def load() -> list[Case]:
    numbers = sorted(set(range(1, 120)) - _LEFT_OUT)
    problems = ((number, _problem(number)) for number in numbers)
    return [_case(number, problem) for number, problem in problems if problem is not None]


def _problem(number: int) -> Any:
    for folder in ("_constrained_minimisation", "_quadratic_problems"):
        name = f"sif2jax.cutest.{folder}.hs{number}"
        with cutest.without_parents(name):
            if importlib.util.find_spec(name):
                return getattr(importlib.import_module(name), f"HS{number}")()
    return None


def _case(number: int, problem: Any) -> Case:
    x0 = np.array(problem.y0, float)
    lower, upper = (np.broadcast_to(side, x0.shape) for side in problem.bounds or (-np.inf, np.inf))
    return Case(
        name=f"HS{number}",
        fun=lambda x: jnp.asarray(problem.objective(x, problem.args)).reshape(()),
        c=lambda x: ravel_pytree(problem.constraint(x))[0],
        equalities=ravel_pytree(problem.constraint(jnp.asarray(x0))[0])[0].size,
        x0=x0,
        lower=lower,
        upper=upper,
        f_best=_LOWEST.get(number) or float(problem.expected_objective_value),
    )
