"""The base of methods that keep the inverse Hessian whole."""

import abc
import dataclasses

from jax import Array

from qnjax._core.linalg import diagonal_matrix, diagonal_of, matvec, symmetric_matvec
from qnjax._core.problem import InverseHessian
from qnjax._gradient_loop.method import Method
from qnjax._gradient_loop.state import Step


@dataclasses.dataclass(frozen=True, kw_only=True)
class DenseMethod(Method):
    """Base of methods that keep the inverse Hessian H whole. Write `next_inverse_hessian`.

    Examples:
        >>> class PlainDFP(qnjax.DenseMethod):
        ...     def next_inverse_hessian(self, H, step):
        ...         s, y, Hy = step.s, step.y, H @ step.y
        ...         return H + jnp.outer(s, s) / (s @ y) - jnp.outer(Hy, Hy) / (y @ Hy)
        >>> A = jnp.array([[4.0, 1.0], [1.0, 0.5]])
        >>> exact = qnjax.StrongWolfe(c1=1e-6, c2=1e-3)
        >>> result = qnjax.minimize(
        ...     lambda x: x @ A @ x / 2, [1, 1], method=PlainDFP(), line_search=exact, maxiter=2
        ... )
        >>> result.hess_inv.round(2).tolist()  # A⁻¹, after n exact searches
        [[0.5, -1.0], [-1.0, 4.0]]
    """

    @abc.abstractmethod
    def next_inverse_hessian(self, H: Array, step: Step) -> Array:
        """Return H₊, a symmetric matrix. The next direction is −H₊g."""

    def start(self, x: Array, g: Array, diagonal: Array) -> tuple[Array, Array]:
        return diagonal_matrix(diagonal), -diagonal * g

    def update(self, state: Array, step: Step) -> tuple[Array, Array]:
        H = self.next_inverse_hessian(state, step)
        return H, -matvec(H, step.g)

    def inverse_hessian(self, state: Array) -> Array:
        return state

    def _precondition(self, state: Array, v: Array) -> Array:
        return symmetric_matvec(state, v)

    def _diagonal(self, state: Array) -> Array:
        return diagonal_of(state)

    def _is_overridden(self, name: str) -> bool:
        """Whether the method of this name comes from a user's subclass, and not from qnjax."""
        owner = next(kind for kind in type(self).__mro__ if name in vars(kind))
        return owner.__module__.partition(".")[0] != "qnjax"

    def _resume(self, hess_inv: InverseHessian, x: Array) -> Array:
        return as_dense(hess_inv)

    def _is_dense(self) -> bool:
        return True

    def _keeps_to_span(self) -> bool:
        return True

    def _allows_padding(self) -> bool:
        return True


def as_dense(hess_inv: InverseHessian) -> Array:
    return hess_inv.todense() if hasattr(hess_inv, "todense") else hess_inv
