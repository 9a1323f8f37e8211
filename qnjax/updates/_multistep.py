"""Two-step methods: BFGS with the tangents of curves through the last three points."""

import abc
import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.checks import check_choice, check_number
from qnjax._core.linalg import diagonal_matrix, dot, matvec, norm
from qnjax._core.problem import InverseHessian
from qnjax._gradient_loop.initial_hessian import identity_start
from qnjax._gradient_loop.method import Method
from qnjax._gradient_loop.state import Step
from qnjax._xla.control_flow import select, while_loop
from qnjax.line_search import LineSearch, ObeidCubic, StrongWolfe
from qnjax.updates import _multistep_curves as curves
from qnjax.updates._base import as_dense
from qnjax.updates._bfgs import bfgs_correction
from qnjax.updates._low_rank import Secant, correct

# Beyond δ = 3, the older step outweighs the newer and the gain over BFGS is lost.
_WIDEST_SPACING = 3.0
# Rounds of optimising δ and θ in turn. Fitted.
_ALTERNATIONS = 8
# The pair (r, w) is used only if the cosine of the angle between them exceeds this. Fitted.
_LEAST_COSINE = 1e-4


class MultistepMemory(NamedTuple):
    H: Array
    s: Array  # the last step, or zeros
    y: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class MultistepMethod(Method):
    metric: str = "current"
    self_scaling: bool = True

    def __post_init__(self) -> None:
        check_choice("metric", self.metric, ("identity", "current", "next"))

    @abc.abstractmethod
    def _weight(self, chords: curves.Chords) -> Array:
        """The weight μ of the older step in r = s − μs₋ and w = y − μy₋."""

    def start(self, x: Array, g: Array, diagonal: Array) -> tuple[MultistepMemory, Array]:
        return self._resume(diagonal_matrix(diagonal), x), -diagonal * g

    def update(self, state: MultistepMemory, step: Step) -> tuple[MultistepMemory, Array]:
        mu = self._weight(self._chords(state, step))
        r, w = step.s - mu * state.s, step.y - mu * state.y
        # Without an older step μ is NaN, so this test fails and the plain pair (s, y) is used.
        is_curved = dot(r, w) > _LEAST_COSINE * norm(r) * norm(w)
        r, w = select(is_curved, (r, w), (step.s, step.y))

        Hw = matvec(state.H, w)
        rw, wHw = dot(r, w), dot(w, Hw)
        secant = Secant(
            s=r, Hy=Hw, yHy=wHw, sy=rw, sBs=jnp.full_like(rw, jnp.nan), is_first=step.is_first
        )
        if self.self_scaling:
            ratio = -step.t * step.t * step.slope / dot(step.s, step.y)
            scale = jnp.where(step.is_first, ratio, jnp.maximum(1, ratio))
        else:
            scale = jnp.where(step.is_first, rw / wHw, 1)
        H, Hg = correct(state.H, bfgs_correction(secant, scale), step.g, matvec(state.H, step.g))
        return MultistepMemory(H, step.s, step.y), -Hg

    def default_line_search(self) -> LineSearch:
        return StrongWolfe() if self.self_scaling else ObeidCubic()

    def inverse_hessian(self, state: MultistepMemory) -> Array:
        return state.H

    def _chords(self, last: MultistepMemory, step: Step) -> curves.Chords:
        s, y = step.s, step.y
        if self.metric == "identity":
            new, old, mixed = dot(s, s), dot(last.s, last.s), dot(s, last.s)
        elif self.metric == "current":
            # H⁻¹s is −t times the old gradient.
            new, old = -step.t * step.t * step.slope, dot(last.s, last.y)
            mixed = step.t * dot(y - step.g, last.s)
        else:
            new, old, mixed = dot(s, y), dot(last.s, last.y), (dot(s, last.y) + dot(last.s, y)) / 2
        new, old = jnp.sqrt(new), jnp.sqrt(jnp.where(old > 0, old, jnp.nan))
        return curves.Chords(new / old, jnp.clip(mixed / new / old, -1, 1))

    def _first_diagonal(self, g: Array, unit_free: Array) -> tuple[Array, Array]:
        return super()._first_diagonal(g, unit_free) if self.self_scaling else identity_start(g)

    def _resume(self, hess_inv: InverseHessian, x: Array) -> MultistepMemory:
        return MultistepMemory(as_dense(hess_inv), jnp.zeros_like(x), jnp.zeros_like(x))

    def _is_dense(self) -> bool:
        return True

    def _keeps_to_span(self) -> bool:
        return True

    def _allows_padding(self) -> bool:
        return True


