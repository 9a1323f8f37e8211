"""Intervals from the profile of a likelihood, as Minuit's MINOS finds them.

The profile p(t) is the minimum of f with one variable fixed at a distance t from its best value. An
end of an interval is a root of √(2(p − f*)) = z, whose left side is linear in t for a Gaussian.
Newton's method finds it, since the slope of p is that of f in the fixed variable. A point of a
contour is found in the same way, with two variables fixed on a ray. The *rise* is
the target value of p − f*, which is z²/2.
"""

import functools
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._api.arguments import problem_of
from qnjax._api.numpy_calls import in_precision, is_numpy_start
from qnjax._api.running import for_python
from qnjax._core.arrow import matvec
from qnjax._core.checks import check_number, is_traced
from qnjax._core.driver import Needs
from qnjax._core.linalg import dot, typical_x
from qnjax._core.problem import Box, PyTree, Solution
from qnjax._core.status import Status
from qnjax._fitting.curvature import inverse_hessian
from qnjax._fitting.errors import LinearModel
from qnjax._objective.traced import DIFFERENCES
from qnjax._solve.problem import Problem, compiled_for_each_problem
from qnjax._transforms.batching import as_lanes
from qnjax._transforms.implicit_diff import without_derivative
from qnjax._xla.control_flow import for_each, select, while_loop
from qnjax._xla.eager import running_from_python
from qnjax._xla.namespace import namespace

# The search ends when p is within 0.1% of the rise, plus 8 rounding errors of f, of its target. One
# more Newton step then squares the error.
_TOLERANCE, _ROUNDINGS = 1e-3, 8
# If one rounding of f exceeds 5% of the rise, its values cannot place an end to a few percent.
_BLURRED = 0.05
# Newton's method needs few solves. After 8, it is the noise of f that keeps it from the tolerance.
_SMOOTH_SOLVES = 8
# Until an end is bracketed, t grows by a factor of 4 at most. The search gives up after 30 solves.
_GROWTH, _MOST_SOLVES = 4, 30
# Without a covariance, the first t is 1% of the variable's size.
_FIRST_SHARE = 0.01
# A profile that falls below f* by 1% of the rise shows that x was no minimum.
_MOST_FALL = 0.01


class Intervals(NamedTuple):
    """The outcome of `profile_intervals`. Each field is laid out as x.

    Attributes:
        lower: The lower ends. Where the profile does not rise enough, this is the bound or the edge
            of the domain that it meets first, or −inf. It is NaN where the search failed.
        upper: The upper ends, likewise.
        success: Whether the profile has risen by the right amount at both ends.

    Examples:
        >>> ends = qnjax.profile_intervals(lambda x: x**2 / 2, 0.0, bounds=(-1, None))
        >>> float(ends.lower), round(float(ends.upper), 2), bool(ends.success)
        (-1.0, 1.96, False)
    """

    lower: Any
    upper: Any
    success: Any


def profile_intervals(
    fun: Callable[..., Any],
    x: PyTree,
    args: tuple[Any, ...] = (),
    *,
    level: float = 0.95,
    fixed: Any = None,
    bounds: Any = None,
    jac: str | bool | Callable[..., Any] | None = None,
    has_aux: bool = False,
) -> Intervals:
    """For each variable, the interval in which the profile of `fun` rises by less than χ²₁/2.

    It works under `jit`, `vmap` and `grad`, and takes about three solves for each end.

    Args:
        fun: A negative log-likelihood. A `sum_of_squares` is one if each residual is divided by
            its standard deviation.
        x: Its minimum.
        args: A tuple of further arguments for `fun`.
        level: The confidence of each interval. MINOS's default is 0.6827.
        fixed: As for `minimize`. Both ends of a fixed variable's interval are its value.
        bounds: As for `minimize`.
        jac: As for `minimize`.
        has_aux: Whether `fun` returns (value, aux).

    Returns:
        The `Intervals`.

    Examples:
        >>> def poisson(rate):  # three events were seen
        ...     return rate - 3 * jnp.log(rate)
        >>> ends = qnjax.profile_intervals(poisson, 3.0)
        >>> round(float(ends.lower), 2), round(float(ends.upper), 2)
        (0.75, 7.78)
    """
    check_number("level", level, above=0, below=1)

    def prepared() -> Callable[[], Intervals]:
        problem = problem_of(fun, x, args, jac=jac, bounds=bounds, fixed=fixed, has_aux=has_aux)
        return functools.partial(_whole_intervals, problem, level)

    return in_precision(prepared, is_numpy_start(x))()


