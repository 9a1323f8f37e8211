"""NIST's nonlinear regressions, beside SciPy: python -m benchmarks.regressions FOLDER"""

import argparse
import warnings

import numpy as np

from benchmarks.counted import Counted
from benchmarks.sets import nist
from benchmarks.timing import print_header, print_row, use_device


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="holds NIST's 27 files, Bennett5.dat to Thurber.dat")
    arguments = parser.parse_args()
    use_device("cpu")
    warnings.simplefilter("ignore", RuntimeWarning)

    runs: dict[str, list[tuple[str, bool, bool]]] = {"qnjax": [], "SciPy BFGS": []}
    for fit in nist.load(arguments.folder):
        problem = Counted(fit.fun)
        for number, start in enumerate(fit.starts, 1):
            results = problem.with_qnjax(start)[0], problem.with_scipy(start, method="BFGS")[0]
            for outcomes, result in zip(runs.values(), results, strict=True):
                ended = result is not None
                right = ended and np.allclose(result.x, fit.certified_parameters, rtol=1e-4, atol=0)
                outcomes.append((f"{fit.name}/{number}", right, ended and bool(result.success)))

    kinds = [(True, True), (True, False), (False, True), (False, False)]
    print_header("Solver", "Right, success", "Right, failure", "Wrong, success", "Wrong, failure")
    for solver, outcomes in runs.items():
        print_row(solver, *(sum(run[1:] == kind for run in outcomes) for kind in kinds))
    print("\nqnjax misses:", *(run for run in runs["qnjax"] if not all(run)))


if __name__ == "__main__":
    main()
