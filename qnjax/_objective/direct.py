"""Functions that a solve from Python calls straight, with nothing traced or compiled."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qnjax._core.exchange import Request
from qnjax._objective.black_box import BlackBox, black_box, with_roles
from qnjax._objective.constraints import Constraint, jacobian_box
from qnjax._objective.functions import Function, Outputs
from qnjax._objective.traced import TracedObjective
from qnjax._xla.eager import as_the_caller_set_numpy
from qnjax._xla.interrupts import as_runtime_error

# From points in rows to the value or values at each, and the derivatives if it gives them too.
Source = Callable[[np.ndarray], tuple[Any, Any]]
# The points of a gradient are made 2²⁰ numbers at a time, so that memory does not grow as n².
_MOST_NUMBERS = 2**20


class Direct:
    """The objective, or a constraint. A derivative has a row for each variable."""

    def __init__(self, source: Source, jac: Source | None = None, singly: bool = False) -> None:
        """If points are passed `singly`, `lowest` misses none when an exception ends a gradient."""
        self._source, self._jac, self._singly = source, jac, singly
        self.lowest: tuple[Any, Any] | None = None  # of an objective: x and f

    def watch(self, wrap: Callable[[Source], Source]) -> None:
        self._source = wrap(self._source)

    def function(self, plain: Function, is_objective: bool) -> Function:
        """In the place of `plain`, with the same kind of derivative."""

        def linearized(x: Any) -> tuple[Any, Any, Callable[[], Any]]:
            values, derivatives = self._evaluated(x[None])
            outputs = Outputs(values[0], None, None) if is_objective else None
            return values[0], outputs, lambda: derivatives[0]

        def given(x: Any, _: Any) -> Any:
            assert self._jac is not None
            return self._jac(x[None])[1][0].astype(x.dtype)

        return Function(
            value=lambda x: linearized(x)[:2],
            values=self._along_axes,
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

    def _along_axes(self, request: Request) -> Any:
        axes, targets, parts = np.asarray(request.axes), np.asarray(request.targets), []
        size = max(_MOST_NUMBERS // request.x.size, 1)
        for begin in range(0, len(axes), size):
            rows = np.tile(request.x, (min(size, len(axes) - begin), 1))
            rows[np.arange(len(rows)), axes[begin : begin + size]] = targets[begin : begin + size]
            parts.append(self._values(rows))
        return np.concatenate(parts)


class BlackBoxes:
    """The functions of one call of `minimize` that are black boxes, each as a `Direct` or None."""

    def __init__(self, traced: TracedObjective, x0: Any, held: list[Any]) -> None:
        self._traced, self._x0, self._held = traced, x0, held

    def objective(self, fun: Any, jac: Any, args: tuple[Any, ...]) -> Direct | None:
        if not isinstance(fun, BlackBox) or (callable(jac) and not isinstance(jac, BlackBox)):
            return None
        fun, jac = with_roles(fun, jac, has_aux=False)

        def read(box: BlackBox, outputs: list[Any]) -> tuple[Any, Any]:
            values = None if box.returns == "gradient" else outputs.pop(0).reshape(-1)
            if box.returns == "value":
                return values, None
            leaves = zip(*self._traced.partition.of_variables(outputs), strict=True)
            return values, np.stack([self._traced.layout.flatten(g, gradient=True) for g in leaves])

        gradient = self._source(jac, args, read) if isinstance(jac, BlackBox) else None
        return Direct(self._source(fun, args, read), gradient, singly=not fun.batched)

    def constraint(self, number: int, given: Constraint) -> Direct | None:
        if not isinstance(given.fun, BlackBox):
            return None
        traced = self._traced.constraints[number]
        fun = black_box(given.fun, shape=traced.fun.output.shape or None)
        values = self._source(fun, given.args, lambda _, c: (c[0].reshape(len(c[0]), -1), None))
        if traced.jac is None:
            return Direct(values)
        places, count = self._traced.partition.places(self._traced.layout, self._held)

        def read(_: BlackBox, outputs: list[Any]) -> tuple[None, Any]:
            return None, outputs[0][:, :, places].swapaxes(1, 2)

        jac = jacobian_box(given, (traced.size, count))
        return Direct(values, self._source(jac, given.args, read))

    def leaves_at(self, rows: np.ndarray) -> list[np.ndarray]:
        """Those of the whole x, each with an axis for the points."""
        layout, whole = self._traced.layout, self._traced.partition
        points = (jax.tree.leaves(whole.merge(layout.unflatten(row), self._held)) for row in rows)
        return [np.stack(leaf) for leaf in zip(*points, strict=True)]

    def _source(self, box: Any, args: tuple[Any, ...], read: Callable[..., Any]) -> Source:
        # Only a solve on concrete values gets here.
        bind = functools.cache(
            lambda: box.on_host(self._traced.partition.merge(self._x0, self._held), args)
        )

        def source(rows: np.ndarray) -> tuple[Any, Any]:
            call, leaves = bind(), self.leaves_at(rows)
            with as_runtime_error(), as_the_caller_set_numpy():
                return read(box, call(leaves))

        return source
