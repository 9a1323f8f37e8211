"""The rule for `vmap`: a solve is traced once, and its lanes are run as suits the device."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import Array

from qnjax._core.problem import Solution
from qnjax._least_squares.step import LevenbergMarquardt
from qnjax._objective.traced import Constants, TracedObjective
from qnjax._solve.problem import Problem
from qnjax._xla.inspection import can_be_vmapped, is_straight_code, reads_at_unknown_index
from qnjax._xla.lanes import Schedule, batchable
from qnjax._xla.lanewise import lanewise
from qnjax._xla.meshes import is_on_a_mesh
from qnjax._xla.namespace import is_on_host
from qnjax._xla.scalar_trips import MOST_VARIABLES
from qnjax._xla.vector_lanes import refusal

Out = TypeVar("Out")


def solve_batchable(problem: Problem) -> Solution:
    """`problem.solve`, with our rule for any depth of `vmap`."""
    solution = traced_solver(problem)(problem)
    _show_indices_to_checkify(problem, solution.x)
    return solution


def _show_indices_to_checkify(problem: Problem, x: Array) -> None:
    """Evaluate the user's functions at x, for `checkify` alone to see.

    Its index checks cannot look inside our rule for `vmap`. Nothing reads these values, so without
    `checkify` JAX removes the evaluation before it compiles.
    """
    objective = problem.objective
    if not any(map(reads_at_unknown_index, objective.programs)) or objective.needs_plain_loop:
        return

    def evaluate(given: tuple[Constants, Array]) -> None:
        constants, x = given
        objective.call(constants, x)
        for each, data in zip(objective.constraints, constants.constraints, strict=True):
            each.fun(data.fun, (constants.held, objective.layout.unflatten(x)))

    given = problem.constants, x
    if not problem.is_serial and not is_on_a_mesh(given) and can_be_vmapped(evaluate, given):
        evaluate(given)


def traced_solver(example: Problem) -> Callable[[Problem], Solution]:
    """`solve_batchable` for problems like `example`. It may be called in a later `shard_map`."""
    return as_lanes(Problem.solve, example)


def as_lanes(function: Callable[..., Out], example: Problem, *others: Any) -> Callable[..., Out]:
    """Any `function(problem, *others)` that solves it, with that rule. It has no derivative."""
    if example.batching == "vector" and (example.objective.needs_plain_loop or example.is_serial):
        raise refusal("a solve that calls Python, or has an effect, a named axis or an open size")
    if example.objective.needs_plain_loop:
        return function

    def of_arrays(given: tuple[Any, ...]) -> Out:
        return function(example.replace(**given[0]), *given[1:])

    # In lockstep, lanes that have ended would go on calling Python.
    batching = "sequential" if example.is_serial else example.batching
    schedule = Schedule(batching, example.calls_python, _suits_scalars(example))
    solver = batchable(of_arrays, (example.arrays, *others), example.x0, schedule)
    return lambda problem, *others: solver((problem.arrays, *others))


def _suits_scalars(problem: Problem) -> bool:
    """The trips of the other methods have no inner loops, and take few kernels as they are."""
    objective = problem.objective
    is_small_fit = isinstance(problem.method, LevenbergMarquardt) and objective.groups is None
    is_small_fit &= objective.layout.size <= MOST_VARIABLES
    is_plain = all(map(is_straight_code, objective.programs)) and not is_on_a_mesh(problem.arrays)
    return is_small_fit and is_plain


def lane_by_lane(
    objective: TracedObjective,
    function: Callable[..., Out],
    x: Array,
    *others: Any,
    batching: str = "lockstep",
    is_linear: bool = False,
) -> Out:
    """`function(x, *others)`, which evaluates the objective, in bounded memory under `vmap`."""
    if is_on_host(x) or objective.needs_plain_loop:
        return function(x, *others)
    in_vectors = batching in ("auto", "vector")
    return lanewise(function, x, *others, in_vectors=in_vectors, is_linear=is_linear)
