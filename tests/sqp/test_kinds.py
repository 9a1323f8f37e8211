"""Kinds of constrained problem whose answers are known in closed form. They share one program."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import qnjax
from qnjax import Status

INF = np.inf


class Case(NamedTuple):
    fun: Callable
    rows: list  # (function, lower, upper)
    x0: list
    answer: float  # the least value; for an infeasible case, the least violation
    box: tuple = (-INF, INF)
    status: Status = Status.SUCCESS
    degenerate: bool = False


def square(x):
    return x @ x


def first(x):
    return x[0]


def from_ones(x):
    return square(x - 1)


def tilt(x):
    return x[0] + 2 * x[1] + 2 * x[2]


def infeasible(*parts):
    return Case(*parts, status=Status.INFEASIBLE)


SPHERE = (square, 1, 1)
CASES = {
    "all gradients zero at the start": Case(square, [(lambda x: x[0] * x[1], 1, 1)], [0, 0, 0], 2),
    "a huge sphere from zero": Case(tilt, [(square, 1e8, 1e8)], [0, 0, 0], -3e4),
    "a tiny ball from zero": Case(lambda x: 1e4 * tilt(x), [(square, -INF, 1e-8)], [0, 0, 0], -3),
    "a symmetric start that leads to a maximum": Case(
        lambda x: x[0] * x[1], [SPHERE], [1, 1, 0], -0.5
    ),
    "a tiny start": Case(from_ones, [(jnp.sum, -INF, 2)], [1e-8] * 3, 1 / 3),
    "a partly tiny start": Case(from_ones, [(jnp.sum, 2, 2)], [1e-10, 1, 1e-5], 1 / 3),
    "tiny variables that must take over": Case(
        lambda x: 40 * x[0] + (x[1] + 2 * x[2]) / 99,
        [(lambda x: x[0] + (x[1] + x[2]) / 99, 36, INF)],
        [60, 1e-3, 1e-3],
        36,
        (0, INF),
    ),
    "a far start": Case(from_ones, [(jnp.sum, 0, 0)], [1e6, -3e5, 2e4], 3),
    "a steep start": Case(
        lambda x: jnp.cosh(x).sum(), [(jnp.sum, 1, 1)], [40, -20, 5], 3 * np.cosh(1 / 3)
    ),
    "a start at the answer": Case(from_ones, [(square, -INF, 9)], [1, 1, 1], 0),
    "repeated": Case(tilt, [SPHERE, SPHERE, (lambda x: 2 * square(x), 2, 2)], [0.5, 0.5, 0], -3),
    "redundant and not linear": Case(
        tilt, [SPHERE, (lambda x: jnp.exp(square(x) - 1), 1, 1)], [0.5, 0.5, 0], -3
    ),
    "three equalities in two variables": Case(
        square,
        [
            (lambda x: square(x[:2]), 2, 2),
            (lambda x: x[0] - x[1], 0, 0),
            (lambda x: x[0] * x[1] ** 2, 1, 1),
        ],
        [3, 0.5, 1],
        2,
    ),
    "a constraint that is NaN at trials": Case(
        jnp.sum, [(lambda x: jnp.log(x).sum(), -9, INF)], [5, 9, 1], 3 * np.exp(-3)
    ),
    "NaN on a bound": Case(
        lambda x: x @ jnp.log(x), [(jnp.sum, 1, 1)], [1, 0, 0], -np.log(3), (0, INF)
    ),
    "an infinite slope on a bound": Case(
        lambda x: -jnp.sqrt(x) @ jnp.array([1, 2, 0.01], x.dtype),
        [(jnp.sum, -INF, 1)],
        [0, 0, 0],
        -np.sqrt(5.0001),
        (0, INF),
    ),
    "the upper of two sides": Case(from_ones, [(jnp.sum, -1, 1.5)], [-5, 0, 0], 0.75),
    "a vertex": Case(tilt, [(jnp.sum, 1, INF)], [2, 3, 1], 1, (0, 9)),
    "a whole face": Case(jnp.sum, [(jnp.sum, 1, INF)], [2, 3, 1], 1, (0, 9), degenerate=True),
    "no objective": Case(
        lambda x: 0 * x[0], [SPHERE, (first, 0.5, INF)], [2, 3, 1], 0, degenerate=True
    ),
    "opposed inequalities": infeasible(square, [(first, 1, INF), (first, -INF, 0)], [3, 1, 1], 0.5),
    "parallel equalities": infeasible(square, [(jnp.sum, 1, 1), (jnp.sum, 2, 2)], [0, 0, 0], 0.5),
    "a ball and a far plane": infeasible(
        tilt, [(square, -INF, 1), (first, 3, INF)], [0, 0, 0], (7 - 17**0.5) / 2
    ),
    "a negative square": infeasible(first, [(square, -INF, -1)], [1, 2, 3], 1),
    "against the bounds": infeasible(square, [(jnp.sum, 5, INF)], [0, 0, 0], 2, (0, 1)),
    "sides that cross": infeasible(square, [(first, 1, 0)], [0.5, 1, 1], 0.5),
    "unbounded": Case(
        lambda x: -x[0],
        [(lambda x: x[0] - x[1] ** 2, 0, INF)],
        [1, 2, 1],
        0,
        status=Status.UNBOUNDED,
    ),
    "a wall of NaN": Case(
        lambda x: jnp.where(x[0] < 1, square(x - 3), jnp.nan),
        [(jnp.sum, -INF, 99)],
        [0, 0, 0],
        0,
        status=Status.BLOCKED,
    ),
    "a constraint that is NaN at the start": Case(
        square, [(lambda x: jnp.log(x[0]), 0, INF)], [-1, 0, 0], 0, status=Status.NONFINITE_VALUE
    ),
}


def three_rows(case):
    return case.rows + [(first, -INF, INF)] * (3 - len(case.rows))


@jax.jit
def solve(number, x0, lower, upper, box, maxiter=500):
    def fun(x):
        return jax.lax.switch(number, [case.fun for case in CASES.values()], x)

    def rows(x):
        branches = [
            lambda x, case=case: jnp.stack([row[0](x) for row in three_rows(case)])
            for case in CASES.values()
        ]
        return jax.lax.switch(number, branches, x)

    constraint = NonlinearConstraint(rows, lower, upper)
    return qnjax.minimize(fun, x0, bounds=tuple(box), constraints=constraint, maxiter=maxiter)


def solve_case(name, dtype, maxiter=500):
    case = CASES[name]
    _, lower, upper = zip(*three_rows(case), strict=True)
    arrays = (np.array(part, dtype) for part in (case.x0, lower, upper, case.box))
    return jax.device_get(solve(list(CASES).index(name), *arrays, maxiter))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 1e-4)])
def test_the_answer_and_the_verdict(name, dtype, tolerance):
    case, result = CASES[name], solve_case(name, dtype)

    assert result.status == case.status and result.degenerate == case.degenerate
    assert (
        result.x.dtype == dtype
        and (case.box[0] <= result.x).all()
        and (result.x <= case.box[1]).all()
    )
    if case.status == Status.SUCCESS:
        np.testing.assert_allclose(result.fun, case.answer, tolerance, tolerance)
        assert result.constr_violation <= tolerance * max(1, square(result.x))
    if case.status == Status.INFEASIBLE:
        np.testing.assert_allclose(result.constr_violation, case.answer, 100 * tolerance**0.75)
        assert result.nfev < 150


def test_a_spent_budget_keeps_a_point_with_its_own_value_and_violation():
    result = solve_case("repeated", "float64", maxiter=3)

    assert (
        result.status == Status.MAX_ITERATIONS
        and result.nit == 3
        and result.fun < tilt([0.5, 0.5, 0])
    )
    np.testing.assert_allclose(
        [result.fun, result.constr_violation], [tilt(result.x), 2 * abs(square(result.x) - 1)]
    )
