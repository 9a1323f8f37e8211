"""Public problem sets that the benchmarks run on: CUTEst and NIST's regressions."""

from benchmarks.sets._starts import perturb

__all__ = ["perturb"]
