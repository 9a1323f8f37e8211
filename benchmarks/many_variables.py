"""From 100 to 5000 variables, beside L-BFGS-B and Optax: python -m benchmarks.many_variables"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import qnjax
from benchmarks.counted import Counted, evaluations_to, mean_ratio, single_precision_slack, target
from benchmarks.sets import cutest, wide
from benchmarks.timing import print_header, print_row, use_device
from qnjax._api.arguments import problem_of

BUDGET = 5000
_TESTS_OFF = {"gtol": 0, "ftol": 0, "maxiter": BUDGET, "maxfun": BUDGET}


class Case(NamedTuple):
    group: str
    name: str
    problem: Counted
    x0: np.ndarray
    goal: float
    is_held_out: bool


class Outcome(NamedTuple):
    case: Case
    to_target: tuple[int | None, ...]  # qnjax, L-BFGS-B, Optax
    to_stop: tuple[int | None, ...]  # qnjax and L-BFGS-B, each by its own default rule
    is_false_success: tuple[bool, ...]


def cutest_cases() -> Iterator[Case]:
    for number, case in enumerate(cutest.load_large()):
        problem = Counted(case.fun)
        goal = target(case.f_best, problem.exact(case.x0))
        yield Case("CUTEst", case.name, problem, case.x0, goal, is_held_out=number % 3 == 2)


def model_cases() -> Iterator[Case]:
    for model in wide.load():
        problem, minimiser, x0 = Counted(model.fun), wide.minimum(model), np.zeros(model.n)
        f_best = problem.exact(minimiser)
        goals = {
            "float64": target(f_best, problem.exact(x0)),
            "float32": f_best + single_precision_slack(problem, minimiser),
        }
        for dtype, goal in goals.items():
            group = f"models, {dtype}"
            yield Case(group, model.name, problem, x0.astype(dtype), goal, model.is_held_out)


def is_false_success(case: Case, result: Any) -> bool:
    """A success above the goal. In CUTEst, which has local minima, L-BFGS-B must get lower too."""
    if result is None or not result.success or (f := case.problem.exact(result.x)) <= case.goal:
        return False
    if case.group != "CUTEst":
        return True
    _, values = case.problem.with_scipy(np.array(result.x), method="L-BFGS-B", options=_TESTS_OFF)
    return bool(f > target(np.nanmin(values), case.problem.exact(case.x0)))


def run(case: Case, method: str) -> Outcome:
    problem, x0 = case.problem, case.x0
    if x0.dtype == np.float32:  # SciPy works in float64, and must not escape the objective's errors
        problem = Counted(lambda x: case.problem.fun(x.astype(np.float32)).astype(x.dtype))
    _, scipy_values = problem.with_scipy(
        x0, BUDGET, case.goal, method="L-BFGS-B", options=_TESTS_OFF
    )
    theirs, _ = problem.with_scipy(x0, BUDGET, method="L-BFGS-B")
    optax_values = case.problem.with_optax(x0, BUDGET, case.goal)
    # The objective is called back, which hides the cost that "auto" would choose by.
    chosen = problem_of(case.problem.fun, x0, ()).method if method == "auto" else method
    ours, values = case.problem.with_qnjax(x0, method=chosen, maxfev=BUDGET)
    runs = (values, scipy_values, optax_values)
    outcome = Outcome(
        case,
        tuple(evaluations_to(case.goal, each, BUDGET) for each in runs),
        (int(ours.nfev), theirs and theirs.nfev),
        (is_false_success(case, ours), is_false_success(case, theirs)),
    )
    status = qnjax.Status(int(ours.status)).name
    lowest = np.nanmin(np.concatenate(runs))
    print(f"{case.group}, {case.name}:", *outcome[1:], status, f"{lowest:.12g}", flush=True)
    return outcome


def solved(outcomes: list[Outcome]) -> list[Any]:
    columns = zip(*(o.to_target for o in outcomes), strict=True)
    return [len(outcomes), *(sum(map(bool, column)) for column in columns)]


def ratios(outcomes: list[Outcome]) -> list[Any]:
    ours, scipy, optax = map(list, zip(*(o.to_target for o in outcomes), strict=True))
    # An early stop at a wrong answer saves nothing.
    right = [o.to_stop for o in outcomes if all(o.to_target[:2]) and not any(o.is_false_success)]
    return [
        f"{mean_ratio(ours, scipy):.2f}",
        f"{mean_ratio(ours, optax):.2f}",
        f"{mean_ratio(*map(list, zip(*right, strict=True))):.2f}" if right else "",
    ]


def false_successes(outcomes: list[Outcome]) -> list[Any]:
    return [sum(o.is_false_success[k] for o in outcomes) for k in (0, 1)]


def report(outcomes: list[Outcome]) -> None:
    groups: dict[str, list[Outcome]] = {}
    for group in dict.fromkeys(o.case.group for o in outcomes):
        groups[group] = [o for o in outcomes if o.case.group == group]
        groups[f"{group}, held out"] = [o for o in groups[group] if o.case.is_held_out]
    tables = {
        solved: ("Problems", "Solved by qnjax", "By L-BFGS-B", "By Optax"),
        ratios: ("To the target, ÷ L-BFGS-B", "To the target, ÷ Optax", "To the stop, ÷ L-BFGS-B"),
        false_successes: ("False successes, qnjax", "False successes, L-BFGS-B"),
    }
    for cells, columns in tables.items():
        print_header("Set", *columns)
        for label, members in groups.items():
            print_row(label, *cells(members))


def main() -> None:
    sets = {"cutest": cutest_cases, "models": model_cases}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--sets", nargs="+", choices=sets, default=list(sets))
    arguments = parser.parse_args()
    use_device("cpu")
    warnings.simplefilter("ignore", RuntimeWarning)

    report([run(case, arguments.method) for name in arguments.sets for case in sets[name]()])


if __name__ == "__main__":
    main()
