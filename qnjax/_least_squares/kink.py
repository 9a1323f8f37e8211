"""A kink of f across the steps, as where the bend of a broken line meets a data point.

Every step of the smooth model then fails or creeps, though the other variables are not yet at their
best. One trial that has crossed the kink shows the jump y of the gradient, and the model gains the
term max(0, yᵀz − gap). Its minimum moves along the kink, and promises nothing only where a mixture
of the gradients on the two sides is zero. This is a bundle method with two planes (Kiwiel 1985).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.linalg import any_, dot, matvec, vecmat

# Over a step z, an error of curvature makes f exceed the model by ½yᵀz, and a kink at its very
# start by yᵀz. This share lies between the two.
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
        """By a step after which f and g exceed the smooth model's by `excess` and `jump`.

        Also return whether it is one, and large enough to turn the `slope` of the step uphill.
        """
        along = dot(jump, z)
        is_kink = (along > -slope) & (excess > _SHARP * along - noise) & (excess < along + noise)
        return cls(jump, jnp.clip(along - excess, 0, along)), is_kink

    @property
    def exists(self) -> Array:
        return any_(self.jump != 0)

    def rise(self, z: Array) -> Array:
        return jnp.maximum(dot(self.jump, z) - self.gap, 0)

    def deflected(self, z: Array, root: Array) -> tuple[Array, Array]:
        """The minimum, if the smooth model has its own at z and the inverse Hessian rootᵀroot.

        Also return the weight of the far side's gradient in the mixture.
        """
        image = matvec(root, self.jump)
        weight = jnp.where(self.rise(z) > 0, jnp.minimum(self.rise(z) / dot(image, image), 1), 0)
        return z - weight * vecmat(image, root), weight
