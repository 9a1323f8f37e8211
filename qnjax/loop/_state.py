"""What the loop carries, and the operations on it that its parts share."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _stopping as stopping
from qnjax._linalg import dot
from qnjax._problem import Problem
from qnjax._stopping import Progress
from qnjax.line_search import Line, LineSearch
from qnjax.updates import Method


class Point(NamedTuple):
    x: Array
    f: Array
    g: Array
    aux: Any


class Search(NamedTuple):
    """The search in progress along `d`."""

    d: Array
    line: Line
    state: Any
    step: Array  # the next to try
    trials: Array
    best_step: Array
    best_value: Array
    is_retreat: Array  # the search is over, and this trial returns to its best step
    gain: Array  # the most that this line is thought to offer
    is_look_back: Array  # not a search: the run has converged, and checks for a plateau


class State(NamedTuple):
    point: Point
    model: Any  # the method's state
    is_first_model: Array
    search: Search
    progress: Progress
    status: Array
    nit: Array
    nfev: Array
    njev: Array


@dataclasses.dataclass(frozen=True)
class Run:
    problem: Problem
    method: Method
    line_search: LineSearch

    def aim(self, point: Point, d: Array, guess: Array, progress: Progress) -> Search:
        """Begin a search from `point` along `d`."""
        f, precision = point.f, self.problem.objective.precision
        noise = stopping.allowed_rise(precision, progress, f, stopping.noise(precision, f))
        line = Line(f, dot(point.g, d), guess, noise)
        state, step = self.line_search.start(line)
        no, count = jnp.asarray(False), jnp.zeros((), jnp.int32)
        step = jnp.asarray(step, f.dtype)
        return Search(d, line, state, step, count, jnp.zeros_like(f), f, no, -line.slope / 2, no)

    def feasible(self, point: Point, d: Array) -> Array:
        box = self.problem.box
        if box is None:
            return d
        return jnp.where(box.blocks(point.x, d) | box.blocks(point.x, -point.g), 0, d)

    def free_gradient(self, point: Point) -> Array:
        box = self.problem.box
        return point.g if box is None else jnp.where(box.blocks(point.x, -point.g), 0, point.g)

    def direction_cost(self) -> tuple[int, int]:
        gradients = self.method._gradients_per_direction(self.problem.x0.size)
        return gradients * (1 + self.problem.objective.values_per_gradient), gradients

    def charge_for_direction(self, state: State) -> State:
        values, gradients = self.direction_cost()
        return state._replace(nfev=state.nfev + values, njev=state.njev + gradients)

    def is_spent(self, state: State, trips: int) -> Array:
        """Whether so many more trips could exceed `maxfev`."""
        cost = 1 + self.problem.objective.values_per_gradient + self.direction_cost()[0]
        return state.nfev > self.problem.maxfev - trips * cost