def _whole_intervals(problem: Problem, level: float) -> Intervals:
    if problem.objective.layout.is_complex:
        raise ValueError(
            "x holds complex numbers, which have no intervals: pass the real and imaginary parts "
            "as separate real arrays."
        )
    rise = statistics.NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2
    lower, upper, success = _intervals(problem, rise)
    whole, held = problem.objective.partition, problem.constants.held
    success = whole.merge(success, [jnp.ones(leaf.shape, bool) for leaf in held])
    return Intervals(whole.merge(lower, held), whole.merge(upper, held), success)


def _intervals(problem: Problem, rise: float) -> Intervals:
    found = crossings(problem, rise, on_rays, None)
    xp, layout = namespace(found), problem.objective.layout
    lower, upper = (xp.diagonal(points) for points in xp.split(found.points, 2))
    success = xp.all(found.is_found.reshape(2, -1), axis=0).astype(layout.dtype)
    marks = jax.tree.map(lambda leaf: leaf > 0, layout.unflatten(success))
    ends = Intervals(layout.unflatten(lower), layout.unflatten(upper), marks)
    return jax.device_put(ends) if xp is np else ends


class Rays(NamedTuple):
    """Each field has a row for each ray."""

    is_held: Array  # which variables are fixed along the ray
    path: Array  # the move at t = 1, with the others following as they would if f were quadratic
    width: Array  # the first t

    @classmethod
    def along_axes(cls, axes: Array, paths: Array, widths: Array) -> "Rays":
        """Two rays for each axis: first all the negative directions, then all the positive."""
        xp = namespace(axes, paths, widths)
        paths = xp.where(axes, 1, paths)
        return cls(*map(xp.concatenate, ([axes, axes], [-paths, paths], [widths, widths])))


class Crossings(NamedTuple):
    points: Array  # a row for each ray; only the entries of its fixed variables have a meaning
    is_found: Array


def crossings(problem: Problem, rise: Any, search: "Search", guides: Any) -> Crossings:
    """Where the profile has risen by `rise`, as `search(problem, rise, guides)` finds them.

    The arrays are NumPy's if the solves were driven from Python.
    """
    ends = None
    known = for_python(problem)
    if known is not None and not is_traced(values := _values_of((rise, guides))):
        with running_from_python():
            flat, height = _boxed(known, np.asarray(values[0]))
            ends = search(flat, height, jax.tree.map(np.asarray, values[1]))
            if not is_traced((problem.arrays, rise)):
                return _refined(flat, flat.x0, height, ends)
    return _compiled_crossings(problem, search, rise, guides, ends)


def _values_of(tree: Any) -> Any:
    """Strip the tracers of a `grad` outside `jit`, under which the values are still concrete."""
    return without_derivative(tree) if is_traced(tree) else tree


class IntervalEnd(NamedTuple):
    x: Array  # the minimum with the ray's variables fixed at the end; if not found, what to report
    direction: Array
    t: Array
    slope: Array  # of the profile along the ray
    # The gradient of f, or the outward axis of a bound that was met, or NaN.
    normal: Array
    is_found: Array


Search = Callable[[Problem, Array, Any], IntervalEnd]


@functools.partial(compiled_for_each_problem, static=1)
def _compiled_crossings(
    problem: Problem, search: Search, rise: Any, guides: Any, ends: IntervalEnd | None
) -> Crossings:
    """If the `ends` were found from Python already, only their refinement is compiled."""
    flat, height = _boxed(problem, rise)
    plain = flat.replace(**without_derivative(flat.arrays))
    if ends is None:
        given = plain, *without_derivative((height, guides))
        ends = as_lanes(search, *given)(*given)
    return _refined(flat, plain.x0, height, ends)


def _boxed(problem: Problem, rise: Any) -> tuple[Problem, Array]:
    flat = problem.flattened()
    box = flat.box or Box.unbounded(flat.x0)
    return flat.replace(box=box), namespace(flat.x0).asarray(rise, flat.x0.dtype)


