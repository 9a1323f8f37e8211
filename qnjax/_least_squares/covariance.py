"""The covariance that a Jacobian implies."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._core.linalg import (
    any_,
    diagonal_matrix,
    overall_size,
)
from qnjax._least_squares.factors import orthogonal_factors
from qnjax._least_squares.model import QuadraticModel
from qnjax._least_squares.verdict import Spread, inverse_hessian
from qnjax._run.answers import shortened
from qnjax._run.padding import filled, padded_width
from qnjax._run.store import call_stored
from qnjax._xla.namespace import is_on_host, namespace


class Covariance(NamedTuple):
    """diag(scales)·core·diag(scales), since a variance can overflow where its root does not."""

    core: Array
    scales: Array
    is_open: Array  # the data do not determine this variable; its row of `core` means nothing

    @property
    def matrix(self) -> Array:
        """The covariance, with inf in the rows and columns of undetermined variables."""
        is_open, matrix = self.is_open, self.core * self.scales[:, None] * self.scales[None]
        return namespace(matrix).where(is_open[:, None] | is_open[None], np.inf, matrix)

    @property
    def errors(self) -> Array:
        xp = namespace(self.core)
        errors = xp.where(xp.diagonal(self.core) == 0, 0, self._roots * self.scales)
        return xp.where(self.is_open, np.inf, errors)

    @property
    def correlation(self) -> Array:
        """A fixed variable is correlated with no other. An undetermined one has NaN."""
        xp, is_open = namespace(self.core), self.is_open
        matrix = self.core / self._roots[:, None] / self._roots[None]
        matrix = xp.where(is_open[:, None] | is_open[None], np.nan, matrix)
        return xp.where(xp.eye(is_open.size, dtype=bool), 1, matrix)

    @property
    def _roots(self) -> Array:
        """√diag(core), with 1 for a fixed variable, since √0 has no derivative."""
        xp = namespace(self.core)
        return xp.sqrt(xp.where(xp.diagonal(self.core) == 0, 1, xp.diagonal(self.core)))

    @property
    def is_out_of_range(self) -> Array:
        xp = namespace(self.core)
        core, variances = xp.diagonal(self.core), xp.diagonal(self.matrix)
        is_normal = (variances >= jnp.finfo(core.dtype).tiny) & (variances < xp.inf)
        return any_((core > 0) & ~is_normal & ~self.is_open)

    def at(self, x: Array, free: Array, is_degenerate: Array) -> "Covariance":
        """For a degenerate fit, mark as undetermined each variable whose error exceeds x's size.

        If there is none, the check has found a flat direction that J does not show, and all free
        variables are marked.
        """
        is_loose = self.is_open | (self.errors > overall_size(x))
        is_loose |= free & ~any_(is_loose)
        return self._replace(is_open=self.is_open | (is_degenerate & is_loose))


def inverse_of_normal_matrix(error: float, rows: Array, r: Array, free: Array) -> tuple[Array, ...]:
    """(JᵀJ)⁻¹ for columns of length 1, their true lengths, and the undetermined variables."""
    invert = _inverse_from_python if is_on_host(rows) else _inverse
    return invert(error, rows, r, free, free.size)


def _inverse(error: float, rows: Array, r: Array, free: Array, size: Any) -> tuple[Array, ...]:
    model = QuadraticModel.blank(rows[:, 0]).at(orthogonal_factors(rows, r, error))
    spread = Spread.of(model, free, error, size)
    is_open = spread.is_redundant | any_(~jnp.isfinite(model.lengths))
    # Along a flat direction, the error of J would leak into the variances of the other variables.
    # A ridge on the undetermined variables stops that, and is too small to change anything else.
    ridge = diagonal_matrix(jnp.where(is_open, jnp.asarray(error, r.dtype), 0))
    zeros = jnp.zeros_like(model.c)
    root = model._replace(secant=ridge).minimum(zeros[0], jnp.asarray(True), free, zeros).root
    return inverse_hessian(root, jnp.ones_like(model.scale)), model.scale, is_open


def _inverse_from_python(
    error: float, rows: Array, r: Array, free: Array, size: Any
) -> tuple[Any, ...]:
    """`_inverse` on arrays padded to a standard size, so that small fits share a compilation."""
    (rows, r), width = shortened(rows, r), padded_width(size)
    arrays = filled(rows, width, width + 1), filled(r, width + 1), filled(free, width)
    core, scales, is_open = map(np.asarray, call_stored(_inverse, error, *arrays, np.int32(size)))
    return core[:size, :size], scales[:size], is_open[:size]