def _bounded(delta: Array) -> Array:
    return jnp.clip(delta, -_WIDEST_SPACING, _WIDEST_SPACING)


@dataclasses.dataclass(frozen=True, kw_only=True)
class TwoStep(MultistepMethod):
    """BFGS with the pair r = s − μs₋, w = y − μy₋, where μ = δ²/(2δ + 1) (Ford & Moghrabi 1994).

    r and w are tangents of quadratics through the last three points and gradients, whose nodes are
    spaced in the ratio δ, with |δ| ≤ 3. If rᵀw is not clearly positive, (s, y) is used instead. The
    method is a reconstruction.

    Attributes:
        metric: The norm that measures the steps: "identity", or the "current" or the "next" H⁻¹.
        self_scaling: Start H from the sizes of x0, and multiply it by max(1, sᵀH⁻¹s/sᵀy) before
            each update. Otherwise H starts as in `BFGS`, and the search is `ObeidCubic`.
        nodes: "accumulative" spaces them by the lengths of the steps, "fixed-point" by the
            distances from the newest point, and "unit" evenly.

    Examples:
        >>> method = qnjax.TwoStep(nodes="unit")
        >>> rosenbrock = problems.get("rosenbrock", n=2)
        >>> qnjax.minimize(rosenbrock.fun, rosenbrock.x0, method=method).x.round(2).tolist()
        [1.0, 1.0]
    """

    nodes: str = "accumulative"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("nodes", self.nodes, ("accumulative", "fixed-point", "unit"))

    def _weight(self, chords: curves.Chords) -> Array:
        if self.nodes == "unit":
            return jnp.full_like(chords.ratio, 1 / 3)
        delta = chords.ratio if self.nodes == "accumulative" else curves.fixed_point_spacing(chords)
        return curves.tangent_weight(_bounded(delta), 1.0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MinimumCurvature(MultistepMethod):
    """`TwoStep` with the δ that makes the curve straightest (Ford & Moghrabi 1996).

    δ is the positive root of bδ³ − cδ² + cδ − a, where a, b and c are the inner products of s with
    s, s₋ with s₋, and s with s₋. The method is a reconstruction.

    Attributes:
        metric: As for `TwoStep`.
        self_scaling: As for `TwoStep`.

    Examples:
        >>> method = qnjax.MinimumCurvature()
        >>> cubic = problems.get("cubic", n=2)
        >>> qnjax.minimize(cubic.fun, cubic.x0, method=method).x.round(2).tolist()
        [1.0, 1.0]
    """

    def _weight(self, chords: curves.Chords) -> Array:
        return curves.tangent_weight(_bounded(curves.flattest_spacing(chords, 1.0)), 1.0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class RationalMinimumCurvature(MultistepMethod):
    """`MinimumCurvature` on a quadratic divided by 1 + θτ (after Obeid 1998).

    With z = 1 + θ, μ = δ²/(δ + z(1 + δ)), and δ is the positive root of bδ³ − cδ² + z(cδ − a).
    The method is a reconstruction: the thesis's own equations were not available.

    Attributes:
        metric: As for `TwoStep`.
        self_scaling: As for `TwoStep`.
        theta: A number above −1, where 0 is `MinimumCurvature`; "optimal" for the straightest
            curve with the δ of θ = 0; or "joint" for the straightest over both δ and θ.

    Examples:
        >>> method = qnjax.RationalMinimumCurvature(theta=-0.5)
        >>> wood = problems.get("wood", n=4)
        >>> qnjax.minimize(wood.fun, wood.x0, method=method).x.round(2).tolist()
        [1.0, 1.0, 1.0, 1.0]
    """

    theta: float | str = "optimal"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.theta, str):
            check_choice("theta", self.theta, ("optimal", "joint"))
        else:
            check_number("theta", self.theta, above=-1)

    def _weight(self, chords: curves.Chords) -> Array:
        if not isinstance(self.theta, str):
            given = 1.0 + self.theta
            return curves.tangent_weight(_bounded(curves.flattest_spacing(chords, given)), given)

        def alternate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, _, z = carry
            delta = _bounded(curves.flattest_spacing(chords, z))
            return count + 1, delta, curves.flattest_pole(delta)

        rounds = _ALTERNATIONS if self.theta == "joint" else 1
        start = (jnp.zeros((), jnp.int32), chords.ratio, jnp.ones_like(chords.ratio))
        _, delta, z = while_loop(lambda carry: carry[0] < rounds, alternate, start)
        return curves.tangent_weight(delta, z)
