"""The methods behind the interfaces of Optax and SciPy."""

from qnjax.interop._optax import as_optax
from qnjax.interop._scipy import scipy_method

__all__ = ["as_optax", "scipy_method"]
