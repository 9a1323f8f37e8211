"""Judge methods against each other, problem by problem."""

from collections.abc import Sequence

import numpy as np

from problems._running import Run


def reaches_lowest(runs: Sequence[Run], tolerance: float) -> list[bool]:
    """Which of these runs on one problem end at the lowest value that any of them finds."""
    lowest = min((run.f for run in runs if np.isfinite(run.f)), default=np.nan)
    return [bool(run.f <= lowest + tolerance * max(abs(lowest), 1)) for run in runs]


def geometric_mean(ratios: Sequence[float] | np.ndarray) -> float:
    return float(np.exp(np.mean(np.log(ratios)))) if len(ratios) else np.nan


def performance_profile(costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return factors τ, and the share of problems that each method solves within τ of the best.

    `costs` has a row for each problem and a column for each method, with inf for a failure
    (Dolan & Moré 2002). The shares have a row for each τ.
    """
    best = costs.min(axis=1, keepdims=True)
    ratios = costs / np.where(np.isfinite(best), best, 1)
    factors = np.unique(np.append(ratios[np.isfinite(ratios)], 1))
    return factors, (ratios <= factors[:, None, None]).mean(axis=1)
