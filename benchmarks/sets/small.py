"""Twenty different problems of 2 to 8 variables, as one might try in turn in a notebook."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Fit(NamedTuple):
    """`model(x, *p)` to `y`."""

    name: str
    model: Callable[..., Any]
    x: np.ndarray
    y: np.ndarray
    start: np.ndarray
    bounds: tuple[Any, Any] | None = None


class Minimum(NamedTuple):
    name: str
    fun: Callable[[Any], Any]
    start: np.ndarray
    bounds: tuple[Any, Any] | None = None
    constraints: tuple[tuple[str, Callable[[Any], Any]], ...] = ()


def fits(module: Any, rng: np.random.Generator) -> list[Fit]:
    def fit(name, model, x, truth, start, bounds=None) -> Fit:
        """`model` takes the module to compute with, so that making its data compiles nothing."""
        y = model(np, x, *truth)
        y = y + 0.02 * np.ptp(y) * rng.normal(size=y.size)
        return Fit(name, lambda x, *p: model(module, x, *p), x, y, np.array(start, float), bounds)

    def peak(xp, x, height, centre, width):
        return height * xp.exp(-(((x - centre) / width) ** 2) / 2)

    return [
        fit(
            "decay", lambda xp, t, a, k: a * xp.exp(-k * t), np.linspace(0, 4, 30), (3, 0.7), (1, 1)
        ),
        fit(
            "Michaelis-Menten",
            lambda xp, s, top, half: top * s / (half + s),
            np.geomspace(0.1, 30, 12),
            (9, 2),
            (5, 1),
        ),
        fit(
            "Gaussian peak",
            lambda xp, x, a, m, w, b: peak(xp, x, a, m, w) + b,
            np.linspace(-5, 5, 101),
            (4, 0.6, 0.9, 1),
            (3, 0, 1.5, 0),
        ),
        fit(
            "dose and response",
            lambda xp, d, low, high, mid, slope: (
                low + (high - low) / (1 + xp.exp(slope * (mid - d)))
            ),
            np.linspace(-3, 3, 24),
            (1, 10, 0.4, 2),
            (0, 8, 0, 1),
        ),
        fit(
            "damped cosine",
            lambda xp, t, a, k, w, phase, b: a * xp.exp(-k * t) * xp.cos(w * t + phase) + b,
            np.linspace(0, 6, 200),
            (2, 0.3, 3, 0.5, 0.2),
            (1, 0.1, 2.9, 0, 0),
        ),
        fit(
            "two peaks, in bounds",
            lambda xp, x, *p: peak(xp, x, *p[:3]) + peak(xp, x, *p[3:6]) + p[6] + p[7] * x,
            np.linspace(0, 10, 300),
            (5, 3, 0.6, 3, 6.5, 0.9, 1, 0.1),
            (4, 2.5, 1, 4, 7, 1, 0.5, 0.3),
            (0, 20),
        ),
        fit(
            "Lorentzian, in bounds",
            lambda xp, x, a, m, w: a / (1 + ((x - m) / w) ** 2),
            np.linspace(0, 8, 64),
            (7, 4.2, 0.5),
            (5, 4, 1),
            (0, np.inf),
        ),
    ]


def likelihoods(xp: Any, rng: np.random.Generator) -> list[Minimum]:
    sample, lives = rng.standard_t(4, 150) * 2 + 1, 3 * rng.weibull(1.7, 90)
    X, Z = rng.normal(size=(250, 6)), rng.normal(size=(120, 4))
    labels = (rng.random(250) < 1 / (1 + np.exp(-X @ np.linspace(-1, 1, 6)))).astype(float)
    counts = rng.poisson(np.exp(Z @ [0.5, -0.3, 0.2, 0.1])).astype(float)
    mixed = np.r_[rng.normal(-1, 0.6, 120), rng.normal(2, 1, 180)]

    def student(p):
        return xp.sum(p[1] + 2.5 * xp.log1p(((sample - p[0]) * xp.exp(-p[1])) ** 2 / 4))

    def logistic(p):
        return xp.sum(xp.logaddexp(0, X @ p) - labels * (X @ p))

    def poisson(p):
        return xp.sum(xp.exp(Z @ p) - counts * (Z @ p))

    def mixture(p):
        first = p[0] - ((mixed - p[1]) * xp.exp(-p[2])) ** 2 / 2 - p[2]
        second = -(((mixed - p[3]) * xp.exp(-p[4])) ** 2) / 2 - p[4]
        return xp.sum(xp.logaddexp(0, p[0]) - xp.logaddexp(first, second))

    def weibull(p):
        z = lives / p[1]
        return xp.sum(z ** p[0] - xp.log(p[0] / p[1]) - (p[0] - 1) * xp.log(z))

    return [
        Minimum("Student's t", student, np.zeros(2)),
        Minimum("logistic", logistic, np.zeros(6)),
        Minimum("Poisson", poisson, np.zeros(4)),
        Minimum("mixture", mixture, np.array([0, -2, 0, 1, 0.0])),
        Minimum("Weibull, in bounds", weibull, np.ones(2), (0.05, 50)),
    ]


def designs(xp: Any, rng: np.random.Generator) -> list[Minimum]:
    A, b, B = rng.normal(size=(20, 7)), rng.normal(size=20), rng.normal(size=(8, 8))
    risk, gains = B @ B.T / 8 + 0.1 * np.eye(8), rng.random(8)
    beacons = rng.uniform(-5, 5, (6, 3))
    ranges = np.linalg.norm(beacons - [1, 2, 0.5], axis=1) + 0.1 * rng.normal(size=6)

    def rosenbrock(x):
        return xp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def position(x):
        return xp.sum(xp.log(xp.cosh(xp.linalg.norm(beacons - x[None], axis=1) - ranges)))

    return [
        Minimum("Rosenbrock", rosenbrock, np.array([-1.2, 1, 0.7])),
        Minimum("Rosenbrock, in bounds", rosenbrock, np.full(5, -1.0), (-2, 0.8)),
        Minimum("weights of one sign", lambda x: xp.sum((A @ x - b) ** 2), np.ones(7), (0, np.inf)),
        Minimum("position, in bounds", position, np.zeros(3), (-4, 4)),
        Minimum(
            "Hock-Schittkowski 71",
            lambda x: x[0] * x[3] * xp.sum(x[:3]) + x[2],
            np.array([1, 5, 5, 1.0]),
            (1, 5),
            (("ineq", lambda x: xp.prod(x) - 25), ("eq", lambda x: x @ x - 40)),
        ),
        Minimum(
            "portfolio",
            lambda w: w @ risk @ w,
            np.full(8, 1 / 8),
            (0, 1),
            (("eq", lambda w: xp.sum(w) - 1), ("ineq", lambda w: gains @ w - gains.mean() - 0.1)),
        ),
        Minimum(
            "can",
            lambda x: 2 * np.pi * x[0] * (x[0] + x[1]),
            np.array([2.0, 5.0]),
            (0.1, 30),
            (("eq", lambda x: np.pi * x[0] ** 2 * x[1] - 330),),
        ),
        Minimum(
            "greatest entropy",
            lambda p: xp.sum(p * xp.log(p)),
            np.full(6, 1 / 6),
            (1e-9, 1),
            (("eq", lambda p: xp.stack([xp.sum(p) - 1, np.arange(1.0, 7) @ p - 4.5])),),
        ),
    ]


def problems(xp: Any) -> list[Fit | Minimum]:
    """Written with `numpy` or with `jax.numpy`."""
    rng = np.random.default_rng(0)
    return [*fits(xp, rng), *likelihoods(xp, rng), *designs(xp, rng)]
