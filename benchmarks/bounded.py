"""CUTEst's problems with bounds, beside SciPy's L-BFGS-B: python -m benchmarks.bounded"""

import numpy as np
import scipy.optimize
from tqdm import tqdm

from benchmarks.counted import BUDGET, Counted, evaluations_to, mean_ratio, target
from benchmarks.sets import cutest
from benchmarks.timing import print_header, print_row, use_device

METHODS = ("auto", "l-bfgs")
_TESTS_OFF = {"ftol": 0, "gtol": 0, "maxiter": BUDGET, "maxfun": BUDGET}


def run(case: cutest.BoundedCase) -> list[int | None]:
    """Each solver's evaluations to the lowest value that any of them finds."""
    problem, bounds = Counted(case.fun), scipy.optimize.Bounds(case.lower, case.upper)
    histories = [problem.with_qnjax(case.x0, method=m, bounds=bounds)[1] for m in METHODS]
    histories += [
        problem.with_scipy(case.x0, method="L-BFGS-B", bounds=bounds, options=_TESTS_OFF)[1]
    ]
    goal = target(min(np.nanmin(values[:BUDGET]) for values in histories), histories[0][0])
    return [evaluations_to(goal, values) for values in histories]


def main() -> None:
    use_device("cpu")
    cases = cutest.load_bounded()
    columns = list(map(list, zip(*map(run, tqdm(cases, disable=None)), strict=True)))
    print_header("Solver", f"Solved, of {len(cases)}", "Evaluations ÷ L-BFGS-B's", "Not solved")
    for name, counts in zip((*METHODS, "SciPy L-BFGS-B"), columns, strict=True):
        missed = " ".join(case.name for case, k in zip(cases, counts, strict=True) if not k)
        print_row(name, sum(map(bool, counts)), f"{mean_ratio(counts, columns[-1]):.2f}", missed)


if __name__ == "__main__":
    main()
