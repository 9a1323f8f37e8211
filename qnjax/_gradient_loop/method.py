"""The interface of a method: from the step just taken to the next direction."""

import abc
import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from qnjax._core.driver import Needs, Solver
from qnjax._core.exchange import Hessian
from qnjax._core.problem import InverseHessian, StepProblem
from qnjax._gradient_loop.loop import GradientStepper
from qnjax._gradient_loop.state import Step
from qnjax._gradient_loop.trial import always_reads_gradient
from qnjax.line_search import LineSearch, StrongWolfe


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(Solver):
    """Base of all gradient methods. Write `start` and `update`, or subclass `DenseMethod`.

    The loop calls `start` at x0, and again for each restart: when a direction is not downhill, and
    when the stopping rule finds that the method has stopped too early.

    Examples:
        >>> class SteepestDescent(qnjax.Method):
        ...     def start(self, x, g, diagonal):
        ...         return (), -diagonal * g
        ...     def update(self, state, step):
        ...         return state, -step.g
        >>> def bowl(x):
        ...     return (x[0] - 1) ** 2 + 4 * (x[1] + 2) ** 2
        >>> qnjax.minimize(bowl, [0, 0], method=SteepestDescent()).x.round(2).tolist()
        [1.0, -2.0]
    """

    @abc.abstractmethod
    def start(self, x: Array, g: Array, diagonal: Array) -> tuple[Any, Array]:
        """Return a state (any pytree of arrays) for H = diag(`diagonal`), and the direction."""

    @abc.abstractmethod
    def update(self, state: Any, step: Step) -> tuple[Any, Array]:
        """Return the new state and the next direction."""

    def default_line_search(self) -> LineSearch:
        """The search to use when `minimize` is given none."""
        return StrongWolfe()

    def inverse_hessian(self, state: Any) -> InverseHessian:
        """What `Result.hess_inv` holds."""
        return None

    # The hooks below serve the built-in methods and are not part of the public interface.

    _needs = Needs.GRADIENT

    def _stepper(self, problem: StepProblem) -> GradientStepper:
        return GradientStepper(problem, self, problem.line_search)

    def _line_search(self) -> LineSearch:
        return self.default_line_search()

    def _always_reads_derivatives(self, problem: StepProblem) -> bool:
        return always_reads_gradient(
            problem.line_search, problem.is_differenced, problem.gradient_is_free
        )

    def _restart(self, state: Any, x: Array, g: Array, diagonal: Array) -> tuple[Any, Array]:
        """`start`, which may reuse the storage of an old state."""
        return self.start(x, g, diagonal)

    def _first_diagonal(self, g: Array, unit_free: Array) -> tuple[Array, Array]:
        """The diagonal of H at x0 and the first step length. `unit_free` is the loop's default."""
        return unit_free, jnp.ones((), g.dtype)

    def _first_trial(self, decrease: Array, slope: Array) -> Array:
        """The first step length to try along a direction of this slope, after this `decrease`."""
        return jnp.ones_like(slope)

    def _resume(self, hess_inv: InverseHessian, x: Array) -> Any:
        """The state for a warm start."""
        raise ValueError(
            f"hess_inv0 was given, but {type(self).__name__} cannot start from an inverse "
            "Hessian: leave it out, or use method='auto'."
        )

    def _precondition(self, state: Any, v: Array) -> Array | None:
        """Hv, if the state holds a positive definite estimate H of the inverse Hessian."""
        return None

    def _diagonal(self, state: Any) -> Array | None:
        """The diagonal of that H, or an estimate of it."""
        return None

    @property
    def _can_resume(self) -> bool:
        return type(self)._resume is not Method._resume

    def _stored(self, state: Any) -> Any:
        """The state from `start` or `_resume`, in the form that the loop carries to `update`."""
        return state

    def _check(self, line_search: LineSearch, has_bounds: bool) -> None:
        return None

    def _bind(self, problem: StepProblem, hessian: Hessian | None) -> "Method":
        """The method to take one step with. Methods that need the Hessian receive it here."""
        return self

    def _gradients_per_direction(self, n: int) -> int:
        """How many evaluations of the gradient one call of `start` or `update` makes."""
        return 0

    def _is_dense(self) -> bool:
        return False

    def _keeps_to_span(self) -> bool:
        """Whether the loop should remove rounding errors that take d out of the gradients' span."""
        return False

    def _follows_kinks(self) -> bool:
        """Whether gᵀHg vanishes at a kink only if it is a minimum (Lewis & Overton 2013)."""
        return False
