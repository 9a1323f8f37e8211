"""Run one method on many problems."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm.auto import tqdm

import qnjax
from problems._family import Problem


class Run(NamedTuple):
    problem: Problem
    status: qnjax.Status
    f: float
    iterations: int
    evaluations: int
    gradients: int
    history: np.ndarray | None = None  # f at each iteration, if a trace was asked for

    @property
    def succeeded(self) -> bool:
        return self.status == qnjax.Status.SUCCESS


def run_all(
    problems: Sequence[Problem], label: str, dtype: type = np.float64, **settings: Any
) -> list[Run]:
    """Minimise each problem from its start. `settings` go to `qnjax.minimize`."""

    # Compiling takes far longer than solving, so all problems of one size share a solver.
    @functools.cache
    def solver(n: int) -> Callable[[Problem], qnjax.Result]:
        functions = list(dict.fromkeys(problem.fun for problem in problems if problem.n == n))

        def chosen(x: jax.Array, index: jax.Array) -> jax.Array:
            return jax.lax.switch(index, functions, x)

        solve = jax.jit(lambda x0, index: qnjax.minimize(chosen, x0, (index,), **settings))
        return lambda problem: solve(problem.x0.astype(dtype), functions.index(problem.fun))

    bar = tqdm(problems, desc=label, unit="problem", leave=False, disable=None)
    return [_as_run(problem, solver(problem.n)(problem)) for problem in bar]


def _as_run(problem: Problem, result: qnjax.Result) -> Run:
    status, iterations = qnjax.Status(int(result.status)), int(result.nit)
    history = None if result.trace is None else np.asarray(result.trace.fun)[: iterations + 1]
    counts = (iterations, int(result.nfev), int(result.njev))
    return Run(problem, status, float(result.fun), *counts, history)
