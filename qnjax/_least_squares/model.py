"""The quadratic model of f = ½‖r‖², in the variables z = Ds.

D holds the largest length that each column of J has had (Moré 1978). The Hessian is JᵀJ, or
JᵀJ + S, where S estimates Σ rᵢ∇²rᵢ.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.arrow import Matrix, matvec, vecmat
from qnjax._core.exchange import Derivatives, GroupMisfit
from qnjax._core.linalg import dot, outer
from qnjax._core.problem import Precision, PyTree, StepProblem
from qnjax._least_squares.factors import DEPENDENT, Factors, ModelMinimum, minimum, quick_factors


class LeastSquaresPoint(NamedTuple):
    x: Array
    value: Array  # the objective as the user sees it; f and g are for r divided by `Misfit.unit`
    f: Array
    effective: Array  # see `Misfit`
    aux: PyTree
    g: Array
    anchor: PyTree  # the oracle's record of r and J, whose size depends on the data; opaque here


class QuadraticModel(NamedTuple):
    lengths: Array  # of the columns of J
    longest: Array  # the largest length that each column has had
    columns: Matrix  # of R, where JD⁻¹ = QR
    c: Array  # Qᵀr
    secant: Array

    @classmethod
    def blank(cls, x: Array) -> "QuadraticModel":
        vector, matrix = jnp.zeros_like(x), jnp.zeros((x.size, x.size), x.dtype)
        return cls(lengths=vector, longest=vector, columns=matrix, c=vector, secant=matrix)

    @property
    def scale(self) -> Array:
        return jnp.where(self.longest > 0, self.longest, 1)

    @property
    def least_damping(self) -> float:
        """It keeps the step from following directions that are only rounding error in R."""
        return float(DEPENDENT * jnp.finfo(self.c.dtype).eps) ** 2

    def after_move(
        self,
        problem: StepProblem,
        old: LeastSquaresPoint,
        new: LeastSquaresPoint,
        derivatives: Derivatives,
    ) -> "QuadraticModel":
        jacobian, r, by_old = derivatives.jacobian, derivatives.r, derivatives.by_old_jacobian
        assert r is not None and by_old is not None
        factors = quick_factors(jacobian, r, new.g, problem.jacobian_error, problem.size)
        return self.at(factors).with_secant_update(old, new, by_old)

    def after_trial(self, step: Array, misfit: GroupMisfit, rounding: Array) -> "QuadraticModel":
        """Only a block arrow learns from a trial by itself."""
        return self

    def at(self, factors: Factors) -> "QuadraticModel":
        """The model at a new point, with the old S."""
        lengths, columns, c = factors
        new = self._replace(lengths=lengths, longest=jnp.maximum(self.longest, lengths), c=c)
        shrunk = self.longest / new.scale
        return new._replace(
            columns=columns * (lengths / new.scale)[:, None],
            secant=self.secant * outer(shrunk, shrunk),
        )

    def with_secant_update(
        self, old: LeastSquaresPoint, new: LeastSquaresPoint, by_old_jacobian: Array
    ) -> "QuadraticModel":
        """S₊ = τS + ewᵀ + weᵀ − (eᵀs)wwᵀ (Dennis, Gay & Welsch 1981).

        Here y♯ = (J₊ − J)ᵀr₊, τ = min(1, |sᵀy♯/sᵀSs|), e = y♯ − τSs, and w = y/yᵀs.
        `by_old_jacobian` is Jᵀr₊.
        """
        s, y = (new.x - old.x) * self.scale, (new.g - old.g) / self.scale
        wanted = (new.g - by_old_jacobian) / self.scale
        product = matvec(self.secant, s)
        ratio = jnp.abs(dot(s, wanted) / dot(s, product))
        sizing, sy = jnp.where(ratio < 1, ratio, 1), dot(s, y)
        e, w = wanted - sizing * product, jnp.where(sy > 0, y / sy, 0)
        e -= dot(e, s) / 2 * w
        return self._replace(secant=sizing * self.secant + outer(e, w) + outer(w, e))

    def minimum(
        self, damping: Array, uses_secant: Array, free: Array, start: Array, size: Any = None
    ) -> ModelMinimum:
        secant, damping = jnp.where(uses_secant, self.secant, 0), damping + self.least_damping
        return minimum(self.columns, self.c, damping, secant, free, start, size)

    def first_stops(self, shares: Array) -> Array:
        """The share of a step that each variable takes, if it meets its own bound at `shares`."""
        return jnp.min(shares)

    def by_secant(self, z: Array) -> Array:
        return dot(z, matvec(self.secant, z)) / 2

    def forecast(self, z: Array) -> tuple[Array, Array, Array]:
        """gᵀs, the decrease that JᵀJ predicts, and how much less that is with S."""
        image = vecmat(z, self.columns)
        slope = dot(self.c, image)
        return slope, -slope - dot(image, image) / 2, self.by_secant(z)

    def gradient_change(self, z: Array) -> Array:
        """JᵀJz."""
        return matvec(self.columns, vecmat(z, self.columns))

    def rounding(self, precision: Precision, point: LeastSquaresPoint) -> Array:
        """The norm of the rounding error of r, if each term of a residual is rounded."""
        by_x = dot(self.lengths, jnp.asarray(precision.x, point.x.dtype) * jnp.abs(point.x))
        return by_x + precision.value * jnp.sqrt(2 * point.effective)
