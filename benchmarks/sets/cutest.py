"""CUTEst problems (Gould, Orban and Toint 2015), in the JAX translation of sif2jax.

`cutest.csv` lists the unconstrained ones with f(x0), the lowest value that any solver is known to
have found, and the evaluations that SciPy's BFGS takes to reach it (blank where it does not).
`cutest_bounded.csv` lists the box-bounded ones with f(x0).
`cutest_large.csv` lists cheap unconstrained ones with 100 < n ≤ 5000, and their lowest known value.
"""

import contextlib
import csv
import functools
import importlib
import importlib.util
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.sets._starts import perturb

__all__ = ["BoundedCase", "Case", "load", "load_bounded", "load_large", "perturb"]


class Case(NamedTuple):
    """An unconstrained problem; `f_best` is the lowest value known, not a proven minimum."""

    name: str
    n: int
    fun: Callable[[jax.Array], jax.Array]
    x0: np.ndarray
    f_best: float


class BoundedCase(NamedTuple):
    """A problem with lower ≤ x ≤ upper; a bound can be infinite, and the two can be equal."""

    name: str
    n: int
    fun: Callable[[jax.Array], jax.Array]
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def load(max_n: int = 100, min_n: int = 1) -> list[Case]:
    """Return the unconstrained problems of `cutest.csv` with `min_n` ≤ n ≤ `max_n`.

    Examples:
        >>> [(case.name, case.n) for case in load(min_n=100)][0]
        ('LUKSAN11LS', 100)
    """
    return _cases(_rows("cutest.csv", min_n, max_n))


def load_large() -> list[Case]:
    """Return the problems of `cutest_large.csv`."""
    return _cases(_rows("cutest_large.csv", 101, 5000))


def _cases(rows: list[dict[str, str]]) -> list[Case]:
    problems = _problems("unconstrained_minimisation")
    cases = []
    for row in rows:
        name, problem = row["problem"], problems[row["problem"]]
        x0 = _vector(problem.y0)
        cases.append(Case(name, x0.size, _objective(problem), x0, float(row["f_best_known"])))
    return cases


def load_bounded(max_n: int = 100) -> list[BoundedCase]:
    """Return the problems of `cutest_bounded.csv` with n ≤ `max_n`.

    A few of CUTEst's starts lie outside the box; `x0` is the nearest point inside it.

    Examples:
        >>> {case.name: case for case in load_bounded(2)}["HS1"].lower.tolist()
        [-inf, -1.5]
    """
    problems = _problems("bounded_minimisation")
    cases = []
    for row in _rows("cutest_bounded.csv", 1, max_n):
        name, problem = row["problem"], problems[row["problem"]]
        lower, upper = map(_vector, problem.bounds)
        x0 = np.clip(_vector(problem.y0), lower, upper)
        cases.append(BoundedCase(name, x0.size, _objective(problem), x0, lower, upper))
    return cases


def _rows(table: str, min_n: int, max_n: int) -> list[dict[str, str]]:
    with Path(__file__).with_name(table).open(newline="") as file:
        return [row for row in csv.DictReader(file) if min_n <= int(row["n"]) <= max_n]


def _vector(values: Any) -> np.ndarray:
    return np.array(values, dtype=np.float64)


def _objective(problem: Any) -> Callable[[jax.Array], jax.Array]:
    def fun(x: jax.Array) -> jax.Array:
        # sif2jax mixes dtypes and ranks freely, whatever the caller has asked of JAX.
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return problem.objective(jax.numpy.asarray(x), problem.args)

    return fun


def _problems(kind: str) -> dict[str, Any]:
    # sif2jax builds its data on import, so float32 at that moment would round them for good.
    if not jax.config.jax_enable_x64:
        raise RuntimeError(
            "The CUTEst problems need float64, which is off: "
            'call jax.config.update("jax_enable_x64", True) before loading them.'
        )
    return {problem.name: problem for problem in getattr(_import(kind), f"{kind}_problems")}


@functools.cache
def _import(kind: str) -> ModuleType:
    name = f"sif2jax.cutest._{kind}"
    with without_parents(name):
        return importlib.import_module(name)


@contextlib.contextmanager
def without_parents(name: str) -> Iterator[None]:
    """Let a module of sif2jax be imported without its parents' `__init__`, which take minutes."""
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(
            "The CUTEst problems come from sif2jax, which is not installed: "
            "install the extra `peers`, with pip install '.[peers]'.",
            name="sif2jax",
        )
    root, words = Path(spec.origin).parent, name.split(".")
    parents = {".".join(words[:k]): root.joinpath(*words[1:k]) for k in range(1, len(words))}
    missing = [parent for parent in parents if parent not in sys.modules]
    for parent in missing:
        sys.modules[parent] = ModuleType(parent)
        sys.modules[parent].__path__ = [str(parents[parent])]
    try:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            yield
    finally:
        # A later `import sif2jax` must get the real package.
        for parent in missing:
            del sys.modules[parent]
