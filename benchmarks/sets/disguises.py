"""Pose the problems of a family in awkward units and from awkward starts, and judge the results."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import qnjax
from benchmarks.sets.planted import Data, Family

NEAR_STARTS = ("ordinary", "the answer", "a neighbour's answer")
STARTS = (*NEAR_STARTS, "zeros", "ones", "tiny", "far")
_MOST_CONSTRAINTS = 9


class Instance(NamedTuple):
    """The solver sees x = (u + `origin`)·`x_unit`, (f + `constant`)·`f_unit` and c·`c_unit`."""

    data: Data
    answer: np.ndarray
    start_kind: int
    x0: np.ndarray
    origin: np.ndarray
    x_unit: np.ndarray
    constant: float
    f_unit: float  # for a fit, that of the residuals
    c_unit: np.ndarray

    def natural(self, x: Any) -> Any:
        return x / self.x_unit - self.origin


def instances(family: Family, seed: int, count: int) -> Instance:
    """Each field has a row for each problem. About half of them are in their natural units."""
    rng = np.random.default_rng([seed, *family.name.encode()])
    return jax.tree.map(lambda *rows: np.stack(rows), *(_draw(family, rng) for _ in range(count)))


def _draw(family: Family, rng: np.random.Generator) -> Instance:
    answer, data = family.draw(rng)
    n, oddness = answer.size, float(rng.random() < 0.5)

    def unit(digits: float, *shape: int) -> Any:
        return 10 ** (oddness * rng.uniform(-digits, digits, shape))

    x_unit, f_unit = unit(5, n), unit(6)
    if family.loss is not None:
        x_unit, f_unit = unit(3, n), unit(24)
        x_unit[list(family.amplitudes)] *= f_unit
    origin = rng.normal(0, 10, n) * (rng.random() < 0.2 and family.lower is None)
    noise, kind = rng.normal(size=n), rng.integers(len(STARTS if family.is_convex else NEAR_STARTS))
    starts = {
        "ordinary": data.get("saddle", noise) if family.is_convex else answer * (1 + noise / 8),
        "the answer": answer,
        # Rounding leaves a trace in a variable that a constraint held at zero.
        "a neighbour's answer": answer + noise * np.where(answer == 0, 1e-17, 0.05 * answer),
        "far": 100 * noise,
    }
    starts = {name: (u + origin) * x_unit for name, u in starts.items()}
    # No user starts a parameter of 1e-24 at 1.
    guess = np.where(np.isin(np.arange(n), family.amplitudes), f_unit, 1)
    tiny = noise * 10 ** rng.uniform(-10, -3, n) * x_unit
    starts |= {"zeros": np.zeros(n), "ones": guess, "tiny": tiny}
    return Instance(
        data=data,
        answer=answer,
        start_kind=kind,
        x0=starts[STARTS[kind]],
        origin=origin,
        x_unit=x_unit,
        constant=rng.normal(0, 100) * (rng.random() < 0.2),
        f_unit=f_unit,
        c_unit=unit(5, _MOST_CONSTRAINTS),
    )


def solve(family: Family, instance: Instance) -> qnjax.Result:
    """With default settings."""

    def value(x: jax.Array) -> jax.Array:
        f = family.fun(instance.natural(x), instance.data)
        return (f if family.loss else f + instance.constant) * instance.f_unit

    def constraint(function: Callable[..., jax.Array], x: jax.Array) -> jax.Array:
        c = function(instance.natural(x), instance.data)
        return c * instance.c_unit[: c.size]

    constraints = [
        {"type": kind, "fun": functools.partial(constraint, function)}
        for kind, function in (("eq", family.equalities), ("ineq", family.inequalities))
        if function is not None
    ]
    fun = qnjax.sum_of_squares(value, family.loss, instance.f_unit) if family.loss else value
    bounds = None if family.lower is None else (family.lower, None)
    return qnjax.minimize(fun, instance.x0, bounds=bounds, constraints=constraints)


def solver(family: Family, dtype: str) -> Callable[[Instance], qnjax.Result]:
    """For a batch. Batches of one length share a compilation."""
    compiled = jax.jit(jax.vmap(functools.partial(solve, family)))

    def run(batch: Instance) -> qnjax.Result:
        with jax.enable_x64(dtype == "float64"):
            return jax.device_get(compiled(batch))

    return run


def verdicts(family: Family, batch: Instance, results: qnjax.Result) -> np.ndarray:
    """For each problem "right", "honest failure", "false failure" or "false success".

    A wrong `INFEASIBLE` or `UNBOUNDED` is a false failure wherever the run has ended.
    """
    status, success = np.asarray(results.status), np.asarray(results.success)
    if family.expected != qnjax.Status.SUCCESS:
        is_true, is_solved = status == family.expected, np.zeros_like(success)
    else:
        is_solved = _is_solved(family, batch, np.asarray(results.x))
        is_true = success & is_solved
    is_claim = np.isin(status, [qnjax.Status.INFEASIBLE, qnjax.Status.UNBOUNDED])
    return np.select(
        [is_true, success, is_solved | is_claim],
        ["right", "false success", "false failure"],
        "honest failure",
    )


def excess(family: Family, u: Any, answer: Any, data: Data) -> jax.Array:
    """f − f*, in natural units."""
    here, there = (family.fun(point, data) for point in (u, answer))
    if family.loss is not None:
        limit = 1 if family.loss == "huber" else jnp.inf
        here, there = (jnp.where(abs(r) > limit, abs(r) - 0.5, r * r / 2) for r in (here, there))
    return jnp.sum(here - there)


def allowed_excess(family: Family, dtype: np.dtype) -> float:
    """In float32, a likelihood may be a sixth of a standard error off, and a program 0.1%."""
    is_likelihood = family.loss is not None or family.lower is not None
    if dtype == np.float64:
        return 1e-6 if is_likelihood else 1e-8
    return 0.014 if is_likelihood else 1e-3


def _is_solved(family: Family, batch: Instance, x: np.ndarray) -> np.ndarray:
    allowed = allowed_excess(family, x.dtype)

    def measures(u: jax.Array, answer: jax.Array, data: Data) -> tuple[jax.Array, jax.Array]:
        """f − f*, and the largest violation. That of a steep constraint counts as a distance."""
        violations = [jnp.zeros(1)]
        for function, violation in ((family.equalities, abs), (family.inequalities, jnp.negative)):
            if function is not None:
                slopes = jnp.linalg.norm(jax.jacfwd(function)(u, data), axis=1)
                violations.append(violation(function(u, data)) / jnp.maximum(slopes, 1))
        return excess(family, u, answer, data), jnp.concatenate(violations).max()

    with jax.enable_x64(True):
        u = batch.natural(x.astype(float))
        above, violation = map(np.asarray, jax.jit(jax.vmap(measures))(u, batch.answer, batch.data))
        is_solved = (above <= allowed) & (violation <= allowed)
        if not family.is_convex:
            rise = jax.jit(functools.partial(excess, family))
            for index in np.flatnonzero(~is_solved & np.isfinite(above)):
                data = {name: rows[index] for name, rows in batch.data.items()}
                is_solved[index] = _gain_nearby(rise, u[index], data) <= allowed
    return is_solved


def _gain_nearby(rise: Callable[..., Any], u: np.ndarray, data: Data) -> float:
    """What SciPy gains without leaving the basin. Another local minimum is no wrong answer."""
    simplex = np.r_[np.zeros((1, u.size)), 1e-4 * np.eye(u.size)]
    return -optimize.minimize(
        lambda step: float(rise(u + step, u, data)),
        simplex[0],
        method="Nelder-Mead",
        bounds=[(-0.003, 0.003)] * u.size,
        options={"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-7},
    ).fun
