"""What a least-squares run carries from one evaluation to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._check.check import Check
from qnjax._check.convergence import Progress
from qnjax._core.driver import Stall
from qnjax._core.problem import Solution, StepProblem
from qnjax._core.status import first_status
from qnjax._least_squares.arrow_model import ArrowModel
from qnjax._least_squares.kink import Kink
from qnjax._least_squares.model import LeastSquaresPoint, QuadraticModel
from qnjax._least_squares.restarts import Restart
from qnjax._least_squares.trust_region import Proposal
from qnjax._least_squares.verdict import inverse_hessian


class LeastSquaresState(NamedTuple):
    point: LeastSquaresPoint
    unit: Array  # the power of two by which the residuals are divided
    model: QuadraticModel
    proposal: Proposal  # during the check, it holds the check's trial and the undamped root
    radius: Array
    kink: Kink  # for the next trial alone
    kink_test: Array  # a failed trial that predicted less than this is tested for a kink
    trials: Array  # since the latest start or restart
    is_corrected: Array  # the pending trial includes a geodesic correction
    avoids_bounds: Array  # stay strictly inside the box: a point on a bound was not finite
    stall: Stall
    is_checking: Array
    check: Check
    progress: Progress
    is_degenerate: Array  # at the latest halt
    restart: Restart
    status: Array
    nit: Array
    nfev: Array
    njev: Array

    @property
    def is_starting(self) -> Array:
        """Whether the trial is x0, or the point of a restart."""
        return self.trials == 0

    @classmethod
    def blank(cls, problem: StepProblem) -> "LeastSquaresState":
        x0 = problem.x0
        zero, count, no = jnp.zeros((), x0.dtype), jnp.zeros((), jnp.int32), jnp.asarray(False)
        zeros, groups = jnp.zeros_like(x0), problem.groups
        model = QuadraticModel.blank(x0) if groups is None else ArrowModel.of_groups(x0, groups)
        aux, status = problem.aux_zeros, first_status()
        inverse = inverse_hessian(model.columns, zeros + 1)
        nothing = Solution(x0, zero, zeros, aux, inverse, status, count, count, count, zero, no)
        return cls(
            point=LeastSquaresPoint(x0, zero, zero, zero, aux, zeros, problem.blank_anchor),
            unit=zero + 1,
            model=model,
            proposal=Proposal(x0, zeros, model.columns, is_damped=no, uses_secant=no, edm=zero),
            radius=zero,
            kink=Kink.none(x0),
            kink_test=zero,
            trials=count,
            is_corrected=no,
            avoids_bounds=no,
            stall=Stall.none(),
            is_checking=no,
            check=Check.blank(x0),
            progress=Progress.begin(zero),
            is_degenerate=no,
            restart=Restart(nothing, zero, no, no, count, no, zeros + jnp.nan, no),
            status=status,
            nit=count,
            nfev=count,
            njev=count,
        )
