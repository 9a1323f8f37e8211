"""Fit three sinusoids to 309 years of sunspot numbers, from 1,024 starts on all cores.

The misfit has a local minimum for nearly every choice of three periods, so one start rarely finds
the best fit. The data are the yearly means for 1700–2008 from NOAA's National Geophysical Data
Center (public domain), as distributed with statsmodels.
"""

import argparse
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import qnjax

WAVES = 3
MIDDLE_YEAR = 1854  # phases taken here are nearly independent of the frequencies


def load():
    """The years, and the sunspot number of each."""
    path = Path(__file__).parent / "data" / "sunspots.csv"
    return np.loadtxt(path, delimiter=",", comments=("#", "year"), unpack=True)


def model(fit, years):
    angles = 2 * jnp.pi * jnp.outer(fit["frequency"], years - MIDDLE_YEAR)
    return fit["mean"] + fit["cos"] @ jnp.cos(angles) + fit["sin"] @ jnp.sin(angles)


def mean_square_error(fit, years, numbers):
    return jnp.mean((model(fit, years) - numbers) ** 2)


def periods_of(frequencies):
    """Yearly data cannot tell a frequency f from k ± f, so give the longest of those periods."""
    return 1 / np.abs(frequencies - np.round(frequencies))


def draw_starts(count, numbers):
    """Random waves, whose frequencies are likelier where the spectrum of the data is high."""
    rng, padded = np.random.default_rng(0), 32 * numbers.size
    power = np.abs(np.fft.rfft(numbers - numbers.mean(), padded)) ** 2
    return {
        "frequency": rng.choice(np.fft.rfftfreq(padded), (count, WAVES), p=power / power.sum()),
        "cos": rng.normal(0, numbers.std() / 2, (count, WAVES)),
        "sin": rng.normal(0, numbers.std() / 2, (count, WAVES)),
        "mean": np.full(count, numbers.mean()),
    }


def save_plot(path, years, numbers, best, errors):
    figure = Figure(figsize=(10, 6), layout="constrained")
    above, below = figure.subplots(2, height_ratios=(2, 1))
    above.plot(years, numbers, ".", color="0.3", label="observed")
    above.plot(years, model(best, years), label=f"best fit of {WAVES} sinusoids")
    above.set(xlabel="year", ylabel="sunspot number")
    above.legend()
    below.hist(np.sqrt(errors), bins=120, log=True)
    below.set(xlabel="root-mean-square error at which a start ended", ylabel="starts")
    figure.savefig(path, dpi=120)


def main(output="sunspots.png", count=1024):
    years, numbers = load()
    starts = draw_starts(count, numbers)

    def fit_from(start):
        # Some starts merge two waves, whose amplitudes then grow without end.
        return qnjax.minimize(mean_square_error, start, args=(years, numbers), maxiter=300)

    began = time.perf_counter()
    results = qnjax.batched(fit_from)(starts)
    seconds = time.perf_counter() - began

    errors = np.where(results.success, results.fun, np.inf)
    best = jax.tree.map(lambda leaf: np.asarray(leaf)[errors.argmin()], results.x)
    error, found = errors.min(), int(np.sum(errors <= errors.min() * (1 + 1e-6)))
    periods, amplitudes = periods_of(best["frequency"]), np.hypot(best["cos"], best["sin"])

    print(f"Best fit to {years.size} years of sunspot numbers: a mean of {best['mean']:.1f}, and")
    for wave in np.argsort(periods):
        print(f"  period {periods[wave]:7.3f} years, amplitude {amplitudes[wave]:.1f}")
    explained = 1 - error / numbers.var()
    print(f"Root-mean-square error {error**0.5:.4f}; {explained:.1%} of the variance is explained.")
    print(f"{found} of {count} starts found it; {int(results.success.sum())} converged.")
    print(f"Time: {seconds:.1f} s, compilation included.")
    save_plot(output, years, numbers, best, errors[np.isfinite(errors)])
    print(f"Saved {output}")
    return {"periods": np.sort(periods), "mean_square_error": error, "found": found}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="sunspots.png", help="where to save the plot")
    jax.config.update("jax_enable_x64", True)
    main(parser.parse_args().output)
