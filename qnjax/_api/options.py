"""Check `options`, the tolerance and the budgets."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qnjax._core.checks import is_traced, unknown_name
from qnjax._core.problem import LARGEST_COUNT

_DEFAULT_TRACE_LENGTH = 1000
# The default `maxiter` is 2000 + 200n, at most 100,000: SciPy's 200n, with room for a hard problem
# in few variables, and a cap for a large one.
_BASE_ITERATIONS, _ITERATIONS_PER_VARIABLE, _MOST_ITERATIONS = 2000, 200, 100_000
_BATCHING = ("auto", "vector", "sequential", "lockstep")

# The spellings of SciPy and of jax.scipy.
_SYNONYMS = {
    "gtol": "tol",
    "maxfun": "maxfev",
    "maxgrad": "maxfev",
    "maxls": "line_search_maxiter",
    "disp": "progress",
}


class Options(NamedTuple):
    tol: Any = None
    maxiter: Any = None
    maxfev: Any = LARGEST_COUNT
    norm: float = math.inf
    line_search_maxiter: int = 60
    maxcor: int | None = None
    ftol: Any = None
    batching: str = "auto"
    max_dense_size: int = 10_000
    progress: bool = False
    trace: int = 0


def read_options(options: Any, n: int, **arguments: Any) -> Options:
    """Merge `options` with the `tol`, `maxiter` and `maxfev` that were passed directly."""
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options is {options!r}: pass a dict such as {{'maxiter': 100}}.")
    given = {name: (name, value) for name, value in arguments.items() if value is not None}
    for key, value in (options or {}).items():
        name = _SYNONYMS.get(key, key)
        if name not in Options._fields:
            raise unknown_name("option", key, [*Options._fields, *_SYNONYMS])
        if value is None:
            continue
        if name in ("maxiter", "maxfev") and arguments.get(name) is not None:
            raise ValueError(f"Both {name} and options[{key!r}] are given: keep one.")
        if name == "maxfev" and name in given:
            both = (value, given[name][1])
            floats = (jnp.asarray(budget, float) for budget in both)
            value = jnp.minimum(*floats) if is_traced(both) else min(both)
        # As in SciPy, options["gtol"] overrides tol.
        given[name] = (f"options[{key!r}]", value)

    checked = {name: _check(name, label, value) for name, (label, value) in given.items()}
    maxiter = min(_BASE_ITERATIONS + _ITERATIONS_PER_VARIABLE * n, _MOST_ITERATIONS)
    return Options(maxiter=maxiter)._replace(**checked)


def _check(name: str, label: str, value: Any) -> Any:
    if name == "batching":
        if value not in _BATCHING:
            raise unknown_name(label, value, _BATCHING)
        return value
    if name == "progress":
        return bool(value)
    if name == "trace" and value is True:
        return _DEFAULT_TRACE_LENGTH
    if isinstance(value, jax.core.Tracer) and name in ("tol", "ftol", "maxiter", "maxfev"):
        if value.ndim == 0:
            return value
    elif np.ndim(value) == 0 and not isinstance(value, str | complex | jax.core.Tracer):
        return _check_number(name, label, float(value))
    raise TypeError(f"{label} is {value!r}: pass a single real number.")


def _check_number(name: str, label: str, value: float) -> float:
    if name in ("tol", "ftol"):
        if not value >= 0:
            raise ValueError(
                f"{label}={value} can never be met: pass a tolerance of zero or more, or leave it "
                "out for the default rule."
            )
        return value
    least = 0 if name in ("maxiter", "trace") else 1
    if name == "norm" and not math.isnan(value):
        return value
    if not value >= least or not (value == math.inf or value.is_integer()):
        raise ValueError(f"{label}={value:g} is out of range: pass an integer of {least} or more.")
    return int(min(value, LARGEST_COUNT))
