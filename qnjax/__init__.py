"""Quasi-Newton minimisers in pure JAX. The names in `__all__` are the public interface."""

from qnjax import _pickles
from qnjax._api.minimize import minimize
from qnjax._batched.batched import batched
from qnjax._core.result import Result, Trace
from qnjax._core.status import Status
from qnjax._fitting.covariance import covariance
from qnjax._fitting.curve_fit import curve_fit
from qnjax._fitting.fit import fit, fit_likelihood
from qnjax._fitting.least_squares import LeastSquaresResult, least_squares
from qnjax._fitting.profile import Intervals, profile_intervals
from qnjax._fitting.result import Fit
from qnjax._fitting.root import root
from qnjax._multistart import MultistartResult, multistart, starts_in_box
from qnjax._objective.black_box import black_box
from qnjax._objective.squares import sum_of_squares
from qnjax._stepwise.stepwise import Stepwise
from qnjax.derivative_free import NGOCSSR1, DerivativeFree
from qnjax.interop import as_optax, scipy_method
from qnjax.line_search import (
    Armijo,
    BundayCubic,
    Goldstein,
    Line,
    LineSearch,
    ObeidCubic,
    ShiArmijo,
    StrongWolfe,
    Trial,
    WeakWolfe,
)
from qnjax.updates import (
    BFGS,
    DFP,
    LBFGS,
    OCSSR1,
    SR1,
    AlBayati,
    AlBayatiShareef,
    Broyden,
    DenseMethod,
    FiniteDifferenceNewton,
    LimitedMemoryInverseHessian,
    Method,
    MinimumCurvature,
    Newton,
    Oren,
    OrenAlBayati,
    RationalMinimumCurvature,
    SelfScaledBFGS,
    SelfScaledBroyden,
    SelfScaledLBFGS,
    Step,
    TwoStep,
)

__all__ = [
    "BFGS",
    "DFP",
    "LBFGS",
    "NGOCSSR1",
    "OCSSR1",
    "SR1",
    "AlBayati",
    "AlBayatiShareef",
    "Armijo",
    "Broyden",
    "BundayCubic",
    "DenseMethod",
    "DerivativeFree",
    "FiniteDifferenceNewton",
    "Fit",
    "Goldstein",
    "Intervals",
    "LeastSquaresResult",
    "LimitedMemoryInverseHessian",
    "Line",
    "LineSearch",
    "Method",
    "MinimumCurvature",
    "MultistartResult",
    "Newton",
    "ObeidCubic",
    "Oren",
    "OrenAlBayati",
    "RationalMinimumCurvature",
    "Result",
    "SelfScaledBFGS",
    "SelfScaledBroyden",
    "SelfScaledLBFGS",
    "ShiArmijo",
    "Status",
    "Step",
    "Stepwise",
    "StrongWolfe",
    "Trace",
    "Trial",
    "TwoStep",
    "WeakWolfe",
    "as_optax",
    "batched",
    "black_box",
    "covariance",
    "curve_fit",
    "fit",
    "fit_likelihood",
    "least_squares",
    "minimize",
    "multistart",
    "profile_intervals",
    "root",
    "scipy_method",
    "starts_in_box",
    "sum_of_squares",
]

__version__ = "0.1.0"

_new_instance = _pickles._new_instance
_pickles.publish(__name__, [*__all__, "_new_instance"])
_pickles.publish("qnjax.interop", ["QuasiNewtonState"])
_pickles.keep_old_paths()
_pickles.allow_export(
    Intervals, LeastSquaresResult, LimitedMemoryInverseHessian, MultistartResult, Result, Trace
)
