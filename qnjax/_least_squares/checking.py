"""Run the second-order check on a doubtful least-squares solution, and act on its trials.

The check works on z = Dx, where D is about the length of each column of J. In x, the curvature of a
variable in tiny units would overflow.
"""

import jax.numpy as jnp
from jax import Array

from qnjax._check.check import Candidate, aim, read
from qnjax._core.arrow import matvec, times_columns, vecmat
from qnjax._core.linalg import overall_size, power_of_two
from qnjax._core.problem import Box, StepProblem, free_variables
from qnjax._core.status import RUNNING
from qnjax._least_squares.model import LeastSquaresPoint
from qnjax._least_squares.state import LeastSquaresState
from qnjax._least_squares.verdict import RoundingError
from qnjax._xla.control_flow import select


def aim_probe(problem: StepProblem, state: LeastSquaresState, begins: Array) -> LeastSquaresState:
    check, step, status = aim(_candidate(problem, state), state.check, begins)
    state = state._replace(check=check, is_checking=jnp.asarray(True), status=status)
    return _with_step(problem, state, step)


def read_probe(
    problem: StepProblem, state: LeastSquaresState, trial: LeastSquaresPoint, decrease: Array
) -> tuple[LeastSquaresState, Array]:
    """Read a trial of the check. Return the state, and whether to begin another probe."""
    candidate, scale = _candidate(problem, state), power_of_two(state.model.scale)
    values = trial.x * scale, candidate.f - decrease, trial.g / scale
    check, step, decision = read(candidate, state.check, state.proposal.z, *values)
    state = _with_step(problem, state._replace(check=check, status=decision.status), step)

    # A restart evaluates the point once more, because the model needs its Jacobian.
    point = select(decision.moves, trial._replace(anchor=state.point.anchor), state.point)
    restarts = decision.follow_up.restarts & (decision.status == RUNNING)
    progress = state.progress.after_restart(point.effective, is_settled=jnp.asarray(False))
    return state._replace(
        point=point,
        proposal=state.proposal._replace(x=jnp.where(restarts, point.x, state.proposal.x)),
        trials=jnp.where(restarts, 0, state.trials),
        is_checking=~restarts,
        progress=select(restarts, progress, state.progress),
        nit=state.nit + decision.moves.astype(jnp.int32),
    ), decision.follow_up.aims & (decision.status == RUNNING)


def _with_step(problem: StepProblem, state: LeastSquaresState, step: Array) -> LeastSquaresState:
    x = state.point.x + step / power_of_two(state.model.scale)
    x = x if problem.box is None else problem.box.clip(x)
    return state._replace(proposal=state.proposal._replace(x=x, z=step))


def _candidate(problem: StepProblem, state: LeastSquaresState) -> Candidate:
    point, scale, root = state.point, power_of_two(state.model.scale), state.proposal.root
    root = times_columns(root, scale / state.model.scale)
    rounding = RoundingError.at(problem, state.model, point).rounding
    scaled = problem.replace(
        follows_gradient=True,
        x0_size=jnp.maximum(overall_size(problem.x0 * scale), jnp.sqrt(2 * point.effective)),
        box=problem.box and Box(*(side * scale for side in problem.box)),
    )
    return Candidate(
        problem=scaled,
        x=point.x * scale,
        f=point.effective,
        g=point.g / scale,
        free=free_variables(problem.box, point.x, point.g),
        progress=state.progress,
        precondition=lambda r: vecmat(matvec(root, r), root),
        diagonal=lambda: jnp.ones_like(scale),
        predicted=state.proposal.edm,
        rounding=rounding / 4,  # the check wants an estimate, and `rounding` is an upper bound
        follows_kinks=state.proposal.edm <= rounding,
    )
