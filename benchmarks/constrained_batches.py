"""1,024 small constrained problems: python -m benchmarks.constrained_batches"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import qnjax
from benchmarks.timing import geometric_mean, print_header, print_row, time_each, use_device
from examples.efficient_frontier import market

# The peers are slow, and so take every 32nd lane.
LANES, PEER_LANES = 1024, 32
MEANS, COVARIANCE = market()


class Kind(NamedTuple):
    """The constraints depend on a number u, which runs from 0 to 1 over the lanes."""

    fun: Callable[..., Any]
    equality: Callable[..., Any]
    inequality: Callable[..., Any]
    x0: list[float]
    box: tuple[float, float]


KINDS = {
    "Rosenbrock on a sphere": Kind(
        lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
        lambda x, u: x @ x - 1 - u,
        lambda x, u: 0.4 - x[2],
        [0.5, 0.1, 0.2],
        (-2, 2),
    ),
    "Hock-Schittkowski 71": Kind(
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        lambda x, u: x @ x - 35 - 10 * u,
        lambda x, u: x.prod() - 25,
        [1, 5, 5, 1],
        (1, 5),
    ),
    "portfolio": Kind(
        lambda x: 100 * x @ COVARIANCE @ x,
        lambda x, u: x.sum() - 1,
        lambda x, u: x @ MEANS - 0.04 - 0.05 * u,
        [0.1] * 10,
        (0, 0.4),
    ),
}


def contenders(kind: Kind) -> list[Callable[..., Any]]:
    """Each gives the x that it reaches in each lane."""
    x0 = np.array(kind.x0, float)

    def ours(u: Any) -> Any:
        pairs = (("eq", kind.equality), ("ineq", kind.inequality))
        constraints = [{"type": name, "fun": c, "args": (u,)} for name, c in pairs]
        return qnjax.minimize(kind.fun, x0, bounds=kind.box, constraints=constraints).x

    def theirs(u: Any) -> Any:
        import optimistix
        import slsqp_jax

        solver = slsqp_jax.SLSQP(
            eq_constraint_fn=lambda x, u: kind.equality(x, u)[None],
            n_eq_constraints=1,
            ineq_constraint_fn=lambda x, u: kind.inequality(x, u)[None],
            n_ineq_constraints=1,
            bounds=np.tile(np.array(kind.box, float), (x0.size, 1)),
        )
        return optimistix.minimise(
            lambda x, u: (kind.fun(x), None),
            solver,
            jnp.asarray(x0),
            u,
            has_aux=True,
            max_steps=100,
            throw=False,
        ).value

    return [jax.vmap(ours), jax.vmap(theirs)]


def scipy_loop(kind: Kind, lanes: np.ndarray) -> tuple[float, np.ndarray]:
    """The seconds for each solve, with compiled functions and derivatives, and the values."""

    def compiled(function: Callable[..., Any]) -> dict[str, Any]:
        fun, jac = jax.jit(function), jax.jit(jax.grad(function))
        return {"fun": lambda *at: float(fun(*at)), "jac": lambda *at: np.asarray(jac(*at))}

    objective = compiled(kind.fun)
    rows = {"eq": compiled(kind.equality), "ineq": compiled(kind.inequality)}

    def solve(u: float) -> float:
        constraints = [{"type": name, "args": (u,), **row} for name, row in rows.items()]
        settings = {"bounds": [kind.box] * len(kind.x0), "constraints": constraints, "tol": 1e-10}
        return optimize.minimize(x0=kind.x0, method="SLSQP", **objective, **settings).fun

    solve(lanes[0])
    began = time.perf_counter()
    values = np.array([solve(u) for u in lanes])
    return (time.perf_counter() - began) / len(lanes), values


def main() -> None:
    use_device("cpu")
    print_header(
        "Problem",
        "n",
        "qnjax, µs a solve",
        "slsqp-jax",
        "SciPy's SLSQP in a loop",
        "Over SciPy",
        "Solved by qnjax, %",
        "Solved by slsqp-jax, %",
    )
    lanes, every, ratios = np.linspace(0, 1, LANES), slice(None, None, LANES // PEER_LANES), []
    for name, kind in KINDS.items():
        ours, theirs = contenders(kind)
        timings = [*time_each([ours], lanes), *time_each([theirs], lanes[every])]
        points = timings[0].output[every], timings[1].output
        seconds, best = scipy_loop(kind, lanes[every])

        def is_solved(x: Any, u: Any, best: Any, kind: Kind = kind) -> Any:
            violation = jnp.maximum(jnp.abs(kind.equality(x, u)), -kind.inequality(x, u))
            return (violation < 1e-6) & (kind.fun(x) < best + 1e-6 * jnp.maximum(jnp.abs(best), 1))

        shares = [jax.vmap(is_solved)(x, lanes[every], best).mean() for x in points]
        times = [*(t.run / len(t.output) for t in timings), seconds]
        ratios.append(seconds / times[0])
        cells = [f"{each * 1e6:,.1f}" for each in times]
        print_row(
            name,
            len(kind.x0),
            *cells,
            f"{ratios[-1]:.0f}×",
            *(f"{100 * s:.0f}" for s in shares),
        )
    print_row("geometric mean", *[""] * 4, f"{geometric_mean(ratios):.0f}×", "", "")


if __name__ == "__main__":
    main()
