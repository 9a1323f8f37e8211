"""Differences along the columns of the frame."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.linalg import first_true, row_norms
from qnjax._objective.sampling import Sampler, offsets_within, parabola, without_penalties
from qnjax._xla.control_flow import while_loop
from qnjax.derivative_free._frame import Frame, isolated, relative_lengths


class Probes(NamedTuple):
    """Two points along each column: a row for each side. Forward differences repeat one."""

    offsets: Array
    changes: Array  # of f

    @property
    def slope_and_curvature(self) -> tuple[Array, Array]:
        return parabola(self.offsets[0], self.changes[0], self.offsets[1], self.changes[1])

    @property
    def largest_change(self) -> Array:
        return jnp.max(jnp.where(jnp.isfinite(self.changes), jnp.abs(self.changes), 0), axis=0)

    def nonfinite_downhill(self, slope: Array) -> Array:
        """The columns along which f is not finite on the side where it should decrease."""
        return jnp.any(~jnp.isfinite(self.changes) & ~(self.offsets * slope[None, :] > 0), axis=0)

    def lowest(self, frame: Frame) -> tuple[Array, Array]:
        """The move to the lowest point, and the change of f there."""
        changes = jnp.where(jnp.isfinite(self.changes), self.changes, jnp.inf).ravel()
        index = first_true(changes == jnp.min(changes))
        column = frame.columns[:, index % len(frame.columns)]
        return self.offsets.ravel()[index] * column, changes[index]


class Prober(NamedTuple):
    """Evaluates f around x. Each variable in `near` a bound has a column to itself."""

    sampler: Sampler
    x: Array
    f: Array
    f_size: Array  # a rise far above this may be a penalty
    frame: Frame
    near: Array
    intervals: Array
    headroom: Array | float = 1.0  # the factor by which each interval could still grow

    @classmethod
    def at(
        cls,
        sampler: Sampler,
        x: Array,
        f: Array,
        f_size: Array,
        frame: Frame,
        interval: Array,
        extent: Array,
    ) -> "Prober":
        """No probe moves a variable by more than half its `extent`, or out of the box."""

        near, widest = jnp.zeros(x.shape, bool), 0.5 / relative_lengths(frame, extent)
        if sampler.box is not None:
            reach = 2 * row_norms(frame.columns * jnp.minimum(interval, widest)[None, :])
            near = jnp.minimum(*sampler.room(x)) < reach
            frame = isolated(frame, near)
            widest = 0.5 / relative_lengths(frame, extent)
            # Within a narrow box, a longer column would see no more.
            own = jnp.abs(jnp.sum(frame.columns, axis=1))
            room = jnp.maximum(*sampler.room(x)) / (2 * own)
            widest = jnp.where(near, jnp.minimum(widest, room), widest)
        intervals = jnp.minimum(interval, widest)
        return cls(
            sampler=sampler,
            x=x,
            f=f,
            f_size=f_size,
            frame=frame,
            near=near,
            intervals=intervals,
            headroom=widest / intervals,
        )

    def probe(self, sides: int) -> Probes:
        """`sides`·n evaluations, in one batch."""
        n = self.x.size
        offsets = jnp.stack(offsets_within(self.intervals, *self._room(), sides))

        def point(item: tuple[Array, Array]) -> Array:
            return self.sampler.admissible(self.x + item[1] * self.frame.columns[:, item[0]])

        values = self.sampler.values(point, (jnp.tile(jnp.arange(n), sides), offsets.ravel()))
        changes = values.reshape(sides, n) - self.f
        by_model = (jnp.abs(self.frame.slope)[None, :] + jnp.abs(offsets)) * offsets
        expected = changes[::-1] if sides == 2 else by_model
        changes = without_penalties(changes, expected, self.f_size)
        return Probes(jnp.broadcast_to(offsets, (2, n)), jnp.broadcast_to(changes, (2, n)))

    def mixed_derivatives(self, probes: Probes) -> Array:
        """The Hessian in the frame, less its diagonal, for `hessian_cost(n)` evaluations."""
        n, columns = self.x.size, self.frame.columns
        index = jnp.arange(n)

        def point(item: tuple[Array, ...]) -> Array:
            j, k, a, b = item
            return self.sampler.admissible(self.x + a * columns[:, j] + b * columns[:, k])

        def pair_up(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            distance, matrix = carry
            other = (index + distance) % n
            # For even n the last round meets each pair twice: once on each side.
            side = (other < index).astype(index.dtype)
            a, b = probes.offsets[side, index], probes.offsets[side, other]
            change = self.sampler.values(point, (index, other, a, b)) - self.f
            along_a, along_b = probes.changes[side, index], probes.changes[side, other]
            change = without_penalties(change, jnp.abs(along_a) + jnp.abs(along_b), self.f_size)
            mixed = (change - along_a - along_b) / a / b
            mixed = jnp.where(jnp.isfinite(mixed), mixed, 0)
            mixed = jnp.where(2 * distance == n, mixed / 2, mixed)
            return distance + 1, jnp.where(other[:, None] == index[None, :], mixed[:, None], matrix)

        start = (jnp.ones((), index.dtype), jnp.zeros_like(columns))
        matrix = while_loop(lambda carry: carry[0] <= n // 2, pair_up, start)[1]
        return matrix + matrix.T

    def is_active(self, slope: Array) -> Array:
        """The columns that a bound keeps from going downhill."""
        back, forth = self._room()
        return ((back <= 0) & (slope >= 0)) | ((forth <= 0) & (slope <= 0))

    def _room(self) -> tuple[Array, Array]:
        below, above = self.sampler.room(self.x)
        if self.sampler.box is None:
            return below, above
        own = jnp.sum(self.frame.columns, axis=1)
        back, forth = jnp.where(own > 0, below, above), jnp.where(own > 0, above, below)
        return (
            jnp.where(self.near, back / jnp.abs(own), jnp.inf),
            jnp.where(self.near, forth / jnp.abs(own), jnp.inf),
        )


def hessian_cost(n: int) -> int:
    return n * (n // 2)
