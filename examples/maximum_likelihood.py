"""Fit a logit model by maximum likelihood, with standard errors.

The data are 944 voters polled in the American election of 1996, and the model gives the chance of a
vote for Dole. `covariance` inverts the exact Hessian. The last column shows why: errors read from
the method's own `hess_inv` are off by an amount that depends on the path it took.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import qnjax

PREDICTORS = {
    "selfLR": "left to right, 1-7",
    "PID": "party leaning, 0-6",
    "age": "age in years",
    "educ": "education, 1-7",
    "income": "income band, 1-24",
}


def load():
    path = Path(__file__).parent / "data" / "anes96.csv"
    table = np.genfromtxt(path, delimiter=",", skip_header=2, names=True)
    columns = [np.ones(table.size), *(table[name] for name in PREDICTORS)]
    return np.column_stack(columns), np.array(table["vote"])


def negative_log_likelihood(coefficients, predictors, votes):
    log_odds = predictors @ coefficients
    return jnp.sum(jnp.logaddexp(0, log_odds) - votes * log_odds)


def main():
    data = load()
    result = qnjax.minimize(negative_log_likelihood, jnp.zeros(1 + len(PREDICTORS)), data)
    errors = np.sqrt(np.diag(qnjax.covariance(negative_log_likelihood, result.x, data)))
    rough_errors = np.sqrt(np.diag(result.hess_inv))

    print(result.message)
    print(f"Log-likelihood {-result.fun:.3f} after {result.nfev} evaluations.\n")
    print(f"{'':20}{'estimate':>10}{'std. error':>12}{'z':>8}{'from hess_inv':>16}")
    names = ["intercept", *PREDICTORS.values()]
    for name, value, error, rough in zip(names, result.x, errors, rough_errors, strict=True):
        print(f"{name:20}{value:10.4f}{error:12.4f}{value / error:8.2f}{rough:16.4f}")
    return result.x, errors


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
