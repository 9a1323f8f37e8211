"""Quasi-Newton minimisers in pure JAX. The names in `__all__` are the public interface."""

from qnjax._covariance import *  # noqa: F403
from qnjax._minimize import minimize
from qnjax._multistart import *  # noqa: F403
from qnjax._result import Result, Trace
from qnjax._status import Status
from qnjax.derivative_free import *  # noqa: F403
from qnjax.interop import *  # noqa: F403
from qnjax.line_search import *  # noqa: F403
from qnjax.updates import *  # noqa: F403

__all__ = ["Result", "Status", "Trace", "minimize"]
