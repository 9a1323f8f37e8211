"""Sets of problems: the rows of each paper's table, and two wider sets."""

import numpy as np

from problems._catalogue import get
from problems._family import Problem
from problems._functions import MGH
from problems._functions.al_bayati import ABDULLAH
from problems._functions.sun import SUN
from problems._lookup import resolve
from problems._tables import TABLES, printed_rows

COLLECTIONS = (*TABLES, "mgh", "multistep")

# Where a paper leaves the standard start: the value of every entry, and the paper.
_OWN_STARTS = {
    ("al-bayati-abdullah-2006", "beale"): (0.0, ABDULLAH),
    ("sun-1994", "dixon"): (-2.0, SUN),
}

# fmt: off
_MULTISTEP_SMALL = (
    "freudenstein-roth", "powell-badly-scaled", "brown-badly-scaled", "beale", "helical-valley",
    "bard", "gaussian", "box-3d", "wood", "kowalik-osborne", "brown-dennis", "biggs-exp6",
    "watson", "chebyquad",
)
_MULTISTEP_SCALABLE = (
    "extended-rosenbrock", "extended-powell", "penalty-1", "penalty-2", "variably-dimensioned",
    "trigonometric", "discrete-boundary-value", "discrete-integral-equation",
    "broyden-tridiagonal", "broyden-banded", "chained-rosenbrock", "ill-conditioned-quadratic",
)
# fmt: on
# One size in each band that the comparison reports: up to 15, 16 to 45, and 46 to 80.
_MULTISTEP_SIZES = (12, 32, 80)


def collection(name: str) -> list[Problem]:
    """Return a set of problems.

    Args:
        name: One of

            - "al-bayati-shareef-2005", "al-bayati-abdullah-2006" and "sun-1994": the 28, 41 and 22
              rows of the paper's table, in its order and from its starts;
            - "mgh": the 35 of Moré, Garbow and Hillstrom (1981), in their order;
            - "multistep": 26 functions in 50 sizes from 2 to 80, chosen here to compare multi-step
              methods. Each comes twice in a row: from x0, then from 10·x0 with "@10x0" after
              its name.

    Examples:
        >>> [(problem.name, problem.n) for problem in collection("al-bayati-shareef-2005")[:2]]
        [('powell', 4), ('powell', 20)]
    """
    name = resolve(name, COLLECTIONS, "collection")
    if name == "mgh":
        return [get(family.name) for family in MGH]
    if name == "multistep":
        return _multistep()
    return [_as_in_paper(get(row.problem, row.n), name) for row in printed_rows(name)]


def _as_in_paper(problem: Problem, table: str) -> Problem:
    if (table, problem.name) not in _OWN_STARTS:
        return problem
    entry, paper = _OWN_STARTS[table, problem.name]
    source = f"{problem.source}; start of {paper}"
    return problem._replace(x0=np.full(problem.n, entry), source=source)


def _multistep() -> list[Problem]:
    standard = [get(name) for name in _MULTISTEP_SMALL]
    standard += [get(name, n) for name in _MULTISTEP_SCALABLE for n in _MULTISTEP_SIZES]
    return [problem for near in standard for problem in (near, _from_afar(near))]


def _from_afar(problem: Problem) -> Problem:
    # Scaling would not move a start at the origin; MINPACK's tests then start from all tens.
    x0 = 10 * problem.x0 if problem.x0.any() else np.full(problem.n, 10.0)
    return problem._replace(name=f"{problem.name}@10x0", x0=x0)
