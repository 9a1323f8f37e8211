"""Run the fits of a batch (its *lanes*), and computations on a `Fit`, without recompiling."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from qnjax._api.numpy_calls import check_precision, check_trace_of_a_fit
from qnjax._batched.batched import batched
from qnjax._core.checks import is_traced
from qnjax._core.float32 import refusing_ruin
from qnjax._core.host_arrays import as_numpy
from qnjax._fitting.call import Call
from qnjax._fitting.estimate import Estimate
from qnjax._fitting.problems import Curve
from qnjax._fitting.regression import Estimates, Regression
from qnjax._objective.rules import outer_derivatives, told_apart_by_rules
from qnjax._solve.problem import Problem
from qnjax._xla.cache import compiled_for_each, kept_for_each
from qnjax._xla.eager import as_host_array, is_untransformed
from qnjax._xla.inspection import calls_python
from qnjax._xla.programs import Program, trace

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class _FitKey:
    """A cache key without the data, so that new data or an equal lambda need no compilation."""

    programs: tuple[Program, ...]
    rules: Program | None = None  # the model, told apart by its custom derivative rules

    @property
    def holds_users_objects(self) -> bool:
        return self.rules is not None or any(map(calls_python, self.programs))


class _Lanes(NamedTuple):
    """The curves of a batch, as programs for one of them."""

    key: _FitKey
    constants: tuple[Any, Any]
    arrays: list[Any]  # each has the axes of the batch in front
    first: Curve

    @classmethod
    def of(cls, call: Call, arrays: list[Any], shape: tuple[int, ...]) -> "_Lanes":
        arrays = [a if isinstance(a, jax.Array) else as_host_array(a) for a in arrays]
        lane = [jax.ShapeDtypeStruct(array.shape[len(shape) :], array.dtype) for array in arrays]
        curves: list[Curve] = []

        def curve_of(own: list[Any]) -> Curve:
            curve = call.source(own)
            assert isinstance(curve, Curve)
            curves.append(curve)
            return curve

        setting, own_constants = trace(lambda own: curve_of(own).setting, lane)
        x0, measured, first = setting.output.start.x0, setting.output.measured_x, curves[0]
        sizes = 1, x0.size + (0 if measured is None else measured.centre.size)
        inputs = lane, *(jax.ShapeDtypeStruct((size,), x0.dtype) for size in sizes)
        residuals, constants = trace(lambda a: curve_of(a[0]).residuals(a[2], a[1]), inputs)
        check_precision([residuals], 1)
        check_trace_of_a_fit(residuals, 1)
        rules = None
        if residuals.has_custom_rules:
            outer = outer_derivatives((arrays, own_constants, constants))
            order = None if outer is None else 1 + first.is_poisson + outer
            rules = told_apart_by_rules(residuals, constants, inputs, order)
        return cls(_FitKey((setting, residuals), rules), (own_constants, constants), arrays, first)

    @property
    def settings(self) -> tuple[Any, bool, tuple[int, ...]]:
        return self.first.loss, self.first.is_sandwich, tuple(self.first.places.tolist())


def batch_solver(call: Call, arrays: list[Any], shape: tuple[int, ...]) -> Callable[[], Estimates]:
    """The solver for a batch of this `shape`, which the leading axes of all `arrays` have."""
    lanes = _Lanes.of(call, arrays, shape)
    solve = _batched_solver(lanes.key, *lanes.settings)
    # A `Fit` hands out copies, so it can keep JAX's read-only memory.
    return lambda: over_lanes(lambda own: solve(own, lanes.constants), lanes.arrays, shape, False)


@kept_for_each
def _batched_solver(
    key: _FitKey, loss: Any, is_sandwich: bool, places: tuple[int, ...]
) -> Callable[..., Estimates]:
    def solve(own: list[Any], constants: tuple[Any, Any]) -> Estimates:
        def residuals(unknowns: Array, unit: Array) -> Array:
            return key.programs[1](constants[1], (own, unit, unknowns))

        setting = key.programs[0](constants[0], own)
        return Regression(setting, residuals, loss, is_sandwich).solver(places)()

    return batched(solve, (0, None))


class SharedCurves(NamedTuple):
    """The curves of a global fit."""

    lanes: _Lanes
    shape: tuple[int, ...]
    shared: tuple[int, ...]  # which variables
    curves: Estimate | None = None  # what the fit has found for each

    @classmethod
    def of(cls, call: Call, arrays: list[Any], shape: tuple[int, ...]) -> "SharedCurves":
        lanes, names = _Lanes.of(call, arrays, shape), call.arguments(arrays)["shared"]
        variables = lanes.first.parameters.variables
        shared = variables.places(*(name for name in variables.names if name in names))
        return cls(lanes, shape, tuple(shared.tolist()))

    def estimates(self) -> Estimates:
        lanes = self.lanes
        found = _global_fit(
            lanes.key, *lanes.settings, self.shared, self._rows(lanes.arrays), lanes.constants
        )
        curves, whole = found if is_traced(found) else jax.tree.map(np.asarray, found)
        curves = jax.tree.map(lambda rows: rows.reshape(*self.shape, *rows.shape[1:]), curves)
        return curves, as_numpy(whole)

    @property
    def places(self) -> np.ndarray:
        return self.lanes.first.places[list(self.shared)]

    @property
    def is_sandwich(self) -> bool:
        return self.lanes.first.is_sandwich

    @property
    def most_dof(self) -> int | None:
        most = self.lanes.first.most_dof
        return most and most * math.prod(self.shape)

    def problem_at(self, fit: Estimate, x: Array, scatter: Any) -> Problem:
        assert self.curves is not None
        lanes, (values, true_x) = self.lanes, self._rows((self.curves.values, self.curves.true_x))
        given = self.shared, self._rows(lanes.arrays), lanes.constants
        regression = _together(lanes.key, *lanes.settings[:2], *given)
        start = regression.unknowns_at(
            values.T[lanes.first.places], None if true_x is None else true_x.T
        )
        return regression.problem(scatter).replace(start=start)

    def _rows(self, tree: T) -> T:
        return _in_rows(tree, self.shape)


def _together(
    key: _FitKey, loss: Any, is_sandwich: bool, shared: tuple[int, ...], own: Any, constants: Any
) -> Regression:
    def residuals(unknowns: Array, unit: Array) -> Array:
        def of_curve(own: Any, unknowns: Array) -> Array:
            return key.programs[1](constants[1], (own, unit, unknowns))

        return jax.vmap(of_curve, (0, -1), -1)(own, unknowns)

    setting = jax.vmap(functools.partial(key.programs[0], constants[0]), out_axes=-1)(own)
    return Regression(setting, residuals, loss, is_sandwich, shared)


@functools.partial(compiled_for_each, static=5)
def _global_fit(
    key: _FitKey, loss: Any, is_sandwich: bool, places: Any, shared: Any, own: Any, constants: Any
) -> Estimates:
    return _together(key, loss, is_sandwich, shared, own, constants).solver(places)()


def _in_rows(tree: T, shape: tuple[int, ...]) -> T:
    return jax.tree.map(lambda a: a.reshape(math.prod(shape), *a.shape[len(shape) :]), tree)


def over_lanes(
    function: Callable[[Any], T], tree: Any, shape: tuple[int, ...], copies: bool = True
) -> T:
    """Apply `function`, which takes one batch axis, to a `tree` with the batch axes `shape`."""
    results = function(_in_rows(tree, shape))
    if not is_traced(results):
        results = as_numpy(results) if copies else jax.tree.map(np.asarray, results)
    return jax.tree.map(lambda rows: rows.reshape(*shape, *rows.shape[1:]), results)


def run_compiled(function: Callable[[Any], T], arrays: Any) -> T:
    """`function(arrays)` as one program. Outside `jit`, each operation would compile by itself."""
    if not is_untransformed():
        return function(arrays)
    with refusing_ruin():
        program, constants = trace(function, arrays)
    return as_numpy(_run(_FitKey((program,)), constants, arrays))


@compiled_for_each
def _run(key: _FitKey, constants: list[Any], arrays: Any) -> Any:
    return key.programs[0](constants, arrays)
