"""A method's step, compiled without any objective, and the programs that go with it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._core.driver import spare_evaluations, whole_step
from qnjax._core.exchange import Points, Request
from qnjax._core.problem import Solution, StepProblem
from qnjax._run.answers import AnswerLayout, EvaluationIndex, indices_in
from qnjax._run.packing import LARGEST_PACKED, Packed, Packing, joined
from qnjax._run.store import stored
from qnjax._xla.executables import Executable, compile_without_sources

# 64 compiled steps are enough for a comparison of all methods.
_MOST_IN_MEMORY = 64


class StepReport(NamedTuple):
    """What Python must know after a step."""

    status: Any
    nit: Any
    njev: Any
    spare: Any  # the evaluations left after the next step, for refining differences
    anchor: Any  # the index of the evaluation whose anchor goes with the next request
    wanted: Any  # how many points a derivative-free method asks for
    read_derivatives: Any
    hessians_read: Any
    held: list[Any]  # the indices of the evaluations that the state refers to

    @classmethod
    def of(cls, vector: Array) -> "StepReport":
        numbers, count = np.asarray(vector).tolist(), len(cls._fields) - 1
        return cls._make([*numbers[:count], numbers[count:]])


class Stage(NamedTuple):
    """A run between two steps."""

    carried: Packed  # the problem, the method's state, and the number of steps so far
    x: Array  # the point that is wanted next, or several in rows
    report: Array


class CompiledSteps:
    """Each program is loaded or compiled at its first call."""

    def __init__(self, problem: StepProblem, in_place: bool) -> None:
        self._problem, self._in_place = problem, in_place
        self._programs: dict[str, Executable] = {}
        self.form = AnswerLayout(problem)

    def begin(self, problem: StepProblem) -> Stage:
        return self._call(self._begin, problem)

    def step(self, stage: Stage, answer_vector: np.ndarray) -> Stage:
        return self._call(self._step, stage.carried, stage.x, answer_vector, uses_up=self._in_place)

    def iterate(self, stage: Stage) -> tuple[Array, Array, Array]:
        return self._call(self._iterate, stage.carried)

    def solution(self, stage: Stage) -> Solution:
        return self._call(self._solution, stage.carried)

    def _call(self, function: Callable[..., Any], *arguments: Any, uses_up: bool = False) -> Any:
        name = function.__name__
        if name not in self._programs:
            compile_ = functools.partial(
                compile_without_sources,
                function,
                *arguments,
                is_small=_is_small(self._problem),
                donates_first=uses_up,
            )
            description = repr((name, self._problem, uses_up))
            is_shared = self._problem.is_built_in
            self._programs[name] = stored(description, compile_) if is_shared else compile_()
        return self._programs[name](*arguments)

    @functools.cached_property
    def _packing(self) -> Packing:
        return Packing(jax.eval_shape(self._first, self._problem), self._problem.x0.dtype)

    def _first(self, problem: StepProblem) -> tuple[StepProblem, Any, Any]:
        return problem, problem.stepper().begin(), np.int32(0)

    def _begin(self, problem: StepProblem) -> Stage:
        return self._stage(*self._first(problem), read=(False, 0))

    def _step(self, carried: Packed, x: Array, answer_vector: Array) -> Stage:
        problem, old, count = self._packing.unpack(carried)
        stepper, answer = (
            problem.stepper(),
            self.form.read(answer_vector, x, EvaluationIndex(count + 1)),
        )
        new = whole_step(stepper, old, answer)
        return self._stage(problem, new, count + 1, stepper.reads(old, answer, new))

    def _stage(self, problem: StepProblem, state: Any, count: Any, read: tuple[Any, Any]) -> Stage:
        stepper = problem.stepper()
        request, wanted = stepper.request(state), jnp.int32(1)
        if isinstance(request, Points):
            rows = jax.vmap(request.at)(jnp.arange(max(request.counts), dtype=jnp.int32))
            wanted, request = request.wanted, Request(rows)
        report = StepReport(
            status=state.status,
            nit=state.nit,
            njev=state.njev,
            spare=spare_evaluations(stepper, state),
            anchor=0 if request.anchor is None else request.anchor.number,
            wanted=wanted,
            read_derivatives=read[0],
            hessians_read=read[1],
            held=indices_in(state),
        )
        carried = self._packing.pack((problem, state, count))
        return Stage(carried, request.x, joined(jax.tree.leaves(report), np.int32))

    def _iterate(self, carried: Packed) -> tuple[Array, Array, Array]:
        problem, state, _ = self._packing.unpack(carried)
        return problem.stepper().iterate(state)

    def _solution(self, carried: Packed) -> Solution:
        problem, state, _ = self._packing.unpack(carried)
        return problem.stepper().solution(state)


def compiled_steps(problem: StepProblem, may_repeat: bool) -> CompiledSteps:
    """With `may_repeat`, a step may be taken twice from one stage, so that is not donated."""
    leaves, structure = jax.tree.flatten(problem)
    kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    in_place = not _is_small(problem) and not may_repeat
    return _kept(structure, kinds, in_place, jax.config.jax_enable_x64)


def _is_small(problem: StepProblem) -> bool:
    return problem.x0.size**2 <= LARGEST_PACKED


@functools.lru_cache(_MOST_IN_MEMORY)
def _kept(structure: Any, kinds: tuple[Any, ...], in_place: bool, x64: bool) -> CompiledSteps:
    problem = structure.unflatten(jax.ShapeDtypeStruct(*kind) for kind in kinds)
    return CompiledSteps(problem, in_place)
