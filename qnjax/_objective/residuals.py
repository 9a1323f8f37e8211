"""Answer a request of least squares, in units in which no square overflows or underflows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.arrow import Arrow, Groups, Matrix, matvec, vecmat
from qnjax._core.exchange import Answer, Derivatives, GroupMisfit, Misfit, Request
from qnjax._core.linalg import any_, dot, max_abs, power_of_two
from qnjax._objective.functions import Outputs
from qnjax._xla.namespace import namespace
from qnjax._xla.phases import rarely

# The largest residual at x0 is scaled into this range. In float32, its square can then fall by 30
# orders of magnitude, or be summed 10¹⁴ times.
_SMALLEST, _LARGEST = 2.0**-10, 2.0**40
# A residual counts as linear over a step if it departs from its linear model by at most 4 rounding
# errors.
_ROUNDINGS = 4
# A variable drives a residual if it should change it more than the others do, and by a tenth
# of the largest change. The residual has turned back if it moves a tenth as far the other way.
_STEEP = 0.1
# Among many groups a few always seem to have done so, and only a tenth of them count as evidence.
_SHARE_OF_GROUPS = 0.1


class Jacobian(NamedTuple):
    rows: Matrix
    extra_values: Array | int  # the evaluations beyond those of plain differences
    is_rough: bool | None  # it is from forward differences; None if those are not in question


class Anchor(NamedTuple):
    """The current point with its r and J, kept outside the step since they grow with the data."""

    x: Array
    f: Array
    r: Array
    jacobian: Matrix
    unit: Array  # zero before the first evaluation
    is_rough: bool | None = None  # as in `Jacobian`

    @classmethod
    def blank(cls, x: Array, count: int, groups: Groups | None) -> "Anchor":
        xp = namespace(x)
        rows = xp.zeros((x.size if groups is None else groups.colours, count), x.dtype)
        zero, jacobian = xp.zeros((), x.dtype), rows if groups is None else groups.jacobian(rows)
        return cls(x, zero, xp.zeros(count, x.dtype), jacobian, zero)

    def by_group(self, x: Array, r: Array) -> GroupMisfit:
        linear = vecmat(x - self.x, self.jacobian)
        rest = r - self.r - linear
        terms = linear * linear, rest * (self.r + linear + rest / 2)
        return GroupMisfit._make(map(self.jacobian.sum_by_group, terms))

    def bend(self, x: Array, r: Array) -> Array:
        return matvec(self.jacobian, r - self.r - vecmat(x - self.x, self.jacobian))

    def jumps_a_pole(self, x: Array, r: Array) -> Array:
        """Whether a variable has changed its sign, and a residual that it drives has turned back.

        A rational model has its poles where a parameter has the wrong sign, and f can be lower
        beyond one. A residual that passes through infinity comes back from the other side.
        """

        def has_reversed() -> Array:
            linear, own = (vecmat(s, self.jacobian) for s in (step, xp.where(flips, step, 0)))
            is_driven = (abs(own) > _STEEP * max_abs(linear)) & (abs(linear - own) < abs(own))
            is_reversed = is_driven & (xp.sign(own) * (r - self.r) < -_STEEP * abs(own))
            if not isinstance(self.jacobian, Arrow):
                return any_(is_reversed)
            counts = self.jacobian.sum_by_group(is_reversed.astype(r.dtype))
            return xp.sum(counts > 0) >= math.ceil(_SHARE_OF_GROUPS * counts.size)

        xp, step = namespace(r), x - self.x
        flips = xp.sign(x) * self.x < 0
        return rarely(any_(flips), has_reversed, xp.asarray(False))

    def decrease(self, x: Array, r: Array) -> Array:
        """f here minus f at x, summed term by term.

        A gross outlier's residual is so large that rounding hides its change. Its slope is still
        exact, so the linear prediction is used instead.
        """
        xp, linear = namespace(r), vecmat(x - self.x, self.jacobian)
        is_lost = abs(r - self.r - linear) <= _ROUNDINGS * jnp.finfo(r.dtype).eps * abs(self.r)
        change = xp.where(is_lost, linear, r - self.r)
        return -dot(change, self.r + change / 2)


def answer_with_residuals(
    request: Request,
    r: Array,
    outputs: Outputs,
    jacobian: Callable[[], Jacobian],
    is_robust: bool,
) -> Answer:
    xp, x, old = namespace(r), request.x, request.anchor

    def first_unit() -> Array:
        largest = max_abs(r)
        return power_of_two(largest / xp.clip(largest, _SMALLEST, _LARGEST))

    unit = rarely(~(old.unit > 0), first_unit, old.unit)
    r = r / unit
    f = dot(r, r) / 2
    is_arrow = isinstance(old.jacobian, Arrow)
    jumps = old.jumps_a_pole(x, r).astype(f.dtype)
    misfit = Misfit(unit, f, decrease=old.f - f, effective=f, jumps_a_pole=jumps)
    if is_robust:
        assert outputs.terms is not None
        pulls = r * xp.asarray(outputs.terms.slope)
        misfit = misfit._replace(effective=dot(pulls, pulls) / 2)
    if is_robust or is_arrow:  # an outlier, or the sheer number of terms, would hide it in f
        misfit = misfit._replace(decrease=old.decrease(x, r))

    def derivatives() -> Derivatives:
        rows, extra_values, is_rough = jacobian()
        rows = Arrow(*(part / unit for part in rows)) if is_arrow else rows / unit
        return Derivatives(
            g=matvec(rows, r),
            extra_values=extra_values,
            jacobian=rows,
            r=r,
            by_old_jacobian=None if is_arrow else matvec(old.jacobian, r),
            anchor=Anchor(x, f, r, rows, unit, is_rough),
        )

    return Answer(
        *(x, outputs.f, outputs.aux, derivatives),
        misfit=misfit,
        by_group=old.by_group(x, r) if is_arrow else None,
        bend=lambda: old.bend(x, r),
    )
