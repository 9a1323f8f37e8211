"""What an SQP run carries from one evaluation to the next."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._check.check import Check
from qnjax._check.convergence import Progress
from qnjax._core.driver import Stall
from qnjax._core.linalg import diagonal_matrix, typical_x, vecmat
from qnjax._core.problem import Box, PyTree, StepProblem
from qnjax._core.status import first_status
from qnjax._sqp.merit import Merit
from qnjax._sqp.model import SQPDirection, SQPPoint, violations

NO_VARIABLE = -1


class SQPPhase(enum.IntEnum):
    OPTIMISE = 0
    RESTORE = 1  # minimise the violations, each scaled by `Setting.units`
    POLISH = 2  # minimise them unscaled, to report the least infeasible point in the user's units


class Best(NamedTuple):
    x: Array
    f: Array
    g: Array
    aux: PyTree
    violations: Array
    multipliers: Array


class Tangents(NamedTuple):
    """The directions that the active constraints leave free."""

    basis: Array  # Z, such that ZZᵀ is H on their null space
    # Removes the normals from a gradient, in variables scaled by the diagonal of H.
    projector: Array
    dimension: Array
    free: Array  # the variables that no bound holds
    is_active: Array  # for each constraint
    scales: Array  # the diagonal of H
    extent: Array  # the largest size that the constraints give to a variable


class SQPState(NamedTuple):
    point: SQPPoint
    least_size: Array  # of each variable; zero for one that is fixed
    is_curved: Array  # for each variable: a step has changed its entry in the Jacobian by over half
    largest_multipliers: Array
    funnel: Array  # the largest violation of each constraint that a trial may have
    refuge: Array  # the last feasible x, or NaN
    factor: Array  # L, with H = LLᵀ
    is_fresh: Array  # the factor has had no update
    way: SQPDirection
    slope: Array  # of the merit along `way`
    rounding: Array  # of the merit
    noise: Array  # `rounding`, plus a floor for a minimum at which every term is zero
    t: Array
    trial: Array
    trials: Array  # of this search
    is_starting: Array  # the trial is the start of a phase
    merit: Merit
    phase: Array
    phases: Array
    restarts: Array
    goal: Array  # the merit at which a restoration ends
    restorations: Array
    first_slope: Array  # ‖size∘g‖ at the start, or after a check or a wall; 0 until it is measured
    first_f: Array
    idle: Stall
    met_barrier: Array
    avoids_bounds: Array  # it has met a wall, or a point on a bound gave NaN or inf
    sounded: Array  # the variable that the trial moves, as a check begins; see `walls`
    is_at_wall: Array  # for each variable: its sounding has found it settled
    is_on_bound: Array  # and that its bound is no wall, but simply active
    best: Best
    is_checking: Array  # also true until the restart from a point that the check found has begun
    check: Check
    tangents: Tangents
    probe_step: Array
    progress: Progress
    status: Array
    nit: Array
    nfev: Array
    njev: Array

    def size(self, x: Array) -> Array:
        return jnp.where(self.least_size > 0, jnp.maximum(self.least_size, jnp.abs(x)), 0)

    @property
    def terms(self) -> Array:
        """|g| + |λ|ᵀ|∇c|: the size of the terms in each entry of the Lagrangian's gradient."""
        by_constraints = vecmat(jnp.abs(self.way.multipliers), jnp.abs(self.point.jacobian))
        return jnp.where(self.merit.is_restoring, 0, jnp.abs(self.point.g)) + by_constraints

    def outcome(self) -> Best:
        point = self.point
        return Best(
            x=point.x,
            f=point.f,
            g=point.g,
            aux=point.aux,
            violations=self.merit.violations[0],
            multipliers=jnp.where(self.merit.is_restoring, 0, self.way.multipliers),
        )


class Setting(NamedTuple):
    """What stays the same through a run."""

    problem: StepProblem
    ftol: Array | None
    sides: Box
    box: Box
    first_size: Array
    eps: float

    @classmethod
    def of(cls, problem: StepProblem) -> "Setting":
        assert problem.sides is not None
        x0, box = problem.x0, problem.box or Box.unbounded(problem.x0)
        return cls(
            # A step may raise f to gain feasibility, which the driver's `ftol` would take for
            # convergence.
            problem=problem.replace(ftol=None),
            ftol=problem.ftol,
            sides=problem.sides,
            box=box,
            first_size=jnp.minimum(typical_x(x0), box.upper - box.lower),
            eps=problem.constraint_eps,
        )

    def units(self, state: SQPState, point: SQPPoint) -> Array:
        """The scale of each constraint, chosen so that no scaled violation exceeds 1."""
        units = point.reach(state.size(point.x)) + violations(self.sides, point.c)
        return jnp.where(units > 0, units, 1)

    def blank_state(self) -> SQPState:
        x0, aux = self.problem.x0, self.problem.aux_zeros
        c = jnp.zeros_like(self.sides.lower)
        zero, count, no = jnp.zeros((), x0.dtype), jnp.zeros((), jnp.int32), jnp.asarray(False)
        zeros, nan = jnp.zeros_like(x0), zero + jnp.nan
        square = diagonal_matrix(zeros)
        point = SQPPoint(x0, zero, aux, zeros, c, jnp.zeros((c.size, x0.size), x0.dtype))
        if (anchor := self.problem.blank_anchor) is not None:
            point = point._replace(noise=jnp.zeros(1 + c.size, c.dtype), anchor=anchor)
        return SQPState(
            point=point,
            least_size=self.first_size,
            is_curved=zeros > 0,
            largest_multipliers=c,
            funnel=c,
            refuge=zeros + nan,
            factor=square,
            is_fresh=no,
            way=SQPDirection(zeros, zeros, x0, c, zeros, c, no),
            slope=zero,
            rounding=zero,
            noise=zero,
            t=zero,
            trial=x0,
            trials=count,
            is_starting=~no,
            merit=Merit.of(zero, c, no, c + 1),
            phase=count,
            phases=count,
            restarts=count,
            goal=zero,
            restorations=zero,
            first_slope=zero,
            first_f=zero,
            idle=Stall.none(),
            met_barrier=no,
            avoids_bounds=no,
            sounded=count + NO_VARIABLE,
            is_at_wall=zeros > 0,
            is_on_bound=zeros > 0,
            best=Best(x=x0, f=zero, g=zeros, aux=aux, violations=c, multipliers=c),
            is_checking=no,
            check=Check.blank(x0),
            tangents=Tangents(square, square, count, zeros > 0, c > 0, zeros, zero),
            probe_step=zeros,
            progress=Progress.begin(zero),
            status=first_status(),
            nit=count,
            nfev=count,
            njev=count,
        )
