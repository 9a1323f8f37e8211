"""qnjax and its JAX peers behind one signature: (fun, start, data) to the point found."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
import optimistix

import qnjax

MAX_STEPS = 10_000


def largest(tree: Any) -> jax.Array:
    return jnp.max(jnp.stack([jnp.max(jnp.abs(leaf)) for leaf in jax.tree.leaves(tree)]))


def with_qnjax(fun: Callable[..., Any], tol: float | None, **settings: Any) -> Callable[..., Any]:
    return lambda start, data: qnjax.minimize(fun, start, (data,), tol=tol, **settings).x


def with_optimistix(
    fun: Callable[..., Any], step_tol: float, limited_memory: bool = False
) -> Callable[..., Any]:
    solver = (optimistix.LBFGS if limited_memory else optimistix.BFGS)(rtol=step_tol, atol=step_tol)
    return lambda start, data: (
        optimistix.minimise(fun, solver, start, data, max_steps=MAX_STEPS, throw=False).value
    )


def with_optax(fun: Callable[..., Any], tol: float) -> Callable[..., Any]:
    """`optax.lbfgs` with its defaults, in a loop that reuses the search's value and gradient."""
    optimiser = optax.lbfgs()

    def solve(start: Any, data: Any) -> Any:
        def value_fn(x: Any) -> jax.Array:
            return fun(x, data)

        def step(carry: Any) -> Any:
            x, state = carry
            value, grad = optax.value_and_grad_from_state(value_fn)(x, state=state)
            updates, state = optimiser.update(
                grad, state, x, value=value, grad=grad, value_fn=value_fn
            )
            return optax.apply_updates(x, updates), state

        def going(carry: Any) -> jax.Array:
            count, grad = (optax.tree.get(carry[1], key) for key in ("count", "grad"))
            return (count == 0) | ((count < MAX_STEPS) & (largest(grad) > tol))

        start = jax.tree.map(jnp.asarray, start)
        return jax.lax.while_loop(going, step, (start, optimiser.init(start)))[0]

    return solve
