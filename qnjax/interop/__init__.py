"""The methods behind the interfaces of Optax and SciPy."""

from qnjax.interop._optax import QuasiNewtonState, as_optax
from qnjax.interop._scipy import scipy_method

__all__ = ["QuasiNewtonState", "as_optax", "scipy_method"]
