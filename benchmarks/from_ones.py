"""Everyday models from SciPy's default start of ones: python -m benchmarks.from_ones"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import qnjax
from benchmarks.timing import print_header, print_row, use_device

DOSES = np.array([0.5, 1, 2, 5, 10, 20, 50, 100.0])


class Model(NamedTuple):
    name: str
    curve: Callable[..., Any]  # of a namespace, x and the parameters
    x: np.ndarray
    ranges: list[tuple[float, float]]  # each true value is drawn evenly in its logarithm
    is_held_out: bool = False


MODELS = [
    Model(
        *("competitive binding", lambda _, x, a, b, k: b + (a - b) / (1 + x / k), DOSES),
        *([(20, 200), (1, 10), (1, 30)], True),
    ),
    Model(
        *("second-order kinetics", lambda _, t, q, k: q * q * k * t / (1 + q * k * t), 2 * DOSES),
        *([(2, 50), (0.002, 0.1)], True),
    ),
    Model(
        *("Curie-Weiss", lambda _, t, c, theta: c / (t + theta), np.linspace(5, 300, 30)),
        *([(0.5, 50), (2, 60)], True),
    ),
    Model(
        *("stretched decay", lambda xp, t, a, tau, b: a * xp.exp(-((t / tau) ** b)), DOSES / 5),
        *([(1, 50), (0.5, 8), (0.4, 1)], True),
    ),
    Model("Michaelis-Menten", lambda _, s, v, k: v * s / (k + s), DOSES[1:], [(5, 500), (1, 40)]),
    Model(
        *("Michaelis-Menten, fine", lambda _, s, v, k: v * s / (k + s), np.linspace(0.1, 10, 20)),
        [(1, 200), (0.2, 8)],
    ),
    Model("Langmuir", lambda _, c, q, k: q * k * c / (1 + k * c), DOSES, [(2, 200), (0.02, 2)]),
    Model(
        *("substrate inhibition", lambda _, s, v, k, i: v * s / (k + s + s * s / i), DOSES),
        [(5, 200), (1, 10), (10, 100)],
    ),
    Model(
        *("Hill", lambda _, s, v, k, n: v * s**n / (k**n + s**n), DOSES),
        [(2, 200), (2, 30), (0.7, 3)],
    ),
    Model(
        *("Padé", lambda _, x, a, b, c: (a + b * x) / (1 + c * x), np.linspace(0, 10, 25)),
        [(0.5, 10), (2, 50), (0.1, 3)],
    ),
    Model(
        *("Lorentzian", lambda _, x, a, c, w: a / (1 + ((x - c) / w) ** 2), np.linspace(-5, 8, 50)),
        [(1, 50), (0.2, 4), (0.4, 3)],
    ),
    Model(
        "Gaussian",
        lambda xp, x, a, c, w: a * xp.exp(-(((x - c) / w) ** 2) / 2),
        *(np.linspace(-5, 8, 50), [(1, 50), (0.2, 3.5), (0.4, 2)]),
    ),
    Model(
        *("decay", lambda xp, t, a, k, c: a * xp.exp(-k * t) + c, np.linspace(0, 10, 40)),
        [(2, 200), (0.2, 3), (0.2, 20)],
    ),
    Model(
        *("saturation", lambda xp, t, a, tau: a * (1 - xp.exp(-t / tau)), np.linspace(0.5, 30, 25)),
        [(2, 300), (0.7, 15)],
    ),
    Model(
        "logistic",
        lambda xp, t, a, k, c: a / (1 + xp.exp(-k * (t - c))),
        *(np.linspace(0, 10, 30), [(1, 100), (0.6, 3), (2, 7)]),
    ),
    Model("power law", lambda _, x, a, b: a * x**b, DOSES, [(0.1, 50), (0.3, 2.5)]),
]


def shares_right(model: Model, count: int, seed: int = 0, dtype: str = "float64") -> list[float]:
    """Of qnjax and of SciPy: the sum of squares is within 0.1% of that of a fit from the truth."""
    rng, x = np.random.default_rng(seed), model.x
    truths = np.exp(rng.uniform(*np.log(model.ranges).T, (count, len(model.ranges))))
    clean = model.curve(np, x, *truths.T[..., None])
    data = clean + 0.02 * clean.max(axis=1, keepdims=True) * rng.normal(size=clean.shape)
    ones = np.ones(len(model.ranges))

    def by_scipy(y: np.ndarray, start: np.ndarray) -> np.ndarray:
        try:
            return optimize.curve_fit(lambda *given: model.curve(np, *given), x, y, start)[0]
        except RuntimeError:
            return start * np.nan

    def by_qnjax(y: Any) -> Any:
        curve, places = lambda *given: model.curve(jnp, *given), jnp.asarray(x, dtype)
        return qnjax.curve_fit(curve, places, y, ones.astype(dtype))[0]

    def squares(values: Any) -> np.ndarray:
        return np.sum((model.curve(np, x, *np.asarray(values, float).T[..., None]) - data) ** 2, 1)

    with warnings.catch_warnings(action="ignore"):
        goal = 1.001 * squares(list(map(by_scipy, data, truths)))
        ours = jax.jit(jax.vmap(by_qnjax))(data.astype(dtype))
        theirs = [by_scipy(y, ones) for y in data]
        return [float(np.mean(squares(values) <= goal)) for values in (ours, theirs)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="data sets for each model")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    use_device("cpu")

    print_header("Model", "Right, qnjax", "Right, SciPy")
    for model in MODELS:
        shares = shares_right(model, arguments.count, arguments.seed)
        print_row(model.name + ", held out" * model.is_held_out, *(f"{s:.1%}" for s in shares))


if __name__ == "__main__":
    main()
