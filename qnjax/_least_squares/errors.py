"""The Jacobian at a fit, and the covariance that it implies. Both follow SciPy's conventions."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._core.linalg import any_, dot, matvec, max_abs, power_of_two
from qnjax._core.problem import Box
from qnjax._least_squares.factors import orthogonal_factors
from qnjax._least_squares.model import Model
from qnjax._least_squares.verdict import Spread, inverse_hessian
from qnjax._objective.finite_differences import difference_error
from qnjax._objective.oracle import Oracle
from qnjax._objective.squares import Terms
from qnjax._objective.traced import Constants, TracedObjective
from qnjax._run.padding import filled, padded_width
from qnjax._run.store import call_stored
from qnjax._run.told import shortened
from qnjax._xla.namespace import is_on_host, namespace


class LinearModel(NamedTuple):
    terms: Terms
    jacobian: Array  # a row for each variable; weighted so that JᵀJ approximates the Hessian
    gradient: Array
    error: float
    evaluations: int  # that it took

    @classmethod
    def at(
        cls, traced: TracedObjective, constants: Constants, x: Array, box: Box | None
    ) -> "LinearModel":
        xp, sides = namespace(x), traced.difference_sides
        _, outputs, jacobian = Oracle.of(traced, constants, x, box, "raw residuals").linearized(x)
        terms, rows = Terms(*map(xp.asarray, outputs.terms)), jacobian()
        weights = xp.sqrt(xp.maximum(terms.curvature, jnp.finfo(x.dtype).eps))
        return cls(
            terms=terms,
            jacobian=rows * weights[None],
            gradient=matvec(rows, terms.slope * terms.reduced),
            error=difference_error(traced.precision, sides),
            evaluations=1 + sides * x.size,
        )

    def covariance(self, free: Array, absolute_sigma: bool) -> "Covariance":
        """s²(JᵀJ)⁻¹ over the free variables. s² is 1 for `absolute_sigma`, or else 2f/(m − n)."""
        xp, r = namespace(self.jacobian), self.terms.reduced
        invert = _inverse_from_python if is_on_host(self.jacobian) else _inverse
        rows, unit = xp.where(free[:, None], self.jacobian, 0), power_of_two(max_abs(r))
        core, scales, exists = invert(self.error, rows, r / unit, free, free.size)
        if absolute_sigma:
            return Covariance(core, 1 / scales, exists)
        spare = self.terms.points - xp.sum(free).astype(r.dtype)
        variance = dot(r / unit, r / unit) / xp.maximum(spare, 1)
        return Covariance(core * variance, unit / scales, exists & (spare > 0))


class Covariance(NamedTuple):
    """diag(scales)·core·diag(scales). A variance can be out of range where its root is not."""

    core: Array
    scales: Array
    exists: Array

    @property
    def matrix(self) -> Array:
        return self.core * self.scales[:, None] * self.scales[None]

    @property
    def is_out_of_range(self) -> Array:
        xp = namespace(self.core)
        core, variances = xp.diagonal(self.core), xp.diagonal(self.matrix)
        is_normal = (variances >= jnp.finfo(core.dtype).tiny) & (variances < xp.inf)
        return self.exists & any_((core > 0) & ~is_normal)


def _inverse(error: float, rows: Array, r: Array, free: Array, size: Any) -> tuple[Array, ...]:
    """(JᵀJ)⁻¹ for columns of length 1, their true lengths, and whether it exists."""
    model = Model.blank(rows[:, 0]).at(orthogonal_factors(rows, r, error))
    spread = Spread.of(model, free, error, size)
    exists = ~any_(spread.is_redundant | ~jnp.isfinite(model.lengths))
    return inverse_hessian(spread.root, jnp.ones_like(model.scale)), model.scale, exists


def _inverse_from_python(
    error: float, rows: Array, r: Array, free: Array, size: Any
) -> tuple[Any, ...]:
    """With the shapes of a padded step, so that one compilation serves all small fits."""
    (rows, r), width = shortened(rows, r), padded_width(size)
    arrays = filled(rows, width, width + 1), filled(r, width + 1), filled(free, width)
    core, scales, exists = map(np.asarray, call_stored(_inverse, error, *arrays, np.int32(size)))
    return core[:size, :size], scales[:size], exists
