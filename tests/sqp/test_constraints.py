"""`constraints=` through the public interface."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import qnjax
from qnjax import minimize

# Problem 71 of Hock and Schittkowski (1981), with the solution that they print.
START, SOLUTION = np.array([1.0, 5, 5, 1]), np.array([1, 4.7429994, 3.8211503, 1.3794082])


def hs71(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


HS71 = [
    {"type": "eq", "fun": lambda x, radius: x @ x - radius, "args": (40,)},
    {"type": "ineq", "fun": lambda x: x.prod() - 25},
]


def test_a_published_problem_in_any_units():
    def solve(of_x, of_f, of_c):
        rows = NonlinearConstraint(
            lambda y: of_c * jnp.stack([jnp.sum((y * of_x) ** 2), jnp.prod(y * of_x)]),
            of_c * np.array([40.0, 25]),
            of_c * np.array([40, np.inf]),
        )
        return minimize(
            lambda y: of_f * hs71(y * of_x),
            START / of_x,
            bounds=(1 / of_x, 5 / of_x),
            constraints=rows,
        )

    rng = np.random.default_rng(0)
    of_x, of_f, of_c = (10 ** rng.uniform(-6, 6, shape) for shape in ((20, 4), 20, (20, 2)))

    results = jax.device_get(jax.jit(jax.vmap(solve))(of_x, of_f, of_c))

    peer = optimize.minimize(
        hs71, START, method="SLSQP", bounds=[(1, 5)] * 4, constraints=HS71, tol=1e-12
    )
    assert results.success.all() and results.nfev.max() < 20
    np.testing.assert_allclose(results.x * of_x, np.tile(SOLUTION, (20, 1)), 1e-6)
    np.testing.assert_allclose(
        results.multipliers[0] * of_c / of_f[:, None], np.tile(peer.multipliers, (20, 1)), 1e-4
    )


def test_a_pytree_with_what_is_fixed_a_matrix_and_watching():
    seen = []

    def fun(p):
        return jnp.sum((p["free"] - 3) ** 2) + p["held"], p["free"].sum()

    result = minimize(
        fun,
        {"free": jnp.zeros(3), "held": 2.0},
        method="SLSQP",
        fixed={"free": np.array([False, False, True]), "held": True},
        constraints=[
            LinearConstraint([[1, 1, 1, 1]], ub=5),
            {"type": "ineq", "fun": lambda p: {"gap": p["free"][0] - p["free"][1] - 1}},
        ],
        has_aux=True,
        callback=seen.append,
        options={"ftol": 1e-12},
    )

    result = pickle.loads(pickle.dumps(result))
    assert result.success and len(seen) == result.nit and "constr_violation" in repr(result)
    np.testing.assert_allclose(
        [*result.x["free"], result.x["held"], result.aux], [2, 1, 0, 2, 3], 0, 1e-9
    )
    np.testing.assert_allclose(
        [result.multipliers[0][0], result.multipliers[1]["gap"]], [-3, 1], 1e-6
    )


def test_without_constraints_it_minimises_to_a_tolerance_from_a_given_matrix():
    matrix = np.diag([1.0, 100])

    result = minimize(
        lambda x: x @ matrix @ x / 2,
        np.ones(2),
        method="sqp",
        tol=1e-9,
        hess_inv0=np.linalg.inv(matrix),
    )

    assert result.success and result.nit == 1 and result.multipliers is None


@pytest.mark.parametrize("maxiter", [0, 100])
def test_in_multistart_an_infeasible_start_never_wins(maxiter):
    # Only the right well dips below zero, and f is lower in the left one.
    def well(x):
        return -((x[0] ** 2 - 1) ** 2) + x[0] / 2

    starts = np.array([[-1.0], [-1.2], [1.1], [-0.9]])
    search = qnjax.multistart(
        jnp.sum, starts, constraints={"type": "ineq", "fun": well}, maxiter=maxiter
    )

    assert search.best.constr_violation < 1e-12 and search.best.success == (maxiter > 0)
    if maxiter:
        np.testing.assert_allclose(search.best.x, optimize.brentq(lambda t: well([t]), 0, 1))


def on_a_ball(target, radius, floor):
    return minimize(
        lambda x: jnp.sum((x - target) ** 2),
        jnp.zeros(3),
        bounds=(jnp.array([-9.0, -9, 0]) + floor, None),
        constraints=[
            NonlinearConstraint(lambda x: x[:2] @ x[:2], 0, radius**2),
            {"type": "ineq", "fun": lambda x: x[0] + 50},
        ],
    )


def test_derivatives_are_those_of_the_closed_form():
    def found(theta):
        result = on_a_ball(theta[:3], theta[3], theta[4])
        return jnp.r_[result.x, result.fun, result.multipliers[0], result.multipliers[1]]

    def exact(theta):
        length = jnp.linalg.norm(theta[:2])
        x = jnp.r_[theta[:2] * theta[3] / length, theta[4]]
        return jnp.r_[x, jnp.sum((x - theta[:3]) ** 2), 1 - length / theta[3], 0]

    theta = np.array([3.0, 4, -1, 2, 0.5])

    np.testing.assert_allclose(jax.jit(jax.jacrev(found))(theta), jax.jacrev(exact)(theta), 0, 1e-6)


def test_a_derivative_is_nan_only_where_the_formula_fails():
    def solution(level, curvature, quartic, gap):
        def fun(x):
            return x[0] + x[1] + curvature * (x[0] - x[1]) ** 2 + quartic * (x[0] - x[1]) ** 4

        rows = {"type": "ineq", "fun": lambda x: [x[0] + x[1] - level, level + gap - x[0] - x[1]]}
        return minimize(fun, jnp.array([2, 1], "float32"), constraints=rows).x[0]

    lanes = np.array(
        [[1, 0, 1], [0, 0, 1], [0, 1, 1], [1, 0, -1]], "float32"
    )  # then: a face, flat, infeasible

    slopes = jax.jit(jax.vmap(jax.grad(solution), (None, 0, 0, 0)))(np.float32(1), *lanes.T)

    np.testing.assert_allclose(slopes, [0.5, np.nan, np.nan, np.nan], 1e-4)


def test_scipy_passes_on_constraints_in_plain_python():
    def product(x):
        return float(np.prod(x))

    constraints = [
        {"type": "eq", "fun": lambda x, r: x @ x - r, "jac": lambda x, r: 2 * x, "args": (40,)},
        NonlinearConstraint(product, 25, np.inf),
        LinearConstraint(np.ones(4), 0, 99),
    ]
    settings = {"bounds": [(1, 5)] * 4, "constraints": constraints, "method": qnjax.scipy_method()}

    result = optimize.minimize(hs71, START, **settings)

    assert result.success and result.constr_violation < 1e-10 and len(result.multipliers) == 3
    np.testing.assert_allclose(result.x, SOLUTION, 1e-6)
    constraints[0]["jac"] = lambda x, r: 1 / 0
    with pytest.raises(ZeroDivisionError):
        optimize.minimize(hs71, START, **settings)


def test_it_lowers_for_cuda():
    solve = jax.jit(jax.vmap(lambda x0: minimize(hs71, x0, bounds=(1, 5), constraints=HS71).x))

    text = jax.export.export(solve, platforms=["cuda"])(np.array([START, START])).mlir_module()

    assert "stablehlo.while" in text and "lapack" not in text


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (
            {"constraints": {"type": "eq", "func": sum}},
            "key of constraints 'func'. Did you mean 'fun'",
        ),
        ({"constraints": [{"fun": sum}]}, r"constraints\[0\] has no 'type'"),
        ({"constraints": {"type": ">=", "fun": sum}}, "type of constraints"),
        ({"constraints": {"type": "eq", "fun": 1}}, "'fun' of constraints is a int"),
        ({"constraints": {"type": "eq", "fun": sum, "args": 3}}, "not a tuple"),
        ({"constraints": sum}, "LinearConstraint"),
        ({"constraints": {"type": "ineq", "fun": lambda x: x >= 1}}, "in place of x"),
        ({"constraints": {"type": "eq", "fun": lambda x: np.exp(x)}}, "black_box"),
        ({"constraints": LinearConstraint([1, 1], 0, 1)}, "a column for each"),
        ({"constraints": NonlinearConstraint(jnp.sin, [0, 0], 1)}, "side of shape"),
        ({"constraints": NonlinearConstraint(jnp.sin, 1, 0)}, "lb above its ub"),
        ({"constraints": NonlinearConstraint(jnp.sin, 0, 1, keep_feasible=True)}, "keep_feasible"),
        ({"constraints": HS71, "method": "bfgs"}, "cannot take them.*'sqp'"),
        ({"constraints": HS71, "line_search": "armijo"}, "leave line_search out"),
        ({"constraints": HS71, "x0": np.ones(3000)}, "too many.*max_dense_size"),
    ],
)
def test_bad_input_is_named(settings, words):
    with pytest.raises((TypeError, ValueError), match=words):
        minimize(**{"fun": hs71, "x0": START, **settings})
