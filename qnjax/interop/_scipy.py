"""A method for `scipy.optimize.minimize`, on plain NumPy functions."""

import dataclasses
import functools
import math
import operator
import types
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qnjax._api.minimize import minimize
from qnjax._api.registry import find_line_search, find_method
from qnjax._core.driver import Needs
from qnjax._core.host_arrays import in_float64, masked_as_nan
from qnjax._core.result import Result
from qnjax._objective.black_box import black_box
from qnjax._objective.bounds import sides_of_pairs
from qnjax._objective.constraints import Constraint, read_constraints
from qnjax._solve.monitor import call_back
from qnjax._xla.interrupts import with_own_errors
from qnjax.derivative_free._base import ValueMethod
from qnjax.line_search import LineSearch, StrongWolfe
from qnjax.updates import LimitedMemoryInverseHessian, Method

_PASSED_ON = (
    *("gtol", "ftol", "norm", "maxiter", "maxfev", "maxfun", "maxcor", "maxls"),
    *("line_search_maxiter", "max_dense_size", "progress"),
)


def scipy_method(
    method: str | Method | ValueMethod = "auto", *, line_search: str | LineSearch | None = None
) -> Callable[..., Any]:
    """A `method=` for `scipy.optimize.minimize`, `basinhopping` and their relatives.

    The objective is a plain NumPy function. It runs on the caller's thread, in float64 whatever
    JAX's default, and its exceptions reach the caller as they are. Without `jac`, "auto" is
    "derivative-free" and a gradient method uses differences. `args`, `bounds`, `tol`,
    `constraints` and `callback` are SciPy's, and `hess` and `hessp` are ignored.

    The options are "gtol", "ftol", "norm", "maxiter", "maxfev", "maxfun", "maxcor", "maxls", "c1",
    "c2", "hess_inv0", "disp" and "return_all", as in SciPy, and "progress" and "max_dense_size",
    as in `minimize`. Any other gives an `OptimizeWarning`.

    Args:
        method: A name or a method object, as for `minimize`.
        line_search: A name or an object. None is the method's own.

    Returns:
        A function that SciPy calls, and that returns an `OptimizeResult` of NumPy values. Its
        `status` is a `Status`.

    Examples:
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=qnjax.scipy_method()).x.round(6)
        array([1., 1.])
    """
    chosen = find_method(method, n=1)
    find_line_search(line_search, chosen)
    if chosen._needs is Needs.RESIDUALS:
        raise ValueError(
            f"method {method!r} needs residuals, which SciPy's minimize does not pass: use "
            "qnjax.least_squares with a black_box."
        )
    if chosen._needs_exact_hessian:
        raise ValueError(
            "method 'newton' needs second derivatives, which JAX cannot take of a NumPy function: "
            "use 'finite-difference-newton'."
        )
    return _SciPyMethod(method, line_search)


@dataclasses.dataclass(frozen=True)
class _SciPyMethod:
    method: str | Method | ValueMethod
    line_search: str | LineSearch | None

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return functools.partial(scipy_method, line_search=self.line_search), (self.method,)

    def lower(self) -> str:
        """`shgo` calls `lower()` on its local method. "_custom" is SciPy's name for a callable."""
        return "_custom"

    def __call__(
        self,
        fun: Callable[..., Any],
        x0: Any,
        args: tuple[Any, ...] = (),
        *,
        jac: Callable[..., Any] | None = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable[..., Any] | None = None,
        tol: float | None = None,
        hess_inv0: Any = None,
        disp: bool = False,
        return_all: bool = False,
        **options: Any,
    ) -> Any:
        x0 = np.array(x0, np.float64)
        wolfe = {name: options.pop(name) for name in ("c1", "c2") if name in options}
        if wolfe and self.line_search is not None:
            raise ValueError("Both line_search and the options c1 or c2 are given: keep one.")
        sides = _as_sides(bounds, x0.size)
        call = _CountedFunctions(fun, jac, args, callback, [x0] if return_all else None)
        with in_float64(), with_own_errors():
            result = minimize(
                black_box(call.evaluate),
                x0,
                method=self.method,
                line_search=StrongWolfe(**wolfe) if wolfe else self.line_search,
                jac=jac is not None,
                bounds=sides,
                constraints=[_as_black_box(c, x0, sides) for c in read_constraints(constraints)],
                tol=tol,
                hess_inv0=_checked_hess_inv0(hess_inv0),
                callback=call.report if callback is not None or return_all else None,
                options=_known(options),
            )
        answer = _as_scipy_result(result, call)
        if disp:
            print(answer)
        return answer


def _known(options: dict[str, Any]) -> dict[str, Any]:
    from scipy.optimize import OptimizeWarning  # slow to import

    unknown = [name for name in options if name not in _PASSED_ON and options[name] is not None]
    if unknown:
        message = f"Unknown solver options, which are ignored: {', '.join(unknown)}."
        warnings.warn(message, OptimizeWarning, stacklevel=4)
    known = {name: options[name] for name in _PASSED_ON if name in options}
    for name in ("maxiter", "maxfev", "maxfun"):
        if isinstance(known.get(name), float) and math.isfinite(known[name]):
            known[name] = math.ceil(known[name])
    return known


