"""Run the fits of a batch (its *lanes*), and computations on a `Fit`, without recompiling."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from qnjax._api.numpy_calls import check_precision, check_trace_of_a_fit
from qnjax._batched.batched import batched
from qnjax._core.checks import is_traced
from qnjax._core.float32 import refusing_ruin
from qnjax._core.host_arrays import as_numpy
from qnjax._fitting.call import Call
from qnjax._fitting.estimate import Estimate
from qnjax._fitting.problems import Curve, estimated
from qnjax._objective.rules import outer_derivatives, told_apart_by_rules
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


def batch_solver(call: Call, arrays: list[Any], shape: tuple[int, ...]) -> Callable[[], Estimate]:
    """The solver for a batch of this `shape`, which the leading axes of all `arrays` have."""
    arrays = [a if isinstance(a, jax.Array) else as_host_array(a) for a in arrays]
    lane = [jax.ShapeDtypeStruct(array.shape[len(shape) :], array.dtype) for array in arrays]
    curves: list[Curve] = []

    def curve_of(own: list[Any]) -> Curve:
        curve = call.source(own)
        assert isinstance(curve, Curve)
        curves.append(curve)
        return curve

    setting, own_constants = trace(lambda own: curve_of(own).setting, lane)
    x, first = setting.output.start.x0, curves[0]
    residuals, constants = trace(lambda given: curve_of(given[0]).residuals(given[1]), (lane, x))
    check_precision([residuals], 1)
    check_trace_of_a_fit(residuals, 1)
    rules = None
    if residuals.has_custom_rules:
        outer = outer_derivatives((arrays, own_constants, constants))
        order = None if outer is None else 1 + first.is_poisson + outer
        rules = told_apart_by_rules(residuals, constants, (lane, x), order)
    places = tuple(first.parameters.places.tolist())
    solve = _batched_solver(_FitKey((setting, residuals), rules), first.loss, places)
    # A `Fit` hands out copies, so it can keep JAX's read-only memory.
    return lambda: over_lanes(
        lambda own: solve(own, (own_constants, constants)), arrays, shape, copies=False
    )


@kept_for_each
def _batched_solver(key: _FitKey, loss: Any, places: tuple[int, ...]) -> Callable[..., Estimate]:
    def solve(own: list[Any], constants: tuple[Any, Any]) -> Estimate:
        setting = key.programs[0](constants[0], own)
        problem = setting.problem(lambda x: key.programs[1](constants[1], (own, x)), loss)
        return estimated(problem, setting.sample, setting.start, places)

    return batched(solve, (0, None))


def over_lanes(
    function: Callable[[Any], T], tree: Any, shape: tuple[int, ...], copies: bool = True
) -> T:
    """Apply `function`, which takes one batch axis, to a `tree` with the batch axes `shape`."""
    count = math.prod(shape)
    results = function(jax.tree.map(lambda a: a.reshape(count, *a.shape[len(shape) :]), tree))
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
