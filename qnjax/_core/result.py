"""What `minimize` returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qnjax._core.checks import is_traced
from qnjax._core.status import Status

_DEGENERATE = (
    " The point is degenerate: the objective is flat along some direction there, so the data do "
    "not fix x, or no finite minimum exists. Remove a redundant parameter, add a penalty, or start "
    "elsewhere."
)
_DIFFERENCED = "The derivatives come from finite differences, in {dtype}."


class Trace(NamedTuple):
    """The history of a run. Entry k belongs to iteration k; entries past the end are NaN.

    Attributes:
        fun: The value.
        gradient_norm: The largest absolute entry of the gradient.
        step_norm: The Euclidean length of the step that led here; 0 at the start.

    Examples:
        >>> result = qnjax.minimize(lambda x: x**2, 3.0, options={"trace": 50})
        >>> float(result.trace.fun[0])
        9.0
    """

    fun: Array
    gradient_norm: Array
    step_norm: Array


class ByName:
    """The fields of a result by their names, as in SciPy's `OptimizeResult`, which is a dict."""

    def keys(self) -> list[str]:
        return ["message", *vars(self)]

    def values(self) -> list[Any]:
        return [getattr(self, key) for key in self.keys()]

    def items(self) -> list[tuple[str, Any]]:
        return list(zip(self.keys(), self.values(), strict=True))

    def get(self, key: str, default: Any = None) -> Any:
        return getattr(self, key) if key in self else default

    def __contains__(self, key: object) -> bool:
        return key == "message" or key in vars(self)

    def __getitem__(self, key: Any) -> Any:
        if key not in self:
            raise KeyError(key)
        return getattr(self, key)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result(ByName):
    """The outcome of `minimize`: a pytree, so `vmap` gives every field a batch axis.

    Attributes:
        x: The best point found, laid out as `x0`.
        fun: The objective at `x`.
        jac: The gradient at `x`, laid out as `x0`.
        hess_inv: The method's estimate of the inverse Hessian, over the flattened `x`, or None.
            It serves as `hess_inv0`; for standard errors use `covariance`.
        success: Whether `status` is `Status.SUCCESS`.
        status: A `Status`, as an integer array.
        nit: Iterations.
        nfev: Evaluations of the objective, those for differences included.
        njev: Gradients.
        aux: The objective's auxiliary output at `x` if `has_aux`, else None.
        trace: A `Trace` if `options["trace"]` asks for one, else None.
        edm: The estimated distance to the minimum, f − f*, from measured curvature. NaN where that
            was not measured, as with `tol`.
        degenerate: Whether f was found to be flat along some direction at `x`: the data do not fix
            `x`, or no finite minimum exists.
        multipliers: With `constraints`, a tuple of their Lagrange multipliers, each laid out as the
            constraint's values. The Lagrangian is f − λᵀc, so λ is positive at a lower bound and
            negative at an upper one.
        constr_violation: With `constraints`, their largest violation at `x`.

    Examples:
        >>> result = qnjax.minimize(lambda x: (x - 2) ** 2, 0.0)
        >>> round(float(result.x), 3), result.message
        (2.0, 'Converged: the stopping rule is met at x.')
    """

    x: Any
    fun: Array
    jac: Any
    hess_inv: Any
    success: Array
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    aux: Any = None
    trace: Trace | None = None
    edm: Array = None  # type: ignore[assignment]
    degenerate: Array = None  # type: ignore[assignment]
    multipliers: Any = None
    constr_violation: Array | None = None

    @property
    def message(self) -> str:
        """Why the run ended, with a remedy. For a batch, one line for each status in it."""
        return message_of(self.status, self.degenerate)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "edm" not in state:  # pickled by an early version, which had no `edm` or `degenerate`
            blank = np.full(np.shape(state["fun"]), np.nan, getattr(state["fun"], "dtype", float))
            state = {**state, "edm": blank, "degenerate": np.zeros(blank.shape, bool)}
        vars(self).update({"multipliers": None, "constr_violation": None, **state})

    def __repr__(self) -> str:
        fields = {name: getattr(self, name) for name in ("success", "status", "fun", "x", "jac")}
        fields |= {"nit": self.nit, "nfev": self.nfev, "njev": self.njev}
        optional = ("edm", "multipliers", "constr_violation", "aux")
        fields |= {name: self[name] for name in optional if self[name] is not None}
        return summary_of(self, fields)

    # jax.scipy's result is a named tuple, and a program written for it may use it as one.
    _fields = ("x", "success", "status", "fun", "jac", "hess_inv", "nfev", "njev", "nit")

    def __iter__(self) -> Iterator[Any]:
        return iter(self._asdict().values())

    def __contains__(self, key: object) -> bool:
        """Whether there is a field of this name, as in SciPy."""
        return super().__contains__(key) if isinstance(key, str) else key in tuple(self)

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, key: int | slice | str) -> Any:
        """A field by position, or by name as in SciPy. For one lane, use `jax.tree.map`."""
        return super().__getitem__(key) if isinstance(key, str) else tuple(self)[key]

    def _asdict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields}

    def _replace(self, **changes: Any) -> "Result":
        return dataclasses.replace(self, **changes)


def message_of(
    status: Array, degenerate: Array | None, differenced: Any = False, dtype: Any = None
) -> str:
    if is_traced(status):
        raise TypeError(
            "result.message is text, which jit and vmap cannot carry: use result.status "
            "inside, or return the result and read its message outside."
        )
    is_marked = False if degenerate is None else np.asarray(degenerate)
    kinds = 2 * np.asarray(status) + is_marked
    notes = [_DIFFERENCED.format(dtype=dtype)] if np.asarray(differenced).any() else []

    def line(kind: int) -> str:
        return Status(kind // 2).message + _DEGENERATE * (kind % 2)

    if kinds.ndim == 0:
        return " ".join([line(int(kinds)), *notes])
    pairs = zip(*np.unique(kinds, return_counts=True), strict=True)
    return "\n".join([*(f"{n} of {kinds.size}: {line(int(kind))}" for kind, n in pairs), *notes])


def summary_of(result: Any, fields: dict[str, Any]) -> str:
    """These fields of a result, a line each, under its message."""
    shown = {name: _show(value) for name, value in fields.items()}
    if _is_concrete(result.status) and np.isin(result.status, list(Status)).all():
        if result.status.ndim == 0:
            shown["status"] = Status(int(result.status)).name
        shown = {"message": result.message, **shown}
    width = max(map(len, shown)) + 2
    indent = "\n" + " " * (width + 2)
    lines = (f"{name:>{width}}: {indent.join(text.splitlines())}" for name, text in shown.items())
    return f"{type(result).__name__}(\n" + "\n".join(lines) + "\n)"


def _is_concrete(value: Any) -> bool:
    if not isinstance(value, jax.Array) or is_traced(value):
        return isinstance(value, np.ndarray | np.generic)
    return value.is_fully_addressable or value.is_fully_replicated


def _show(value: Any) -> str:
    with np.printoptions(threshold=12, edgeitems=2):
        if _is_concrete(value):
            return str(np.asarray(value))
        return str(jax.tree.map(lambda v: np.asarray(v) if _is_concrete(v) else v, value))
