"""The solver minimises the very function that was written, with the objects that were passed."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

import qnjax
from tests.compilations import count_compilations

# The stopping rule plays no part here, and a tolerance compiles sooner.
minimize = functools.partial(qnjax.minimize, tol=1e-4)


def bowl(x):
    return jnp.sum((x - 1) ** 2)


@pytest.mark.parametrize(
    ("centre", "args", "expected"),
    [
        (lambda n: n * (n - 1) / 2e9, (100_000,), 4.99995),
        (lambda end, begin: end - begin, (1700000030.0, 1700000000.0), 30),
        (lambda k: 1000 * 10**-k, (2,), 10),
        (lambda w: w if isinstance(w, float) else 0.0, (3.0,), 3),
        (lambda table: float(len(range(table["rows"]))), ({"rows": 7},), 7),
    ],
)
def test_numbers_in_args_keep_pythons_arithmetic(centre, args, expected):
    with jax.enable_x64(False):
        result = minimize(lambda x, *args: (x - centre(*args)) ** 2, jnp.zeros(()), args)

    assert result.x == pytest.approx(expected, rel=1e-5)


def test_a_black_box_gets_its_floats_unrounded_and_its_lists_uncopied():
    seen = []

    def fun(x, end, begin, log):
        log.append(x[0])
        return (x[0] - (end - begin)) ** 2

    with jax.enable_x64(False):
        args = (1700000030.0, 1700000000.0, seen)
        result = qnjax.minimize(qnjax.black_box(fun), jnp.zeros(1), args)

    assert result.x[0] == pytest.approx(30, rel=1e-4)
    assert len(seen) == result.nfev


def in_a_scan(x, t):
    return (x - lax.scan(lambda total, _: (total + t / 4, None), 0 * x, length=4)[0]) ** 2


def in_a_branch(x, t):
    return lax.cond(x < 1e3, lambda: (x - t) ** 2, lambda: x * t)


def in_a_jitted_helper(x, t):
    data = np.array([t - 1, t + 1])
    return jax.jit(lambda x: jnp.sum((x - data) ** 2))(x)


def in_a_jitted_helper_in_a_branch(x, t):
    return lax.cond(x < 1e3, lambda: in_a_jitted_helper(x, t), lambda: x)


@pytest.mark.parametrize("fun", [in_a_scan, in_a_branch, in_a_jitted_helper_in_a_branch])
def test_a_changing_float_inside_control_flow_is_never_stale(fun):
    found = [float(minimize(fun, 0.0, (t,)).x) for t in (0.7, 2.5)]

    assert found == pytest.approx([0.7, 2.5], abs=1e-4)


@pytest.mark.parametrize("fun", [lambda x, t: (x - t) ** 2, in_a_jitted_helper])
def test_a_changing_float_compiles_nothing_more(fun):
    minimize(fun, 0.0, (0.7,))

    with count_compilations() as compiled:
        passed = minimize(fun, 0.0, (2.5,)).x
        closed_over = minimize(lambda x: fun(x, -1.5), 0.0).x

    assert (float(passed), float(closed_over)) == pytest.approx((2.5, -1.5), abs=1e-4)
    assert compiled == []


def test_objectives_that_differ_in_a_rule_for_their_data_get_their_own_derivatives():
    @functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
    def scale_gradient(t, c):
        return t

    scale_gradient.defvjp(lambda t, c: (t, None), lambda c, _, g: (c * g,))

    def slope(c):
        return jax.grad(lambda t: minimize(lambda x: (x - scale_gradient(t, c)) ** 2, 0.0).x)(2.0)

    assert [slope(1.0), slope(-1.0)] == pytest.approx([1, -1])


def test_objectives_that_differ_in_a_second_order_rule_get_their_own_covariances():
    def with_curvature(c):
        slope = jax.custom_jvp(lambda x: 2 * x)
        slope.defjvp(lambda p, d: (slope(p[0]), c * d[0]))
        fun = jax.custom_jvp(lambda x: x * x)
        fun.defjvp(lambda p, d: (fun(p[0]), slope(p[0]) * d[0]))
        return fun

    variances = [qnjax.covariance(with_curvature(c), 0.0)[0, 0] for c in (2.0, 8.0)]

    assert variances == pytest.approx([1 / 2, 1 / 8])


@pytest.mark.parametrize("setting", [True, False])
def test_objectives_that_differ_in_an_equations_context_are_each_minimised(setting):
    def centre():
        with jax.threefry_partitionable(setting):
            return jax.random.normal(jax.random.key(0), (2,))

    result = minimize(lambda x: jnp.sum((x - centre()) ** 2), jnp.zeros(2))

    np.testing.assert_allclose(result.x, centre(), atol=1e-4)


def test_a_traced_budget_beyond_int32_is_no_limit():
    assert jax.jit(lambda most: minimize(bowl, jnp.zeros(2), maxiter=most))(2**32).success
    assert minimize(bowl, jnp.zeros(2), options={"maxfun": 10**10, "maxgrad": 10**10}).success


def test_a_discarded_objective_lets_go_of_its_data():
    def fit(seed):
        data = jnp.asarray(np.random.default_rng(seed).random(1000))
        found = minimize(jax.jit(lambda x: jnp.sum((x - data) ** 2)), 0.0).x
        assert found == pytest.approx(float(data.mean()))
        return weakref.ref(data)

    references = [fit(seed) for seed in range(3)]
    gc.collect()

    assert [reference() for reference in references] == [None] * 3


def test_only_the_latest_black_boxes_are_kept():
    class Simulator:
        def __call__(self, x):
            return (x - 1) ** 2

    def trace_one():
        simulator = Simulator()
        box = qnjax.black_box(simulator)
        jax.eval_shape(lambda x: minimize(box, x, method="bfgs").x, 0.0)
        return weakref.ref(simulator)

    references = [trace_one() for _ in range(16)]
    gc.collect()

    assert references[0]() is None


def test_a_custom_rule_may_close_over_traced_data():
    def solve(t):
        fun = jax.custom_jvp(lambda x: (x - t) ** 2)
        fun.defjvp(lambda p, d: (fun(p[0]), 2 * (p[0] - t) * d[0]))
        return minimize(fun, 0.0).x

    assert jax.jit(solve)(2.0) == pytest.approx(2)


def test_the_axis_of_a_vmap_may_be_used_by_name():
    def solve(datum):
        return minimize(
            lambda x: (x - lax.pmean(datum, "i") - 1.0 * lax.axis_index("i")) ** 2, 0.0
        ).x

    with jax.numpy_dtype_promotion("standard"):
        found = jax.vmap(solve, axis_name="i")(jnp.arange(3.0))

    np.testing.assert_allclose(found, [1, 2, 3])


def test_checkify_reports_a_check_in_the_objective():
    def fun(x):
        checkify.check(jnp.all(x < 0.5), "too big")
        return bowl(x)

    error, _ = checkify.checkify(lambda x: minimize(fun, x).x)(jnp.zeros(2))

    assert "too big" in error.get()


def test_checkify_reports_an_index_out_of_bounds_in_the_objective_or_a_constraint():
    table = jnp.arange(3.0)

    def solve(i, j):
        above = {"type": "ineq", "fun": lambda x: x - table[j]}
        return minimize(lambda x: (x - table[i]) ** 2, 0.0, constraints=above).x

    checked = jax.jit(checkify.checkify(solve, errors=checkify.index_checks))

    error, x = checked(1, 2)
    assert error.get() is None and x == pytest.approx(2)
    assert "index 7 is out of bounds" in checked(7, 2)[0].get()
    assert "index 5 is out of bounds" in checked(1, 5)[0].get()


def test_a_reference_may_serve_as_scratch_space():
    def fun(x, t):
        scratch = jax.new_ref(jnp.zeros(2))
        scratch[...] = x - 3 * t
        return jnp.sum(scratch[...] ** 2)

    def solve(t):
        return minimize(fun, jnp.zeros(2), (t,)).x[0]

    assert solve(2.0) == pytest.approx(6)
    with pytest.raises(TypeError, match=r"fun writes to a jax\.Ref"):
        jax.grad(solve)(2.0)


def test_a_reference_from_outside_is_read_and_written():
    centre, calls = jax.new_ref(jnp.array([1.0, 2.0])), jax.new_ref(0)

    def fun(x):
        calls[...] += 1
        return jnp.sum((x - centre[...]) ** 2)

    result = minimize(fun, jnp.zeros(2))

    np.testing.assert_allclose(result.x, [1, 2])
    assert int(calls[...]) == int(result.nfev)


def test_a_jitted_helper_may_have_the_name_of_an_operation():
    @jax.jit
    def reduce_sum(v):
        return jnp.sum(v)

    np.testing.assert_allclose(minimize(lambda x: reduce_sum((x - 1) ** 2), jnp.zeros(40)).x, 1)


def test_a_healthy_run_passes_jax_debug_nans():
    with jax.debug_nans(True):
        result = qnjax.minimize(bowl, jnp.zeros(2), options={"trace": True})

    np.testing.assert_allclose(result.x, 1)


def test_a_random_key_may_be_returned_as_aux_from_many_starts():
    key = jax.random.key(7)

    search = qnjax.multistart(lambda x: (bowl(x), key), jnp.zeros((4, 2)), has_aux=True, tol=1e-4)

    assert search.best.aux == key


def test_many_leaves_each_keep_their_place():
    start = {f"layer {k:03}": jnp.full(1 + k % 2, k / 2) for k in range(110)}

    def fun(tree):
        return jnp.sum(jnp.concatenate(jax.tree.leaves(tree)) ** 2)

    result = minimize(fun, start, method="bfgs", maxiter=0)

    for name, leaf in start.items():
        np.testing.assert_array_equal([result.x[name], result.jac[name]], [leaf, 2 * leaf])


def with_slope(slope):
    """The identity, whose derivative is said to be `slope`."""
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda x, dx: (x[0], slope * dx[0]))
    return identity


def test_a_constraint_with_a_custom_rule_compiles_again_only_if_the_rule_is_another():
    def multiplier(slope):
        constraint = {"type": "ineq", "fun": lambda x: with_slope(slope)(jax.nn.relu(x[0])) - 1}
        return qnjax.minimize(lambda x: x @ x, np.ones(1), constraints=constraint).multipliers[0]

    multiplier(1.0)
    with count_compilations() as compiled:
        again = multiplier(1.0)

    # At x = 1 the gradient 2 is the multiplier times the slope of the constraint.
    assert compiled == [] and [again, multiplier(4.0)] == pytest.approx([2, 0.5])


def test_so_does_a_batch_of_fits():
    t, slopes = np.arange(1.0, 5.0), [1.0]

    def model(t, a):
        return with_slope(slopes[0])(a) * t

    def error(model):
        return qnjax.fit(model, t, np.stack([t, t]), {"a": 1.0}, sigma=1.0).errors["a"][0]

    error(model)
    with count_compilations() as compiled:
        again = error(lambda t, a: model(t, a))
    slopes[0] = 2.0

    assert compiled == [] and [again, 2 * error(model)] == pytest.approx([(t @ t) ** -0.5] * 2)
