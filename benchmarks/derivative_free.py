"""The method "derivative-free" beside NLopt's NEWUOA and SciPy's BFGS with differences.

    python -m benchmarks.derivative_free sun      Sun's 22 rows: clean, scaled, rounded and noisy
    python -m benchmarks.derivative_free cutest   CUTEst with 2 ≤ n ≤ 12, from perturbed starts
    python -m benchmarks.derivative_free batch    256 starts under vmap
    python -m benchmarks.derivative_free waits    compiling, and a new black box

A run is charged the evaluations up to its first point that meets the target. The peers have their
stopping tests off and their default steps; ours stops by its own rule.
"""

import argparse
import contextlib
import functools
import time
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import problems
import qnjax
from benchmarks.sets import cutest
from benchmarks.timing import (
    fastest_in_turn,
    geometric_mean,
    print_header,
    print_row,
    time_each,
    use_device,
)


class Finished(Exception):
    """Ends a peer's run."""


class Record:
    """The objective that a solver sees, and the true value at each point that it tries."""

    def __init__(self, fun, spoil=lambda f: f, units=1.0):
        self.fun, self.spoil, self.units, self.values = fun, spoil, units, []
        self.status = None

    def __call__(self, x):
        self.values.append(float(self.fun(np.asarray(x) / self.units)))
        return self.spoil(self.values[-1])

    def until(self, target, budget):
        def limited(x, *_):
            if len(self.values) >= budget or (self.values and self.values[-1] <= target):
                raise Finished
            return self(x)

        return limited

    def cost(self, target):
        hits = np.flatnonzero(np.array(self.values) <= target)
        return int(hits[0]) + 1 if hits.size else None


def ours(record, x0, target, budget):
    result = qnjax.minimize(qnjax.black_box(record), x0, maxfev=budget)
    record.status = qnjax.Status(int(result.status))


def newuoa(record, x0, target, budget):
    import nlopt

    solver = nlopt.opt(nlopt.LN_NEWUOA, x0.size)
    solver.set_min_objective(record.until(target, budget))
    solver.set_maxeval(budget)
    with contextlib.suppress(Finished, nlopt.RoundoffLimited):
        solver.optimize(x0)


def scipy_bfgs(record, x0, target, budget):
    objective, options = record.until(target, budget), {"gtol": 0, "maxiter": budget}
    with contextlib.suppress(Finished):
        scipy.optimize.minimize(objective, x0, method="BFGS", jac="3-point", options=options)


def solvers():
    return {"derivative-free": ours, "NEWUOA": newuoa, "SciPy BFGS, 3-point": scipy_bfgs}


def spoilt(fun, n, variant):
    rng = np.random.default_rng(0)
    return {
        "clean": Record(fun),
        "scaled": Record(fun, units=np.logspace(-4, 4, n)),
        "rounded": Record(fun, lambda f: float(np.float32(f))),
        "noisy": Record(fun, lambda f: f * (1 + 1e-8 * rng.uniform(-1, 1))),
    }[variant]


def sun(arguments):
    rows = [row for row in problems.collection("sun-1994") if row.n <= arguments.max_n]
    variants, compiled = ("clean", "scaled", "rounded", "noisy"), functools.cache(jax.jit)

    def outcome(solve, row, variant):
        record = spoilt(compiled(row.fun), row.n, variant)
        budget, size = min(500 * (row.n + 1), 20_000), max(1, row.f_min)
        target = row.f_min + 1e-10 * size
        solve(record, row.x0 * record.units, target, budget)
        return record.cost(row.f_min + 1e-5 * size), record.cost(target), budget

    def cells(outcomes):
        loose, tight, _ = (sum(map(bool, column)) for column in zip(*outcomes, strict=True))
        mean = geometric_mean([cost or budget for _, cost, budget in outcomes])
        return loose, tight, f"{mean:.0f}"

    # Above n = 20, NEWUOA's own arithmetic takes minutes for each run that fails.
    small = [row for row in rows if row.n <= 20]
    large = [row for row in rows if row.n > 20]
    columns, done = ("Solved to 1e-5", "Solved to 1e-10", "Evaluations"), {}
    print(f"\nOn the {len(small)} problems with n ≤ 20:")
    print_header("Variant", "Method", *columns)
    for variant in variants:
        for name, solve in solvers().items():
            done[variant, solve] = [outcome(solve, row, variant) for row in small]
            print_row(variant if solve is ours else "", name, *cells(done[variant, solve]))
    if large:
        print(f"\n`derivative-free` alone, on all {len(rows)}:")
        print_header("Variant", *columns)
        for variant in variants:
            more = [outcome(ours, row, variant) for row in large]
            print_row(variant, *cells(done[variant, ours] + more))


