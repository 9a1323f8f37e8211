"""From the names of methods and line searches to their objects."""

import math
from typing import Any

from qnjax import derivative_free, line_search, updates
from qnjax._names import unknown_name
from qnjax.derivative_free import ValueMethod
from qnjax.line_search import LineSearch
from qnjax.updates import Method

METHODS: dict[str, Method | ValueMethod] = {**updates._BY_NAME, **derivative_free._BY_NAME}
LINE_SEARCHES = line_search._BY_NAME

# A dense method saves evaluations on hard problems, at a cost of n² for each iteration. Between
# these two sizes that pays only if the objective costs as much.
_LARGEST_ALWAYS_DENSE, _LARGEST_EVER_DENSE = 100, 500

_ALIASES = {"l-bfgs-b": "l-bfgs", "l-bfgs-experimental-do-not-rely-on-this": "l-bfgs"}
_SCIPY_COUNTERPARTS = {
    **dict.fromkeys(("nelder-mead", "powell", "cobyla", "cobyqa"), "derivative-free"),
    **dict.fromkeys(("newton-cg", "dogleg", "trust-exact", "trust-ncg", "trust-krylov"), "newton"),
    **dict.fromkeys(("cg", "tnc"), "l-bfgs"),
    **dict.fromkeys(("slsqp", "trust-constr"), "auto"),
}


def is_auto(method: Any) -> bool:
    return method is None or (isinstance(method, str) and method.lower() == "auto")


def find_method(method: Any, n: int, cost: float = math.inf) -> Method | ValueMethod:
    """The method for n variables, when the objective reads about `cost` numbers."""
    if isinstance(method, Method | ValueMethod):
        return method
    if is_auto(method):
        # A number read, with its share of the gradient, takes about as long as eight entries of H.
        is_costly = 8 * cost >= n * n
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


def find_line_search(search: Any, method: Method | ValueMethod) -> LineSearch | None:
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
