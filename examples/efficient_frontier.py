"""The least risky portfolio for each of 200 returns, as one `vmap` over a constraint's data.

The assets are simulated. The multiplier of the return is the slope of the frontier.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import qnjax

ASSETS, LARGEST_SHARE = 10, 0.4


def market():
    """Yearly mean returns, and their covariance: three common factors, and each asset's own."""
    rng = np.random.default_rng(1)
    volatility = np.linspace(0.05, 0.3, ASSETS)
    loadings = volatility[:, None] * rng.normal(0.3, 0.35, (ASSETS, 3))
    means = 0.01 + 0.35 * volatility + rng.normal(0, 0.01, ASSETS)
    return means, loadings @ loadings.T + np.diag(0.5 * volatility**2)


def least_risk(target, means, covariance):
    return qnjax.minimize(
        lambda shares: shares @ covariance @ shares,
        jnp.full(ASSETS, 1 / ASSETS),
        bounds=(0, LARGEST_SHARE),
        constraints=[
            {"type": "eq", "fun": lambda shares: shares.sum() - 1},
            {"type": "ineq", "fun": lambda shares: shares @ means - target},
        ],
    )


def save_plot(path, targets, variances, shares, means, covariance):
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(np.sqrt(variances), targets, label="frontier")
    left.plot(np.sqrt(np.diag(covariance)), means, "o", color="0.3", label="assets")
    left.set(xlabel="standard deviation", ylabel="mean return")
    left.legend()
    right.stackplot(targets, shares.T)
    right.set(xlabel="mean return", ylabel="share of each asset")
    figure.savefig(path, dpi=120)


def main(output="efficient_frontier.png"):
    means, covariance = market()
    targets = np.linspace(means.min(), means.max(), 200)
    frontier = jax.jit(jax.vmap(least_risk, (0, None, None)))
    results = jax.device_get(frontier(targets, means, covariance))

    print(results.message)  # the cap on each share puts the highest returns out of reach
    met = results.success
    print(f"The highest return that was met is {targets[met].max():.2%}.")
    save_plot(output, targets[met], results.fun[met], results.x[met], means, covariance)
    print(f"Saved {output}")
    return targets, results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="efficient_frontier.png", help="where to save the plot")
    jax.config.update("jax_enable_x64", True)
    main(parser.parse_args().output)
