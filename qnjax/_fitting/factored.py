"""A covariance in factored form, which also knows the directions that the data leave open.

The factor comes from Gram-Schmidt's process in the inner product of the Hessian. Each row is a
direction that is conjugate to the earlier ones. Where f curves along it, the row is one standard
error long, and these rows T give C = TᵀT. The error of a function with the gradient g is then ‖Tg‖,
whereas gᵀCg would lose twice as many digits.

A row along which f is *flat* is given the least length that its error could have. A quantity is
undetermined if the flat rows add more to its error than the others do. Rounding alone cannot make
them, so a prediction that the data determine is finite even where the parameters are not.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._core.linalg import any_, dot, matmul, matvec, outer, overall_size, row_norms, typical_x
from qnjax._core.margins import CLEAR
from qnjax._least_squares.factors import DEPENDENT
from qnjax._xla.control_flow import for_each_index
from qnjax._xla.namespace import is_on_host, namespace

# Up to 32 rows are made conjugate one by one. More are split, so that matrix products do the work.
_MOST_ROWS_IN_A_LOOP = 32
# A second measurement confirms a factor where it finds at least a tenth of each curvature.
_CONFIRMED = 0.1
# An error is given only if rounding changes it by less than a tenth.
_TRUSTED = 0.1


class Covariance(NamedTuple):
    """The rows of the factor are unit·root·diag(scales), which could overflow as one array."""

    root: Array
    scales: Array  # the error that each variable would have if all others were held, over `unit`
    unit: Array
    is_flat: Array  # for each row
    is_open: Array  # for each variable: the data do not determine it
    # If not, a flat row may only be curved too weakly for the precision to show.
    has_clear_rank: Array

    @classmethod
    def of_jacobian(cls, rows: Array, x: Array, free: Array, error: float) -> "Covariance":
        """(JᵀJ)⁻¹ over the `free` variables. J has these `rows`, with the relative `error`."""
        xp = namespace(rows)
        rows = xp.where(free[:, None], rows, 0)
        rows = xp.where(any_(~xp.isfinite(rows).ravel()), 0, rows)
        lengths = row_norms(rows)
        scales = xp.where(lengths > 0, 1 / xp.where(lengths > 0, lengths, 1), typical_x(x))
        least = least_curvature(error, x.size)
        found = Directions.along_axes(rows * scales[:, None], free, True).conjugate(least)
        return found.as_covariance(scales, least)

    @classmethod
    def of_hessian(cls, hessian: Array, x: Array, free: Array, least: Any) -> "Covariance":
        """H⁻¹. Once H has a unit diagonal, a curvature of `least` or less counts as flat."""
        xp, diagonal = namespace(hessian), namespace(hessian).diagonal(hessian)
        is_curved = (diagonal > 0) & (diagonal < np.inf)
        scales = xp.where(is_curved, xp.where(is_curved, diagonal, 1) ** -0.5, typical_x(x))
        unit = xp.where(outer(is_curved, is_curved), hessian, 0) * scales[:, None] * scales[None]
        return _of_matrix(unit, free, least)._replace(scales=scales)

    @classmethod
    def of_directions(
        cls, rows: Array, curvatures: Array, floors: Array, scales: Array, least: Any
    ) -> "Covariance":
        """For conjugate `rows`. One is flat unless its curvature is above its floor."""
        xp, is_flat = namespace(rows), ~(curvatures > floors) & (floors > 0)
        squares = xp.where(floors > 0, xp.where(is_flat, floors, curvatures), 1)
        root = rows / xp.sqrt(squares)[:, None]
        flat, curved = (_lengths(xp.where(k[:, None], root, 0)) for k in (is_flat, ~is_flat))
        # A redundant parameter leaves a gap in the curvatures. Those of a polynomial far from its
        # origin fall step by step instead, until the last is lost in rounding.
        is_near_floor = is_flat & (curvatures > floors / DEPENDENT**2)
        is_weak = (flat > curved) & (curved > least ** (-1 / 6))
        is_clear = ~any_(is_near_floor | is_weak)
        return cls(root, scales, xp.ones_like(scales[0]), is_flat, flat > curved, is_clear)

    def of_variables(self, which: np.ndarray) -> "Covariance":
        """The marginal covariance of some of its variables."""
        root, scales, is_open = self.root[:, which], self.scales[which], self.is_open[which]
        return self._replace(root=root, scales=scales, is_open=is_open)

    def sandwiched(self, meat: Array) -> "Covariance":
        """TᵀMT, for the sum M of the squared scores along the `directions` T (White 1980)."""
        xp, least = namespace(meat), CLEAR * float(jnp.finfo(meat.dtype).eps)
        whitening = Covariance.of_hessian(meat, xp.ones_like(meat[0]), self.is_curved, least)
        root = matmul(matmul(whitening.directions, meat), self.curved_rows)
        return self._replace(root=xp.where(self.is_flat[:, None], self.root, root))

    @property
    def directions(self) -> Array:
        """The rows along which f curves, with zeros in place of the others."""
        xp = namespace(self.root)
        return xp.where(self.is_flat[:, None], 0, self.root) * (self.unit * self.scales)[None]

    @property
    def is_curved(self) -> Array:
        """For each row. That of a fixed variable is zero, and neither curved nor flat."""
        return ~self.is_flat & namespace(self.root).any(self.root != 0, axis=1)

    def remeasured(self, hessian: Array) -> tuple["Covariance", Array]:
        """With a new `hessian` between the `directions`, and whether it confirms their curvature.

        That Hessian is near the identity, so its factor loses no further digits.
        """
        xp, second = namespace(self.root), _of_matrix(hessian, self.is_curved, _CONFIRMED)
        root = xp.where(self.is_flat[:, None], self.root, matmul(second.root, self.root))
        return self._replace(root=root), ~any_(second.is_flat)

    def in_units_of(self, scatter: Array) -> "Covariance":
        """For residuals with this standard deviation. An infinite one leaves everything open."""
        xp, is_lost = namespace(self.root), ~(scatter < np.inf)
        return self._replace(unit=xp.where(is_lost, 1, scatter))._opened(is_lost)

    def for_a_degenerate_fit(self, x: Array, is_degenerate: Array) -> "Covariance":
        """Also count as undetermined each variable whose error exceeds the size of x.

        If there is none, the solver has found a flat direction that the factor does not show.
        """
        if is_on_host(is_degenerate) and not is_degenerate:
            return self
        is_loose = self.is_open | (self.errors > overall_size(x))
        loose = self._replace(is_open=self.is_open | (is_degenerate & is_loose))
        return loose._opened(is_degenerate & ~any_(is_loose))

    def _opened(self, condition: Array) -> "Covariance":
        is_free = namespace(self.root).any(self.root != 0, axis=0)
        return self._replace(
            is_flat=self.is_flat | (condition & self.is_curved),
            is_open=self.is_open | (condition & is_free),
        )

    @property
    def matrix(self) -> Array:
        """With inf in the rows and columns of undetermined variables."""
        xp, rows, is_open = namespace(self.root), self.directions, self.is_open
        matrix = matmul(rows.T, rows)
        return xp.where(is_open[:, None] | is_open[None], np.inf, (matrix + matrix.T) / 2)

    @property
    def errors(self) -> Array:
        lengths = _lengths(self.curved_rows)
        return namespace(lengths).where(self.is_open, np.inf, lengths * (self.unit * self.scales))

    @property
    def correlation(self) -> Array:
        """A fixed variable is correlated with no other. An undetermined one has NaN."""
        xp, is_open, lengths = namespace(self.root), self.is_open, _lengths(self.curved_rows)
        rows = self.curved_rows / xp.where(lengths > 0, lengths, 1)[None]
        matrix = xp.where(is_open[:, None] | is_open[None], np.nan, matmul(rows.T, rows))
        return xp.where(xp.eye(is_open.size, dtype=bool), 1, (matrix + matrix.T) / 2)

    @property
    def is_out_of_range(self) -> Array:
        """Whether a variance overflows or underflows."""
        errors = self.errors
        is_normal = (errors**2 >= jnp.finfo(errors.dtype).tiny) & (errors**2 < np.inf)
        return any_((errors > 0) & ~is_normal & ~self.is_open)

    @property
    def curved_rows(self) -> Array:
        return namespace(self.root).where(self.is_flat[:, None], 0, self.root)

    def propagated(self, slopes: Array, error: float) -> Array:
        """The errors of quantities with these `slopes`, which have a row for each variable.

        The slopes have the relative `error`. The result is inf for a quantity that the data do not
        determine, and NaN for one whose error the precision cannot give.
        """
        xp = namespace(self.root, slopes)
        root, is_flat = self.root.astype(slopes.dtype), self.is_flat[:, None]
        slopes = xp.where(xp.any(root != 0, axis=0)[:, None], slopes, 0)
        slopes = slopes * self.scales.astype(slopes.dtype)[:, None]
        largest = xp.max(abs(slopes), axis=0)
        slopes = slopes / xp.where(largest > 0, largest, 1)[None]
        changes, sizes = matmul(root, slopes), matmul(abs(root), abs(slopes))
        curved = _lengths(xp.where(is_flat, 0, changes))
        least = curved * xp.where(self.has_clear_rank, 1, CLEAR).astype(curved.dtype)
        is_open = xp.any(is_flat & (abs(changes) > least[None] + error * sizes), axis=0)
        rounding = float(jnp.finfo(self.root.dtype).eps) * _lengths(xp.where(is_flat, 0, sizes))
        is_unsure = ~self.has_clear_rank & xp.any(self.is_open[:, None] & (slopes != 0), axis=0)
        errors = curved * (largest * self.unit.astype(slopes.dtype))
        errors = xp.where(is_unsure | (rounding > _TRUSTED * curved), np.nan, errors)
        return xp.where(is_open, np.inf, errors)


def least_curvature(error: float, size: int) -> float:
    """What the `error` of a Jacobian with `size` rows of length 1 leaves of a flat direction."""
    return (2 * DEPENDENT * error) ** 2 * size


def _of_matrix(hessian: Array, free: Array, least: Any) -> Covariance:
    xp = namespace(hessian)
    images = xp.where(outer(free, free) & xp.isfinite(hessian), hessian, 0)
    found = Directions.along_axes(images, free, False).conjugate(least)
    covariance = found.as_covariance(xp.ones_like(hessian[0]), least)
    return covariance._opened(any_((outer(free, free) & ~xp.isfinite(hessian)).ravel()))


def _lengths(rows: Array) -> Array:
    """The norm of each column, with a derivative at zero too."""
    xp, squares = namespace(rows), namespace(rows).sum(rows * rows, axis=0)
    return xp.where(squares == 0, 0, xp.sqrt(xp.where(squares == 0, 1, squares)))


class Directions(NamedTuple):
    rows: Array
    images: Array  # Jv or Hv, for each row v
    is_jacobian: bool

    @classmethod
    def along_axes(cls, images: Array, free: Array, is_jacobian: bool) -> "Directions":
        xp = namespace(images)
        axes = xp.eye(free.size, dtype=bool) & free[None]
        return cls(axes.astype(images.dtype), images, is_jacobian)

    @property
    def duals(self) -> Array:
        """uᵀHv is the product of the image of u with the dual of v."""
        return self.images if self.is_jacobian else self.rows

    @property
    def curvatures(self) -> Array:
        return namespace(self.rows).sum(self.images * self.duals, axis=1)

    @property
    def squares(self) -> Array:
        return namespace(self.rows).sum(self.rows * self.rows, axis=1)

    def conjugate(self, least: Any) -> "Directions":
        """Take from each row its parts along the earlier ones whose curvature is above `least`."""
        if len(self.rows) > _MOST_ROWS_IN_A_LOOP:
            return self._conjugate_by_halves(least)
        return self.conjugate_to_first(len(self.rows) - 1, least)

    def conjugate_to_first(self, first: int, least: Any) -> "Directions":
        """Likewise, but only the parts along the `first` so many rows."""
        xp, count = namespace(self.rows), len(self.rows)

        def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rows, images = carry
            products = matvec(images, images[k] if self.is_jacobian else rows[k])
            is_curved = products[k] > least * dot(rows[k], rows[k])
            shares = products / xp.where(is_curved, products[k], 1)
            shares = xp.where(is_curved & (xp.arange(count) > k), shares, 0)
            return rows - outer(shares, rows[k]), images - outer(shares, images[k])

        rows, images = for_each_index(first, eliminate, (self.rows, self.images))
        return self._replace(rows=rows, images=images)

    def _conjugate_by_halves(self, least: Any) -> "Directions":
        xp, half = namespace(self.rows), len(self.rows) // 2
        first = self._replace(rows=self.rows[:half], images=self.images[:half]).conjugate(least)
        rows, images = self.rows[half:], self.images[half:]
        is_curved = first.curvatures > least * first.squares
        weights = xp.where(is_curved, 1 / xp.where(is_curved, first.curvatures, 1), 0)
        for _ in range(2):  # the second pass removes what rounding has left of the first
            shares = matmul(images, first.duals.T) * weights[None]
            rows, images = rows - matmul(shares, first.rows), images - matmul(shares, first.images)
        second = self._replace(rows=rows, images=images).conjugate(least)
        return self._replace(
            rows=xp.concatenate([first.rows, second.rows]),
            images=xp.concatenate([first.images, second.images]),
        )

    def as_covariance(self, scales: Array, least: Any) -> Covariance:
        floors = least * self.squares
        return Covariance.of_directions(self.rows, self.curvatures, floors, scales, least)
