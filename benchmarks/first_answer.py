"""The wait for a new problem, and for the same one again: python -m benchmarks.first_answer

The floor is SciPy, on each problem's values and exact derivatives in one jitted function. Each
contender solves the twenty problems in turn in a new process, whose imports are not timed.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import qnjax
from benchmarks.sets.small import Fit, Minimum, problems
from benchmarks.timing import fastest_in_turn, geometric_mean, print_header, print_row, use_device

ROUNDS = 3
Solve = Callable[[], np.ndarray]


def with_qnjax(problem: Fit | Minimum, wrap: Callable[..., Any] = lambda fun: fun) -> Solve:
    if isinstance(problem, Fit):
        model = wrap(problem.model)
        data = (problem.x, problem.y, problem.start)
        return lambda: np.asarray(qnjax.curve_fit(model, *data, bounds=problem.bounds)[0])
    fun = wrap(problem.fun)
    rules = [{"type": kind, "fun": wrap(rule)} for kind, rule in problem.constraints]
    settings = {"bounds": problem.bounds, "constraints": rules}
    return lambda: np.asarray(qnjax.minimize(fun, problem.start, **settings).x)


def once_for_each_point(function: Callable[..., Any]) -> Callable[[np.ndarray], Any]:
    compiled, last = jax.jit(function), {}

    def call(x: np.ndarray) -> Any:
        if (key := x.tobytes()) not in last:
            last.clear()
            last[key] = jax.tree.map(np.asarray, compiled(x))
        return last[key]

    return call


def with_scipy(problem: Fit | Minimum) -> Solve:
    if isinstance(problem, Fit):

        def curve(p: jax.Array) -> jax.Array:
            return problem.model(problem.x, *p)

        both = once_for_each_point(lambda p: (curve(p), jax.jacfwd(curve)(p)))
        return lambda: scipy.optimize.curve_fit(
            lambda _, *p: both(np.array(p))[0],
            *(problem.x, problem.y, problem.start),
            jac=lambda _, *p: both(np.array(p))[1],
            bounds=problem.bounds or (-np.inf, np.inf),
        )[0]

    def everything(x: jax.Array) -> Any:
        rules = [(rule(x), jax.jacrev(rule)(x)) for _, rule in problem.constraints]
        return jax.value_and_grad(problem.fun)(x), rules

    at = once_for_each_point(everything)
    rules = [
        {"type": kind, "fun": lambda x, k=k: at(x)[1][k][0], "jac": lambda x, k=k: at(x)[1][k][1]}
        for k, (kind, _) in enumerate(problem.constraints)
    ]
    bounds = problem.bounds and [problem.bounds] * problem.start.size
    settings = {"jac": True, "bounds": bounds, "constraints": rules}
    return lambda: scipy.optimize.minimize(lambda x: at(x)[0], problem.start, **settings).x


def first_calls(contender: str) -> None:
    """Print the seconds that each problem took, and its answer."""
    jax.config.update("jax_enable_x64", True)
    jax.jit(jnp.sin)(1.0).block_until_ready()  # JAX starts up
    build, rows = {"qnjax": with_qnjax, "scipy": with_scipy}[contender], []
    for problem in problems():
        began = time.perf_counter()
        x = build(problem)()
        rows.append((time.perf_counter() - began, x.tolist()))
    print(json.dumps(rows))


def in_a_new_process(contender: str, folder: str) -> tuple[np.ndarray, list[list[float]]]:
    command = [sys.executable, "-m", "benchmarks.first_answer", contender]
    output = subprocess.check_output(command, env=os.environ | {"QNJAX_CACHE_DIR": folder})
    seconds, answers = zip(*json.loads(output), strict=True)
    return np.array(seconds), list(answers)


def new_problems() -> None:
    rounds = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as folder:
            runs = [in_a_new_process(name, folder) for name in ("scipy", "qnjax", "qnjax")]
        for theirs, *ours in zip(*(answers for _, answers in runs), strict=True):
            np.testing.assert_allclose(ours, [theirs] * 2, rtol=0.01, atol=0.01)
        rounds.append([seconds for seconds, _ in runs])
    floor, fresh, stored = np.min(rounds, axis=0)
    print_header("Twenty new problems", "All, s", "Median, s", "÷ the floor")
    names = ("SciPy, the floor", "qnjax, with its steps on disk", "qnjax, on a fresh machine")
    for name, seconds in zip(names, (floor, stored, fresh), strict=True):
        total = seconds.sum()
        print_row(name, f"{total:.1f}", f"{np.median(seconds):.2f}", f"{total / floor.sum():.1f}×")


def repeated_calls() -> None:
    rows: dict[str, list[list[float]]] = {}
    for problem in problems():
        solves = [with_qnjax(problem, jax.jit), with_qnjax(problem), with_scipy(problem)]
        if isinstance(problem, Fit):
            kind = "`curve_fit`" + (" in bounds, `trf`" if problem.bounds else ", `lm`")
        else:
            bounded = "in bounds, L-BFGS-B" if problem.bounds else "without bounds, BFGS"
            kind = "`minimize` " + ("with constraints, SLSQP" if problem.constraints else bounded)
        rows.setdefault(kind, []).append([1e3 * run[0] for run in fastest_in_turn(solves)])
    rows["all"] = [row for group in rows.values() for row in group]
    print_header(
        *("Call, and SciPy's method", "Problems", "qnjax, ms", "SciPy, ms", "qnjax ÷ SciPy"),
        "qnjax, not jitted, ms",
    )
    for kind, group in rows.items():
        ours, traced, theirs = map(geometric_mean, zip(*group, strict=True))
        cells = (f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.1f}×", f"{traced:.1f}")
        print_row(kind, len(group), *cells)


def main() -> None:
    use_device("cpu")
    new_problems()
    repeated_calls()


if __name__ == "__main__":
    first_calls(sys.argv[1]) if len(sys.argv) > 1 else main()
