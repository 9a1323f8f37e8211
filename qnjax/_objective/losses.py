"""Robust losses ρ(z) of a squared residual z, under SciPy's names. Each gives ρ, ρ′ and ρ″."""

from collections.abc import Callable, Sequence

from jax import Array

from qnjax._xla.namespace import namespace

Loss = Callable[[Array], Sequence[Array]]


def _soft_l1(z: Array) -> Sequence[Array]:
    root = namespace(z).sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3  # 2(√(1 + z) − 1), without cancellation


def _huber(z: Array) -> Sequence[Array]:
    xp, is_outlier = namespace(z), z > 1
    root = xp.sqrt(xp.where(is_outlier, z, 1))
    return (
        xp.where(is_outlier, 2 * root - 1, z),
        1 / root,
        xp.where(is_outlier, -0.5 / root**3, 0),
    )


def _cauchy(z: Array) -> Sequence[Array]:
    return namespace(z).log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2


def _arctan(z: Array) -> Sequence[Array]:
    slope = 1 / (1 + z * z)
    return namespace(z).arctan(z), slope, -2 * z * slope * slope


LOSSES: dict[str, Loss | None] = {
    "linear": None,
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": _cauchy,
    "arctan": _arctan,
}
