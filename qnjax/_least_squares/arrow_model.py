"""The quadratic model of least squares where J is a block arrow, in time linear in its groups.

The own variables of each group are eliminated first. What is left of the shared columns is one
small dense problem, the Schur complement of bundle adjustment (Triggs et al. 2000).

One trust radius cannot suit thousands of groups, of which a few are far from linear. So in the
place of the secant term S, each group has a damping of its own, μI. That μ is the curvature along
the last trial which JᵀJ has missed in this group.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from qnjax._core.arrow import Arrow, Groups, orthonormalised, row_norms, times_rows, vecmat
from qnjax._core.exchange import Derivatives, GroupMisfit
from qnjax._core.linalg import dot
from qnjax._core.problem import StepProblem
from qnjax._least_squares.factors import DEPENDENT, ModelMinimum
from qnjax._least_squares.model import LeastSquaresPoint, QuadraticModel

# One trial raises μ by no more than would make the group's step 10 times shorter.
_MOST_SHORTENING = 10


class ArrowModel(QuadraticModel):
    """`columns` is an `Arrow`, and `secant` holds μ for each variable."""

    __slots__ = ()

    @classmethod
    def of_groups(cls, x: Array, groups: Groups) -> "ArrowModel":
        zeros = jnp.zeros_like(x)
        return cls(lengths=zeros, longest=zeros, columns=groups.zeros(x), c=zeros, secant=zeros)

    def after_move(
        self,
        problem: StepProblem,
        old: LeastSquaresPoint,
        new: LeastSquaresPoint,
        derivatives: Derivatives,
    ) -> "ArrowModel":
        jacobian, r, error = derivatives.jacobian, derivatives.r, problem.jacobian_error
        assert isinstance(jacobian, Arrow) and r is not None
        lengths, own, shared = row_norms(jacobian), len(jacobian.blocks), len(jacobian.head)
        unit = times_rows(jacobian, 1 / jnp.where(lengths > 0, lengths, 1))
        others = unit.by_group(jnp.concatenate([unit.head, r[None]]))
        least = (DEPENDENT * error) ** 2
        _, rest, factor = orthonormalised(unit.blocks, others, least)
        rest, factor = rest.reshape(shared + 1, -1, 1), factor.swapaxes(0, 1)
        corner = orthonormalised(rest[:shared], rest[shared:], least)[2][:, :, 0].T
        head = jnp.concatenate([corner[:-1], factor[own:-1].reshape(shared, -1)], axis=1)
        model = self._replace(
            lengths=lengths,
            longest=jnp.maximum(self.longest, lengths),
            c=jnp.concatenate([corner[-1], factor[-1].ravel()]),
        )
        return model._replace(
            columns=times_rows(Arrow(head, factor[:own]), lengths / model.scale),
            secant=self.secant * (self.longest / model.scale) ** 2,
        )

    def after_trial(self, step: Array, misfit: GroupMisfit, rounding: Array) -> "ArrowModel":
        arrow, z = self.columns, step * self.scale
        shared, groups = z[: len(arrow.head)], misfit.excess.size
        squares = jnp.sum(arrow.own(z) ** 2, axis=0) + dot(shared, shared) / groups
        old = arrow.own(self.secant)[0]
        most = _MOST_SHORTENING * (misfit.linear / squares + old)
        new = jnp.fmin(jnp.maximum(2 * misfit.excess / squares, 0), most)
        is_measured = ~(abs(misfit.excess) <= rounding / groups**0.5) & jnp.isfinite(new)
        own = jnp.where(is_measured[None], new[None], arrow.own(self.secant))
        return self._replace(secant=arrow.in_columns(own))

    def first_stops(self, shares: Array) -> Array:
        """A bound of one group stops no other, or a step would follow thousands one by one."""
        own, shared = self.columns.own(shares), len(self.columns.head)
        of_groups = jnp.broadcast_to(jnp.min(own, axis=0), own.shape).ravel()
        stops = jnp.concatenate([jnp.full(shared, jnp.inf, shares.dtype), of_groups])
        return jnp.minimum(stops, jnp.min(shares[:shared]))

    def by_secant(self, z: Array) -> Array:
        return dot(z, self.secant * z) / 2

    def minimum(
        self, damping: Array, uses_secant: Array, free: Array, start: Array, size: Any = None
    ) -> ModelMinimum:
        """As for a dense matrix, by Gram-Schmidt on rows that hold Rv and then v."""
        arrow = times_rows(self.columns, free.astype(start.dtype))
        own, shared, n = len(arrow.blocks), len(arrow.head), start.size
        extra = damping + self.least_damping + self.secant
        images = jnp.concatenate([arrow.head, (self.c + vecmat(start, self.columns))[None]])
        axes = (jnp.eye(shared, n, dtype=bool) & free[None]).astype(start.dtype)
        dense = jnp.stack([images, jnp.concatenate([axes, start[None]])], axis=1)

        own_axes = jnp.eye(own, dtype=bool)[:, :, None] & arrow.own(free)[None]
        rows = jnp.concatenate([arrow.blocks, own_axes.astype(start.dtype)], axis=1)
        others = arrow.by_group(dense).reshape(shared + 1, 2 * own, -1)
        weights = jnp.concatenate([jnp.ones_like(arrow.own(extra)), arrow.own(extra)])
        rows, rest, _ = orthonormalised(rows, others, 0, lambda row: row * weights)

        rest = rest.reshape(shared + 1, 2, -1)
        rest = jnp.concatenate([dense[:, :, :shared], rest], axis=2).reshape(shared + 1, -1, 1)
        whole = jnp.concatenate([jnp.ones_like(extra), extra])[:, None]
        head, step, _ = orthonormalised(rest[:shared], rest[shared:], 0, lambda row: row * whole)
        return ModelMinimum(step[0, n:, 0], Arrow(head[:, n:, 0], rows[:, own:]), jnp.asarray(True))
