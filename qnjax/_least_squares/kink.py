"""A kink of f across the steps, as where the bend of a broken line meets a data point.

Every step of the smooth model then fails or is tiny, though the other variables are not yet
optimal. One trial across the kink shows the jump y of the gradient, and the model gains the term
max(0, yᵀz − gap). The step to its minimum runs along the kink, and predicts no decrease only where
a convex combination of the gradients on the two sides is zero. This is a bundle method with two
cutting planes (Kiwiel 1985).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.arrow import Matrix, matvec, vecmat
from qnjax._core.linalg import any_, dot

# Over a step z, f exceeds the model by ½yᵀz if the model's curvature is wrong, and by yᵀz if there
# is a kink at the very start of the step. The threshold of 0.75·yᵀz separates the two cases.
_SHARP = 0.75


class Kink(NamedTuple):
    jump: Array  # y; zero where there is none
    gap: Array

    @classmethod
    def none(cls, x: Array) -> "Kink":
        return cls(jnp.zeros_like(x), jnp.zeros((), x.dtype))

    @classmethod
    def shown_by(
        cls, z: Array, slope: Array, excess: Array, jump: Array, noise: Array
    ) -> tuple["Kink", Array]:
        """The kink implied by a step z after which f and g exceed the model's by `excess`, `jump`.

        Also return whether those fit a kink that is large enough to turn the step's `slope` uphill.
        """
        along = dot(jump, z)
        is_kink = (along > -slope) & (excess > _SHARP * along - noise) & (excess < along + noise)
        return cls(jump, jnp.clip(along - excess, 0, along)), is_kink

    @property
    def exists(self) -> Array:
        return any_(self.jump != 0)

    def rise(self, z: Array) -> Array:
        return jnp.maximum(dot(self.jump, z) - self.gap, 0)

    def deflected(self, z: Array, root: Matrix) -> tuple[Array, Array]:
        """The minimum with the kink, given the smooth model's, z, and inverse Hessian rootᵀroot.

        Also return the weight of the far side's gradient in the convex combination.
        """
        image = matvec(root, self.jump)
        weight = jnp.where(self.rise(z) > 0, jnp.minimum(self.rise(z) / dot(image, image), 1), 0)
        return z - weight * vecmat(image, root), weight
