"""What the loop carries, and the operations on it that its parts share."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._check import convergence
from qnjax._check.check import Check
from qnjax._check.convergence import Progress
from qnjax._core.driver import exceeds_budget, rounding_error
from qnjax._core.linalg import dot
from qnjax._core.margins import SIGNIFICANT
from qnjax._core.problem import PyTree, StepProblem
from qnjax._gradient_loop.patience import Patience
from qnjax._gradient_loop.span import Span
from qnjax.line_search import Line, LineSearch

if TYPE_CHECKING:
    from qnjax._gradient_loop.method import Method


class Step(NamedTuple):
    """The step just taken. Vectors are flat and real.

    Attributes:
        x: The new point.
        g: The gradient there.
        s: The change in x.
        y: The change in the gradient.
        d: The direction that was searched.
        t: The accepted multiple of `d`.
        slope: gᵀd at the old point.
        is_first: True if the inverse Hessian is still the first guess, whose size is arbitrary.
        free: None without bounds. With them, False for each variable at an active bound; `g` and
            `y` are then zero where they do not apply, and `s` may differ from `t * d`.

    Examples:
        >>> s, y, g = jnp.array([[1.0, 0.0], [2.0, 1.0], [1.0, 1.0]])
        >>> step = qnjax.Step(x=s, g=g, s=s, y=y, d=s, t=1.0, slope=-1.0, is_first=False)
        >>> (qnjax.BFGS().next_inverse_hessian(jnp.eye(2), step) @ y).round(3).tolist()[0]  # s[0]
        1.0
    """

    x: Array
    g: Array
    s: Array
    y: Array
    d: Array
    t: Array
    slope: Array
    is_first: Array
    free: Array | None = None


class GradientPoint(NamedTuple):
    x: Array
    f: Array
    g: Array
    aux: PyTree


class Search(NamedTuple):
    """The search in progress along `d`."""

    d: Array
    line: Line
    state: PyTree  # the line search's own
    step: Array  # the next to try
    trials: Array
    best_step: Array
    best_value: Array
    is_fallback: Array  # the search is over, and this trial returns to its best step
    predicted_decrease: Array  # the most that f is thought to fall along this line
    is_probe: Array  # not a search: the trial belongs to the check


class GradientState(NamedTuple):
    point: GradientPoint
    model: PyTree  # the method's state
    is_first_model: Array  # the model comes from x0, and has had no update
    search: Search
    progress: Progress
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    check: Check | None  # None with `tol`
    patience: Patience | None
    span: Span | None
    # f or g was not finite at x0, which is on a bound, and the trial is a second start inside the
    # box. None without bounds.
    starts_inside: Array | None

    @property
    def trusts_few_probes(self) -> Array | bool:
        """Whether a check may succeed although its probes have not covered every direction."""
        return self.patience is None or self.patience.has_restarted

    @property
    def measured_noise(self) -> Array | float:
        """The noise from the check that the line search must tolerate; zero without `patience`."""
        if self.patience is None or self.check is None:
            return 0.0
        return SIGNIFICANT * self.check.verification.noise


@dataclasses.dataclass(frozen=True)
class Context:
    """What stays the same throughout a run."""

    problem: StepProblem
    method: "Method"
    line_search: LineSearch

    def begin_search(
        self,
        point: GradientPoint,
        d: Array,
        guess: Array,
        progress: Progress,
        noise: Array | float = 0.0,
    ) -> Search:
        """Begin a search from `point` along `d`."""
        f, precision = point.f, self.problem.precision
        noise = convergence.allowed_rise(
            precision, progress, f, rounding_error(precision, f) + noise
        )
        line = Line(f, dot(point.g, d), guess, noise)
        state, step = self.line_search.start(line)
        no, count = jnp.asarray(False), jnp.zeros((), jnp.int32)
        step = jnp.asarray(step, f.dtype)
        return Search(
            d=d,
            line=line,
            state=state,
            step=step,
            trials=count,
            best_step=jnp.zeros_like(f),
            best_value=f,
            is_fallback=no,
            predicted_decrease=-line.slope / 2,
            is_probe=no,
        )

    def feasible(self, point: GradientPoint, d: Array) -> Array:
        box = self.problem.box
        if box is None:
            return d
        return jnp.where(box.is_active(point.x, d) | box.active_set(point.x, point.g), 0, d)

    def projected_gradient(self, point: GradientPoint) -> Array:
        return self.problem.projected_gradient(point.x, point.g)

    def direction_cost(self) -> tuple[int | Array, int]:
        gradients = self.method._gradients_per_direction(self.problem.x0.size)
        return gradients * (1 + self.problem.values_per_derivative), gradients

    def charge_for_direction(self, state: GradientState) -> GradientState:
        values, gradients = self.direction_cost()
        return state._replace(nfev=state.nfev + values, njev=state.njev + gradients)

    @property
    def step_cost(self) -> int | Array:
        return 1 + self.problem.values_per_derivative + self.direction_cost()[0]

    def is_spent(self, state: GradientState, steps: int) -> Array:
        """Whether `steps` more steps could exceed `maxfev`."""
        return exceeds_budget(self.problem, state.nfev, steps * self.step_cost)
