import numpy as np
from scipy import optimize

from examples.efficient_frontier import ASSETS, LARGEST_SHARE, main, market
from qnjax import Status


def test_the_frontier_is_scipys_and_ends_at_the_highest_return(tmp_path):
    (targets, results), (means, covariance) = main(tmp_path / "frontier.png"), market()

    box, ones = [(0, LARGEST_SHARE)] * ASSETS, np.ones((1, ASSETS))
    highest = -optimize.linprog(-means, A_eq=ones, b_eq=1, bounds=box).fun
    wanted = np.where(targets <= highest, Status.SUCCESS, Status.INFEASIBLE)
    np.testing.assert_array_equal(results.status, wanted)
    for lane in (0, 80, 160):
        rows = (
            optimize.LinearConstraint(ones, 1, 1),
            optimize.LinearConstraint(means, targets[lane]),
        )
        peer = optimize.minimize(
            lambda w: w @ covariance @ w, ones[0] / ASSETS, bounds=box, constraints=rows, tol=1e-15
        )
        np.testing.assert_allclose(results.fun[lane], peer.fun, 1e-7)
    slope = (results.fun[81] - results.fun[79]) / (targets[81] - targets[79])
    np.testing.assert_allclose(results.multipliers[1][80], slope, 1e-2)
