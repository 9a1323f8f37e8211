"""Localise a million molecules, each from a spot of 5 × 5 pixels, as in STORM or PALM microscopy.

The photon counts are simulated. Each spot gets a Poisson fit of a Gaussian, with its errors.
"""

import argparse
import time

import jax.numpy as jnp
import numpy as np

import qnjax

PIXELS = np.mgrid[-2:3, -2:3].astype(np.float32)
PIXEL_NM = 100


def spot(pixels, photons, x, y, width, background):
    squares = (pixels[0] - x) ** 2 + (pixels[1] - y) ** 2
    return background + photons / (2 * np.pi * width**2) * jnp.exp(-squares / (2 * width**2))


def simulate(count):
    """The true parameters of each spot, and its counts."""
    rng = np.random.default_rng(0)
    ranges = {"photons": (1000, 4000), "x": (-0.5, 0.5), "y": (-0.5, 0.5)}
    ranges |= {"width": (0.8, 1.1), "background": (10, 30)}
    truth = {name: rng.uniform(*ends, count).astype(np.float32) for name, ends in ranges.items()}
    means = spot(PIXELS, **{name: values[:, None, None] for name, values in truth.items()})
    return truth, rng.poisson(means)


def localise(counts):
    start = {"photons": 2000.0, "x": 0.0, "y": 0.0, "width": 1.0, "background": 20.0}
    # JAX's arrays make it a fit in float32, which is ample for counts and twice as fast.
    return qnjax.fit(
        spot, jnp.asarray(PIXELS), jnp.asarray(counts, "float32"), start, likelihood="poisson"
    )


def main(count=1_000_000):
    truth, counts = simulate(count)
    for label in ("with compilation", "once compiled"):
        began = time.perf_counter()
        fits = localise(counts)
        print(f"{count / (time.perf_counter() - began):12,.0f} fits a second, {label}")

    misses, errors = fits.values["x"] - truth["x"], fits.errors["x"]
    failed, covered = int(np.sum(~fits.success)), np.mean(abs(misses) < errors)
    print(f"{failed} of {count:,} fits failed.")
    print(f"The median error in x is {PIXEL_NM * np.nanmedian(errors):.1f} nm.")
    print(f"{covered:.1%} of the true places lie within one error (68.3% is right).")
    return {"failed": failed, "covered": covered}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1_000_000, help="how many spots")
    main(parser.parse_args().count)
