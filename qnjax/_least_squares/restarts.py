"""Two kinds of restart for a run that has ended badly. The lower end is kept.

In a curved valley, every step within the trust radius can be lost in rounding while the minimum is
still far. The run then *leaps*: it restarts from the end of the full Gauss-Newton step, even if f
is higher there. In float32 that solves Bennett5 and two of the Lanczos problems of NIST.

A run that ends on a plateau, as when a fitted peak has moved outside the data, *starts over* from
x0 with a larger first trust radius. That solves NIST's MGH10 from its first start.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._core.problem import Solution, StepProblem
from qnjax._core.status import RUNNING, first_status
from qnjax._xla.control_flow import select

# A run leaps at most 3 times. A restart is given up if 25 trials do not get below the earlier end.
_MOST_LEAPS, _LONGEST = 3, 25


class Restart(NamedTuple):
    found: Solution  # where the run had ended before the latest restart
    f: Array  # f at that point, for the scaled residuals that the step works on
    is_active: Array  # the run has restarted, and has not yet got below that f
    is_leap: Array
    leaps: Array
    has_started_over: Array
    # At the latest halt:
    landing: Array  # where a leap would restart, or NaN if there is no reason to leap
    is_on_plateau: Array  # for the first time; the check is put off until the run has started over

    def gives_up(self, trials: Array) -> Array:
        return self.is_active & (trials >= _LONGEST)

    def after_end(
        self, problem: StepProblem, end: Solution, f: Array
    ) -> tuple["Restart", Array, Array]:
        """The new state, the status, and the point to restart from if that is RUNNING."""
        found, f = select(self.is_active, (self.found, self.f), (end, f))
        starts_over = self.is_on_plateau
        leaps = jnp.isfinite(self.landing[0]) & (self.leaps < _MOST_LEAPS)
        leaps &= ~self.is_active & ~starts_over
        # If starting over found nothing lower, the run returns to the plateau for the deferred
        # check.
        returns = self.is_active & ~self.is_leap & (f < jnp.inf)
        new = self._replace(
            found=found,
            f=jnp.where(returns, jnp.inf, f),
            is_active=jnp.asarray(True),
            is_leap=leaps,
            is_on_plateau=jnp.asarray(False),
            leaps=self.leaps + leaps.astype(jnp.int32),
            has_started_over=self.has_started_over | starts_over,
        )
        status = first_status((leaps | starts_over | returns, RUNNING), otherwise=found.status)
        return new, status, jnp.where(leaps, self.landing, jnp.where(returns, found.x, problem.x0))
