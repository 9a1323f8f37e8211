"""The Jacobian at a fit, and the covariance that it implies. Both follow SciPy's conventions."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._core.linalg import any_, dot, matvec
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

    def covariance(self, free: Array, absolute_sigma: bool) -> tuple[Array, Array]:
        """s²(JᵀJ)⁻¹ over the free variables, and whether it exists.

        s² is 1 for `absolute_sigma`, and otherwise 2f/(m − n).
        """
        xp, r = namespace(self.jacobian), self.terms.reduced
        invert = _inverse_from_python if is_on_host(self.jacobian) else _inverse
        inverse, exists = invert(
            self.error, xp.where(free[:, None], self.jacobian, 0), r, free, free.size
        )
        if absolute_sigma:
            return inverse, exists
        spare = self.terms.points - xp.sum(free).astype(r.dtype)
        return inverse * (dot(r, r) / xp.maximum(spare, 1)), exists & (spare > 0)


def _inverse(error: float, rows: Array, r: Array, free: Array, size: Any) -> tuple[Array, Array]:
    model = Model.blank(rows[:, 0]).at(orthogonal_factors(rows, r, error))
    spread = Spread.of(model, free, error, size)
    return inverse_hessian(model, spread.root), ~any_(
        spread.is_redundant | ~jnp.isfinite(model.lengths)
    )


def _inverse_from_python(
    error: float, rows: Array, r: Array, free: Array, size: Any
) -> tuple[Any, Any]:
    """With the shapes of a padded step, so that one compilation serves all small fits."""
    (rows, r), width = shortened(rows, r), padded_width(size)
    arrays = filled(rows, width, width + 1), filled(r, width + 1), filled(free, width)
    inverse, exists = map(np.asarray, call_stored(_inverse, error, *arrays, np.int32(size)))
    return inverse[:size, :size], exists
