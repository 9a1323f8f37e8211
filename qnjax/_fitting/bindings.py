"""Remember what the variables of a model were bound to, so that a `Fit` can call it as it was.

A model that is defined in a loop, or at the top of a script, reads its variables when it is called.
No object is copied here, since a model may index a huge array. So one that is changed in place is
not restored, and `check_model` in `problems.py` has to find that out.
"""

import contextlib
import dataclasses
import functools
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from qnjax._objective.black_box import BlackBox
from qnjax._xla.caught import is_installed
from qnjax._xla.jitted import JITTED

# Code that names one of these can read variables that it does not name.
_DYNAMIC = {"globals", "eval", "exec"}
_OF_A_MODULE = ("__builtins__", "__name__", "__package__", "__spec__", "__file__")


class Bindings:
    def __init__(self, leaves: tuple[Any, ...]) -> None:
        self._copies: dict[int, Any] = {}
        self._cells: list[tuple[types.CellType, Any]] = []
        self._globals: list[tuple[dict[str, Any], str, Any]] = []
        self._leaves, self._frozen = leaves, tuple(map(self._freeze, leaves))

    @property
    def leaves(self) -> tuple[Any, ...]:
        """The very functions while nothing is rebound, which keeps what is compiled of them."""
        with contextlib.suppress(ValueError, KeyError):  # a variable has been deleted
            is_same = all(cell.cell_contents is value for cell, value in self._cells)
            if is_same and all(scope[name] is value for scope, name, value in self._globals):
                return self._leaves
        return self._frozen

    def _freeze(self, value: Any) -> Any:
        if isinstance(value, types.FunctionType):
            return self._copies.get(id(value)) or self._function(value)
        if isinstance(value, types.MethodType):
            return types.MethodType(self._freeze(value.__func__), value.__self__)
        if type(value) is functools.partial:
            keywords = {name: self._freeze(each) for name, each in value.keywords.items()}
            arguments = map(self._freeze, value.args)
            return functools.partial(self._freeze(value.func), *arguments, **keywords)
        if isinstance(value, BlackBox):
            return dataclasses.replace(value, python_fun=self._freeze(value.python_fun))
        if isinstance(value, JITTED) and _is_users(inner := value.__wrapped__):  # type: ignore[attr-defined]
            return functools.partial(_on_jax_arrays, self._freeze(inner))
        return value

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        code, scope, cells = function.__code__, function.__globals__, function.__closure__ or ()
        names = set(_names_in(code))
        keeps_globals = is_installed(code) or not names.isdisjoint(_DYNAMIC)
        own = scope if keeps_globals else self._copies.setdefault(id(scope), {})
        if not keeps_globals:
            own.update({name: scope[name] for name in _OF_A_MODULE if name in scope})
        closure = tuple(self._copies.setdefault(id(cell), types.CellType()) for cell in cells)
        copy = types.FunctionType(code, own, function.__name__, function.__defaults__, closure)
        copy.__kwdefaults__, copy.__dict__ = function.__kwdefaults__, function.__dict__
        self._copies[id(function)] = copy  # before its variables, one of which may be itself

        for cell, new in zip(cells, closure, strict=True):
            with contextlib.suppress(ValueError):  # the variable has no value yet
                self._cells.append((cell, value := cell.cell_contents))
                new.cell_contents = self._freeze(value)
        for name in () if keeps_globals else names & scope.keys():
            self._globals.append((scope, name, scope[name]))
            own[name] = self._freeze(scope[name])
        return copy


def _is_users(function: Any) -> bool:
    return not isinstance(function, types.FunctionType) or not is_installed(function.__code__)


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _on_jax_arrays(function: Any, /, *args: Any, **kwargs: Any) -> Any:
    """In place of `jit`, which would trace the original again for each new shape."""
    args, kwargs = jax.tree.map(
        lambda a: jax.numpy.asarray(a) if isinstance(a, np.ndarray) else a, (args, kwargs)
    )
    return function(*args, **kwargs)
