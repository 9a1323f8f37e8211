"""Find out, in microseconds, that a model would refuse JAX's tracers.

A trace that fails takes longer than a whole fit. So code that has failed once is next called with
stand-ins, which take part in arithmetic as tracers do, and fail where NumPy asks for their value.
That is only a shortcut: if they do not fail, the model is traced, and the outcome is the same.
"""

import collections
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from qnjax._xla.caught import knows_jax
from qnjax._xla.eager import is_untransformed

# The code of the latest models that have refused tracers.
_suspects: collections.deque[Any] = collections.deque(maxlen=64)


class ModelCall(NamedTuple):
    function: Any
    with_parameters: Callable[[Any], Any]  # calls it with this one value for every parameter

    @property
    def code(self) -> Any:
        function = getattr(self.function, "func", self.function)  # that of a `partial`
        return getattr(function, "__code__", type(function))


class _ValueWanted(BaseException):
    """No `except Exception` in the model catches it."""


class _StandIn:
    __array_priority__ = 1000  # NumPy's arrays leave their operators to it

    def _arithmetic(self, *_: Any) -> "_StandIn":
        return self

    __add__ = __sub__ = __mul__ = __truediv__ = __pow__ = __neg__ = __abs__ = _arithmetic
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rpow__ = _arithmetic
    __lt__ = __le__ = __gt__ = __ge__ = _arithmetic

    def _value(self, *_: Any, **__: Any) -> Any:
        # Code that knows of JAX may treat a tracer otherwise than an object that it does not know.
        frame = sys._getframe(1)
        names = {"jax", "Tracer", "isinstance"}.intersection(frame.f_code.co_names)
        raise TypeError if names or knows_jax(frame) else _ValueWanted

    __array__ = __float__ = __bool__ = _value


def suspect(model: ModelCall) -> None:
    if model.code not in _suspects:
        _suspects.append(model.code)


def refuses_tracers(model: ModelCall) -> bool:
    """False if that is not known."""
    if model.code not in _suspects or not is_untransformed():
        return False
    try:
        model.with_parameters(_StandIn())
    except _ValueWanted:
        return True
    except Exception:
        pass
    return False
