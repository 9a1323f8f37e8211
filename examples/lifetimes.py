"""Fit a fluorescence lifetime to each pixel of an image of photon counts, and plot the maps.

The image is simulated, and held in xarray. The same function takes one that dask holds in chunks.
"""

import argparse
import time

import jax.numpy as jnp
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import qnjax

TIMES = (np.arange(64) + 0.5) * 0.2  # ns after the pulse, one for each bin
START = {"amplitude": 20.0, "lifetime": 2.0, "background": 0.5}
BOUNDS = {"amplitude": (0, None), "lifetime": (0.1, 10), "background": (0, None)}


def decay(t, amplitude, lifetime, background):
    return amplitude * jnp.exp(-t / lifetime) + background


def simulate(side):
    """A cell whose nucleus has a longer lifetime: the counts, and the true lifetimes."""
    axis = np.linspace(-10, 10, side)
    x, y = (xr.DataArray(axis, coords={name: axis}) for name in ("x", "y"))
    t = xr.DataArray(TIMES, coords={"time": TIMES})
    lifetime = 1.5 + 1.5 / (1 + np.exp(3 * (np.hypot(y - 1, x + 2) - 3)))
    amplitude = 15 + 60 * np.exp(-((np.hypot(y, x / 1.3) / 7) ** 4))
    mean = amplitude * np.exp(-t / lifetime) + 0.1
    return mean.copy(data=np.random.default_rng(0).poisson(mean).astype(np.uint16)), lifetime


def fit_image(counts):
    """Maps of the lifetime, of its error, and of where the background has ended on its bound."""
    times = counts["time"].values

    def fit_block(block):  # time is the last axis, and all the others are a batch
        fit = qnjax.fit(decay, times, block, START, likelihood="poisson", bounds=BOUNDS)
        return fit.values["lifetime"], fit.errors["lifetime"], fit.at_bound["background"]

    maps = xr.apply_ufunc(
        fit_block,
        counts,
        input_core_dims=[["time"]],
        output_core_dims=[[], [], []],
        dask="parallelized",
        output_dtypes=[float, float, bool],
    )
    return xr.Dataset(dict(zip(("lifetime", "error", "background at zero"), maps, strict=True)))


def save_plot(path, maps):
    figure = Figure(figsize=(13, 3.6), layout="constrained")
    for ax, (name, pixels) in zip(figure.subplots(1, 3), maps.items(), strict=True):
        pixels.astype(float).plot.imshow(ax=ax, robust=True)
        ax.set(title=name, aspect="equal")
    figure.savefig(path, dpi=110)


def main(output="lifetimes.png", side=256):
    counts, truth = simulate(side)
    began = time.perf_counter()
    maps = fit_image(counts)
    seconds = time.perf_counter() - began

    failed = int(maps["lifetime"].isnull().sum())
    covered = float((abs(maps["lifetime"] - truth) < maps["error"]).mean())
    print(f"{side * side:,} fits in {seconds:.1f} s, with compilation; {failed} failed.")
    print(f"The true lifetime is within one standard error in {covered:.1%} of the pixels.")
    save_plot(output, maps)
    print(f"Saved {output}")
    return {"failed": failed, "covered": covered, "maps": maps}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="lifetimes.png", help="where to save the plot")
    main(parser.parse_args().output)
