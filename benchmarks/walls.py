"""Constrained problems that are singular at their bounds: python -m benchmarks.walls

Each has a known solution with entries many decades apart. The method was not tuned on the families
that are held out. SLSQP runs in float64, with exact derivatives.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special

import qnjax
from benchmarks.timing import geometric_mean, print_header, print_row

N = 8


class Family(NamedTuple):
    """`draw(rng)` gives the data, the start and the solution. The functions take x and the data."""

    draw: Callable[[np.random.Generator], tuple[Any, np.ndarray, np.ndarray]]
    fun: Callable[..., Any]
    equalities: Callable[..., Any]
    bounds: tuple[float, float]
    inequalities: Callable[..., Any] | None = None


def weights(rng, decades):
    w = np.r_[1, 10 ** rng.uniform(-decades, 0, N - 1)]
    return w / w.sum()


def simplex(decades, start=None):
    def draw(rng):
        w = weights(rng, decades)
        return w, np.full(N, 1 / N) if start is None else start, w

    return draw


def sums_to_one(x, _):
    return x.sum(keepdims=True) - 1


def multinomial(x, w):
    return -w @ jnp.log(x)


def budget(rng):
    """Returns aᵢ·xᵢ^pᵢ, whose slopes are all equal at the best split."""
    a, p = rng.lognormal(0, 1, N), rng.uniform(0.2, 0.8, N)
    best = (a * p / 10 ** rng.uniform(-1.5, 0.5)) ** (1 / (1 - p))
    return (a, p, best.sum()), np.full(N, best.mean()), best


def equilibrium(rng):
    """Gibbs's energy of an ideal mixture, with three elements and five compounds of them."""
    atoms = np.c_[np.eye(3), rng.integers(0, 3, (3, N - 3))]
    atoms[0] += atoms.sum(axis=0) == 0
    best = np.r_[rng.uniform(0.1, 1, 3), 10 ** rng.uniform(-8, 0, N - 3)]
    potentials = rng.normal(-10, 3, 3) @ atoms - np.log(best / best.sum())
    return (atoms, atoms @ best, potentials), np.full(N, 0.1), best


def strata(rng):
    """Neyman's allocation: the variance Σσᵢ²/xᵢ is least where x is proportional to σ."""
    w = weights(rng, 5)
    return w, np.full(N, 1 / N), w


def occupations(rng):
    """Fermi and Dirac's distribution, which has a wall at each end."""
    energies = rng.uniform(-12, 12, N)
    best = scipy.special.expit(-energies)
    return (energies + rng.normal(0, 3), best.sum()), np.full(N, 0.5), best


def free_energy(x, data):
    return data[0] @ x + x @ jnp.log(x) + (1 - x) @ jnp.log1p(-x)


def softmax(rng):
    """The least mean cost for a least entropy. Here the constraint is singular, and f is linear."""
    costs = rng.uniform(0, 1, N) * rng.uniform(3, 20)
    best = scipy.special.softmax(-costs)
    return (costs, best @ np.log(best)), rng.dirichlet(np.full(N, 5)), best


def half_singular(rng):
    """Three variables with an entropy, two on their bounds, and three smooth ones close to them."""
    best = np.r_[10 ** rng.uniform(-7, 0, 3), 0, 0, 10 ** rng.uniform(-4, 0, 3)]
    slopes = rng.normal() + np.r_[-np.log(best[:3]) - 1, rng.uniform(0.01, 1, 2), np.zeros(3)]
    return (rng.normal(size=(N, N)), best, slopes), np.full(N, 0.3), best


def coupled(x, data):
    coupling, best, slopes = data
    return jnp.sum((coupling @ (x - best)) ** 2) / 2 + slopes @ x + x[:3] @ jnp.log(x[:3])