def _checked_hess_inv0(hess_inv0: Any) -> Any:
    if hess_inv0 is None or hasattr(hess_inv0, "pairs"):
        return getattr(hess_inv0, "pairs", None)
    if np.ndim(hess_inv0) == 2 and len(set(np.shape(hess_inv0))) == 1:
        try:
            np.linalg.cholesky(np.asarray(hess_inv0, float))
        except np.linalg.LinAlgError:
            raise ValueError(
                "hess_inv0 is not positive definite, so it may point uphill: pass an earlier "
                "result's hess_inv, or leave it out."
            ) from None
    return hess_inv0


def _as_sides(bounds: Any, n: int) -> Any:
    """Convert to (lower, upper). Here a sequence is always SciPy's pairs, even if n is 2."""
    if bounds is None or hasattr(bounds, "lb"):
        return bounds
    pairs = list(bounds)
    if len(pairs) not in (1, n) or not all(hasattr(p, "__len__") and len(p) == 2 for p in pairs):
        raise ValueError(
            f"bounds does not match the {n} variables of x0: pass one (low, high) pair for each, "
            "or a scipy.optimize.Bounds."
        )
    lower, upper = sides_of_pairs(pairs)
    return np.broadcast_to(lower, n), np.broadcast_to(upper, n)


def _as_black_box(given: Constraint, x0: np.ndarray, bounds: Any) -> Any:
    """A constraint on black boxes. Its function is called once at x0, to count its values."""
    sides, fun = {"lb": given.lower, "ub": given.upper}, given.fun
    if fun is None:
        return types.SimpleNamespace(A=given.matrix, **sides)
    if bounds is not None:
        x0 = np.clip(x0, *((bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds))
    size = np.size(fun(x0.copy(), *given.args))

    def jacobian(x: np.ndarray) -> np.ndarray:
        rows = given.jac(x, *given.args)
        return np.reshape(rows.toarray() if hasattr(rows, "toarray") else rows, (size, x.size))

    values = black_box(lambda x: masked_as_nan(fun(x, *given.args)) * 1.0, shape=(size,))
    return types.SimpleNamespace(fun=values, jac=jacobian if callable(given.jac) else None, **sides)


@dataclasses.dataclass(eq=False)
class _CountedFunctions:
    """The user's functions in one call, with the counts of their evaluations."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None
    args: tuple[Any, ...]
    callback: Callable[..., Any] | None
    path: list[np.ndarray] | None
    nfev: int = 0
    njev: int = 0

    def evaluate(self, x: np.ndarray) -> Any:
        """The value, with the gradient if there is a `jac`."""
        self.nfev += 1
        f = _numbers("fun", self.fun(x.copy(), *self.args), 1)[0]
        if self.jac is None:
            return f
        if not np.isfinite(f):
            return f, np.full(x.shape, np.nan)
        self.njev += 1
        return f, _numbers("jac", self.jac(x, *self.args), x.size)

    def report(self, intermediate_result: dict[str, Any]) -> None:
        if self.path is not None:
            self.path.append(intermediate_result["x"].copy())
        if self.callback is not None:
            call_back(self.callback, **intermediate_result)


def _numbers(name: str, answer: Any, size: int) -> np.ndarray:
    array = None if isinstance(answer, tuple) and name == "fun" else masked_as_nan(answer)
    if array is None or array.size != size or array.dtype.kind not in "biuf":
        wanted = "one real number" if name == "fun" else f"{size} real numbers, as x0 has"
        raise ValueError(f"{name} returned {answer!r}: return {wanted}.")
    return array.ravel()


def _as_scipy_result(result: Result, call: _CountedFunctions) -> Any:
    from scipy.optimize import OptimizeResult  # slow to import

    answer = OptimizeResult(
        x=np.array(result.x),
        fun=np.float64(result.fun),
        jac=np.array(result.jac),
        success=bool(result.success),
        status=int(result.status),
        message=result.message,
        nit=int(result.nit),
        nfev=call.nfev,
        njev=int(result.njev) if call.jac is None else call.njev,
    )
    if isinstance(result.hess_inv, LimitedMemoryInverseHessian):
        answer.hess_inv = _as_operator(result.hess_inv, answer.x.size)
    elif result.hess_inv is not None:
        answer.hess_inv = np.array(result.hess_inv)
    if result.multipliers is not None:
        answer.multipliers = [np.array(each) for each in result.multipliers]
        answer.constr_violation = np.float64(result.constr_violation)
    if call.path is not None:
        answer.allvecs = call.path
    return answer


def _as_operator(pairs: LimitedMemoryInverseHessian, n: int) -> Any:
    """A `LinearOperator` with `todense`, as L-BFGS-B returns."""
    from scipy.sparse.linalg import LinearOperator  # slow to import

    times = functools.partial(_times, pairs)
    product = LinearOperator((n, n), times, times, times, dtype=np.float64)
    product.todense = functools.partial(_as_matrix, pairs, n)
    product.pairs = pairs  # for a warm start
    return product


def _times(pairs: LimitedMemoryInverseHessian, v: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        return np.array(jax.jit(operator.matmul)(pairs, np.asarray(v)))


def _as_matrix(pairs: LimitedMemoryInverseHessian, n: int) -> np.ndarray:
    return _times(pairs, np.eye(n))