def _refined(problem: Problem, centre: Array, rise: Array, ends: IntervalEnd) -> Crossings:
    """Take one last Newton step, which also gives the ends their derivative in the data."""
    assert problem.box is not None
    xp, box, value = namespace(centre), problem.box, problem.oracle().value
    is_found = ends.is_found[:, None]
    excess = for_each(value, xp.where(is_found, ends.x, centre[None])) - value(centre) - rise
    slopes = xp.where(ends.is_found, ends.slope, 1)
    steps = (excess / slopes)[:, None] * xp.where(is_found, ends.direction, 0)
    points = xp.where(is_found, ends.x - steps, ends.x)
    is_pinned = xp.all((ends.direction == 0) | (box.lower == box.upper)[None], axis=1)
    return Crossings(xp.clip(points, box.lower[None], box.upper[None]), ends.is_found | is_pinned)


def on_rays(problem: Problem, rise: Array, rays: Rays | None) -> IntervalEnd:
    """A search along each ray from the minimum, or else along each axis."""
    xp, f = namespace(problem.x0), problem.oracle().value(problem.x0)
    rays = rays or _along_every_axis(problem, rise)

    def end(number: Array) -> IntervalEnd:
        is_held, path, width = (rows[number] for rows in rays)
        return Profile(problem, f, rise, is_held, path, problem.x0).end(width, xp.asarray(True))

    return for_each(end, xp.arange(len(rays.width)))


def _along_every_axis(problem: Problem, rise: Array) -> Rays:
    xp, x, traced = namespace(problem.x0), problem.x0, problem.objective
    widths, paths = _FIRST_SHARE * typical_x(x), xp.zeros((x.size, x.size), x.dtype)
    if traced.gradient_is_given or not traced.is_opaque:
        matrix = inverse_hessian(problem)[0].matrix
        matrix = xp.where(xp.isfinite(matrix), matrix, 0)
        variances = xp.diagonal(matrix)
        widths = xp.where(variances > 0, xp.sqrt(2 * rise * variances), widths)
        paths = xp.where(variances[:, None] > 0, matrix / variances[:, None], 0)
    return Rays.along_axes(xp.eye(x.size, dtype=bool), paths, widths)


class _EndSearch(NamedTuple):
    t: Array  # to try next
    inside: Array  # the largest t that is known to lie inside the interval, or −inf
    outside: Array  # the smallest t that is known to lie outside, or inf
    start: Array  # the minimum at `inside`, or else the origin
    least: Array  # a step of this size is always allowed
    solves: Array
    is_done: Array
    end: IntervalEnd


