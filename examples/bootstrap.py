"""Bootstrap a fit: one `vmap` over 2,000 resampled data sets.

Engel's law says that spending on food grows more slowly than income. The fit is
food = level · (income / 1000)^elasticity, by least squares, to his 235 Belgian households.
The textbook standard error assumes that all households scatter alike. Richer ones scatter more,
and the bootstrap shows how much less certain the elasticity is.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import qnjax


def load():
    return np.loadtxt(Path(__file__).parent / "data" / "engel.csv", delimiter=",", skiprows=3).T


def half_sum_of_squares(parameters, income, food):
    predicted = parameters["level"] * (income / 1000) ** parameters["elasticity"]
    return jnp.sum((predicted - food) ** 2) / 2


@jax.jit
@jax.vmap
def fit_each(income, food):
    return qnjax.minimize(half_sum_of_squares, {"elasticity": 1.0, "level": 500.0}, (income, food))


def plot(elasticities, estimate, textbook_error, output):
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.hist(elasticities, bins=50, density=True, label="bootstrap")
    z = np.linspace(-4, 4, 200)
    density = np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * textbook_error)
    axes.plot(estimate + z * textbook_error, density, label="textbook")
    axes.set(xlabel="elasticity of spending on food", ylabel="density")
    axes.legend()
    figure.savefig(output, dpi=150)


def main(output="bootstrap.png", resamples=2000):
    income, food = load()
    n = income.size
    # The first row is the data as they are.
    rows = np.vstack([np.arange(n), np.random.default_rng(0).integers(n, size=(resamples, n))])
    fits = fit_each(income[rows], food[rows])

    best = jax.tree.map(lambda leaf: leaf[0], fits)
    estimate, elasticities = float(best.x["elasticity"]), np.asarray(fits.x["elasticity"][1:])
    scatter = 2 * best.fun / (n - 2)
    covariance = scatter * qnjax.covariance(half_sum_of_squares, best.x, (income, food))
    textbook_error = float(np.sqrt(covariance[0, 0]))
    low, high = np.percentile(elasticities, [2.5, 97.5])

    print(fits.message)
    print(f"Elasticity:                {estimate:.3f}")
    print(f"Standard error, textbook:  {textbook_error:.3f}")
    print(f"Standard error, bootstrap: {elasticities.std(ddof=1):.3f}")
    print(f"95% bootstrap interval:    {low:.3f} to {high:.3f}")
    plot(elasticities, estimate, textbook_error, output)
    print(f"Saved {output}")
    return rows, fits


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="bootstrap.png", help="where to save the plot")
    jax.config.update("jax_enable_x64", True)
    main(parser.parse_args().output)
