"""A sum-of-squares objective that exposes its residuals to the solver."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._core.arrow import Groups
from qnjax._core.checks import check_choice, is_traced
from qnjax._core.driver import Needs
from qnjax._core.linalg import dot, matvec, sum_
from qnjax._core.pytree import for_each_leaf
from qnjax._objective.black_box import BlackBox, with_array_output
from qnjax._objective.calling import needs_values
from qnjax._objective.deviance import deviance_residuals
from qnjax._objective.journal import Journal
from qnjax._xla.caught import raising_caught_errors
from qnjax._xla.namespace import is_on_host, namespace

# A robust loss takes a squared residual z, and gives ρ, ρ′ and ρ″. The names are SciPy's.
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


def sum_of_squares(
    residuals: Callable[..., Any],
    loss: str | Loss = "linear",
    f_scale: float | Array = 1.0,
    *,
    where: Any = None,
) -> Callable[..., Array]:
    """The objective ½ Σ C²ρ(r²/C²), in a form whose structure `method="auto"` can use.

    `minimize` and `multistart` then run the Levenberg-Marquardt method. To any other method, and
    inside a function of your own or `jax.jit`, it is a plain objective.

    Args:
        residuals: `residuals(x, *args)` is an array or a pytree of them, real or complex. It may
            be a `black_box`. With `has_aux=True` it returns (residuals, aux).
        loss: ρ: "linear", "soft_l1", "huber", "cauchy" or "arctan". Or, as in SciPy, a function
            of z that returns ρ, ρ′ and ρ″, which may be written with NumPy.
        f_scale: C, the size from which a robust loss takes a residual for an outlier.
        where: False for each residual to leave out: booleans, laid out as the residuals.

    Returns:
        A function `(x, *args)`.

    Examples:
        >>> t, y = jnp.arange(4.0), jnp.array([2.0, 1.0, 0.5, 0.25])
        >>> objective = qnjax.sum_of_squares(lambda p: p[0] * p[1] ** t - y)
        >>> qnjax.minimize(objective, jnp.ones(2)).x.round(3).tolist()
        [2.0, 0.5]
    """
    if not callable(residuals):
        raise TypeError(
            f"residuals is a {type(residuals).__name__}, not a function: pass the function that "
            "computes them from x."
        )
    if not callable(loss):
        check_choice("loss", loss, LOSSES)
    if np.ndim(f_scale) > 0 or not (is_traced(f_scale) or 0 < float(f_scale) < np.inf):
        raise ValueError(f"f_scale is {f_scale!r}: pass one positive number.")
    return SumOfSquares(residuals, loss, f_scale, where)


class Terms(NamedTuple):
    """Flat real vectors, with zero for what is left out. A complex residual has two entries."""

    raw: Array
    reduced: Array  # r·√(ρ/z), whose plain sum of squares is the objective
    slope: Array  # the derivative of the reduced residual in the raw one
    curvature: Array  # ρ′ + 2zρ″: the second derivative of f in the raw residual
    points: Array  # how many entries count

    def weighted(self, weights: Array) -> tuple[Array, "Terms"]:
        """f and its terms, with a factor on each residual of a plain sum."""
        weights = weights.astype(self.raw.dtype)
        terms = self._replace(reduced=self.raw * weights, slope=weights, curvature=weights**2)
        return dot(terms.reduced, terms.reduced) / 2, terms

    def derivative(self, jacobian: Array, needs: Needs) -> Array:
        """That of what one `needs`, from the user's Jacobian with a row for each variable."""
        xp = namespace(jacobian)
        weights = abs(xp.sign(self.slope)) if needs is Needs.RAW_RESIDUALS else self.slope
        rows = xp.where(weights[None] == 0, 0, jacobian * weights[None])
        is_jacobian = needs in (Needs.RESIDUALS, Needs.RAW_RESIDUALS)
        return rows if is_jacobian else matvec(rows, self.reduced)


class InNumPy(NamedTuple):
    """Residuals that a solve from Python computes for a vector x, with no `args`."""

    at_rows: Callable[[np.ndarray], np.ndarray]  # from a row for each x to a row of residuals
    size: int  # the number of real residuals
    journal: Journal | None


class Penalty(NamedTuple):
    """Further residuals of x, such as those of a prior, to which no loss applies."""

    residuals: Callable[[Array], Array]
    size: int


