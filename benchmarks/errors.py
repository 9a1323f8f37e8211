"""Errors against NIST's, and intervals against MINOS: python -m benchmarks.errors FOLDER"""

import argparse
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import qnjax
from benchmarks.sets import nist
from benchmarks.timing import use_device

CHANNELS, SPECTRA, ONE_SIGMA = np.linspace(-5, 5, 40), 40, 0.682689492137


def certified_deviations(folder: str) -> None:
    errors = {}
    for fit in nist.load(folder):
        objective = qnjax.sum_of_squares(fit.residuals)
        matrix = qnjax.covariance(objective, qnjax.minimize(objective, fit.starts[1]).x)
        errors[fit.name] = np.abs(np.sqrt(np.diag(matrix)) / fit.certified_deviations - 1).max()
    print("Largest relative errors of NIST's standard deviations:")
    for name in sorted(errors, key=errors.__getitem__, reverse=True)[:3]:
        print(f"  {name}: {errors[name]:.1e}")


def rate(p: Any) -> Any:
    return p[0] * jnp.exp(-(((CHANNELS - p[1]) / p[2]) ** 2) / 2) + p[3]


def poisson(p: Any, counts: Any) -> Any:
    return jnp.sum(rate(p) - counts * jnp.log(rate(p)))


def minos() -> None:
    """Weak peaks in counts, whose likelihoods are skewed."""
    from iminuit import Minuit

    truth = np.array([12.0, 0.3, 1.0, 3.0])
    spectra = np.random.default_rng(0).poisson(rate(truth), (SPECTRA, CHANNELS.size)).astype(float)

    def fit(counts: Any) -> Any:
        x = qnjax.minimize(poisson, truth, (counts,)).x
        return x, qnjax.profile_intervals(poisson, x, (counts,), level=ONE_SIGMA)

    best, ends = jax.jit(jax.vmap(fit))(spectra)
    ours, theirs, value = np.stack([ends.lower - best, ends.upper - best], -1), [], jax.jit(poisson)
    for x, counts in zip(np.asarray(best), spectra, strict=True):
        peer = Minuit(functools.partial(value, counts=counts), x, name=list("hcwb"))
        peer.errordef, peer.tol = Minuit.LIKELIHOOD, 1e-4
        theirs.append([(each.lower, each.upper) for each in peer.migrad().minos().merrors.values()])
    print(f"Of {ours.size} ends, {2 * int(ends.success.sum())} were found.")
    print(f"The largest difference from MINOS: {np.abs(ours / theirs - 1).max():.2%} of the error.")
    print(f"The largest asymmetry: {np.abs(ours[..., 1] / ours[..., 0] + 1).max():.0%}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="holds NIST's 27 files, Bennett5.dat to Thurber.dat")
    use_device("cpu")
    certified_deviations(parser.parse_args().folder)
    minos()


if __name__ == "__main__":
    main()
