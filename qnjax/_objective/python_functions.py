"""Functions that a solve from Python calls straight, with nothing traced or compiled."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from qnjax._core.driver import Needs
from qnjax._core.exchange import Request
from qnjax._objective.black_box import BlackBox, black_box, with_roles
from qnjax._objective.constraints import Constraint, TracedConstraint, jacobian_box
from qnjax._objective.functions import Function, Outputs
from qnjax._objective.partition import Parts
from qnjax._objective.squares import SumOfSquares, Terms, plain_terms
from qnjax._objective.traced import TracedObjective
from qnjax._xla.eager import is_untransformed
from qnjax._xla.interrupts import as_runtime_error

# From points in rows to the value or values at each, and the derivatives if it gives them too.
Source = Callable[[np.ndarray], tuple[Any, Any]]
# The points of a gradient are made 2²⁰ numbers at a time, so that memory does not grow as n².
_MOST_NUMBERS = 2**20


class PythonFunction:
    """The objective, or a constraint. A derivative has a row for each variable."""

    def __init__(self, source: Source, jac: Source | None = None, singly: bool = False) -> None:
        """If points are passed `singly`, `lowest` misses none when an exception ends a gradient."""
        self._source, self._jac, self._singly = source, jac, singly
        self.lowest: tuple[Any, Any] | None = None  # of an objective: x and f

    def watch(self, wrap: Callable[[Source], Source]) -> None:
        self._source = wrap(self._source)

    def function(self, plain: Function, needs: Needs, weights: Any = None) -> Function:
        """In the place of `plain`, with the same kind of derivative."""

        def linearized(x: Any) -> tuple[Any, Any, Callable[[], Any]]:
            values, derivatives = self._evaluated(x[None])
            outputs = Outputs(values[0], None, None) if values.ndim == 1 else None
            return values[0], outputs, lambda: derivatives[0]

        def given(x: Any, _: Any) -> Any:
            assert self._jac is not None
            return self._jac(x[None])[1][0].astype(x.dtype)

        return Function(
            value=lambda x: linearized(x)[:2],
            values=functools.partial(_along_axes, self._values),
            rows=self._values,
            automatic=plain.automatic and linearized,
            given=plain.given and given,
            sides=plain.sides,
        )

    def _values(self, rows: Any) -> Any:
        groups = rows[:, None] if self._singly else [rows]
        return np.concatenate([self._evaluated(group)[0] for group in groups])

    def _evaluated(self, rows: Any) -> tuple[Any, Any]:
        values, derivatives = self._source(rows)
        values = values.astype(rows.dtype)
        if values.ndim == 1 and (is_finite := np.isfinite(values)).any():
            best = np.where(is_finite, values, np.inf).argmin()
            if self.lowest is None or values[best] < self.lowest[1]:
                self.lowest = np.array(rows[best]), values[best]
        return values, None if derivatives is None else derivatives.astype(rows.dtype)


class PythonResiduals(PythonFunction):
    """A sum of squares. Its `source` gives the residuals, and `jac` their Jacobian."""

    def __init__(self, squares: SumOfSquares, source: Source, jac: Source | None) -> None:
        super().__init__(source, jac)
        self._squares = squares

    def function(self, plain: Function, needs: Needs, weights: Any = None) -> Function:
        squares, is_vector = self._squares, needs in (Needs.RESIDUALS, Needs.RAW_RESIDUALS)
        is_plain = squares.is_plain and weights is None

        def reduced(residuals: Any, x: Any) -> tuple[Any, Outputs]:
            if is_plain and residuals.dtype == x.dtype:
                f, terms = plain_terms(residuals)
            else:
                with as_runtime_error():  # the loss may be the user's
                    f, terms = squares.reduce(residuals, np, x)
                f, terms = f.astype(x.dtype), Terms(*(part.astype(x.dtype) for part in terms))
            if weights is not None:
                f, terms = terms.weighted(weights)
            vector = terms.raw if needs is Needs.RAW_RESIDUALS else terms.reduced
            return vector if is_vector else f, Outputs(f, None, terms)

        def value(x: Any) -> tuple[Any, Outputs]:
            return reduced(self._source(x[None])[0][0], x)

        def values(rows: Any) -> Any:
            stack = self._source(rows)[0]
            if is_vector and is_plain and stack.dtype == rows.dtype:
                return stack.reshape(len(rows), -1)
            return np.stack([reduced(*pair)[0] for pair in zip(stack, rows, strict=True)])

        def given(x: Any, outputs: Outputs) -> Any:
            assert self._jac is not None and outputs.terms is not None
            rows = self._jac(x[None])[1][0].astype(x.dtype)
            return outputs.terms.derivative(rows, needs)

        return Function(
            value=value,
            values=functools.partial(_along_axes, values),
            rows=values,
            given=plain.given and given,
            sides=plain.sides,
            # A journal holds the points of central differences, which a compiled loop asks for too.
            tries_forward=squares.in_numpy is not None and squares.in_numpy.journal is None,
        )


def _along_axes(values: Callable[[Any], Any], request: Request) -> Any:
    axes, targets, parts = np.asarray(request.axes), np.asarray(request.targets), []
    size = max(_MOST_NUMBERS // request.x.size, 1)
    for begin in range(0, len(axes), size):
        rows = request.x[None].repeat(min(size, len(axes) - begin), axis=0)
        rows[np.arange(len(rows)), axes[begin : begin + size]] = targets[begin : begin + size]
        parts.append(values(rows))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def leaves_at(objective: TracedObjective, held: list[Any], rows: np.ndarray) -> list[np.ndarray]:
    """Those of the whole x, each with an axis for the points."""
    layout, whole = objective.layout, objective.partition
    points = (jax.tree.leaves(whole.merge(layout.unflatten(row), held)) for row in rows)
    return [np.stack(leaf) for leaf in zip(*points, strict=True)]


def python_functions_of(
    objective: TracedObjective,
    parts: Parts,
    fun: Any,
    jac: Any,
    args: tuple[Any, ...],
    constraints: list[Constraint],
) -> list[PythonFunction | None]:
    """The objective and each constraint, or None for one that JAX must compute."""
    reader = _Sources(objective, parts)
    is_sum = isinstance(fun, SumOfSquares) and not callable(jac) and jac is not True
    return [
        reader.residuals(fun, args) if is_sum else reader.scalar(fun, jac, args),
        *map(reader.constraint, objective.constraints, constraints),
    ]


class _Sources(NamedTuple):
    """Reads what the user's functions return in their own layout, as rows for flat points."""

    objective: TracedObjective
    parts: Parts

    def scalar(self, fun: Any, jac: Any, args: tuple[Any, ...]) -> PythonFunction | None:
        if not isinstance(fun, BlackBox) or (callable(jac) and not isinstance(jac, BlackBox)):
            return None
        fun, jac = with_roles(fun, jac, has_aux=False)
        whole, layout = self.objective.partition, self.objective.layout

        def read(box: BlackBox, outputs: list[Any]) -> tuple[Any, Any]:
            values = None if box.returns == "gradient" else outputs.pop(0).reshape(-1)
            if box.returns == "value":
                return values, None
            leaves = zip(*whole.of_variables(outputs), strict=True)
            return values, np.stack([layout.flatten(g, gradient=True) for g in leaves])

        gradient = self._of_box(jac, args, read) if isinstance(jac, BlackBox) else None
        return PythonFunction(self._of_box(fun, args, read), gradient, singly=not fun.batched)

    def residuals(self, squares: SumOfSquares, args: tuple[Any, ...]) -> PythonFunction | None:
        fun, jac, in_numpy = squares.residuals, squares.jacobian, squares.in_numpy
        if in_numpy is not None:
            return PythonResiduals(
                squares,
                lambda rows: (in_numpy.at_rows(rows), None),
                jac and (lambda rows: (None, [jac(x).T for x in rows])),
            )
        # Under a transformation, the loss and the data that are closed over may be traced.
        if not is_untransformed() or self.objective.mode == "forward-mode":
            return None
        if not isinstance(fun, BlackBox) or not isinstance(jac, BlackBox | None):
            return None
        values = self._of_box(fun, args, lambda _, r: (r[0], None))
        rows = jac and self._of_jacobian(
            lambda shape: black_box(jac, shape=shape), args, self.objective.residual_count
        )
        return PythonResiduals(squares, values, rows)

    def constraint(self, traced: TracedConstraint, given: Constraint) -> PythonFunction | None:
        if not isinstance(given.fun, BlackBox):
            return None
        fun = black_box(given.fun, shape=traced.fun.output.shape or None)
        values = self._of_box(fun, given.args, lambda _, c: (c[0].reshape(len(c[0]), -1), None))
        if traced.jac is None:
            return PythonFunction(values)
        box = functools.partial(jacobian_box, given)
        return PythonFunction(values, self._of_jacobian(box, given.args, traced.size))

    def _of_jacobian(self, box: Callable[..., Any], args: tuple[Any, ...], rows: int) -> Source:
        """`box(shape)` gives a matrix with a column for every number of x0, fixed or not."""
        places, count = self.objective.partition.places(self.objective.layout, self.parts.held)

        def read(_: BlackBox, outputs: list[Any]) -> tuple[None, Any]:
            return None, outputs[0][:, :, places].swapaxes(1, 2)

        return self._of_box(box((rows, count)), args, read)

    def _of_box(self, box: Any, args: tuple[Any, ...], read: Callable[..., Any]) -> Source:
        variables, held, _ = self.parts
        # Only a solve on concrete values binds it.
        bound = functools.cache(
            lambda: box.on_host(self.objective.partition.merge(variables, held), args)
        )
        return lambda rows: read(box, bound()(leaves_at(self.objective, held, rows)))