@dataclasses.dataclass(frozen=True, eq=False)
class SumOfSquares:
    residuals: Callable[..., Any]
    loss: str | Loss
    f_scale: Any
    where: Any
    jacobian: Callable[..., Any] | None = None  # of the raw residuals
    in_numpy: InNumPy | None = None  # if so, nothing is traced, and `jacobian` takes NumPy's x
    counts: Any = None  # Poisson's, as a vector. The `residuals` are then their means.
    penalty: Penalty | None = None
    groups: Groups | None = None

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        build = functools.partial(sum_of_squares, where=self.where)
        return build, (self.residuals, self.loss, self.f_scale)

    def __call__(self, x: Any, *args: Any) -> Array:
        squares = self.with_shape(x, args)
        return squares.reduce(squares.residuals(x, *args))[0]

    def with_shape(self, x: Any, args: tuple[Any, ...]) -> "SumOfSquares":
        """For a black box: find its shape, and leave out what it masks at x with `numpy.ma`."""
        box, where = with_array_output(self.residuals, x, args), self.where
        if isinstance(box, BlackBox) and box.mask is not None:
            where = ~box.mask if where is None else where & ~box.mask
        return dataclasses.replace(self, residuals=box, where=where)

    @property
    def settings(self) -> tuple[str, float] | None:
        """A cache key for `reduce`, or None if it depends on an array or a function."""
        is_plain = isinstance(self.loss, str) and isinstance(self.f_scale, int | float)
        is_plain &= self.counts is None and self.penalty is None
        return (str(self.loss), self.f_scale) if is_plain and self.where is None else None

    @property
    def is_plain(self) -> bool:
        parts = self.counts, self.where, self.penalty
        return self.loss == "linear" and all(part is None for part in parts)

    @property
    def penalty_count(self) -> int:
        return 0 if self.penalty is None else self.penalty.size

    def reduce(self, residuals: Any, xp: Any = jnp, x: Any = None) -> tuple[Array, Terms]:
        """f and its terms. Only a `penalty` reads x."""
        value, terms = self._of_data(residuals, xp)
        if self.penalty is None:
            return value, terms
        extra, more = plain_terms(xp.asarray(self.penalty.residuals(x), value.dtype))
        vectors = map(xp.concatenate, zip(terms[:-1], more[:-1], strict=True))
        return value + extra, Terms._make([*vectors, terms.points])

    def _of_data(self, residuals: Any, xp: Any) -> tuple[Array, Terms]:
        is_real = isinstance(residuals, jax.Array) and residuals.dtype in (np.float32, np.float64)
        if xp is jnp and self.is_plain and is_real and residuals.size != 0:
            return _traced_plain_terms(residuals)
        r, counts = _flat(residuals, self.where, xp)
        loss = LOSSES[self.loss] if isinstance(self.loss, str) else self.loss
        if self.counts is not None:
            y = xp.where(counts > 0, xp.asarray(self.counts, r.dtype), 0)
            reduced, slope = (counts * part for part in deviance_residuals(r, y))
            curvature = y / xp.where(y > 0, r, 1) ** 2
            terms = Terms(r, reduced, slope, curvature, xp.sum(counts > 0))
            return sum_(reduced * reduced) / 2, terms
        if loss is None:
            value, factor, slope, curvature = sum_(_squares(r)) / 2, None, counts, counts
        else:
            scale = xp.asarray(self.f_scale, counts.dtype)
            scale = xp.where(scale > 0, scale, jnp.nan)
            z = _squares(r / scale.astype(r.dtype))
            rho, first, second = (xp.asarray(part, z.dtype) for part in _loss_at(loss, z))
            is_tiny = z < jnp.finfo(z.dtype).eps
            # Two roots, since XLA would merge ρ/z with a division in ρ, and that can overflow.
            factor = xp.sqrt(xp.where(is_tiny, first, rho)) / xp.sqrt(xp.where(is_tiny, 1, z))
            value, slope = scale * (scale * sum_(rho * counts)) / 2, counts * first / factor
            # Each part of a complex residual has half of z, on average.
            curvature = counts * (first + (1 if jnp.iscomplexobj(r) else 2) * z * second)
        reduced = r if factor is None else r * factor.astype(r.dtype)
        if jnp.iscomplexobj(r):
            r, reduced = (xp.concatenate([v.real, v.imag]) for v in (r, reduced))
            slope, curvature, counts = (xp.tile(v, 2) for v in (slope, curvature, counts))
        return value, Terms(r, reduced, slope, curvature, xp.sum(counts > 0))


def plain_terms(r: Array) -> tuple[Array, Terms]:
    """`reduce` for real residuals that all count, under the linear loss."""
    xp, r = namespace(r), r.ravel()
    ones = xp.ones(r.shape, r.dtype)
    return dot(r, r) / 2, Terms(r, r, ones, ones, xp.asarray(r.size, int))


# A direct call traces it each time, and one operation is quicker than several.
_traced_plain_terms = jax.jit(plain_terms)


def _loss_at(loss: Loss, z: Array) -> Sequence[Array]:
    """ρ, ρ′ and ρ″. A loss in NumPy is called back, and its own ρ′ and ρ″ are its derivatives."""
    if is_on_host(z):
        return loss(z.copy())
    try:
        with raising_caught_errors():
            return loss(z)
    except Exception as error:
        if not needs_values(error):
            raise
    held = jax.lax.stop_gradient(z)
    rho, first, second = BlackBox(_loss_in_numpy, False, (3, z.size))(held, loss)
    change = z - held  # zero, with the derivative of z
    return rho + change * (first + change * second / 2), first + change * second, second


def _loss_in_numpy(z: np.ndarray, loss: Any) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*loss(z)))


def _squares(r: Array) -> Array:
    return (r * r.conj()).real


def _flat(residuals: Any, where: Any, xp: Any) -> tuple[Array, Array]:
    """The residuals end to end, and 1 for each that counts."""
    leaves, structure = jax.tree.flatten(residuals)
    try:
        r = xp.concatenate([xp.ravel(leaf) for leaf in leaves])
    except (TypeError, ValueError):
        r = None
    if r is None or r.size == 0 or not jnp.issubdtype(r.dtype, jnp.inexact):
        raise TypeError(
            f"residuals returns {residuals!r}: return floating-point arrays, with one entry for "
            "each point."
        )
    if where is None:
        return r, xp.ones(r.shape, r.real.dtype)
    try:
        pairs = zip(for_each_leaf(where, structure), leaves, strict=True)
        counts = xp.concatenate(
            [xp.broadcast_to(xp.asarray(mask), jnp.shape(leaf)).ravel() for mask, leaf in pairs]
        )
    except (TypeError, ValueError):
        counts = None
    if counts is None or counts.dtype != bool:
        raise ValueError(
            f"where does not match the residuals, whose shape is "
            f"{jax.tree.map(jnp.shape, residuals)}: pass booleans of that shape."
        )
    return xp.where(counts, r, 0), counts.astype(r.real.dtype)
