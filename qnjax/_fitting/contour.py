"""Follow the edge of a joint confidence region, however it bends.

A fan of rays from the minimum gives a first polygon, with the tangent at each vertex. The two
tangents of a side predict where the contour runs between its ends, and a search along a ray from
the middle of the side corrects that. The side that may hide the most area is split first. One that
cuts across an arm of the region has tangents that point along the arm, so the polygon grows into
it, as far as its tip. Where the contour meets a bound, the tangents point at the corner.

Positions are in the plane of the two parameters, whitened by their covariance.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from qnjax._core.linalg import matvec, vecmat
from qnjax._core.problem import Box
from qnjax._fitting.profile import IntervalEnd, Profile
from qnjax._solve.problem import Problem
from qnjax._xla.control_flow import select, while_loop
from qnjax._xla.namespace import namespace

# No side is split for less than 0.1% of the area, or for less than four times the share that it
# would hide on a circle.
_LEAST_SHARE, _ROUNDER = 1e-3, 4
# Up to 200 more vertices are found than were asked for. If a side may then still hide 2% of the
# area, it is marked with NaN.
_SPARE_VERTICES, _UNFINISHED = 200, 0.02
# A side counts as bent where a tangent leaves it by this angle, above the noise of a slope.
_LEAST_ANGLE = 1e-3


class Plane(NamedTuple):
    is_held: Array  # the two parameters, among the variables
    basis: Array  # two moves of all the variables, each by one standard error


class _Vertex(NamedTuple):
    place: Array
    tangent: Array  # of length 1, anticlockwise; NaN where it is not known
    end: IntervalEnd
    is_settled: Array  # the side that follows cannot be split


class _Polygon(NamedTuple):
    vertices: _Vertex  # in order; only the first `size` rows are in use
    size: Array
    is_done: Array

    def neighbours(self, step: int) -> _Vertex:
        xp = namespace(self.size)
        rows = (xp.arange(len(self.vertices.place), dtype=np.int32) + step) % xp.maximum(
            self.size, 1
        )
        return jax.tree.map(lambda field: field[rows], self.vertices)

    @property
    def is_used(self) -> Array:
        return namespace(self.size).arange(len(self.vertices.place), dtype=np.int32) < self.size

    def with_vertex(self, row: Array, vertex: _Vertex) -> "_Polygon":
        xp = namespace(self.size)
        rows = xp.arange(len(self.vertices.place), dtype=np.int32)
        sources = xp.where(rows == row, len(rows), rows - (rows > row).astype(np.int32))
        vertices = jax.tree.map(
            lambda old, new: xp.concatenate([old, xp.asarray(new)[None]])[sources],
            self.vertices,
            vertex,
        )
        return self._replace(vertices=vertices, size=self.size + 1)

    def without_least_vertex(self) -> "_Polygon":
        """That whose removal changes the area least (Visvalingam & Whyatt 1993)."""
        xp, place = namespace(self.size), self.vertices.place
        areas = abs(_cross(*(self.neighbours(step).place - place for step in (-1, 1))))
        areas = xp.where(xp.isfinite(areas), areas, np.finfo(areas.dtype).max)
        rows, row = xp.arange(len(place)), xp.argmin(xp.where(self.is_used, areas, np.inf))
        sources = xp.where(rows >= row, xp.minimum(rows + 1, len(rows) - 1), rows)
        vertices = jax.tree.map(lambda field: field[sources], self.vertices)
        return self._replace(vertices=vertices, size=self.size - 1)


class _Edges(NamedTuple):
    """Each field has a row for each side of a polygon."""

    middle: Array
    start: Array  # all the variables there
    ray: Array  # it rises from the side by the side's length
    bulge: Array  # how far along the ray the contour is expected
    hidden: Array  # the share of the area that may lie beyond the side; −1 if it has no two ends

    @classmethod
    def of(cls, polygon: _Polygon, box: Box) -> "_Edges":
        xp, a, b = namespace(polygon.size), polygon.vertices, polygon.neighbours(1)
        chord = b.place - a.place
        length = xp.hypot(*chord.T)
        is_side, along = polygon.is_used & xp.isfinite(length), chord / length[:, None]
        # The angles by which the tangents leave the side, outwards.
        sines = xp.stack([_cross(a.tangent, along), _cross(along, b.tangent)])
        cosines = xp.stack([xp.sum(end.tangent * along, axis=1) for end in (a, b)])
        sines, cosines = xp.where(xp.isnan(sines), 0, sines), xp.where(xp.isnan(sines), 1, cosines)
        is_convex = xp.all(sines > _LEAST_ANGLE, axis=0)
        cotangents = xp.where(is_convex[None], cosines / sines, 0)
        # The tangents meet at this height over the side, in units of its length.
        height = xp.where(cotangents.sum(axis=0) > 0, 1 / cotangents.sum(axis=0), np.inf)
        height = xp.where(is_convex, height, abs(sines).sum(axis=0) / 4)
        # A side with a tangent that turns back cuts across an arm, which may bend away from both.
        size = xp.max(xp.where(is_side, xp.hypot(*a.place.T), 0))
        reach = xp.where(xp.any(cosines < 0, axis=0), size, xp.minimum(length * height / 2, size))
        hidden = length * reach
        area = xp.sum(xp.where(is_side, abs(_cross(a.place, b.place)), 0)) / 2
        on_bounds = ((a.end.x == side[None]) & (b.end.x == side[None]) for side in box)
        is_on_a_bound = xp.any(xp.logical_or(*on_bounds), axis=1)
        hidden, is_side = xp.where(is_on_a_bound, 0, hidden), is_side & ~a.is_settled
        shear = (cotangents[0] - cotangents[1]) / 2
        return cls(
            middle=(a.place + b.place) / 2,
            start=(a.end.x + b.end.x) / 2,
            ray=shear[:, None] * chord - _turned(chord),
            bulge=xp.where(
                is_convex, xp.minimum(height / 2, 1 / (1 + abs(shear))), sines.sum(axis=0) / 8
            ),
            hidden=xp.where(is_side & (length > 0), hidden / xp.where(area > 0, area, 1), -1),
        )


@dataclasses.dataclass(frozen=True)
class Contour:
    """A search for `crossings`, which gives this many `points` in order."""

    points: int

    def __call__(self, problem: Problem, rise: Array, plane: Plane) -> IntervalEnd:
        xp, x, f = namespace(problem.x0), problem.x0, problem.oracle().value(problem.x0)
        fan, most = max(self.points // 2, 4), self.points + _SPARE_VERTICES
        tolerance = max(_LEAST_SHARE, _ROUNDER * np.pi**2 / self.points**3)

        assert problem.box is not None
        box = Box(*(xp.where(plane.is_held, side, np.nan) for side in problem.box))

        def grown(polygon: _Polygon) -> _Polygon:
            sides, count = _Edges.of(polygon, box), polygon.size
            row = xp.argmax(sides.hidden).astype(np.int32)
            side, is_fan = jax.tree.map(lambda field: field[row], sides), count < fan
            angle = count.astype(x.dtype) * (2 * np.pi / fan)
            spoke = xp.stack([xp.cos(angle), xp.sin(angle)])
            origin, start, ray, first = select(
                is_fan,
                (0 * spoke, x, spoke, xp.sqrt(2 * rise)),
                (
                    *(xp.where(side.hidden < 0, np.nan, a) for a in (side.middle, side.start)),
                    side.ray,
                    side.bulge,
                ),
            )
            profile = Profile(problem, f, rise, plane.is_held, vecmat(ray, plane.basis), start)
            end = profile.end(first, starts_inside=is_fan)
            normal = matvec(plane.basis, end.normal)
            tangent = _turned(normal) / xp.hypot(*normal)
            vertex = _Vertex(origin + end.t * ray, tangent, end, xp.asarray(False))
            # A side that hides little is left as it is if the search fails. So is a region that is
            # open all round, and has no side.
            is_left = ~is_fan & (side.hidden < _UNFINISHED) & xp.isnan(vertex.place[0])
            repeated = jax.tree.map(lambda field: field[row], polygon.vertices)
            vertex = select(is_left, repeated._replace(is_settled=is_left), vertex)
            is_lost = (count + 1 == most) & (side.hidden > _UNFINISHED)
            vertex = select(is_lost, _nowhere(x), vertex)
            polygon = polygon.with_vertex(xp.where(is_fan, count, row + 1), vertex)
            hidden = _Edges.of(polygon, box).hidden
            has_enough = (xp.sum(hidden >= 0) >= self.points) | (hidden.max() <= 0)
            is_fine = (
                has_enough & (polygon.size >= max(fan, self.points)) & ~(hidden.max() > tolerance)
            )
            return polygon._replace(is_done=is_fine | (polygon.size == most))

        blank = jax.tree.map(lambda field: field[None].repeat(most, axis=0), _nowhere(x))
        polygon = _Polygon(blank, xp.zeros((), np.int32), xp.asarray(False))
        polygon = while_loop(lambda polygon: ~polygon.is_done, grown, polygon)
        polygon = while_loop(
            lambda polygon: polygon.size > self.points, _Polygon.without_least_vertex, polygon
        )
        return jax.tree.map(lambda field: field[: self.points], polygon.vertices.end)


def _nowhere(x: Array) -> _Vertex:
    xp, nan = namespace(x), x * np.nan
    pair = xp.full(2, np.nan, x.dtype)
    return _Vertex(
        pair, pair, IntervalEnd(nan, nan, nan[0], nan[0], nan, xp.asarray(False)), xp.asarray(False)
    )


def _cross(u: Array, v: Array) -> Array:
    return u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0]


def _turned(v: Array) -> Array:
    """By a right angle, anticlockwise."""
    return namespace(v).stack([-v[..., 1], v[..., 0]], axis=-1)
