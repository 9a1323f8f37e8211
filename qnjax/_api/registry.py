"""From the names of methods and line searches to their objects."""

import dataclasses
import math

import jax
import numpy as np

from qnjax import derivative_free, line_search, updates
from qnjax._api.options import Options
from qnjax._core.checks import unknown_name
from qnjax._core.driver import Solver
from qnjax._core.problem import InverseHessian
from qnjax._least_squares.step import LevenbergMarquardt
from qnjax._objective.traced import DIFFERENCES, TracedObjective
from qnjax._sqp.step import SQP
from qnjax._xla.inspection import has_loop
from qnjax.derivative_free._base import ValueMethod
from qnjax.line_search import LineSearch
from qnjax.updates import (
    LBFGS,
    LimitedMemoryInverseHessian,
    SelfScaledBFGS,
    SelfScaledLBFGS,
)
from qnjax.updates._self_scaled_lbfgs import USUAL_MEMORY, WithDenseResult

MethodLike = str | Solver | None
SearchLike = str | LineSearch | None

METHODS: dict[str, Solver] = {**updates._BY_NAME, **derivative_free._BY_NAME}
LINE_SEARCHES = line_search._BY_NAME

# A dense method saves evaluations on hard problems, at a cost of n² for each iteration. Between 100
# and 500 variables that pays only if an evaluation of the objective costs as much.
_LARGEST_ALWAYS_DENSE, _LARGEST_EVER_DENSE = 100, 500
# One number that the objective reads takes about as long as 8 entries of H. Measured.
_ENTRIES_PER_NUMBER_READ = 8

# "auto" picks Levenberg-Marquardt while the Jacobian and its square factor each have at most 2²⁴
# entries, 128 MiB in float64, since they are held in several copies. With up to 16 variables any
# size is allowed, as it is then no larger than a few copies of the data.
_LARGEST_JACOBIAN, _FEW_VARIABLES = 2**24, 16

# SQP allows √(n(n + m)) up to 20% of `max_dense_size`: its iteration costs up to n³, and BFGS's n².
_SHARE_OF_DENSE_SIZE_FOR_SQP = 0.2

# These need residuals or constraints, and not just a scalar objective.
STRUCTURED_METHODS: dict[str, Solver] = {"levenberg-marquardt": LevenbergMarquardt(), "sqp": SQP()}
_ALIASES = {
    "l-bfgs-b": "l-bfgs",
    "l-bfgs-experimental-do-not-rely-on-this": "l-bfgs",
    "lm": "levenberg-marquardt",
    "slsqp": "sqp",
}
_SCIPY_COUNTERPARTS = {
    **dict.fromkeys(("nelder-mead", "powell", "cobyla", "cobyqa"), "derivative-free"),
    **dict.fromkeys(("newton-cg", "dogleg", "trust-exact", "trust-ncg", "trust-krylov"), "newton"),
    **dict.fromkeys(("cg", "tnc"), "l-bfgs"),
    "trust-constr": "sqp",
}


def is_auto(method: MethodLike) -> bool:
    return method is None or (isinstance(method, str) and method.lower() == "auto")


def find_method(method: MethodLike, n: int, cost: float = math.inf) -> Solver:
    """The method for n variables, when the objective reads about `cost` numbers."""
    if isinstance(method, Solver):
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
            f"method={_SCIPY_COUNTERPARTS[name]!r}; constraints need method='sqp'."
        )
    known = METHODS | STRUCTURED_METHODS
    if name not in known:
        raise unknown_name("method", method, ["auto", *known])
    return known[name]


def find_line_search(search: SearchLike, method: Solver) -> LineSearch | None:
    if search is None:
        return method._line_search()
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


def _resuming(hess_inv0: InverseHessian) -> Solver:
    if not isinstance(hess_inv0, LimitedMemoryInverseHessian):
        return METHODS["self-scaled-bfgs"]
    pairs = hess_inv0._sy.size
    return SelfScaledLBFGS(memory=None if pairs == USUAL_MEMORY else pairs)


def shows_residuals(objective: TracedObjective) -> bool:
    return objective.is_sum_of_squares and objective.mode != "callable"


def _has_small_jacobian(objective: TracedObjective) -> bool:
    m, n = objective.residual_count, objective.layout.size
    if objective.groups is not None:
        return True
    if jax.export.is_symbolic_dim(m):
        return n <= _FEW_VARIABLES
    # Reverse mode makes one pass for each residual.
    passes = m if objective.lacks_forward_mode and objective.mode == "reverse-mode" else n
    is_small = max(m, n) * max(n, passes) <= _LARGEST_JACOBIAN
    return is_small or max(n, passes) <= _FEW_VARIABLES


def choose_method(
    method: MethodLike,
    objective: TracedObjective,
    settings: Options,
    line_search: SearchLike,
    hess_inv0: InverseHessian,
) -> tuple[Solver, TracedObjective]:
    """The method for this objective, and the objective with the gradient that the method needs."""
    n = objective.layout.size
    chosen = find_method(method, n, objective.cost)
    if objective.constraints or isinstance(chosen, SQP):
        return _for_constraints(method, chosen, objective, settings)
    if is_auto(method) and hess_inv0 is not None:
        chosen = _resuming(hess_inv0)
    if (
        is_auto(method)
        and line_search is None
        and shows_residuals(objective)
        and _has_small_jacobian(objective)
    ):
        chosen = LevenbergMarquardt()
    if isinstance(chosen, LevenbergMarquardt):
        return chosen, for_least_squares(objective)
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
            f"options['max_dense_size'] of minimize to {n:,}."
        )
    return chosen, objective


def _for_constraints(
    method: MethodLike, chosen: Solver, objective: TracedObjective, settings: Options
) -> tuple[Solver, TracedObjective]:
    if not (is_auto(method) or isinstance(chosen, SQP)):
        raise ValueError(
            f"constraints are given, but method {method!r} cannot take them: leave method out, or "
            "use method='sqp'."
        )
    n, m = objective.layout.size, sum(each.size for each in objective.constraints)
    needed = math.ceil(math.sqrt(n * (n + m)) / _SHARE_OF_DENSE_SIZE_FOR_SQP)
    if needed > settings.max_dense_size:
        raise ValueError(
            f"constraints need dense algebra, and {n:,} variables with {m:,} constraints are too "
            "many for it: state them as `bounds` or a penalty, use a sparse solver such as SciPy's "
            f"'trust-constr', or raise options['max_dense_size'] to {needed:,}."
        )
    if objective.mode == "reverse-mode" and objective.is_opaque:
        objective = dataclasses.replace(objective, mode="3-point")
    return SQP(), objective


def for_least_squares(objective: TracedObjective) -> TracedObjective:
    if not shows_residuals(objective):
        raise ValueError(
            "method 'levenberg-marquardt' needs the residuals, and fun or jac hides them: minimise "
            "qnjax.sum_of_squares(residuals) itself, with no function as jac."
        )
    if objective.mode != "reverse-mode":
        return objective
    # Reverse mode would sum the rows of a block arrow over its groups.
    if objective.is_opaque or (objective.groups is not None and objective.lacks_forward_mode):
        return dataclasses.replace(objective, mode="3-point")
    # Reverse mode cannot differentiate a while_loop, so derivatives of the solution use forward
    # mode, as the Jacobian does.
    is_forward = has_loop(objective.fun) and not objective.lacks_forward_mode
    return dataclasses.replace(objective, mode="forward-mode") if is_forward else objective