def cutest_set(arguments):
    cases, methods = cutest.load(max_n=min(arguments.max_n, 12), min_n=2), solvers()
    costs = {(name, kind): [] for name in methods for kind in ("loose", "tight")}
    statuses = Counter()
    for case in cases:
        fun, x0 = jax.jit(case.fun), cutest.perturb(case.x0, arguments.seed)
        fall = float(fun(x0)) - case.f_best
        targets = {
            "loose": case.f_best + 1e-6 * fall,
            "tight": case.f_best + 1e-6 * max(abs(case.f_best), 0.01 * min(1, fall)),
        }
        for name, solve in methods.items():
            record = Record(fun)
            solve(record, x0, min(targets.values()), 500 * (case.n + 1))
            for kind, target in targets.items():
                costs[name, kind].append(record.cost(target))
            if record.status == qnjax.Status.SUCCESS and not record.cost(targets["tight"]):
                print(f"{case.name}: success at {min(record.values):.6g}, not {case.f_best:.6g}")
            statuses.update([] if record.status is None else [record.status.name])

    def ratios(name, kind):
        pairs = zip(costs["derivative-free", kind], costs[name, kind], strict=True)
        return [ours / theirs for ours, theirs in pairs if ours and theirs]

    def cells(name, kind):
        solved = sum(cost is not None for cost in costs[name, kind])
        return solved, "" if methods[name] is ours else f"{geometric_mean(ratios(name, kind)):.2f}"

    print(f"\n{len(cases)} problems. Our statuses: {dict(statuses)}")
    print_header("Method", "Solved, loose", "Ratio, loose", "Solved, tight", "Ratio, tight")
    for name in methods:
        print_row(name, *cells(name, "loose"), *cells(name, "tight"))
    print()
    for name in list(methods)[1:]:
        loose, tight = (sum(r > 1 for r in ratios(name, kind)) for kind in ("loose", "tight"))
        print(
            f"{name} needs fewer evaluations on {loose} at the loose target, {tight} at the tight."
        )


def batch(arguments):
    def rosenbrock(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    def scipy_loop(starts):
        # On NumPy arrays the objective is cheaper than a call into JAX would be.
        return [scipy.optimize.minimize(rosenbrock, x0, method="BFGS").fun for x0 in starts]

    print_header("n", "Method", "ms", "Times faster than SciPy", "Reach f < 1e-8", "Compile, s")
    for n in (n for n in (2, 10) if n <= arguments.max_n):
        starts = np.random.default_rng(arguments.seed).uniform(-2, 2, (arguments.starts, n))
        ((peer, values),) = fastest_in_turn([functools.partial(scipy_loop, starts)])
        print_row(n, "SciPy BFGS, 2-point", f"{1e3 * peer:.0f}", 1, sum(np.less(values, 1e-8)), "")
        for label, settings in {
            "derivative-free": {"method": "derivative-free"},
            "auto, 2-point": {"jac": "2-point"},
        }.items():
            solve = jax.vmap(functools.partial(qnjax.minimize, rosenbrock, **settings))
            (ours,) = time_each([solve], starts)
            figures = (f"{1e3 * ours.run:.1f}", f"{peer / ours.run:.0f}")
            print_row(n, label, *figures, jnp.sum(ours.output.fun < 1e-8), f"{ours.compile:.1f}")


def waits(arguments):
    def rosenbrock(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    time_each([jnp.sin], 1.0)  # the first compilation also starts the compiler
    qnjax.minimize(qnjax.black_box(rosenbrock), np.zeros(3))  # and this loads or stores the step
    print_header(
        "n", "Compile, s: default", "`derivative-free`", "Ratio", "A new black box, s", "Points"
    )
    for n in (2, 5, 10):
        record, began = Record(rosenbrock), time.perf_counter()
        qnjax.minimize(qnjax.black_box(record), np.zeros(n))
        eager = time.perf_counter() - began
        solves = [
            functools.partial(qnjax.minimize, rosenbrock, method=m)
            for m in ("auto", "derivative-free")
        ]
        rounds = [
            [
                timing.compile
                for timing in time_each([functools.partial(s) for s in solves], np.zeros(n))
            ]
            for _ in range(2)
        ]
        default, own = np.min(rounds, axis=0)
        print_row(
            n,
            f"{default:.1f}",
            f"{own:.1f}",
            f"{own / default:.2f}",
            f"{eager:.2f}",
            len(record.values),
        )


def main():
    parts = {"sun": sun, "cutest": cutest_set, "batch": batch, "waits": waits}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("--max-n", type=int, default=64, help="leave out larger problems")
    parser.add_argument("--seed", type=int, default=0, help="of the starts")
    parser.add_argument("--starts", type=int, default=256, help="in a batch")
    parser.add_argument("--device", choices=("cpu", "gpu"), default="cpu")
    arguments = parser.parse_args()
    use_device(arguments.device)
    with np.errstate(all="ignore"):
        parts[arguments.part](arguments)


if __name__ == "__main__":
    main()
