"""The batches that the speed benchmarks time. Every draw is seeded."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Workload(NamedTuple):
    """`fun(x, data)` for each lane. A lane has its own start, or its own data and one start."""

    name: str
    fun: Callable[[Any, Any], jax.Array]
    starts: Any
    data: Any = None
    over_data: bool = False
    tol: float = 1e-5  # on max|g|
    step_tol: float = 1e-7  # Optimistix stops on the change in x and f instead

    @property
    def lanes(self) -> Any:
        return self.data if self.over_data else self.starts

    @property
    def size(self) -> str:
        leaves = jax.tree.leaves(self.starts)
        count = len(jax.tree.leaves(self.lanes)[0])
        return f"{sum(leaf.size for leaf in leaves) // (1 if self.over_data else count)} × {count}"

    def on_lane(self, function: Callable[[Any, Any], Any]) -> Callable[[Any], Any]:
        """Turn a function of (start, data) into a function of one lane."""
        if self.over_data:
            return lambda lane: function(self.starts, lane)
        return lambda lane: function(lane, self.data)


def _rng() -> np.random.Generator:
    return np.random.default_rng(0)


def chained_rosenbrock(x: jax.Array, _: Any = None) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rosenbrock(n: int, count: int) -> Workload:
    return Workload("Rosenbrock", chained_rosenbrock, _rng().uniform(-2, 2, (count, n)))


def damped_cosine(count: int = 2048) -> Workload:
    rng, t = _rng(), np.linspace(0, 4, 64)
    truth = np.array([2.0, 0.5, 3.0, 0.4])

    def model(p: Any) -> jax.Array:
        return p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t + p[3])

    y = np.asarray(model(truth)) + 0.05 * rng.normal(size=t.size)
    starts = truth * rng.uniform(0.5, 1.5, (count, 4))
    return Workload("damped cosine", lambda p, y: jnp.sum((model(p) - y) ** 2), starts, y)


def lennard_jones(count: int = 256) -> Workload:
    first, second = np.triu_indices(13, k=1)

    def energy(x: jax.Array, _: Any) -> jax.Array:
        atoms = x.reshape(13, 3)
        inverse_sixth = jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(inverse_sixth**2 - inverse_sixth)

    grid = 1.1 * np.indices((3, 3, 2)).reshape(3, -1).T[:13].ravel()
    return Workload("Lennard-Jones", energy, grid + 0.1 * _rng().normal(size=(count, 39)))


def _logistic_loss(w: jax.Array, data: Any) -> jax.Array:
    features, signs = data
    return jnp.sum(jnp.logaddexp(0, -signs * (features @ w))) + 0.5 * jnp.sum(w**2)


def logistic(name: str, n: int, rows: int, count: int) -> Workload:
    rng = _rng()
    features = rng.normal(size=(rows, n))
    signs = np.sign(features @ rng.normal(size=n) / np.sqrt(n) + 0.5 * rng.logistic(size=rows))
    return Workload(name, _logistic_loss, rng.normal(size=(count, n)), (features, signs))


def many_data_sets(count: int = 4096) -> Workload:
    """One start, and a Lorentzian peak to fit in each of many spectra."""
    rng, t = _rng(), np.linspace(-5, 5, 48)

    def model(p: Any) -> Any:
        return p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3]

    truths = rng.uniform([1, -1.5, 0.5, 0], [4, 1.5, 2, 1], (count, 4))
    spectra = np.stack([model(p) for p in truths]) + 0.05 * rng.normal(size=(count, t.size))
    start = np.array([2.0, 0.0, 1.0, 0.5])
    return Workload(
        "many data sets", lambda p, y: jnp.sum((model(p) - y) ** 2), start, spectra, over_data=True
    )


def single_precision(count: int = 2048) -> Workload:
    starts = _rng().uniform(-2, 2, (count, 6)).astype(np.float32)
    return Workload("Rosenbrock, float32", chained_rosenbrock, starts, tol=1e-2, step_tol=1e-4)


def pytree_model(count: int = 128) -> Workload:
    """A regularised network with one hidden layer, its weights in a dict."""
    rng = _rng()
    inputs = rng.normal(size=(32, 2))
    targets = np.sin(inputs[:, 0]) * inputs[:, 1]

    def loss(net: dict[str, jax.Array], _: Any) -> jax.Array:
        hidden = jnp.tanh(inputs @ net["in"] + net["bias"][None, :])
        penalty = sum(jnp.sum(leaf**2) for leaf in net.values())
        return jnp.sum((hidden @ net["out"] - targets) ** 2) + 0.05 * penalty

    shapes = {"in": (2, 5), "bias": (5,), "out": (5,)}
    starts = {key: rng.normal(size=(count, *shape)) for key, shape in shapes.items()}
    return Workload("network in a pytree", loss, starts)


def uneven(count: int = 1024) -> Workload:
    """Convex problems of condition 1 to 1e6, most of them easy."""
    rng = _rng()
    curvatures = (10 ** (6 * rng.uniform(size=(count, 1)) ** 4)) ** np.linspace(0, 1, 12)

    def fun(x: jax.Array, curvature: jax.Array) -> jax.Array:
        return jnp.sum(curvature * (jnp.sqrt(1 + (x - 1) ** 2) - 1)) + 0.01 * jnp.sum(x) ** 2

    return Workload("uneven lanes", fun, rng.normal(size=12), curvatures, over_data=True)


def first_six() -> list[Workload]:
    return [
        rosenbrock(2, 4096),
        rosenbrock(10, 2048),
        rosenbrock(40, 256),
        damped_cosine(),
        lennard_jones(),
        logistic("logistic, 500 rows", 20, 500, 256),
    ]


def other_shapes() -> list[Workload]:
    return [
        many_data_sets(),
        single_precision(),
        pytree_model(),
        uneven(),
        rosenbrock(100, 32),
        logistic("logistic, 5000 rows", 50, 5000, 32),
    ]
