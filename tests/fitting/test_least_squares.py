"""`least_squares`, against SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import qnjax

T = np.linspace(0, 4, 30)
Y = 3 * np.exp(-1.3 * T) + 0.5 + np.random.default_rng(0).normal(0, 0.05, T.size)
WITH_OUTLIERS = Y + 2 * (np.arange(T.size) % 11 == 5)
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def decay(p, y, xp=jnp):
    return p[0] * xp.exp(-p[1] * T.astype(p.dtype)) + p[2] - y


def decay_jacobian(p, y, xp=jnp):
    shape = xp.exp(-p[1] * T)
    return xp.stack([shape, -p[0] * T * shape, xp.ones_like(T)], axis=1)


def by_scipy(y, **settings):
    return optimize.least_squares(
        decay, [1, 1, 1], decay_jacobian, args=(y, np), **TIGHT, **settings
    )


def assert_same(ours, theirs, rtol=1e-6):
    assert ours.success
    for name in ("x", "cost", "fun", "jac", "grad", "active_mask"):
        np.testing.assert_allclose(ours[name], theirs[name], rtol, atol=rtol, err_msg=name)


@pytest.mark.parametrize("jac", [None, decay_jacobian, "2-point"])
def test_each_field_is_scipys_with_a_bound_that_holds(jac):
    bounds = ([0, 0, 0.6], np.inf)

    result = qnjax.least_squares(decay, [1, 1, 1], jac, bounds, "trf", args=(Y,))

    assert_same(result, by_scipy(Y, bounds=bounds))
    assert result.active_mask[2] == -1 and result.optimality < 1e-6 and "cost" in repr(result)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_a_robust_loss_is_scipys(loss):
    result = qnjax.least_squares(decay, [1, 1, 1], args=(WITH_OUTLIERS,), loss=loss, f_scale=0.1)

    assert_same(result, by_scipy(WITH_OUTLIERS, loss=loss, f_scale=0.1), 1e-5)


def test_a_robust_loss_in_float32():
    x0, y = np.ones(3, "float32"), WITH_OUTLIERS.astype("float32")

    result = qnjax.least_squares(decay, x0, args=(y,), loss="soft_l1", f_scale=0.1)

    assert result.success and result.jac.dtype == "float32"
    np.testing.assert_allclose(result.x, by_scipy(y, loss="soft_l1", f_scale=0.1).x, 1e-3)


def test_a_black_box_is_differenced_inside_its_bounds_and_each_call_is_counted():
    calls = []

    def residuals(p, *, y):
        calls.append(p.copy())
        return decay(p, y, np)

    bounds = (0.6, 9)
    result = qnjax.least_squares(
        qnjax.black_box(residuals), [1, 1, 1], bounds=bounds, kwargs={"y": Y}
    )

    assert_same(result, by_scipy(Y, bounds=bounds))
    assert result.nfev == len(calls) and np.min(calls) >= 0.6


def test_data_of_unequal_length_share_a_batch():
    masks = np.arange(T.size) < np.array([[12], [30]])

    def fit(y, mask):
        return qnjax.least_squares(decay, np.ones(3), args=(y,), where=mask).x

    found = jax.vmap(fit)(np.where(masks, Y[None], np.nan), masks)

    for x, mask in zip(found, masks, strict=True):
        best = optimize.least_squares(
            lambda p, mask=mask: decay(p, Y, np)[mask], [1, 1, 1], **TIGHT
        )
        np.testing.assert_allclose(x, best.x, 1e-5)


def test_a_fixed_variable_has_a_zero_column_and_a_loose_tolerance_ends_sooner():
    def fit(**settings):
        return qnjax.least_squares(
            decay, [1, 1, 0.5], args=(Y,), fixed=[False, False, True], **settings
        )

    tight, loose = fit(), fit(ftol=0.01)

    assert tight.x[2] == 0.5 and not tight.jac[:, 2].any() and tight.jac[:, :2].any()
    assert loose.success and loose.nfev < tight.nfev
    np.testing.assert_allclose(loose.cost, tight.cost, 0.01)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"bounds": (0, 1, 2)}, "bounds is"),
        ({"ftol": -1}, "ftol is -1"),
        ({"jac": lambda p, y: decay_jacobian(p, y).T}, r"jac.*\(30, 3\)"),
    ],
)
def test_bad_input_is_named(settings, words):
    with pytest.raises((TypeError, ValueError), match=words):
        qnjax.least_squares(decay, [1, 1, 1], args=(Y,), **settings)
