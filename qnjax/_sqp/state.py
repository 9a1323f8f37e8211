"""What an SQP run carries from one evaluation to the next."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.driver import Stall
from qnjax._core.problem import PyTree
from qnjax._core.status import RUNNING
from qnjax._sqp.merit import Merit
from qnjax._sqp.model import Direction, Point


class Phase(enum.IntEnum):
    OPTIMISE = 0
    RESTORE = 1  # each violation in units of its constraint's gradient
    POLISH = 2  # in the user's units, in which the least infeasible point is reported


class Best(NamedTuple):
    x: Array
    f: Array
    g: Array
    aux: PyTree
    violations: Array
    multipliers: Array
    residual: Array  # the gradient of the Lagrangian
    status: Array  # RUNNING, or the verdict that a tour is checking
    edm: Array
    degenerate: Array
    is_precise: Array  # even gradients show no way down


class State(NamedTuple):
    point: Point
    least_size: Array  # of each variable; zero for one that is fixed
    terms: Array  # the largest that those of the gradient of the Lagrangian have been
    largest_multipliers: Array
    funnel: Array  # the violations that a trial may have
    refuge: Array  # the last feasible x, or NaN
    factor: Array
    is_fresh: Array  # the factor has had no update
    way: Direction
    slope: Array
    noise: Array
    t: Array
    trial: Array
    trials: Array  # of this search; −1 while the trial is the start of a phase
    merit: Merit
    phase: Array
    phases: Array
    restarts: Array
    goal: Array  # the merit at which a restoration ends
    restorations: Array
    first_slope: Array  # ‖size∘g‖ at the start, or at that of the last tour
    first_f: Array
    idle: Stall
    met_barrier: Array
    avoids_bounds: Array  # a point on one was not finite
    best: Best
    tours: Array
    tour_length: Array
    has_gone_far: Array  # on a tour from an infeasible point
    status: Array
    nit: Array
    nfev: Array
    njev: Array

    @property
    def is_on_tour(self) -> Array:
        return self.best.status != RUNNING

    def size(self, x: Array) -> Array:
        return jnp.where(self.least_size > 0, jnp.maximum(self.least_size, jnp.abs(x)), 0)
