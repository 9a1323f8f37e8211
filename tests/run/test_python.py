"""One solve on concrete values runs from Python, and compiles only the user's function."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import qnjax
from tests.compilations import count_compilations


def bowl(n, rows):
    """The residuals of a linear problem, a start, and the least-squares solution."""
    rng = np.random.default_rng(n)
    A, y = rng.normal(size=(rows, n)), rng.normal(size=rows)
    return (lambda x: A @ x - y), np.ones(n), np.linalg.lstsq(A, y)[0]


def summed(residuals):
    return lambda x: jnp.sum(residuals(x) ** 2)


def within_reach(n):
    return {"type": "ineq", "fun": lambda x: 50 - x[: n // 2 + 1]}


CALLS = {
    "minimize": lambda r, x0, box: qnjax.minimize(summed(r), x0, bounds=box).x,
    "a callback": lambda r, x0, box: qnjax.minimize(summed(r), x0, callback=lambda x: None).x,
    "aux": lambda r, x0, box: qnjax.minimize(lambda x: (summed(r)(x), x), x0, has_aux=True).aux,
    "constraints": lambda r, x0, box: (
        qnjax.minimize(summed(r), x0, bounds=box, constraints=within_reach(x0.size)).x
    ),
    "least_squares": lambda r, x0, box: qnjax.least_squares(r, x0, bounds=box).x,
    "curve_fit": lambda r, x0, box: qnjax.curve_fit(
        lambda _, *p: r(jnp.stack(p)), None, 0 * r(x0), list(x0), bounds=box
    )[0],
}


@pytest.mark.parametrize("call", CALLS)
def test_a_problem_of_a_new_size_compiles_only_itself(call):
    CALLS[call](*bowl(3, 10)[:2], None)

    for n, rows, box in [(1, 7, (-9, 9)), (7, 3000, None), (12, 41, (-9, np.inf))]:
        residuals, x0, best = bowl(n, rows + list(CALLS).index(call))
        with count_compilations() as compiled:
            x = CALLS[call](residuals, x0, box)

        assert compiled == ["jit(evaluate)"]
        assert isinstance(x, np.ndarray)
        assert_allclose(x, best, atol=1e-6)


def test_intervals_derivatives_and_scipy_compile_no_solver():
    def work(n):
        residuals, x0, best = bowl(n, 20)
        design, fun = (
            np.array([residuals(x) - residuals(0 * x) for x in np.eye(n)]),
            summed(residuals),
        )
        ends = qnjax.profile_intervals(fun, best, level=0.6827)
        slope = jax.grad(lambda a: qnjax.minimize(lambda x: fun(x - a), x0).x[0])(0.5)
        theirs = scipy.optimize.minimize(
            lambda x: residuals(x) @ residuals(x),
            x0,
            jac=lambda x: 2 * design @ residuals(x),
            method=qnjax.scipy_method(),
        )
        errors = np.sqrt(np.diag(np.linalg.inv(2 * design @ design.T)))
        assert_allclose(ends.upper, best + errors, atol=1e-4)
        assert_allclose([slope, *theirs.x], [1, *best], atol=1e-6)

    def no_loop(*_):
        raise AssertionError("the solver was traced with the objective")

    work(2)
    with pytest.MonkeyPatch.context() as patch, count_compilations() as compiled:
        patch.setattr("qnjax._solve.problem.run_in_a_loop", no_loop)
        work(5)

    assert "jit(evaluate)" in compiled and "jit(_step)" not in compiled


def test_a_very_large_problem_keeps_to_the_compiled_loop(monkeypatch):
    class InTheLoop(Exception):
        pass

    def loop(*_):
        raise InTheLoop

    monkeypatch.setattr("qnjax._solve.problem.run_in_a_loop", loop)

    with pytest.raises(InTheLoop):
        qnjax.minimize(lambda x: x @ x, np.ones(10**6))
    with pytest.raises(InTheLoop):
        qnjax.least_squares(lambda x: x[0] - jnp.arange(1e7), np.ones(1))


def test_padding_changes_neither_a_long_run_in_float32_nor_its_result():
    def valley(x):
        return jnp.sum(x**8)  # along which H grows at every step

    result = qnjax.minimize(valley, np.float32([3e3, -1e3]), tol=1e-30)

    assert result.success and np.isfinite(result.hess_inv).all() and result.hess_inv.shape == (2, 2)
    assert result.nfev < 400


@pytest.mark.parametrize(
    ("call", "sizes"),
    [("least_squares", (35, 63)), ("minimize", (40, 61)), ("minimize", (140, 190))],
)
def test_a_slightly_larger_problem_finds_its_step(call, sizes):
    CALLS[call](*bowl(sizes[0], 2 * sizes[0])[:2], None)
    residuals, x0, best = bowl(sizes[1], 2 * sizes[1])

    with count_compilations() as compiled:
        x = CALLS[call](residuals, x0, None)

    assert compiled == ["jit(evaluate)"]
    assert_allclose(x, best, atol=1e-6)


def test_a_padded_memory_is_cut_back():
    scales = np.geomspace(1, 30, 5)

    result = qnjax.minimize(lambda x: jnp.sum(scales * x * x), np.ones(5), method="l-bfgs")

    assert result.success and result.hess_inv.todense().shape == (5, 5)
    assert np.all(np.linalg.eigvalsh(result.hess_inv.todense()) > 0)


def test_aux_belongs_to_the_point_that_is_returned():
    def with_x(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, {"x": x, "key": jax.random.key(3)}

    for maxfev in range(1, 60, 3):
        result = qnjax.minimize(with_x, np.array([-1.2, 1]), has_aux=True, maxfev=maxfev)

        np.testing.assert_array_equal(result.aux["x"], result.x)
    assert result.aux["key"] == jax.random.key(3)


def test_a_gradient_in_python_is_called_only_when_the_step_reads_it():
    values, gradients = [], []
    fun = qnjax.black_box(lambda x: (values.append(x), scipy.optimize.rosen(x))[1])
    jac = qnjax.black_box(lambda x: (gradients.append(x), scipy.optimize.rosen_der(x))[1])

    result = qnjax.minimize(fun, np.array([-1.2, 1]), jac=jac, line_search="armijo", tol=1e-6)

    assert result.success
    assert len(values) == result.nfev > result.njev + 4 == len(gradients) + 4


class Failure(Exception):
    pass


def fail(*_):
    raise Failure("the simulator broke down")


@pytest.mark.parametrize(
    "call",
    [
        lambda: qnjax.minimize(jnp.cosh, 1.0, callback=fail),
        lambda: qnjax.minimize(qnjax.black_box(fail), 1.0, method="bfgs"),
        lambda: qnjax.least_squares(qnjax.black_box(fail, shape=(2,)), 1.0),
    ],
    ids=["callback", "black box", "residuals"],
)
def test_an_error_keeps_its_type_and_has_the_users_own_as_its_cause(call):
    for _ in range(2):  # JAX calls a compiled function in another way the second time
        with pytest.raises(jax.errors.JaxRuntimeError, match="Failure: the simulator") as caught:
            call()

        assert type(caught.value.__cause__) is Failure


def test_a_callback_keeps_numpys_settings_and_may_itself_solve():
    seen = []

    def callback(x):
        inner = qnjax.minimize(lambda y: jnp.cosh(y - x - 1), jnp.tanh(x + 0.25))
        seen.append((np.geterr()["divide"], threading.get_ident(), float(inner.x)))

    with np.errstate(divide="raise"):
        qnjax.minimize(jnp.cosh, 1.0, callback=callback)

    assert seen[-1] == ("raise", threading.get_ident(), pytest.approx(1))


@pytest.mark.filterwarnings("error")
def test_values_that_are_not_finite_draw_no_warning_from_numpy():
    def edge(x):
        return jnp.where(x < 1, x - 3, jnp.inf)

    for jac in (None, "2-point"):
        assert qnjax.least_squares(edge, 0.0, jac).status == qnjax.Status.BLOCKED


def test_threads_solve_at_once_without_meeting():
    found = {}

    def solve(centre):
        found[centre] = float(qnjax.minimize(lambda x: jnp.cosh(x - centre), 0.0).x)

    threads = [threading.Thread(target=solve, args=(float(centre),)) for centre in range(1, 7)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()

    assert_allclose(list(found.values()), list(found), atol=1e-7)
    assert len(found) == 6
