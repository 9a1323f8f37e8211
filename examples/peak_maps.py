"""Fit a spectral line to each pixel of an image, with bounds and errors, and plot the maps.

The cube is simulated: a rotating disc of gas, whose line is shifted by its speed towards us.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import qnjax

SPEEDS = np.linspace(-400, 400, 48, dtype=np.float32)  # km/s, one for each channel
NOISE = 0.05
NAMES = ("height", "centre, km/s", "width, km/s", "background")
BOUNDS = ([0, -400, 15, -np.inf], [np.inf, 400, 200, np.inf])


def line(speed, height, centre, width, background):
    return height * jnp.exp(-(((speed - centre) / width) ** 2) / 2) + background


def simulate(side):
    """The true parameters of each pixel, and its spectrum."""
    x, y = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    radius = np.hypot(x, 1.6 * y) + 1e-3
    arms = 1 + 0.4 * np.cos(2 * np.arctan2(1.6 * y, x) - 9 * radius)
    maps = [
        0.4 + 2 * np.exp(-2 * radius) * arms,
        220 * np.tanh(4 * radius) * x / radius,
        35 + 50 * np.exp(-5 * radius),
        0.2 + 0.1 * y,
    ]
    truth = np.stack(maps, axis=-1).reshape(-1, len(maps))
    noise = np.random.default_rng(0).normal(0, NOISE, (len(truth), SPEEDS.size))
    return truth, np.asarray(line(SPEEDS, *truth.T[:, :, None]) + noise, np.float32)


def fit_pixel(spectrum):
    """The parameters and their standard errors. Both are NaN if the fit fails."""
    floor, centre = spectrum.mean(), jnp.asarray(SPEEDS)[spectrum.argmax()]
    start = [spectrum.max() - floor, centre, 50, floor]
    popt, pcov = qnjax.curve_fit(
        line, SPEEDS, spectrum, start, sigma=NOISE, absolute_sigma=True, bounds=BOUNDS
    )
    return popt, jnp.sqrt(jnp.diag(pcov))


def save_plot(path, side, values, errors):
    figure = Figure(figsize=(13, 5.5), layout="constrained")
    for row, maps, prefix in zip(
        figure.subplots(2, 4), (values, errors), ("", "error of "), strict=True
    ):
        for ax, name, pixels in zip(row, NAMES, maps.T, strict=True):
            colours = "RdBu_r" if pixels.min() < 0 < pixels.max() else "viridis"
            figure.colorbar(ax.imshow(pixels.reshape(side, side), cmap=colours, origin="lower"))
            ax.set(title=prefix + name, xticks=[], yticks=[])
    figure.savefig(path, dpi=110)


def main(output="peak_maps.png", side=512):
    truth, spectra = simulate(side)
    began = time.perf_counter()
    values, errors = map(np.asarray, jax.jit(jax.vmap(fit_pixel))(spectra))
    seconds = time.perf_counter() - began

    failed = int(np.isnan(values[:, 0]).sum())
    covered = np.mean(np.abs(values - truth) < errors, axis=0)
    print(f"{len(spectra):,} fits in {seconds:.1f} s, with compilation; {failed} failed.")
    print("Share of pixels whose truth lies within one standard error (68.3% is right):")
    for name, share in zip(NAMES, covered, strict=True):
        print(f"  {name:14} {share:.1%}")
    save_plot(output, side, values, errors)
    print(f"Saved {output}")
    return {"failed": failed, "covered": covered}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="peak_maps.png", help="where to save the plot")
    main(parser.parse_args().output)
