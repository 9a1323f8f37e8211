"""From the names of methods and line searches to their objects."""

import dataclasses
import math

import numpy as np

from qnjax import derivative_free, line_search, updates
from qnjax._api.options import Options
from qnjax._core.checks import unknown_name
from qnjax._core.problem import InverseHessian
from qnjax._objective.traced import DIFFERENCES, TracedObjective
from qnjax.derivative_free._base import ValueMethod
from qnjax.line_search import LineSearch
from qnjax.updates import (
    LBFGS,
    LimitedMemoryInverseHessian,
    Method,
    SelfScaledBFGS,
    SelfScaledLBFGS,
)
from qnjax.updates._self_scaled_lbfgs import USUAL_MEMORY, WithDenseResult

MethodLike = str | Method | ValueMethod | None
SearchLike = str | LineSearch | None

METHODS: dict[str, Method | ValueMethod] = {**updates._BY_NAME, **derivative_free._BY_NAME}
LINE_SEARCHES = line_search._BY_NAME

# A dense method saves evaluations on hard problems, at a cost of n² for each iteration. Between
# these two sizes that pays only if the objective costs as much.
_LARGEST_ALWAYS_DENSE, _LARGEST_EVER_DENSE = 100, 500
# A number that the objective reads takes about as long as so many entries of H. Measured.
_ENTRIES_PER_NUMBER_READ = 8

_ALIASES = {"l-bfgs-b": "l-bfgs", "l-bfgs-experimental-do-not-rely-on-this": "l-bfgs"}
_SCIPY_COUNTERPARTS = {
    **dict.fromkeys(("nelder-mead", "powell", "cobyla", "cobyqa"), "derivative-free"),
    **dict.fromkeys(("newton-cg", "dogleg", "trust-exact", "trust-ncg", "trust-krylov"), "newton"),
    **dict.fromkeys(("cg", "tnc"), "l-bfgs"),
    **dict.fromkeys(("slsqp", "trust-constr"), "auto"),
}


def is_auto(method: MethodLike) -> bool:
    return method is None or (isinstance(method, str) and method.lower() == "auto")


def find_method(method: MethodLike, n: int, cost: float = math.inf) -> Method | ValueMethod:
    """The method for n variables, when the objective reads about `cost` numbers."""
    if isinstance(method, Method | ValueMethod):
        return method
    if is_auto(method):
        is_costly = _ENTRIES_PER_NUMBER_READ * cost >= n * n
        is_dense = n <= (_LARGEST_EVER_DENSE if is_costly else _LARGEST_ALWAYS_DENSE)
        return METHODS["self-scaled-bfgs" if is_dense else "l-bfgs"]
    if not isinstance(method, str):
        raise TypeError(
            f"method is {method!r}: pass a name such as 'bfgs', or an instance such as "
            "qnjax.BFGS()."
        )
    name = _ALIASES.get(method.lower(), method.lower())
    if name in _SCIPY_COUNTERPARTS:
        raise ValueError(
            f"Unknown method {method!r}: it is SciPy's. The nearest here is "
            f"method={_SCIPY_COUNTERPARTS[name]!r}."
        )
    if name not in METHODS:
        raise unknown_name("method", method, ["auto", *METHODS])
    return METHODS[name]


def find_line_search(search: SearchLike, method: Method | ValueMethod) -> LineSearch | None:
    if search is None:
        return method.default_line_search() if isinstance(method, Method) else None
    if isinstance(search, LineSearch):
        return search
    if not isinstance(search, str):
        raise TypeError(
            f"line_search is {search!r}: pass a name such as 'strong-wolfe', or an instance such "
            "as qnjax.StrongWolfe()."
        )
    if search.lower() not in LINE_SEARCHES:
        raise unknown_name("line_search", search, LINE_SEARCHES)
    return LINE_SEARCHES[search.lower()]


def _resuming(hess_inv0: InverseHessian) -> Method | ValueMethod:
    if not isinstance(hess_inv0, LimitedMemoryInverseHessian):
        return METHODS["self-scaled-bfgs"]
    pairs = hess_inv0._sy.size
    return SelfScaledLBFGS(memory=None if pairs == USUAL_MEMORY else pairs)


def choose_method(
    method: MethodLike,
    objective: TracedObjective,
    settings: Options,
    line_search: SearchLike,
    hess_inv0: InverseHessian,
) -> tuple[Method | ValueMethod, TracedObjective]:
    """The method for this objective, and the objective with the gradient that the method needs."""
    n = objective.layout.size
    chosen = find_method(method, n, objective.cost)
    if is_auto(method) and hess_inv0 is not None:
        chosen = _resuming(hess_inv0)
    if objective.mode == "reverse-mode" and objective.is_opaque:
        if is_auto(method) and chosen._is_dense() and line_search is None and hess_inv0 is None:
            chosen = METHODS["derivative-free"]
        else:
            objective = dataclasses.replace(objective, mode="3-point")
    if isinstance(chosen, ValueMethod) and objective.mode not in ("reverse-mode", *DIFFERENCES):
        raise ValueError(
            f"jac is given, but {type(chosen).__name__} uses values alone: leave jac out, or "
            "use method='auto'."
        )
    if settings.maxcor is not None and isinstance(chosen, LBFGS | SelfScaledLBFGS):
        chosen = dataclasses.replace(chosen, memory=settings.maxcor)
    is_coarse = objective.layout.dtype == np.float32 and n > _LARGEST_ALWAYS_DENSE
    if is_auto(method) and is_coarse and hess_inv0 is None and isinstance(chosen, SelfScaledBFGS):
        chosen = WithDenseResult()
    if chosen._is_dense() and n > settings.max_dense_size:
        gigabytes = n * n * objective.layout.dtype.itemsize / 1e9
        raise ValueError(
            f"method {type(chosen).__name__} keeps a dense matrix, which for {n:,} variables "
            f"needs {gigabytes:,.3g} GB of memory for each copy: use method='l-bfgs', or raise "
            f"options['max_dense_size'] of minimize from {settings.max_dense_size:,}."
        )
    return chosen, objective
