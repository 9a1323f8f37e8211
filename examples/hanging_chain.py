"""Hang a chain of rigid links between two posts, and compare it with the catenary.

The chain takes the shape of least potential energy in which each link keeps its length.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import brentq

import qnjax

LINKS, LENGTH, SPAN = 40, 3.0, 2.0


def with_posts(joints):
    return jnp.concatenate([jnp.array([[-SPAN / 2, 0]]), joints, jnp.array([[SPAN / 2, 0]])])


def energy(joints):
    """For a weight of 1 for each unit of length."""
    return joints[:, 1].sum() * LENGTH / LINKS


def stretch(joints):
    return jnp.linalg.norm(jnp.diff(with_posts(joints), axis=0), axis=1) - LENGTH / LINKS


def catenary(x):
    """The height of a smooth chain, and its tension at the lowest point."""
    a = brentq(lambda a: 2 * a * np.sinh(SPAN / 2 / a) - LENGTH, 0.1, 100)
    return a * (np.cosh(x / a) - np.cosh(SPAN / 2 / a)), a


def save_plot(path, points):
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    ax, x = figure.subplots(), np.linspace(-SPAN / 2, SPAN / 2, 200)
    ax.plot(x, catenary(x)[0], label="catenary")
    ax.plot(*points.T, "o", markersize=4, color="0.2", label="joints")
    ax.set(aspect="equal")
    ax.legend()
    figure.savefig(path, dpi=120)


def main(output="hanging_chain.png"):
    x = np.linspace(-SPAN / 2, SPAN / 2, LINKS + 1)[1:-1]
    straight = np.column_stack([x, np.zeros_like(x)])
    result = qnjax.minimize(energy, straight, constraints={"type": "eq", "fun": stretch})

    points = np.asarray(with_posts(result.x))
    heights, lowest_tension = catenary(points[:, 0])
    error, tension = np.abs(points[:, 1] - heights).max(), -np.asarray(result.multipliers[0])
    print(result.message, f"{result.nfev} evaluations.")
    print(f"The joints lie within {error:.1e} of the catenary.")
    print(
        f"The least tension, a multiplier, is {tension.min():.4f}; in theory {lowest_tension:.4f}."
    )
    save_plot(output, points)
    print(f"Saved {output}")
    return {"success": bool(result.success), "error": error, "tension": tension.min()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="hanging_chain.png", help="where to save the plot")
    jax.config.update("jax_enable_x64", True)
    main(parser.parse_args().output)
