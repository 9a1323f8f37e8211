"""The wait for a direct call, as people write scripts: python -m benchmarks.first_answer

qnjax runs with JAX's default settings, on NumPy's data, with nothing jitted. For a repeated call,
SciPy gets the same function in plain NumPy. For a new problem, it gets the values and the exact
derivatives in one jitted function, so that it too waits for a compiler. Imports are not timed.
"""

import functools
import io
import itertools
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
from benchmarks.timing import fastest_in_turn, geometric_mean, print_header, print_row

ROUNDS = 3
Solve = Callable[[], np.ndarray]


def with_qnjax(problem: Fit | Minimum) -> Solve:
    if isinstance(problem, Fit):
        return functools.partial(by_curve_fit, qnjax, problem)
    rules = [{"type": kind, "fun": rule} for kind, rule in problem.constraints]
    settings = {"bounds": problem.bounds, "constraints": rules}
    return lambda: qnjax.minimize(problem.fun, problem.start, **settings).x


def by_curve_fit(library: Any, problem: Fit) -> np.ndarray:
    bounds = problem.bounds or (-np.inf, np.inf)
    return library.curve_fit(problem.model, problem.x, problem.y, problem.start, bounds=bounds)[0]


def by_name(problem: Fit) -> np.ndarray:
    start = {f"p{k}": float(value) for k, value in enumerate(problem.start)}
    bounds = problem.bounds and dict.fromkeys(start, problem.bounds)

    def model(x, **p):
        return problem.model(x, *(p[name] for name in start))

    return np.array([*qnjax.fit(model, problem.x, problem.y, start, bounds=bounds).values.values()])


def plain_scipy(problem: Fit | Minimum) -> Solve:
    if isinstance(problem, Fit):
        return functools.partial(by_curve_fit, scipy.optimize, problem)
    rules = [{"type": kind, "fun": rule} for kind, rule in problem.constraints]
    bounds = problem.bounds and [problem.bounds] * problem.start.size
    settings = {"bounds": bounds, "constraints": rules}
    return lambda: scipy.optimize.minimize(problem.fun, problem.start, **settings).x


def with_new_lengths(solve: Callable[[Fit], np.ndarray], problem: Fit) -> Solve:
    """Each call repeats one more point than the last, up to 200 of them."""
    extras = itertools.cycle(range(200))

    def call() -> np.ndarray:
        rows = np.arange(problem.x.size + next(extras)) % problem.x.size
        return solve(problem._replace(x=problem.x[rows], y=problem.y[rows]))

    return call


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
    jax.config.update("jax_enable_x64", contender == "scipy")  # which needs float64 to converge
    jax.jit(jnp.sin)(1.0).block_until_ready()  # JAX starts up
    build, rows = {"qnjax": with_qnjax, "scipy": with_scipy}[contender], []
    for problem in problems(jnp):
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
    rows: dict[tuple[str, str], list[tuple[float, float]]] = {}

    def compare(theirs: Solve, peer: str, ours: dict[str, Solve], is_same: bool = True) -> None:
        (floor, expected), *runs = fastest_in_turn([theirs, *ours.values()])
        for name, (seconds, x) in zip(ours, runs, strict=True):
            if is_same:
                np.testing.assert_allclose(x, expected, rtol=0.01, atol=0.01)
            for group in (peer, "all"):
                rows.setdefault((name, group), []).append((1e3 * seconds, 1e3 * floor))

    for plain, traced in zip(problems(np), problems(jnp), strict=True):
        if isinstance(plain, Minimum):
            peer = "SLSQP" if plain.constraints else "L-BFGS-B" if plain.bounds else "BFGS"
            compare(plain_scipy(plain), peer, {"`minimize`, JAX": with_qnjax(traced)})
            continue
        peer = "`trf`, in bounds" if plain.bounds else "`lm`"
        ours = {
            "`curve_fit`, NumPy": with_qnjax(plain),
            "`fit`, NumPy": functools.partial(by_name, plain),
            "`curve_fit`, JAX": with_qnjax(traced),
            "`fit`, JAX": functools.partial(by_name, traced),
        }
        compare(plain_scipy(plain), peer, ours)
        if needs_numpy(plain):
            mine, theirs = (
                with_new_lengths(functools.partial(by_curve_fit, library), plain)
                for library in (qnjax, scipy.optimize)
            )
            compare(theirs, peer, {"`curve_fit`, NumPy, new lengths": mine}, is_same=False)
    print_header("Call and function", "SciPy's", "Problems", "qnjax, ms", "SciPy, ms", "Ratio")
    for key, group in sorted(rows.items(), key=lambda row: (row[0][0], row[0][1] == "all")):
        ours, theirs = map(geometric_mean, zip(*group, strict=True))
        print_row(*key, len(group), f"{ours:.1f}", f"{theirs:.2f}", f"{ours / theirs:.1f}×")


def needs_numpy(problem: Fit) -> bool:
    """A model of plain arithmetic is traced like one in JAX, and compiles for each length."""
    return "differences" in qnjax.curve_fit(*problem[1:5], full_output=True)[3]


def report() -> None:
    """Print the seconds of a script that shows a table, an interval and a contour."""
    began, problem = time.perf_counter(), problems(jnp)[0]
    fit = qnjax.fit(lambda t, a, k: problem.model(t, a, k), problem.x, problem.y, {"a": 1, "k": 1})
    print(fit, fit.intervals(), fit.contour("a", "k"), file=io.StringIO())
    print(time.perf_counter() - began)


def new_process() -> None:
    command = [sys.executable, "-m", "benchmarks.first_answer", "report"]
    seconds = min(float(subprocess.check_output(command)) for _ in range(1 + ROUNDS))
    print(f"\nA table, intervals and a contour in a new process: {seconds:.2f} s")


def main() -> None:
    print(f"JAX {jax.__version__}, SciPy {scipy.__version__}")
    new_problems()
    repeated_calls()
    new_process()


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        report() if sys.argv[1] == "report" else first_calls(sys.argv[1])
