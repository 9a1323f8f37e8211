"""Evaluations on functions made of equal blocks: python -m benchmarks.repeated_blocks"""

import problems
import qnjax
from benchmarks.timing import print_header, print_row, use_device

# The sizes of the table of Al-Bayati and Abdullah (2006).
SIZES = {
    "powell": (4, 60, 100, 500),
    "rosenbrock": (2, 60, 100, 500),
    "cubic": (2, 150, 200, 500),
    "shallow": (2, 100, 200, 500),
}
METHODS = {
    "self-scaled-bfgs": "self-scaled-bfgs",
    "bfgs": "bfgs",
    "oren-al-bayati": "oren-al-bayati",
    "the same, as published": qnjax.OrenAlBayati(as_published=True),
}


def main() -> None:
    use_device("cpu")
    print_header("Function", *METHODS)
    totals = dict.fromkeys(METHODS, 0)
    for name, sizes in SIZES.items():
        cases, cells = [problems.get(name, n=n) for n in sizes], []
        for label, method in METHODS.items():
            results = [qnjax.minimize(p.fun, p.x0, method=method, tol=1e-5) for p in cases]
            cells.append(", ".join(f"{r.nfev}{'' if r.success else ' (failed)'}" for r in results))
            totals[label] += sum(int(result.nfev) for result in results)
        print_row(f"{name}, n = {', '.join(map(str, sizes))}", *cells)
    print_row("Total", *totals.values())


if __name__ == "__main__":
    main()
