"""Verdicts on random problems with planted answers: python -m benchmarks.families"""

import argparse
from collections import Counter

import numpy as np

from benchmarks.sets import disguises
from benchmarks.sets.planted import FAMILIES
from benchmarks.timing import geometric_mean, print_header, print_row, use_device

COLUMNS = ("false success", "unmarked", "false failure", "honest failure")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=2000, help="of each family, in each dtype")
    arguments = parser.parse_args()
    use_device("cpu")

    print_header(
        *("Family", "Dtype", "False successes", "Of those, not marked `degenerate`"),
        *("False failures", "Honest failures", "Evaluations", "From a neighbour's answer"),
    )
    totals: dict[str, Counter[str]] = {}
    for family in FAMILIES:
        batch = disguises.instances(family, arguments.seed, arguments.count)
        is_warm = batch.start_kind == disguises.STARTS.index("a neighbour's answer")
        for dtype in ("float64", "float32"):
            results = disguises.solver(family, dtype)(batch)
            verdicts = disguises.verdicts(family, batch, results)
            counts = Counter(verdicts.tolist())
            counts["unmarked"] = int(np.sum((verdicts == "false success") & ~results.degenerate))
            costs = (
                geometric_mean(results.nfev[lanes]) for lanes in (batch.start_kind == 0, is_warm)
            )
            name = family.name + ", held out" * family.is_held_out
            print_row(name, dtype, *(counts[key] for key in COLUMNS), *(f"{c:.1f}" for c in costs))
            group = "held out" if family.is_held_out else "in view"
            totals.setdefault(group, Counter()).update(counts, solves=arguments.count)
    for group, counts in totals.items():
        shares = (f"{counts[key] / counts['solves']:.3%}" for key in COLUMNS)
        print_row(f"**all {counts['solves']:,} {group}**", "", *shares, "", "")


if __name__ == "__main__":
    main()
