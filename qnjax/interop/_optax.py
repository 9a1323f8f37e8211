"""A method as an Optax transformation: one update is one iteration of the loop."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._api.arguments import problem_of
from qnjax._api.registry import find_line_search, find_method
from qnjax._core.checks import is_traced
from qnjax._core.driver import rounding_error, whole_step
from qnjax._core.linalg import any_, dot
from qnjax._core.problem import LARGEST_COUNT, PyTree
from qnjax._core.pytree import Layout, as_arrays
from qnjax._core.status import RUNNING, Status
from qnjax._gradient_loop.loop import GradientStepper
from qnjax._gradient_loop.state import GradientState
from qnjax._run.loop import answer_to
from qnjax._solve.problem import Problem, compiled_for_each_problem
from qnjax._xla.control_flow import cond, select, while_loop
from qnjax.line_search import LineSearch
from qnjax.updates import LBFGS, Method, SelfScaledLBFGS

if TYPE_CHECKING:
    import optax


# The stored gradient predicts the effect of a shift of x only to first order, so 10 times that
# effect is allowed. Fitted.
_SHIFT_MARGIN = 10


class QuasiNewtonState(NamedTuple):
    """The state of `as_optax`.

    `run` holds the loop's state as bare leaves, because Optax finds fields by name and that state
    has a `value` too.
    """

    count: Array  # type: ignore[assignment]  # Optax's name, which hides tuple.count
    value: Array
    grad: PyTree
    status: Array
    origin: Array  # where the present run began
    expected: Array  # the parameters that follow if the last update is applied unchanged
    run: list[Array]


def as_optax(
    method: str | Method = "auto", *, line_search: str | LineSearch | None = None
) -> "optax.GradientTransformationExtraArgs":
    """A gradient method as an Optax transformation that is called like `optax.lbfgs`.

    `update(grads, state, params, value=..., grad=..., value_fn=..., **extra)` makes one iteration,
    line search included, on `value_fn(params, **extra)`. Once no step can lower the value the
    updates are zero. If the step is altered or the objective changes, the next update starts a
    new run from the inverse Hessian learnt so far. The direction comes from `value_fn` alone, so
    in `optax.chain` put other transformations after this one. If `grads` differs from `grad`, that
    is an error, or under `jit` an update of zero with the status `WRONG_GRADIENT`.

    `optax.tree.get` finds "count", "value", "grad" and "status" in the state. The status is −1
    while the run goes on, and then a `Status`.

    Args:
        method: A name or a method object, as for `minimize`. It must use gradients. Here
            "l-bfgs", and "auto" above 500 variables, mean `LBFGS()`. For badly scaled variables,
            pass `SelfScaledLBFGS()`.
        line_search: A name or an object. None is the method's own.

    Examples:
        >>> import optax
        >>> loss = problems.get("rosenbrock").fun
        >>> solver, params = qnjax.as_optax(), jnp.array([-1.2, 1.0])
        >>> state = solver.init(params)
        >>> for _ in range(60):
        ...     value, grad = jax.value_and_grad(loss)(params)
        ...     updates, state = solver.update(
        ...         grad, state, params, value=value, grad=grad, value_fn=loss
        ...     )
        ...     params = optax.apply_updates(params, updates)
        >>> params.round(2).tolist()
        [1.0, 1.0]
    """
    import optax  # slow to import

    chosen = find_method(method, n=1)
    if not isinstance(chosen, Method):
        raise ValueError(
            f"method {method!r} uses values alone, residuals or constraints, and Optax works with "
            "gradients: use method='auto', or call qnjax.minimize."
        )
    search = find_line_search(line_search, chosen)
    assert search is not None
    chosen._check(search, has_bounds=False)

    def problem_for(value_fn: Callable[..., Any], params: PyTree, extra: dict[str, Any]) -> Problem:
        def fun(params: PyTree, extra: dict[str, Any]) -> Array:
            # The state got its dtype from the parameters, so the value must not be wider.
            value = value_fn(params, **extra)
            is_wider = getattr(value, "dtype", None) == jnp.float64
            return value.astype(Layout.of(params).dtype) if is_wider else value

        params = as_arrays(jax.tree.map(jnp.asarray, params), "params")
        # `init` does not know the objective, so the method may depend on the size alone.
        named = find_method(method, Layout.of(params).size)
        if named is not method and isinstance(named, SelfScaledLBFGS):
            named = LBFGS()  # saved optimiser states have the layout of `LBFGS`
        # The caller decides when to stop.
        return problem_of(
            fun,
            params,
            (extra,),
            method=named,
            line_search=line_search,
            tol=0,
            maxiter=LARGEST_COUNT,
        )

    def init(params: PyTree) -> QuasiNewtonState:
        # No objective is known yet, and the layout of the state does not depend on it.
        def stand_in(params: PyTree) -> Array:
            return Layout.of(params).flatten(params)[0]

        return _init(problem_for(stand_in, params, {}))

    def update(
        updates: PyTree,
        state: QuasiNewtonState,
        params: PyTree = None,
        *,
        value: Array,
        grad: PyTree,
        value_fn: Callable[..., Any],
        **extra: Any,
    ) -> tuple[PyTree, QuasiNewtonState]:
        if params is None:
            raise TypeError(
                "params is missing, but the line search starts there: call "
                "update(grad, state, params, value=value, grad=grad, value_fn=fun)."
            )
        is_altered = _is_altered(updates, grad)
        if not is_traced(is_altered) and is_altered:
            raise ValueError(
                "updates differs from grad, as after an earlier transformation in a chain, but the "
                "step comes from value_fn alone: put penalties in value_fn, and other "
                "transformations after this one."
            )
        step, new = _update(
            problem_for(value_fn, params, _accepted(value_fn, extra)), state, value, grad
        )
        if not is_traced(is_altered):
            return step, new
        refused = state._replace(status=jnp.full_like(state.status, Status.WRONG_GRADIENT))
        return select(is_altered, (jax.tree.map(jnp.zeros_like, step), refused), (step, new))

    return optax.GradientTransformationExtraArgs(init, update)


def _is_altered(updates: PyTree, grad: PyTree) -> Any:
    """Whether the two differ by more than the conjugation that Optax asks of complex gradients."""
    pairs = zip(jax.tree.leaves(updates), jax.tree.leaves(grad), strict=False)
    unequal = [
        ~(jnp.array_equal(a, b, equal_nan=True) | jnp.array_equal(a, jnp.conj(b), equal_nan=True))
        for a, b in pairs
        if a is not b
    ]
    return jnp.stack(unequal).any() if unequal else False


def _accepted(value_fn: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """A chain hands the same extra arguments to all its parts, so some are not for `value_fn`."""
    if not extra:
        return extra
    parameters = inspect.signature(value_fn).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return extra
    return {name: argument for name, argument in extra.items() if name in parameters}


def _stepper(problem: Problem) -> GradientStepper:
    stepper = problem.for_step().stepper()
    assert isinstance(stepper, GradientStepper)
    return stepper


def _begin(stepper: GradientStepper) -> GradientState:
    return stepper.begin()._replace(span=None)  # saved optimiser states have no `span`


@compiled_for_each_problem
def _init(problem: Problem) -> QuasiNewtonState:
    params, flat = problem.start, problem.flattened()
    x, run = flat.x0, _begin(_stepper(flat))
    return QuasiNewtonState(
        count=jnp.zeros((), jnp.int32),
        value=jnp.asarray(jnp.inf, _value_dtype(params)),
        grad=jax.tree.map(jnp.zeros_like, params),
        status=run.status,
        origin=x,
        expected=x,
        run=jax.tree.leaves(run),
    )


@compiled_for_each_problem
def _update(
    problem: Problem, state: QuasiNewtonState, value: Array, grad: PyTree
) -> tuple[PyTree, QuasiNewtonState]:
    layout, params, flat = problem.objective.layout, problem.start, problem.flattened()
    x, value = flat.x0, jnp.asarray(value).astype(state.value.dtype).reshape(())
    plain = _stepper(flat)
    run = jax.tree.unflatten(jax.tree.structure(jax.eval_shape(lambda: _begin(plain))), state.run)

    # The run continues only if the last update was applied unchanged and the objective is the same.
    # A restart evaluates f itself, since a value that the caller took from the state is then stale.
    is_in_place = (state.count > 0) & ~any_(x != state.expected)
    is_same = jnp.where(
        run.status == RUNNING,
        _is_same_value(plain, run, x, value, state.value),
        (value == state.value) & ~any_(layout.flatten(grad) != layout.flatten(state.grad)),
    )
    goes_on = is_in_place & is_same
    origin = jnp.where(goes_on, state.origin, x)
    learnt = plain.method.inverse_hessian(run.model) if plain.method._can_resume else None
    resumed = flat.replace(x0=origin, hess_inv0=learnt)
    loop, oracle = _stepper(resumed), resumed.oracle()
    old = cond(goes_on, lambda: run, lambda: _begin(loop))
    new = while_loop(
        lambda new: (new.status == RUNNING) & (new.nit == old.nit),
        lambda state: whole_step(loop, state, answer_to(loop, oracle, state)),
        old,
    )

    has_moved = new.nit > old.nit
    updates = layout.unflatten(jnp.where(has_moved, new.point.x - x, 0))
    found = (new.point.f.astype(value.dtype), layout.unflatten(new.point.g, gradient=True))
    # If x has not moved, keep the caller's own value and gradient, so that those of the next call
    # can be compared with them exactly.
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


def _is_same_value(
    loop: GradientStepper, run: GradientState, x: Array, value: Array, stored: Array
) -> Array:
    """Whether rounding, of f and of x, explains how the value at x differs from the stored one."""
    precision, point = loop.problem.precision, run.point
    shift = jnp.abs(x - point.x) + precision.coarsest * jnp.abs(x)
    allowed = rounding_error(precision, point.f) + _SHIFT_MARGIN * dot(jnp.abs(point.g), shift)
    return jnp.abs(value - stored).astype(x.dtype) <= allowed


def _value_dtype(params: PyTree) -> Any:
    """`optax.value_and_grad_from_state` needs the dtype of the value, which must be guessed."""
    kinds = [jnp.finfo(leaf.dtype) for leaf in jax.tree.leaves(params)]
    return max(kinds, key=lambda kind: kind.bits).dtype
