"""Newton's method, with the Hessian from automatic differentiation or from differences."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax._core.checks import check_choice
from qnjax._core.exchange import Hessian
from qnjax._core.linalg import all_, diagonal_matrix, dot, outer, overall_size
from qnjax._core.problem import Box, StepProblem
from qnjax._gradient_loop.initial_hessian import unit_free_diagonal
from qnjax._gradient_loop.method import Method
from qnjax._gradient_loop.state import Step
from qnjax._xla.control_flow import cond, for_each, vary, varying_axes
from qnjax._xla.namespace import namespace
from qnjax.updates._newton_modifications import REMEDIES, newton_direction

Gradient = Callable[[Array], Array]

# Hessian-vector products are batched 64 at a time: enough for an efficient matrix product, and few
# enough to bound the memory.
_COLUMNS_AT_ONCE = 64
# For its difference step, a variable near zero is given 1% of min(size of x, 1) as its size.
# Fitted.
_LEAST_SCALE = 1e-2


@dataclasses.dataclass(frozen=True, kw_only=True)
class Newton(Method):
    """d = −G⁻¹g, with G the exact Hessian, and a remedy where G is not positive definite.

    An iteration takes n Hessian-vector products and O(n³) arithmetic. Each Hessian adds one to
    `nfev` and to `njev`, for the gradient that it differentiates.

    Attributes:
        remedy: What to do when the Cholesky factorisation of G fails.

            - "levenberg-marquardt": add a multiple of the diagonal's size.
            - "modified-cholesky": raise the pivots while factorising (Gill & Murray 1974).
            - "fiacco-mccormick": follow a direction of negative curvature.
            - "goldstein-price": take a scaled steepest-descent step.

    Examples:
        >>> method = qnjax.Newton(remedy="modified-cholesky")
        >>> rosenbrock = problems.get("rosenbrock", n=2)
        >>> qnjax.minimize(rosenbrock.fun, rosenbrock.x0, method=method).x.round(2).tolist()
        [1.0, 1.0]
    """

    remedy: str = "levenberg-marquardt"

    _hessian_at: Hessian | None = dataclasses.field(default=None, repr=False, compare=False)
    _box: Box | None = dataclasses.field(default=None, repr=False, compare=False)

    _reads_hessian = _needs_exact_hessian = True

    def __post_init__(self) -> None:
        check_choice("remedy", self.remedy, REMEDIES)

    def start(self, x: Array, g: Array, diagonal: Array) -> tuple[Array, Array]:
        return self._factorise(x, g)

    def update(self, state: Array, step: Step) -> tuple[Array, Array]:
        return self._factorise(step.x, step.g)

    def inverse_hessian(self, state: Array) -> Array:
        basis = vary(jnp.eye(len(state), dtype=state.dtype), varying_axes(state))
        # The state is zero if the run ended at x0, before any Hessian.
        factor = jnp.where(state[0, 0] == 0, basis, state)
        return jax.scipy.linalg.cho_solve((factor, True), basis)

    def _factorise(self, x: Array, g: Array) -> tuple[Array, Array]:
        """The Cholesky factor of the Hessian, modified if need be, and the direction."""
        if self._hessian_at is None:
            raise TypeError(
                f"{type(self).__name__} needs the Hessian of the objective, so it cannot be "
                "stepped from outside: run it with qnjax.minimize."
            )
        G, full_g = self._hessian_at(x)
        # The curvature at which a step would be about as long as x.
        default_curvature = 1 / unit_free_diagonal(x, g)
        G = jnp.where(jnp.isfinite(G), G, diagonal_matrix(default_curvature))
        if self._box is not None:
            free = ~self._box.active_set(x, full_g)
            G = jnp.where(free[:, None] & free[None, :], G, diagonal_matrix(default_curvature))
        G = (G + G.T) / 2
        factor = jnp.linalg.cholesky(G)
        d = newton_direction(factor, g)

        def remedied() -> tuple[Array, Array]:
            unit = lax.rsqrt(jnp.maximum(jnp.abs(jnp.diagonal(G)), default_curvature))
            factor, d = REMEDIES[self.remedy](outer(unit, unit) * G, unit * g)
            return factor / unit[:, None], unit * d

        is_sound = all_(jnp.isfinite(d)) & (dot(d, g) <= 0)
        return cond(is_sound, lambda: (factor, d), remedied)

    def _hessian(self, gradient: Gradient, problem: StepProblem, x: Array) -> tuple[Array, Array]:
        """The Hessian, and the gradient with no entry masked by a bound."""
        full_g, product = jax.linearize(gradient, x)
        basis = vary(jnp.eye(x.size, dtype=x.dtype), varying_axes(x))
        return lax.map(product, basis, batch_size=_COLUMNS_AT_ONCE), full_g

    def _bind(self, problem: StepProblem, hessian: Hessian | None) -> Method:
        if problem.is_differenced and type(self) is Newton:
            raise ValueError(
                "method Newton needs second derivatives, which a gradient from differences does "
                "not have: use method='finite-difference-newton', or leave jac out."
            )
        return dataclasses.replace(self, _hessian_at=hessian, _box=problem.box)

    def _gradients_per_direction(self, n: int) -> int:
        return 1

    def _is_dense(self) -> bool:
        return True


@dataclasses.dataclass(frozen=True, kw_only=True)
class FiniteDifferenceNewton(Newton):
    """`Newton` with column i of G as (g(x + heᵢ) − g(x))/h, made symmetric (Obeid 1998, 3.1).

    It needs no second derivatives. Each Hessian costs n + 1 gradients.

    Attributes:
        remedy: As for `Newton`.

    Examples:
        >>> method = qnjax.FiniteDifferenceNewton()
        >>> cubic = problems.get("cubic", n=2)
        >>> qnjax.minimize(cubic.fun, cubic.x0, method=method).x.round(2).tolist()
        [1.0, 1.0]
    """

    _needs_exact_hessian = False

    def _hessian(self, gradient: Gradient, problem: StepProblem, x: Array) -> tuple[Array, Array]:
        box = problem.box
        # A gradient that itself comes from differences has half the digits.
        share = problem.precision.coarsest ** (0.25 if problem.is_differenced else 0.5)
        xp = namespace(x)
        h = share * xp.maximum(xp.abs(x), _LEAST_SCALE * xp.minimum(overall_size(x), 1))
        moved = x + h
        if box is not None:
            has_room = box.upper - x >= xp.minimum(h, x - box.lower)
            moved = box.clip(xp.where(has_room, moved, x - h))
        moved = problem.representable(moved)
        index = xp.arange(x.size + 1, dtype=xp.int32)
        # The last index moves no variable, and gives the gradient at x.
        gradients = for_each(lambda i: gradient(xp.where(index[:-1] == i, moved, x)), index)
        return (gradients[:-1] - gradients[-1:]) / (moved - x)[:, None], gradients[-1]

    def _gradients_per_direction(self, n: int) -> int:
        return n + 1
