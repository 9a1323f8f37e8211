"""The runner for one solve on concrete values: a Python loop that calls the step and the objective.

The two are compiled separately, so a new objective does not recompile the step.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from qnjax._core.driver import concluded, with_stop
from qnjax._core.exchange import Request
from qnjax._core.problem import Monitor, PyTree, Solution, StepProblem
from qnjax._core.status import RUNNING
from qnjax._objective.oracle import Oracle
from qnjax._run.answers import AnswerVector, EvaluationIndex
from qnjax._run.padding import can_pad, with_padding, without_padding
from qnjax._run.steps import Stage, StepReport, compiled_steps


@dataclasses.dataclass
class Session:
    """The state that survives an exception in a solve. Solving again retries the failed step."""

    run: "_PythonRun | None" = None

    @property
    def steps(self) -> int:
        return 0 if self.run is None else self.run.count

    def so_far(self) -> Solution | None:
        """None until a point has been evaluated."""
        return self.run.solution() if self.run is not None and self.run.count else None


def run_from_python(
    problem: StepProblem, oracle: Oracle, monitor: Monitor | None, session: Session
) -> Solution:
    """The arrays of `problem` and of the solution are NumPy's."""
    run = session.run = session.run or _PythonRun(problem, oracle)
    status: Any = run.report.status
    old_x, trace = problem.x0, None if monitor is None else monitor.start(problem.x0)
    while status == RUNNING:
        old = run.report
        run.take_step()
        status = run.report.status
        if monitor is not None and (run.report.nit > old.nit or old.njev == 0):
            x, f, g = run.iterate()
            seen: tuple[Any, ...] = (np.True_, np.int32(run.report.nit), x, f, g, x - old_x)
            trace, stops = monitor.observe(trace, *seen)
            status, old_x = with_stop(np.int32(status), stops), x
    return concluded(run.solution(), np.int32(status))._replace(trace=trace)


class _PythonRun:
    def __init__(self, problem: StepProblem, oracle: Oracle) -> None:
        self._oracle, self._size, self.count = oracle, problem.size, 0
        self._unpadded = problem if can_pad(problem) else None
        problem = problem if self._unpadded is None else with_padding(problem)
        self._is_lazy = (
            oracle.is_lazy
            and not problem.method._always_reads_derivatives(problem)
            and not problem.method._most_points(1)
        )
        # The aux and the anchor of each evaluation to which the state still refers.
        self._kept: dict[int, tuple[PyTree, PyTree]] = {0: (None, problem.blank_anchor)}
        first, residuals = EvaluationIndex(np.int32(0)), problem.residual_count
        problem = problem.replace(
            size=np.int32(problem.size),
            residual_count=None if residuals is None else np.float32(residuals),
            aux_zeros=first,
            blank_anchor=None if problem.blank_anchor is None else first,
        )
        self._steps = compiled_steps(problem, self._is_lazy or problem.method._reads_hessian)
        self._answer = AnswerVector(self._steps.form)
        self._stage = self._steps.begin(problem)
        self.report = StepReport.of(self._stage.report)

    @property
    def _anchor(self) -> PyTree:
        return self._kept.get(self.report.anchor, (None, None))[1]

    def take_step(self) -> None:
        """Evaluate what the step asks for, and take the step with that answer.

        A derivative that needs extra evaluations is computed only if the step reads it. To find
        that out, the step is first taken without it, which does no harm since a step is pure.
        """
        x: Any = np.asarray(self._stage.x)[..., : self._size]
        vector, anchor = self._answer, None
        if x.ndim > 1:
            answer = self._oracle.answer_at_rows(x[: self.report.wanted])
        else:
            request = Request(x, anchor=self._anchor)
            answer = self._oracle.answer(request, self.report.spare)
        vector.write_values(answer)
        if self._is_lazy:
            stage, report = self._try_step()
        if not self._is_lazy or report.read_derivatives:
            derivatives = answer.derivatives()
            vector.write_derivatives(derivatives)
            (stage, report), anchor = self._try_step(), derivatives.anchor
        hessians = 0
        while report.hessians_read > hessians:
            assert answer.hessian is not None
            vector.write_hessian(*answer.hessian(self.iterate(stage)[0]))
            (stage, report), hessians = self._try_step(), hessians + 1

        self._stage, self.report, self.count = stage, report, self.count + 1
        self._kept[self.count] = (answer.aux, anchor)
        self._kept = {number: self._kept[number] for number in report.held}

    def iterate(self, stage: Stage | None = None) -> tuple[Any, Any, Any]:
        x, f, g = map(np.asarray, self._steps.iterate(stage or self._stage))
        return x[: self._size], f, g[: self._size]

    def solution(self) -> Solution:
        solution = jax.tree.map(np.asarray, self._steps.solution(self._stage))
        aux = self._kept[int(solution.aux.number)][0]
        # A Python number in aux has a weak type. Drop that, as the compiled loop would.
        aux = jax.tree.map(
            lambda leaf: np.asarray(leaf) if jax.typeof(leaf).weak_type else leaf, aux
        )
        solution = solution._replace(aux=aux, anchor=self._anchor)
        return solution if self._unpadded is None else without_padding(solution, self._unpadded)

    def _try_step(self) -> tuple[Stage, StepReport]:
        stage = self._steps.step(self._stage, self._answer.vector)
        return stage, StepReport.of(stage.report)
