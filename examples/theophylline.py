"""A global fit: twelve people take theophylline, and share one rate of elimination.

Each has their own times of sampling, their own rate of absorption and their own volume, through
which the drug spreads. The dose is known for each, and so is a fixed parameter.
"""

import argparse
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import qnjax
from qnjax import plot


def load():
    """The doses, and lists of the hours and the concentrations, with an array for each person."""
    path = Path(__file__).parent / "data" / "theophylline.csv"
    table = np.loadtxt(path, delimiter=",", skiprows=3)
    people = [table[table[:, 0] == subject] for subject in np.unique(table[:, 0])]
    doses = np.array([rows[0, 1] for rows in people])
    return doses, [rows[:, 2] for rows in people], [rows[:, 3] for rows in people]


def concentration(hours, elimination, absorption, volume, dose):
    """Bateman's function, for one compartment."""
    share = jnp.exp(-elimination * hours) - jnp.exp(-absorption * hours)
    return dose / volume * absorption / (absorption - elimination) * share


def main(output="theophylline.png"):
    doses, hours, measured = load()
    start = {"elimination": 0.1, "absorption": 1.5, "volume": 0.5, "dose": doses}

    fit = qnjax.fit(concentration, hours, measured, start, shared=["elimination"], fixed=["dose"])

    print(fit)
    half_life, error = fit[0].propagate(lambda p: jnp.log(2) / p["elimination"])
    print(f"The half-life is {half_life:.1f} ± {error:.1f} hours.")
    above, below = plot.fit(fit)
    above.set(ylabel="theophylline, mg/L")
    below.set(xlabel="hours")
    above.figure.savefig(output, dpi=110)
    print(f"Saved {output}")
    return fit


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="theophylline.png", help="where to save the plot")
    main(parser.parse_args().output)
