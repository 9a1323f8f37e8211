"""Small problems of each kind that is known to trip BFGS. All have two variables."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from qnjax import Status


class Fault(NamedTuple):
    fun: Any
    x0: tuple
    answer: tuple | Status  # NaN for a variable whose value does not matter
    scale: tuple | None = None  # of the error in x; the size of the answer if None
    power: int = 2  # f grows as this power of the error, which sets the accuracy to expect


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def grid(x, low, high, count=20):
    return jnp.linspace(low, high, count, dtype=x.dtype)


def chi_squared(x):
    t = grid(x, 0, 1000)
    return jnp.sum(((x[0] * t + x[1] - (3 * t + 700)) / 0.01) ** 2)


def saturation(x):
    t = grid(x, 1, 10)
    return jnp.sum((x[0] * (1 - jnp.exp(-x[1] * t)) - 200 * (1 - jnp.exp(-0.5 * t))) ** 2)


def decay(x):
    t = grid(x, 1, 50)
    return jnp.sum((x[0] * jnp.exp(-x[1] * t) - 5 * jnp.exp(-0.1 * t)) ** 2)


def overflowing_logistic(x):
    t = grid(x, -400, 400)
    z, target = x[0] * t + x[1], 1 / (1 + jnp.exp(-(0.01 * t + 0.5)))
    return jnp.sum(jnp.log(1 + jnp.exp(z)) - target * z)


def normal_likelihood(x):
    data = grid(x, 4, 6, 3) / 100
    return jnp.sum(0.5 * jnp.log(x[1]) + (data - x[0]) ** 2 / (2 * x[1]))


def bowl(x, centre=(1.0, 2.0)):
    u, v = x[0] - centre[0], x[1] - centre[1]
    return u**2 + 3 * v**2 + u * v


def nan_gradient_beyond(x):
    return 50 * bowl(x) + 0 * jnp.where(x[0] > 1.2, 0, jnp.sqrt(1.2 - x[0]))


NAN = np.nan
FAULTS = {
    # Steep or far
    "chi-squared": Fault(chi_squared, (1, 1), (3, 700)),
    "far quartic": Fault(lambda x: jnp.sum((x - 1) ** 4), (1e5, -3e4), (1, 1), power=4),
    "far minimum": Fault(lambda x: bowl(x, (1e7, -2e7)), (0, 0), (1e7, -2e7)),
    "exponential wall": Fault(lambda x: jnp.sum(jnp.exp(x) - 2 * x), (60, -30), (np.log(2),) * 2),
    "plateau ahead": Fault(saturation, (1, 1), (200, 0.5)),
    "plateau behind": Fault(decay, (1, 0.01), (5, 0.1)),
    "far tail": Fault(lambda x: -jnp.exp(-bowl(x)), (5, 4), (1, 2)),
    # Tiny scales
    "narrow dip": Fault(lambda x: -jnp.exp(-bowl(x * 1e9) / 9), (0, 0), (1e-9, 2e-9)),
    "twelve orders": Fault(
        lambda x: rosenbrock(jnp.stack([x[0] * 1e6, x[1] / 1e6])), (-1.2e-6, 1e6), (1e-6, 1e6)
    ),
    "twelve orders, from ones": Fault(
        lambda x: bowl(jnp.stack([x[0] * 1e6, x[1] / 1e6])), (1, 1), (1e-6, 2e6)
    ),
    "twelve orders, from zeros": Fault(
        lambda x: bowl(jnp.stack([x[0] * 1e6, x[1] / 1e6])), (0, 0), (1e-6, 2e6)
    ),
    "tiny by accident": Fault(rosenbrock, (-1.2, 1e-12), (1, 1)),
    "all tiny by accident": Fault(bowl, (1e-12, -1e-14), (1, 2)),
    "zero at the start": Fault(lambda x: bowl(x) - 15, (0, 0), (1, 2)),
    "large constant": Fault(lambda x: rosenbrock(x) + 1e6, (-1.2, 1), (1, 1)),
    "huge constant": Fault(lambda x: bowl(x) + 1e18, (5, 5), (1, 2)),
    "cancellation": Fault(lambda x: (1e4 + bowl(x)) - 1e4, (5, 5), (1, 2)),
    "tiny f": Fault(lambda x: 1e-12 * rosenbrock(x), (-1.2, 1), (1, 1)),
    "huge f": Fault(lambda x: 1e12 * rosenbrock(x), (-1.2, 1), (1, 1)),
    # Holes
    "log": Fault(lambda x: jnp.sum(1000 * x - jnp.log(x)), (5, 0.3), (1e-3, 1e-3)),
    "sqrt": Fault(lambda x: jnp.sum(x - 0.2 * jnp.sqrt(x)), (9, 4), (0.01, 0.01)),
    "variance": Fault(normal_likelihood, (1, 1), (0.05, 2e-4 / 3)),
    "overflow": Fault(overflowing_logistic, (-0.1, 5), (0.01, 0.5)),
    "NaN gradient": Fault(nan_gradient_beyond, (-20, 9), (1, 2)),
    "wall": Fault(lambda x: jnp.where(x[0] > 1.05, 1e25, rosenbrock(x)), (-1.2, 1), (1, 1)),
    "walls all round": Fault(
        lambda x: jnp.where(jnp.max(jnp.abs(x)) > 2.1, 1e25, bowl(x)), (-2, 2), (1, 2)
    ),
    "wall in the way": Fault(
        lambda x: jnp.where(x[0] > 0.5, 1e25, bowl(x)), (-3, 0), Status.BLOCKED
    ),
    "hole in the way": Fault(
        lambda x: jnp.where(x[0] > 0.5, NAN, bowl(x)), (-3, 0), Status.BLOCKED
    ),
    # No answer
    "infinite": Fault(lambda x: jnp.inf + x[0], (1, 1), Status.NONFINITE_VALUE),
    "NaN start": Fault(bowl, (NAN, 1), Status.NONFINITE_START),
    "no first gradient": Fault(
        lambda x: jnp.sqrt(x @ x) + bowl(x), (0, 0), Status.NONFINITE_GRADIENT
    ),
    "plane": Fault(lambda x: x[0] + 2 * x[1], (1, 1), Status.UNBOUNDED),
    "trough": Fault(lambda x: x[0] + x[1] ** 2, (1, 1), Status.UNBOUNDED),
    "oblique trough": Fault(lambda x: (x[0] - x[1]) ** 2 - x[0] - x[1], (1, 3), Status.UNBOUNDED),
    "saddle": Fault(lambda x: x[0] ** 2 - x[1] ** 2, (1, 0.1), Status.UNBOUNDED),
    "cubic": Fault(lambda x: x[0] ** 3 + x[1] ** 2, (-1, 1), Status.UNBOUNDED),
    "slow slide": Fault(lambda x: -jnp.log(x[0]) + x[1] ** 2, (1, 1), Status.UNBOUNDED),
    "cliff": Fault(lambda x: -jnp.exp(x[0]) + x[1] ** 2, (1, 1), Status.UNBOUNDED),
    # Degenerate minima
    "singular": Fault(lambda x: (x[0] + x[1]) ** 2 + x[0] ** 4, (1, 2), (0, 0), (1, 1), power=4),
    "singular, huge f": Fault(
        lambda x: 1e12 * ((x[0] + 3 * x[1]) ** 2 + x[0] ** 4), (1, 2), (0, 0), (1, 1), power=4
    ),
    "singular, shifted": Fault(
        lambda x: (x[0] - x[1]) ** 2 + (x[0] - 3) ** 4 + 1, (1, 2), (3, 3), power=4
    ),
    "no effect": Fault(lambda x: (x[0] - 2) ** 2 + 0 * x[1], (1, 7), (2, 7)),
    "at the minimum": Fault(rosenbrock, (1, 1), (1, 1)),
    "at it, to rounding": Fault(lambda x: jnp.sum(jnp.cos(x)), (np.pi, -np.pi), (np.pi, -np.pi)),
    "at the origin": Fault(lambda x: bowl(x, (0.0, 0.0)), (3, -1), (0, 0), (1, 1)),
    "kink": Fault(lambda x: jnp.abs(x[0] - 1) + 2 * jnp.abs(x[1] - 2), (-3, 0.3), (1, 2)),
    "kink at zero": Fault(lambda x: jnp.abs(x[0]) + (x[1] - 2) ** 2 + 1, (3, 0.3), (0, 2), (1, 1)),
    "cone": Fault(lambda x: jnp.sqrt(bowl(x)), (-3, 0.3), (1, 2)),
    "curved kink": Fault(
        lambda x: 8 * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, (-1.2, 1), (1, 1), power=4
    ),
}
