"""The cost of `fit`, for one curve and for an image: python -m benchmarks.named_fits"""

import os
import subprocess
import sys
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np

import qnjax
from benchmarks.timing import print_header, print_row, use_device

TIMES = (np.arange(64, dtype=np.float32) + 0.5) / 5
START = {"amplitude": 20.0, "lifetime": 2.0, "background": 0.5}
BOUNDS = {"amplitude": (0, np.inf), "lifetime": (0.1, 10), "background": (0, np.inf)}
ROUNDS = 5

DATA = """
import numpy as np
t = np.linspace(0, 4, 40)
y = 3 * np.exp(-0.7 * t) + 0.5 + np.random.default_rng(0).normal(0, 0.05, 40)
"""
SCRIPTS = {
    "qnjax": """
import jax.numpy as jnp, qnjax
model = lambda t, height, rate, floor: height * jnp.exp(-rate * t) + floor
fit = qnjax.fit(model, t, y, {"height": 1, "rate": 1, "floor": 0}, sigma=0.05)
print(fit, fit.intervals("rate"), fit.contour("height", "rate"))
""",
    "iminuit": """
from iminuit import Minuit, cost
model = lambda t, height, rate, floor: height * np.exp(-rate * t) + floor
fit = Minuit(cost.LeastSquares(t, y, 0.05, model), 1, 1, 0).migrad().hesse()
print(fit, fit.minos("rate", cl=0.95), fit.mncontour("height", "rate", size=48))
""",
}


def whole_process(script: str, folder: str) -> float:
    began, environment = time.perf_counter(), os.environ | {"QNJAX_CACHE_DIR": folder}
    command = [sys.executable, "-c", DATA + script]
    subprocess.run(command, check=True, capture_output=True, env=environment)
    return time.perf_counter() - began


def decay(t: jax.Array, amplitude: jax.Array, lifetime: jax.Array, background: jax.Array):
    return amplitude * jnp.exp(-t / lifetime) + background


def by_hand(counts: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`minimize` of the deviance, and `covariance`, as a user would write them."""

    def half_deviance(p: jax.Array) -> jax.Array:
        mean = decay(TIMES, *p)
        return jnp.sum(mean - counts - counts * jnp.log(mean / jnp.maximum(counts, 1)))

    bounds = tuple(np.array([*BOUNDS.values()]).T)
    x = qnjax.minimize(half_deviance, np.array([*START.values()]), bounds=bounds).x
    return x[1], jnp.sqrt(qnjax.covariance(half_deviance, x, bounds=bounds)[1, 1])


def by_hand_with_residuals(counts: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`curve_fit` of deviance residuals to zero. Its errors are from JᵀJ, and so are cheaper."""

    def residuals(t: jax.Array, *p: jax.Array) -> jax.Array:
        mean = decay(t, *p)
        deviance = 2 * (mean - counts - counts * jnp.log(mean / jnp.maximum(counts, 1)))
        return jnp.sign(mean - counts) * jnp.sqrt(jnp.maximum(deviance, 1e-6))

    bounds, start = tuple(np.array([*BOUNDS.values()]).T), [*START.values()]
    x, matrix = qnjax.curve_fit(residuals, TIMES, 0 * TIMES, start, None, True, bounds=bounds)
    return x[1], jnp.sqrt(matrix[1, 1])


def by_fit(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    times, image = jnp.asarray(TIMES), jnp.asarray(image)  # JAX's arrays ask for float32
    fit = qnjax.fit(decay, times, image, START, likelihood="poisson", bounds=BOUNDS)
    return fit.values["lifetime"], fit.errors["lifetime"]


def main() -> None:
    use_device("cpu")
    jax.config.update("jax_enable_x64", False)
    with tempfile.TemporaryDirectory() as folder:
        print_header("A table, an interval and a contour", "Seconds, for the whole process")
        print_row("qnjax, the first time", f"{whole_process(SCRIPTS['qnjax'], folder):.1f}")
        for name, script in SCRIPTS.items():
            print_row(name, f"{min(whole_process(script, folder) for _ in range(ROUNDS)):.1f}")

    rng = np.random.default_rng(0)
    amplitude, lifetime = rng.uniform([[10], [1]], [[80], [3]], (2, 256 * 256))[:, :, None]
    image = rng.poisson(amplitude * np.exp(-TIMES / lifetime) + 0.2).astype(np.float32)
    ways = {
        "`fit`": by_fit,
        "by hand: `minimize` and `covariance`": qnjax.batched(by_hand),
        "by hand: `curve_fit` of deviance residuals": qnjax.batched(by_hand_with_residuals),
    }
    seconds, failures = {name: [] for name in ways}, {}
    for _ in range(1 + ROUNDS):
        for name, way in ways.items():
            began = time.perf_counter()
            failures[name] = np.isnan(np.asarray(way(image)[1])).sum()
            seconds[name].append(time.perf_counter() - began)
    print()
    print_header("256 × 256 pixels", "First call, s", "Later calls, s", "Pixels without an error")
    for name, (first, *later) in seconds.items():
        print_row(name, f"{first:.1f}", f"{min(later):.2f}", failures[name])


if __name__ == "__main__":
    main()
