"""The two functions that the comparison of multi-step methods adds to MGH's."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from problems._family import Family, Sizes
from problems._functions.common import like


def chained_rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def ill_conditioned_quadratic(x: Array) -> Array:
    return like(x, np.geomspace(1, 1e4, x.size)) @ x**2 / 2


FAMILIES = (
    Family(
        "chained-rosenbrock",
        chained_rosenbrock,
        Sizes(10, smallest=2),
        (-1.2, 1),
        "Rosenbrock (1960), chained as in scipy.optimize.rosen",
    ),
    Family(
        "ill-conditioned-quadratic",
        ill_conditioned_quadratic,
        Sizes(10, smallest=2),
        (1,),
        "Defined here: a diagonal Hessian, spaced geometrically from 1 to 1e4",
    ),
)
