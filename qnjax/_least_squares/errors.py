"""The Jacobian at a fit, and the covariance that it implies. Both follow SciPy's conventions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.linalg import any_, dot, matvec
from qnjax._core.problem import Box
from qnjax._least_squares.factors import orthogonal_factors
from qnjax._least_squares.model import Model
from qnjax._least_squares.verdict import Spread
from qnjax._objective.residuals import residuals_of
from qnjax._objective.squares import Terms
from qnjax._objective.traced import Constants, TracedObjective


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
        residuals = residuals_of(traced, constants, x, box, raw=True)
        _, terms, jacobian = residuals.linearize(x)
        weights = jnp.sqrt(jnp.maximum(terms.curvature, jnp.finfo(x.dtype).eps))
        rows = jacobian()
        return cls(
            terms=terms,
            jacobian=rows * weights[None],
            gradient=matvec(rows, terms.slope * terms.reduced),
            error=residuals.jacobian_error,
            evaluations=1 + residuals.values_per_jacobian,
        )

    def covariance(self, free: Array, absolute_sigma: bool) -> tuple[Array, Array]:
        """s²(JᵀJ)⁻¹ over the free variables, and whether it exists.

        s² is 1 for `absolute_sigma`, and otherwise 2f/(m − n).
        """
        rows, r = jnp.where(free[:, None], self.jacobian, 0), self.terms.reduced
        model = Model.blank(rows[:, 0]).at(orthogonal_factors(rows, r, self.error))
        spread = Spread.of(model, free, self.error)
        exists = ~any_(spread.is_redundant | ~jnp.isfinite(model.lengths))
        if absolute_sigma:
            return spread.inverse, exists
        spare = self.terms.points - jnp.sum(free).astype(r.dtype)
        return spread.inverse * (dot(r, r) / jnp.maximum(spare, 1)), exists & (spare > 0)
