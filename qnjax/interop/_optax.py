"""A method as an Optax transformation: one update is one iteration of the loop."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._control import cond, select, while_loop
from qnjax._layout import Layout
from qnjax._linalg import anywhere, dot
from qnjax._methods import find_line_search, find_method
from qnjax._objective import Constants, TracedObjective, trace_objective
from qnjax._options import Options
from qnjax._problem import Problem
from qnjax._scaling import overall_size
from qnjax._status import RUNNING, Status
from qnjax._stopping import noise
from qnjax.line_search import LineSearch
from qnjax.loop._state import State
from qnjax.loop._trip import Loop
from qnjax.updates import Method

if TYPE_CHECKING:
    import optax


class QuasiNewtonState(NamedTuple):
    """Optax finds fields by name, so the loop's state, which has a `value` too, is bare leaves."""

    count: Array  # type: ignore[assignment]  # Optax's name, which hides tuple.count
    value: Array
    grad: Any
    status: Array
    origin: Array  # where the present run began
    expected: Array  # the parameters, if the last update was applied as it was
    run: list[Array]


def as_optax(
    method: str | Method = "auto", *, line_search: str | LineSearch | None = None
) -> "optax.GradientTransformationExtraArgs":
    """A gradient method as an Optax transformation that is called like `optax.lbfgs`.

    `update(grads, state, params, value=..., grad=..., value_fn=..., **extra)` makes one iteration,
    line search included, on `value_fn(params, **extra)`. Once no step can lower the value the
    updates are zero. If the step is altered or the objective changes, the next update starts a
    new run from the inverse Hessian learnt so far. The direction comes from `value_fn` alone, so
    in `optax.chain` put other transformations after this one.

    `optax.tree.get` finds "count", "value", "grad" and "status" in the state. The status is −1
    while the run goes on, and then a `Status`.

    Args:
        method: A name or a method object, as for `minimize`. It must use gradients.
        line_search: A name or an object. None is the method's own.

    Example:
        >>> import optax
        >>> solver, params = qnjax.as_optax(), jnp.array(1.0)
        >>> state = solver.init(params)
        >>> for _ in range(10):
        ...     value, grad = jax.value_and_grad(jnp.cosh)(params)
        ...     updates, state = solver.update(
        ...         grad, state, params, value=value, grad=grad, value_fn=jnp.cosh
        ...     )
        ...     params = optax.apply_updates(params, updates)
        >>> bool(abs(params) < 1e-3)
        True
    """
    import optax  # slow to import

    _choose(method, line_search, n=1)

    def stepper(value_fn: Callable[..., Any], params: Any, extra: Any) -> tuple[Any, ...]:
        objective, constants, params = _trace(value_fn, params, extra)
        return (
            _Stepper(objective, *_choose(method, line_search, objective.layout.size)),
            constants,
            params,
        )

    def init(params: Any) -> QuasiNewtonState:
        # No objective is known yet, and the layout of the state does not depend on it.
        def stand_in(params: Any) -> Array:
            return Layout.of(params).flatten(params)[0]

        return _init(*stepper(stand_in, params, {}))

    def update(
        updates: Any,
        state: QuasiNewtonState,
        params: Any = None,
        *,
        value: Array,
        grad: Any,
        value_fn: Callable[..., Any],
        **extra: Any,
    ) -> tuple[Any, QuasiNewtonState]:
        if params is None:
            raise TypeError(
                "params is missing, but the line search starts there: call "
                "update(grad, state, params, value=value, grad=grad, value_fn=fun)."
            )
        return _update(*stepper(value_fn, params, _accepted(value_fn, extra)), state, value, grad)

    return optax.GradientTransformationExtraArgs(init, update)


def _choose(method: Any, line_search: Any, n: int) -> tuple[Method, LineSearch]:
    chosen = find_method(method, n)
    if not isinstance(chosen, Method):
        raise ValueError(
            f"method {method!r} uses values alone, and Optax works with gradients: use "
            "method='auto', or call qnjax.minimize."
        )
    if chosen._is_dense() and n > Options().max_dense_size:
        raise ValueError(
            f"method {type(chosen).__name__} keeps a dense matrix, which is too large for the "
            f"{n:,} variables of params: use method='l-bfgs'."
        )
    search = find_line_search(line_search, chosen)
    assert search is not None
    chosen._check(search, False)
    return chosen, search


