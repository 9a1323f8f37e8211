"""Sun's Algorithm 3.1, NGOCSSR1."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from qnjax import _stopping as stopping
from qnjax._control import cond, select, while_loop
from qnjax._linalg import anywhere, dot, times
from qnjax._problem import Problem, Solution
from qnjax._settings import check_number
from qnjax._status import RUNNING, Status
from qnjax._stopping import first_status
from qnjax.derivative_free import _driver, _loop
from qnjax.derivative_free._base import ValueMethod
from qnjax.derivative_free._driver import HANDED_OVER, Run
from qnjax.derivative_free._frame import Frame, row_norms
from qnjax.derivative_free._levels import Levels
from qnjax.derivative_free._probing import Prober
from qnjax.derivative_free._sampling import Sampler
from qnjax.derivative_free._search import Point
from qnjax.line_search import LineSearch
from qnjax.updates._product_form import ocssr1_factors

_DOUBLE_EPS = 2.0**-52
_MOST_IDLE_STEPS = 20


@dataclasses.dataclass(frozen=True, kw_only=True)
class NGOCSSR1(ValueMethod):
    """The OCSSR1 update with central differences along the columns cⱼ of C, where H = CCᵀ.

    ĝⱼ = (f(x + hⱼcⱼ) − f(x − hⱼcⱼ)) / 2hⱼ,  d = −Cĝ  (Sun 1994, Algorithm 3.1)

    The search halves the step from 1 until f falls enough. For real work, `DerivativeFree` needs
    fewer evaluations and copes with noise and bounds.

    Attributes:
        f_min: The minimum, for the paper's stop: |f − f_min| < 1e-10·max(1, |f|). Without it,
            once Sun's iteration makes no more headway, `DerivativeFree` checks the point, goes on
            if it is no minimum, and gives the status.
        printed_interval: Use hⱼ = 1e-8·‖cⱼ‖, as printed. The default, 1e-8/‖cⱼ‖, comes closer to
            the paper's table. Below float64, 1e-8 grows as the square root of the rounding error.

    Example:
        >>> method = qnjax.NGOCSSR1(f_min=0.0)
        >>> result = qnjax.minimize(lambda x: jnp.sum((x - 3) ** 2), jnp.zeros(2), method=method)
        >>> bool(result.success), bool(jnp.allclose(result.x, 3, atol=1e-3))
        (True, True)
    """

    f_min: float | None = None
    printed_interval: bool = False

    def __post_init__(self) -> None:
        if self.f_min is not None:
            check_number("f_min", self.f_min)

    def _check(self, line_search: LineSearch | None, has_bounds: bool) -> None:
        super()._check(line_search, has_bounds)
        if has_bounds:
            raise ValueError(
                "bounds is given, but NGOCSSR1 needs room on both sides of x for its differences: "
                "use method='derivative-free'."
            )

    def _solve(self, problem: Problem, line_search: LineSearch | None) -> Solution:
        ones, cost = jnp.ones_like(problem.x0), 2 * problem.x0.size
        run = _driver.begin(problem, ones, cost)
        f_start, sampler = run.point.f, Sampler(problem.objective, problem.x0, None)
        trip = functools.partial(self._trip, problem, sampler, Levels(problem, f_start))
        run = _driver.drive(problem, trip, run, jnp.zeros((), jnp.int32), cost)
        if self.f_min is not None:
            return run.solution()
        goes_on = run.status == HANDED_OVER
        frame = select(goes_on, Frame.along_axes(ones), run.frame)
        run = run._replace(frame=frame, status=jnp.where(goes_on, RUNNING, run.status))
        return _loop.solve(problem, run, f_start).solution()

    def _trip(
        self, problem: Problem, sampler: Sampler, levels: Levels, old: Run, idle: Array
    ) -> tuple[Run, Array]:
        """A search, except at the start, and a gradient. `idle` counts fruitless steps."""
        frame, is_start, cost = old.frame, old.njev == 0, 2 * problem.x0.size
        spare = jnp.minimum(problem.maxfev - old.nfev - cost, problem.max_trials)
        point, length, trials = _halve(sampler, old.point, frame, jnp.where(is_start, 0, spare))
        x, f, has_moved = point.x, point.f, length > 0

        lengths = row_norms(frame.columns.T)
        h = 1e-8 * (levels.eps / _DOUBLE_EPS) ** 0.5
        intervals = h * lengths if self.printed_interval else h / lengths
        prober = Prober(sampler, x, f, frame, jnp.zeros(x.shape, bool), intervals)

        def difference() -> tuple[Array, Array]:
            probes = prober.probe(2)
            return probes.slope_and_curvature[0], ~anywhere(probes.largest_change == 0)

        is_new = is_start | has_moved
        slope, responds = cond(is_new, difference, lambda: (frame.slope, jnp.asarray(False)))
        root, v = ocssr1_factors(-length * frame.slope, slope - frame.slope)
        frame = frame._replace(slope=slope).sheared(v, v).scaled(jnp.full_like(x, root))

        has_learnt = (root != 1) | anywhere(v != 0)
        has_fallen = old.point.f - f > stopping.noise(levels.precision, f)
        idle = jnp.where(has_learnt & has_fallen, 0, idle + 1)
        is_lost, gradients = anywhere(~jnp.isfinite(slope)), is_new.astype(jnp.int32)
        is_stuck = ~is_new | is_lost
        nit, nfev = old.nit + has_moved.astype(jnp.int32), old.nfev + trials + cost * gradients
        is_spent = nfev >= problem.maxfev - cost
        meets_tolerance = stopping.meets_tolerance(problem, frame.gradient)
        has_run_away = stopping.has_run_away(problem, stopping.begin(levels.f_start), x, f, 2)
        if self.f_min is None:
            negligible = levels.precision.value * jnp.abs(f) + levels.floor(f)
            is_stuck |= (dot(frame.slope, frame.slope) <= negligible) | (idle > _MOST_IDLE_STEPS)
            status = first_status((is_stuck | meets_tolerance | has_run_away, HANDED_OVER))
        else:
            near = max(1e-10, 4 * levels.precision.value) * jnp.maximum(jnp.abs(f), 1)
            status = first_status(
                ((jnp.abs(f - self.f_min) < near) | (meets_tolerance & responds), Status.SUCCESS),
                (has_run_away, Status.UNBOUNDED),
                (is_start & is_lost, Status.NONFINITE_GRADIENT),
                (is_stuck & ~is_spent, Status.LINE_SEARCH_FAILED),
            )
        return Run(point, frame, status, nit, nfev, old.njev + gradients, old.memory), idle


def _halve(sampler: Sampler, start: Point, frame: Frame, most: Array) -> tuple[Point, Array, Array]:
    """The first of x + d, x + d/2, … to meet Sun's 3.10, its step or else 0, and the trials."""
    d, descent = -times(frame.columns, frame.slope), dot(frame.slope, frame.slope)

    def point_at(length: Array) -> Array:
        return sampler.admissible(start.x + length * d)

    def going(carry: tuple[Point, Array, Array, Array]) -> Array:
        _, length, trials, is_found = carry
        return ~is_found & (trials < most) & anywhere(point_at(length) != start.x)

    def trial(carry: tuple[Point, Array, Array, Array]) -> tuple[Point, Array, Array, Array]:
        _, length, trials, _ = carry
        x = point_at(length)
        f, aux = sampler.objective.value(x)
        is_found = (f < start.f) & (f <= start.f - 1e-4 * length * descent)
        is_found &= jnp.isfinite(f) & ~anywhere(~jnp.isfinite(x))
        point = select(is_found, Point(x, f, aux), start)
        return point, jnp.where(is_found, length, length / 2), trials + 1, is_found

    carry = (start, jnp.ones_like(start.f), jnp.zeros((), jnp.int32), jnp.asarray(False))
    point, length, trials, is_found = while_loop(going, trial, carry)
    return point, jnp.where(is_found, length, 0), trials
