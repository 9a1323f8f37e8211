import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.special import expit

from examples.hyperparameter import load, main


def validation_loss(log_penalties):
    """The same quantity by Newton's method in NumPy."""
    (X, y), (X_held, y_held), _ = (
        (np.column_stack([np.ones_like(votes), linear, products]), votes)
        for linear, products, votes in load()
    )
    ridge = 2 * y.size * np.repeat([0, *np.exp(log_penalties)], [1, 8, 36])
    w = np.zeros(45)
    for _ in range(20):
        p = expit(X @ w)
        w -= np.linalg.solve(X.T * (p * (1 - p)) @ X + np.diag(ridge), X.T @ (p - y) + ridge * w)
    return np.mean(np.logaddexp(0, X_held @ w) - y_held * (X_held @ w))


def test_gradient_is_right_and_the_tuned_penalties_are_a_minimum():
    before, after = main()

    assert after.success
    assert_allclose(before.jac, approx_fprime(before.x, validation_loss, 1e-6), rtol=1e-4)
    assert_allclose(after.fun, validation_loss(after.x), rtol=1e-6)
    assert_allclose(approx_fprime(after.x, validation_loss, 1e-6), 0, atol=1e-5)
    assert after.aux < before.aux
