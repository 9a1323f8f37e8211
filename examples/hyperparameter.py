"""Tune two ridge penalties by differentiating through the fit: `minimize` inside `minimize`.

A logit model of the vote in 1996 has 8 predictors and their 36 products, too many for 300 voters.
The inner problem fits it with one penalty on the predictors and one on the products. The outer
problem moves the penalties to lower the loss on 300 other voters, with the gradient that the
implicit function theorem gives. The remaining 344 voters judge the outcome.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import qnjax


def load():
    """The training, validation and test sets, each as (predictors, products, votes)."""
    table = np.loadtxt(Path(__file__).parent / "data" / "anes96.csv", delimiter=",", skiprows=3)
    table = np.random.default_rng(0).permutation(table)
    votes, predictors = table[:, 0], table[:, 1:]
    predictors = (predictors - predictors[:300].mean(axis=0)) / predictors[:300].std(axis=0)
    first, second = np.triu_indices(predictors.shape[1])
    columns = (predictors, predictors[:, first] * predictors[:, second], votes)
    return list(zip(*(np.split(column, [300, 600]) for column in columns), strict=True))


def log_loss(weights, data):
    predictors, products, votes = data
    log_odds = weights["bias"] + predictors @ weights["linear"] + products @ weights["products"]
    return jnp.mean(jnp.logaddexp(0, log_odds) - votes * log_odds)


def fit(log_penalties, data):
    def penalised(weights):
        squares = jnp.array([jnp.sum(weights["linear"] ** 2), jnp.sum(weights["products"] ** 2)])
        return log_loss(weights, data) + jnp.exp(log_penalties) @ squares

    start = {"bias": 0.0, "linear": jnp.zeros(8), "products": jnp.zeros(36)}
    return qnjax.minimize(penalised, start).x


def main():
    training, validation, test = load()

    def validation_loss(log_penalties):
        weights = fit(log_penalties, training)
        return log_loss(weights, validation), log_loss(weights, test)

    def tune(maxiter):
        start, bounds = jnp.log(jnp.array([1e-3, 1e-3])), (np.log(1e-6), np.log(1e3))
        return qnjax.minimize(
            validation_loss, start, has_aux=True, bounds=bounds, tol=1e-6, maxiter=maxiter
        )

    before, after = tune(maxiter=0), tune(maxiter=100)
    print(f"{'':8}{'penalty: linear':>16}{'products':>10}{'loss: validation':>20}{'test':>8}")
    for name, result in (("before", before), ("after", after)):
        linear, products = np.exp(result.x)
        print(f"{name:8}{linear:16.3g}{products:10.3g}{result.fun:20.4f}{result.aux:8.4f}")
    print(f"{after.message} It took {after.nfev} fits.")
    return before, after


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
