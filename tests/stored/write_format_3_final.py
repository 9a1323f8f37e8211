"""How the files in format_3_final/ were made, by commit f582ecc. They are never written again.

Those in format_3/ are from before a pickle named its class through `qnjax._new_instance`.
"""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import rosen

import qnjax

FOLDER = Path(__file__).with_name("format_3_final")
X, Y = np.arange(4.0), np.array([1.0, 3.5, 4.5, 7.0])
X0, START = [-1.2, 1.0], {"a": 0.0, "b": 1.0}


def line(x, a, b):
    return a + b * x


def normal(p, y):
    return jnp.sum((y - p["mean"]) ** 2) / 2


def shifted(x, shift, site):
    return rosen(x - shift) + len(site)


def half_a_run(**settings):
    run = qnjax.Stepwise(X0, **settings)
    for _ in range(10):
        run.tell([rosen(x) for x in run.ask()])
    run.ask()
    return run


def main():
    FOLDER.mkdir(exist_ok=True)
    with jax.enable_x64(False):
        stored = {
            "fit": qnjax.fit(line, X, Y, START, sigma=0.5),
            "fit_in_numpy": qnjax.fit(np.polynomial.polynomial.polyval, X, Y, {"c": [0.0, 1.0]}),
            "fits": qnjax.fit(line, X, np.stack([Y, 2 * Y]), START, sigma=0.5),
            "likelihood": qnjax.fit_likelihood(normal, {"mean": 0.0}, (Y,)),
            # The values of these bounds made them pairs, and those of the next made them sides.
            "stepwise_with_pairs": half_a_run(bounds=[[-2, 0.5], [-3, 0]]),
            "stepwise_with_sides": half_a_run(bounds=[(-2, -3), (0.5, 0)]),
        }
        qnjax.minimize(qnjax.black_box(rosen, journal=FOLDER / "float32.jsonl"), X0, maxfev=40)
    for name, value in stored.items():
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))
    with jax.enable_x64(True):
        box = qnjax.black_box(shifted, journal=FOLDER / "args.jsonl")
        qnjax.minimize(box, X0, (np.array([0.5, 0.25]), "north"), maxfev=40)
        qnjax.curve_fit(qnjax.black_box(line, journal=FOLDER / "curve.jsonl"), X, Y, [0.3, 1.1])