class Profile(NamedTuple):
    problem: Problem
    f: Array
    rise: Array
    is_held: Array  # these two as in `Rays`
    path: Array
    origin: Array

    def end(self, width: Array, starts_inside: Array) -> IntervalEnd:
        """From the first t, `width`. Unless the origin is known to be inside, t may be negative."""
        xp, zero = namespace(width), namespace(width).zeros_like(width)
        first = _EndSearch(
            t=xp.minimum(width, self.room),
            inside=xp.where(starts_inside, zero, -np.inf),
            outside=zero + np.inf,
            start=self.origin,
            least=xp.where(starts_inside, zero, 1),
            solves=xp.zeros((), xp.int32),
            is_done=~(self.room > 0) | xp.any(xp.isnan(self.origin)),
            end=IntervalEnd(
                self.origin, self.direction, zero, zero, self.outwards, xp.asarray(False)
            ),
        )
        return while_loop(lambda search: ~search.is_done, self._step, first).end

    @property
    def box(self) -> Box:
        assert self.problem.box is not None
        return self.problem.box

    @property
    def direction(self) -> Array:
        return namespace(self.path).where(self.is_held, self.path, 0)

    @property
    def bound(self) -> Array:
        """The bound that each variable moves towards."""
        return select(self.direction > 0, self.box.upper, self.box.lower)

    @property
    def rooms(self) -> Array:
        """The t at which each variable reaches its bound."""
        rooms = (self.bound - self.origin) / self.direction
        return namespace(rooms).where(self.direction == 0, np.inf, rooms)

    @property
    def room(self) -> Array:
        return self.rooms.min()

    @property
    def outwards(self) -> Array:
        """The axis of the bound that the ray meets first."""
        xp = namespace(self.path)
        return xp.where(self.rooms == self.room, xp.sign(self.direction), 0)

    def place(self, t: Array) -> Array:
        xp, x, direction = namespace(t, self.path), self.origin, self.direction
        return xp.where(direction == 0, x, xp.where(t >= self.rooms, self.bound, x + t * direction))

    def _solve(self, search: _EndSearch) -> Solution:
        xp, place = namespace(search), self.box.clip(self.place(search.t))
        box = Box(*(xp.where(self.is_held, place, side) for side in self.box))
        followed = (
            search.start
            + (search.t - xp.where(search.inside > -np.inf, search.inside, 0)) * self.path
        )
        starts = xp.stack([box.clip(search.start), box.clip(followed)])
        plain, along_path = for_each(self.problem.oracle().value, starts)
        start = xp.where((along_path < plain) | xp.isnan(plain), starts[1], starts[0])
        return self.problem.replace(x0=start, box=box).solve()

    def _step(self, search: _EndSearch) -> _EndSearch:
        xp = namespace(search)
        solution, t = self._solve(search), search.t
        # The gradient in the other variables is zero but for their rounding. Far from the origin
        # that swamps the slope, unless they are taken to follow the ray.
        is_free = (solution.x > self.box.lower) & (solution.x < self.box.upper)
        normal = xp.where(self.is_held | is_free, self._gradient(solution), 0)
        height, slope = solution.f - self.f, dot(normal, self.path)
        eps = float(jnp.finfo(self.problem.objective.fun.output[0].dtype).eps)
        rounding = eps * xp.abs(self.f)
        tolerance = _TOLERANCE * self.rise + _ROUNDINGS * rounding
        miss, is_inside = xp.abs(height - self.rise), height < self.rise
        # A corner of many kinks can stop a solve at `NOISE_LIMIT` with f settled. Noise that
        # mattered would not let the search come this close to the rise.
        is_at_corner = (solution.status == Status.NOISE_LIMIT) & (miss <= tolerance)
        is_solved = (solution.status == Status.SUCCESS) | is_at_corner
        tolerance += xp.where(search.solves >= _SMOOTH_SOLVES, _BLURRED * self.rise, 0)
        is_there = miss <= tolerance
        is_found = is_there & is_solved & (slope > 0) & (rounding <= _BLURRED * self.rise)
        inside, start = select(is_inside, (t, solution.x), (search.inside, search.start))
        outside = xp.where(is_inside, search.outside, t)

        root = xp.sqrt(2 * height)
        newton = t + (xp.sqrt(2 * self.rise) - root) * root / slope
        is_bracketed = outside < xp.inf
        ceiling = xp.where(is_bracketed, outside, xp.maximum(_GROWTH * t, search.least))
        other = xp.where(inside == 0, outside / _GROWTH, (inside + outside) / 2)
        backwards = xp.where(t > 0, 0, (t - search.least / _GROWTH**2) * 2)
        other = xp.where(inside > -np.inf, other, backwards)
        floor = xp.where(inside > -np.inf, inside, xp.minimum(t, 0) - search.least)
        other = xp.where(is_bracketed, other, ceiling)
        is_spent = search.solves + 1 >= _MOST_SOLVES
        meets_bound, is_lower = (
            is_inside & (t >= self.room),
            height < -_MOST_FALL * self.rise - tolerance,
        )
        is_at_edge = outside - inside < _TOLERANCE**2 * xp.maximum(abs(inside), search.least)
        limit = xp.select(
            [
                is_lower | is_there,
                meets_bound | ~is_bracketed,
                is_at_edge & (is_inside | ~xp.isfinite(height)),
            ],
            [xp.full_like(t, xp.nan), self.room, inside],
            xp.full_like(t, xp.nan),
        )
        return _EndSearch(
            t=xp.minimum(xp.where((newton > floor) & (newton < ceiling), newton, other), self.room),
            inside=inside,
            outside=outside,
            start=start,
            least=search.least,
            solves=search.solves + 1,
            is_done=is_there | is_lower | meets_bound | is_at_edge | is_spent,
            end=IntervalEnd(
                x=select(is_found, solution.x, self.place(limit)),
                direction=self.direction,
                t=xp.where(is_found, t, limit),
                slope=slope,
                normal=xp.where(is_found, normal, xp.where(meets_bound, self.outwards, np.nan)),
                is_found=is_found,
            ),
        )

    def _gradient(self, solution: Solution) -> Array:
        """Differences skip fixed variables, so they are taken again."""
        if not (self.problem.objective.is_opaque or self.problem.objective.mode in DIFFERENCES):
            return solution.g
        if self.problem.objective.groups is not None:
            model = LinearModel.at(self.problem, solution.x)
            return matvec(model.rows, model.pulls)
        oracle = self.problem.oracle(Needs.GRADIENT)
        stencil = oracle.differences.for_gradient(solution.x, sides=2)
        return stencil.attempt(solution.f, oracle.functions[0].values(stencil.request)).slope
