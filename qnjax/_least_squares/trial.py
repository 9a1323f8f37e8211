"""Compare the decrease at a trial point with the one that the model predicted."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.exchange import Misfit
from qnjax._core.linalg import all_
from qnjax._core.problem import StepProblem
from qnjax._least_squares.kink import Kink
from qnjax._least_squares.state import LeastSquaresState
from qnjax._least_squares.verdict import RoundingError
from qnjax._xla.control_flow import select

# The method switches between the models with and without the secant term S if the current one errs
# by more than 10% and the other is 1.5 times more accurate (Dennis, Gay & Welsch 1981).
_MODEL_ERROR, _BETTER = 0.1, 1.5
# A step that predicts less than 1e-8 of the undamped step's decrease is futile: the run would creep
# on without end.
_CREEPING = 1e-8


class TrialOutcome(NamedTuple):
    decrease: Array
    predicted: Array
    ratio: Array  # decrease / predicted
    slope: Array
    excess: Array  # of f over the model by JᵀJ alone
    rounding: Array  # the rounding error of f
    is_in_noise: Array  # the actual and the predicted decrease are both below `rounding`
    is_futile: Array  # the predicted decrease is negligible, or x did not move
    switches: Array  # the other model did better
    is_barrier: Array  # f is not finite at the trial
    may_cross_kink: Array  # the trial failed although it predicted only a small decrease

    @classmethod
    def of(
        cls, problem: StepProblem, state: LeastSquaresState, x: Array, misfit: Misfit
    ) -> "TrialOutcome":
        point, proposal, decrease = state.point, state.proposal, misfit.decrease
        slope, plain, by_secant = state.model.forecast(proposal.z)
        predicted, other = select(
            proposal.uses_secant, (plain - by_secant, plain), (plain, plain - by_secant)
        )
        predicted -= state.kink.rise(proposal.z)
        rounding = RoundingError.at(problem, state.model, point).rounding
        is_in_noise = (predicted < rounding) & (jnp.abs(decrease) < rounding)
        error, is_barrier = jnp.abs(decrease - predicted), ~jnp.isfinite(misfit.f)
        least = problem.precision.value * point.effective / 4
        is_plain = ~state.is_starting & ~state.is_checking & ~state.is_corrected & ~is_barrier
        is_short = (predicted > 0) & (predicted < state.kink_test)
        is_poor = (error > _MODEL_ERROR * predicted + rounding) & (problem.groups is None)
        is_fair = (predicted > 0) & (misfit.jumps_a_pole == 0)
        # Where each group meets its own bounds, the step may fail to descend until it is shorter.
        promised = predicted if problem.groups is None else abs(predicted)
        return cls(
            decrease=decrease,
            predicted=predicted,
            ratio=jnp.where(is_in_noise, 1, jnp.where(is_fair, decrease / predicted, -1)),
            slope=slope,
            excess=plain - decrease,
            rounding=rounding,
            is_in_noise=is_in_noise,
            is_futile=~(promised > jnp.maximum(least, _CREEPING * proposal.edm))
            | all_(x == point.x),
            switches=is_poor & (_BETTER * jnp.abs(decrease - other) < error) & ~state.is_corrected,
            is_barrier=is_barrier,
            may_cross_kink=is_plain & is_short & (decrease <= 0),
        )

    def kink(self, state: LeastSquaresState, g: Array) -> Kink:
        """The kink that the trial has crossed, if any. g is the gradient at the trial."""
        model, z = state.model, state.proposal.z
        jump = (g - state.point.g) / model.scale - model.gradient_change(z)
        kink, is_kink = Kink.shown_by(z, self.slope, self.excess, jump, self.rounding)
        return select(is_kink & self.may_cross_kink, kink, Kink.none(z))
