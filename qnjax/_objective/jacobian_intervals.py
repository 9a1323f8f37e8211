"""Choose the intervals of a Jacobian by central differences, from what the residuals show.

The first interval is proportional to each variable. That is far too long for the time of a short
event given as a Julian date, and far too short for a drift on a baseline of 1e9. Over an interval,
let d₁ and d₂ be the norms of the first and second differences, and η that of the rounding error of
r. The relative error of a column is then about max((d₂/d₁)², η/d₁), which is least if the interval
is multiplied by ∛(ηd₁/d₂²) (Gill, Murray & Wright 1981, section 8.6).

Far from the minimum, a fit of a model in NumPy makes do with forward differences.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from qnjax._core.arrow import Arrow, Groups, times_rows
from qnjax._core.exchange import Request
from qnjax._core.linalg import any_, dot, first_true, norm
from qnjax._core.margins import DISTINCT
from qnjax._objective.finite_differences import WIDEST_SHARE, Differences, Stencil
from qnjax._objective.sampling import Domain, parabola
from qnjax._xla.control_flow import while_loop
from qnjax._xla.namespace import namespace

# One retry changes an interval by a factor of ε^±⅕ at most, which is 1,400 in float64. Four of
# them span twelve digits. A change by less than a factor of 4 is not worth two evaluations.
_STRIDE_POWER, _MOST_RETRIES, _LEAST_CHANGE = -0.2, 4, 4
# Forward differences serve while the error of J changes the Gauss-Newton step by less than 1%.
_ERROR_OF_A_STEP = 0.01


def rough_jacobian(differences: Differences, at_rows: Callable[[Any], Any], x: Any, r: Any) -> Any:
    """J by forward differences from n + 1 points, or None if that is too coarse for the next step.

    The last point moves every variable by half its interval. What r departs there from the linear
    model is the error of a difference, whether from rounding, noise or curvature. With a relative
    error δ in J and a condition number κ, the step errs by δκ‖r‖ in a length of ‖Qᵀr‖.
    """
    targets = differences.for_jacobian(x, sides=1).targets
    moves, points = targets[0] - x, np.where(np.eye(x.size + 1, x.size, dtype=bool), targets, x)
    points[-1] += moves / 2
    changes = at_rows(points) - r
    rows = changes[:-1] / np.where(moves == 0, 1, moves)[:, None]
    miss = changes[-1] - (points[-1] - x) @ rows

    box, g = differences.domain.box, rows @ r
    free = slice(None) if box is None else ~box.active_set(x, g)
    gram = rows[free] @ rows[free].T
    lengths = np.sqrt(gram.diagonal())
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(gram / lengths / lengths[:, None]))
    except np.linalg.LinAlgError:
        return None
    error = 4 * np.sqrt(miss @ miss) / (lengths * abs(moves[free])).min(initial=np.inf)
    error = max(error, differences.precision.difference_error(1))
    c, condition = inverse @ (g[free] / lengths), abs(inverse).max(initial=0)
    is_fine = (error * condition) ** 2 * (r @ r) < _ERROR_OF_A_STEP**2 * (c @ c)
    return rows if is_fine else None


class Columns(NamedTuple):
    """Each array has an entry, or a row, for each variable."""

    rows: Array
    interval: Array
    error: Array
    next_interval: Array  # 0 if the column is final
    retries: Array
    evaluations: Array


def refined_jacobian(
    differences: Differences, values: Callable[[Request], Array], x: Array, r: Array, spare: Any
) -> Columns:
    first = differences.for_jacobian(x, sides=2)
    refinement = JacobianRefinement(differences, first, r, spare)
    return while_loop(
        refinement.goes_on,
        lambda state: refinement.step(state, values(refinement.request(state))),
        refinement.begin(values(first.request)),
    )


def refined_arrow(
    differences: Differences,
    groups: Groups,
    at_rows: Callable[[Array], Array],
    x: Array,
    r: Array,
    spare: Any,
) -> tuple[Arrow, Array]:
    """The same for a block arrow, whose variables of one colour move together, each by its size."""
    xp, directions = namespace(x), groups.directions(x)
    moves, ones = directions * differences.sizes(x)[None], xp.ones(groups.colours, x.dtype)

    def moved(rows: Array, shares: Array) -> Array:
        points, box = x[None] + shares[:, None] * rows, differences.domain.box
        return points if box is None else xp.clip(points, box.lower[None], box.upper[None])

    def values(request: Any) -> Array:
        return at_rows(moved(moves[request.axes], request.targets - 1))

    by_colour = Differences.of(Domain(lambda t: t, None), differences.precision, ones, None)
    found = refined_jacobian(by_colour, values, ones, r, spare)
    # A bound may have cut a move short.
    widths = (moved(moves, found.interval) - moved(moves, -found.interval)).sum(axis=0)
    asked = (2 * found.interval[:, None] * directions).sum(axis=0)
    factors = asked / xp.where(widths > 0, widths, 1)
    return times_rows(groups.jacobian(found.rows), factors), found.evaluations


class JacobianRefinement:
    """Retries one column at a time, while that lowers its error and `spare` evaluations last."""

    def __init__(
        self, differences: Differences, first: Stencil, r: Array, spare: Array | int
    ) -> None:
        self.differences, self.first, self.r, self.spare = differences, first, r, spare
        self.eps, self.xp = differences.precision.coarsest, namespace(first.x)
        self.stride, self.widest = (
            self.eps**_STRIDE_POWER,
            WIDEST_SHARE * differences.reach(first.x),
        )

    def begin(self, values: Array) -> Columns:
        first, retries = self.first, self.xp.zeros(self.first.x.shape, np.int32)
        rows, bends = self._parabolas(first.targets - first.x[None], values)
        error, following = self._judged(first.interval, rows, bends, self._rounding(rows))
        return Columns(rows, first.interval, error, following, retries, evaluations=retries[0])

    def goes_on(self, state: Columns) -> Array:
        return any_(state.next_interval > 0) & (state.evaluations + 2 <= self.spare)

    def request(self, state: Columns) -> Request:
        axis, x = first_true(state.next_interval > 0), self.first.x
        targets = self.differences.stencil(x, state.next_interval, sides=2).targets
        return Request(x, self.xp.stack([axis, axis]), targets[:, axis])

    def step(self, state: Columns, values: Array) -> Columns:
        xp, request = self.xp, self.request(state)
        assert request.axes is not None and request.targets is not None
        axis, tried = request.axes[0], state.next_interval
        row, bend = self._parabolas((request.targets - request.x[axis])[:, None], values)
        error, following = self._judged(tried, row, bend, self._rounding(state.rows))
        is_tried = xp.arange(tried.size) == axis
        is_better = is_tried & (error <= state.error)
        # If a shorter interval is no better, d₂ was noise, which a longer one overcomes.
        wider = xp.minimum(state.interval * self.stride, self.widest)
        wider = xp.where((tried < state.interval) & (wider > state.interval), wider, 0)
        retries = state.retries + is_tried.astype(np.int32)
        following = xp.where(is_better, following, xp.where(is_tried, wider, tried))
        return Columns(
            rows=xp.where(is_better[:, None], row, state.rows),
            interval=xp.where(is_better, tried, state.interval),
            error=xp.where(is_better, error, state.error),
            next_interval=xp.where(retries < _MOST_RETRIES, following, 0),
            retries=retries,
            evaluations=state.evaluations + 2,
        )

    def _parabolas(self, moves: Array, values: Array) -> tuple[Array, Array]:
        changes = (values - self.r[None]).reshape(*moves.shape, -1)
        return parabola(moves[0][:, None], changes[0], moves[1][:, None], changes[1])

    def _rounding(self, rows: Array) -> Array:
        return self.eps * (dot(abs(self.first.x), self._lengths(rows)) + norm(self.r))

    def _lengths(self, rows: Array) -> Array:
        """The 1-norm over √m, which is near the 2-norm and has no squares to overflow."""
        return abs(self.xp.where(self.xp.isfinite(rows), rows, 0)).sum(axis=1) / self.r.size**0.5

    def _judged(self, h: Array, rows: Array, bends: Array, rounding: Array) -> tuple[Array, Array]:
        """The error of each column, and the interval to try next, or 0."""
        xp, first, second = self.xp, self._lengths(rows) * h, self._lengths(bends) * h * h
        error = xp.where(first > 0, xp.maximum((second / first) ** 2, rounding / first), xp.inf)
        error = xp.where(xp.all(xp.isfinite(rows), axis=1), error, xp.inf)
        balanced = xp.cbrt((rounding / second) * (first / second))
        # Without measurable curvature there is no best interval, so aim for a rounding error of √ε.
        factor = xp.where(second > DISTINCT * rounding, balanced, rounding / first / self.eps**0.5)
        factor = xp.clip(factor, 1 / self.stride, self.stride)
        following = xp.minimum(factor * h, xp.maximum(self.widest, h))
        differs = (following > _LEAST_CHANGE * h) | (_LEAST_CHANGE * following < h)
        is_poor = (error > self.eps ** (1 / 3)) & (self.widest > 0)
        return error, xp.where(is_poor & differs, following, 0)