def _accepted(value_fn: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """A chain hands the same extra arguments to all its parts, so some are not for `value_fn`."""
    if not extra:
        return extra
    parameters = inspect.signature(value_fn).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return extra
    return {name: argument for name, argument in extra.items() if name in parameters}


def _trace(
    value_fn: Callable[..., Any], params: Any, extra: dict[str, Any]
) -> tuple[TracedObjective, Constants, Any]:
    def fun(params: Any, extra: dict[str, Any]) -> Any:
        # The state got its dtype from the parameters, so the value must not be wider.
        value = value_fn(params, **extra)
        is_wider = getattr(value, "dtype", None) == jnp.float64
        return value.astype(Layout.of(params).dtype) if is_wider else value

    objective, constants, params = trace_objective(fun, jax.tree.map(jnp.asarray, params), (extra,))
    return objective.with_rules_in_key(constants, params), constants, params


@dataclasses.dataclass(frozen=True)
class _Stepper:
    objective: TracedObjective
    method: Method
    line_search: LineSearch

    def loop(self, constants: Constants, origin: Array, hess_inv0: Any = None) -> Loop:
        objective, defaults = self.objective.bind(constants), Options()
        unlimited = jnp.asarray(defaults.maxfev, jnp.int32)
        problem = Problem(
            objective=objective,
            x0=origin,
            x0_size=overall_size(origin),
            box=None,
            tol=jnp.zeros((), origin.dtype),  # the caller decides when to stop
            norm=math.inf,
            maxiter=unlimited,
            maxfev=unlimited,
            max_trials=defaults.line_search_maxiter,
            hess_inv0=hess_inv0,
            watcher=None,
        )
        return Loop(problem, self.method._bind(objective, None), self.line_search)

    def warm_start(self, run: State) -> Any:
        can_resume = type(self.method)._resume is not Method._resume
        return self.method.inverse_hessian(run.model) if can_resume else None


@functools.partial(jax.jit, static_argnums=0)
def _init(stepper: _Stepper, constants: Constants, params: Any) -> QuasiNewtonState:
    x = stepper.objective.layout.flatten(params)
    run = stepper.loop(constants, x).begin()
    return QuasiNewtonState(
        count=jnp.zeros((), jnp.int32),
        value=jnp.asarray(jnp.inf, _value_dtype(params)),
        grad=jax.tree.map(jnp.zeros_like, params),
        status=run.status,
        origin=x,
        expected=x,
        run=jax.tree.leaves(run),
    )


@functools.partial(jax.jit, static_argnums=0)
def _update(
    stepper: _Stepper,
    constants: Constants,
    params: Any,
    state: QuasiNewtonState,
    value: Array,
    grad: Any,
) -> tuple[Any, QuasiNewtonState]:
    layout = stepper.objective.layout
    x, value = layout.flatten(params), jnp.asarray(value).astype(state.value.dtype).reshape(())
    plain = stepper.loop(constants, x)
    run = jax.tree.unflatten(jax.tree.structure(jax.eval_shape(plain.begin)), state.run)

    # A new run evaluates for itself: after an altered step, a value from the state is stale.
    is_in_place = (state.count > 0) & ~anywhere(x != state.expected)
    is_same = jnp.where(
        run.status == RUNNING,
        _is_same_value(plain, run, x, value, state.value),
        (value == state.value) & ~anywhere(layout.flatten(grad) != layout.flatten(state.grad)),
    )
    goes_on = is_in_place & is_same
    origin = jnp.where(goes_on, state.origin, x)
    loop = stepper.loop(constants, origin, stepper.warm_start(run))
    old = cond(goes_on, lambda: run, loop.begin)
    new = while_loop(lambda new: (new.status == RUNNING) & (new.nit == old.nit), loop.trip, old)

    has_moved = new.nit > old.nit
    updates = layout.unflatten(jnp.where(has_moved, new.point.x - x, 0))
    found = (new.point.f.astype(value.dtype), layout.unflatten(new.point.g, gradient=True))
    # At rest, the caller's own figures are kept: only then can the next be compared exactly.
    given = (value, layout.unflatten(layout.flatten(grad)))
    value, grad = select(is_in_place & ~has_moved, given, found)
    at_minimum = new.status == Status.TOLERANCE_UNREACHABLE
    return updates, QuasiNewtonState(
        count=state.count + 1,
        value=value,
        grad=grad,
        status=jnp.where(at_minimum, jnp.int32(Status.SUCCESS), new.status),
        origin=origin,
        expected=layout.flatten(jax.tree.map(jnp.add, params, updates)),
        run=jax.tree.leaves(new),
    )


def _is_same_value(loop: Loop, run: State, x: Array, value: Array, stored: Array) -> Array:
    """Whether rounding, of f and of x, explains how the value at x differs from the stored one."""
    precision, point = loop.problem.objective.precision, run.point
    shift = jnp.abs(x - point.x) + precision.coarsest * jnp.abs(x)
    allowed = noise(precision, point.f) + 10 * dot(jnp.abs(point.g), shift)
    return jnp.abs(value - stored).astype(x.dtype) <= allowed


def _value_dtype(params: Any) -> Any:
    """`optax.value_and_grad_from_state` needs the dtype of the value, which must be guessed."""
    kinds = [jnp.finfo(leaf.dtype) for leaf in jax.tree.leaves(params)]
    return max(kinds, key=lambda kind: kind.bits).dtype