FAMILIES = {
    "Fermi's occupations, held out": Family(
        occupations, free_energy, lambda x, data: x.sum(keepdims=True) - data[1], (0, 1)
    ),
    "a constraint on the entropy, held out": Family(
        softmax,
        lambda x, data: data[0] @ x,
        sums_to_one,
        (1e-15, 1),
        lambda x, data: data[1] - jnp.sum(x * jnp.log(x), keepdims=True),
    ),
    "singular and smooth variables": Family(
        half_singular, coupled, lambda x, data: jnp.sum(x - data[1], keepdims=True), (1e-30, np.inf)
    ),
    "Neyman's allocation": Family(strata, lambda x, w: jnp.sum(w * w / x), sums_to_one, (1e-9, 1)),
    "budgets with power-law returns": Family(
        budget,
        lambda x, data: -data[0] @ x ** data[1],
        lambda x, data: x.sum(keepdims=True) - data[2],
        (0, np.inf),
    ),
    "equilibria with trace species": Family(
        equilibrium,
        lambda x, data: x @ (data[2] + jnp.log(x / x.sum())),
        lambda x, data: data[0] @ x - data[1],
        (1e-12, np.inf),
    ),
    "relative entropy, 13 decades": Family(
        simplex(13), lambda x, w: x @ jnp.log(x / w), sums_to_one, (1e-20, 1)
    ),
    "multinomial, 13 decades": Family(simplex(13), multinomial, sums_to_one, (1e-20, 1)),
    "multinomial, from a corner": Family(
        simplex(4, np.eye(N)[1]), multinomial, sums_to_one, (1e-12, 1)
    ),
}


def drawn(family, count, seed):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda *rows: np.array(rows), *(family.draw(rng) for _ in range(count)))


def constraints_of(family):
    pairs = ("eq", family.equalities), ("ineq", family.inequalities)
    return [{"type": kind, "fun": fun} for kind, fun in pairs if fun]


def solve(family, data, x0):
    constraints = [each | {"args": (data,)} for each in constraints_of(family)]
    return qnjax.minimize(family.fun, x0, (data,), bounds=family.bounds, constraints=constraints)


def is_right(family, data, best, x, dtype):
    """f and the equalities are within ε^0.6 of their values at the solution, or of 1 if larger."""
    inside = 1e-300, family.bounds[1] * (1 - 1e-16)
    data = jax.tree.map(lambda array: np.asarray(array, float), data)
    x, best = (np.clip(np.asarray(each, float), *inside) for each in (x, best))
    least, tolerance = family.fun(best, data), float(np.finfo(dtype).eps) ** 0.6
    violation = np.abs(family.equalities(x, data)).max() / max(best.sum(), 1)
    return max(abs(family.fun(x, data) - least) / max(abs(least), 1), violation) <= tolerance


def by_qnjax(family, data, starts, dtype):
    given = jax.tree.map(lambda array: jnp.asarray(array, dtype), (data, starts))
    result = jax.jit(jax.vmap(lambda *own: solve(family, *own)))(*given)
    return jax.device_get((result.x, result.success, result.nfev))


def by_slsqp(family, data, starts):
    fun = jax.jit(jax.value_and_grad(family.fun))
    constraints = [
        each | {"fun": jax.jit(each["fun"]), "jac": jax.jit(jax.jacfwd(each["fun"]))}
        for each in constraints_of(family)
    ]

    def one(k):
        own = (jax.tree.map(lambda array: array[k], data),)
        found = scipy.optimize.minimize(
            *(fun, starts[k], own, "SLSQP"),
            jac=True,
            bounds=[family.bounds] * N,
            constraints=[each | {"args": own} for each in constraints],
            options={"ftol": 1e-12, "maxiter": 1000},
        )
        return found.x, found.success, found.nfev

    with warnings.catch_warnings(action="ignore"):
        return tuple(map(np.array, zip(*map(one, range(len(starts))), strict=True)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--seed", type=int, default=2)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("A cell is: right and reported so / false successes / evaluations.")
    print_header("Family", "qnjax, float64", "qnjax, float32", "SLSQP")
    for name, family in FAMILIES.items():
        data, starts, best = drawn(family, arguments.count, arguments.seed)
        runs = [
            (by_qnjax(family, data, starts, dtype), dtype) for dtype in (np.float64, np.float32)
        ]
        cells = []
        for (x, success, nfev), dtype in [*runs, (by_slsqp(family, data, starts), np.float64)]:
            each = (jax.tree.map(lambda a, k=k: a[k], (data, best, x)) for k in range(len(x)))
            right = np.array([is_right(family, *own, dtype) for own in each])
            counts = np.sum(success & right), np.sum(success & ~right)
            cells.append(f"{counts[0]} / {counts[1]} / {geometric_mean(nfev):.0f}")
        print_row(name, *cells)


if __name__ == "__main__":
    main()
