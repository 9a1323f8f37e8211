"""The user's functions, compiled by themselves, for a solve that runs from Python."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from qnjax._core.driver import Needs
from qnjax._core.exchange import Request
from qnjax._objective.autodiff import Linearization
from qnjax._objective.functions import Function, functions_of
from qnjax._objective.python_functions import PythonFunction
from qnjax._objective.traced import Constants, TracedObjective
from qnjax._xla.cache import kept_for_each
from qnjax._xla.eager import as_the_caller_set_numpy
from qnjax._xla.executables import ForPython


def compiled_functions_of(
    traced: TracedObjective,
    constants: Constants,
    needs: Needs,
    python_functions: Sequence[PythonFunction | None],
    defers: bool,
) -> list[Function]:
    """As `functions_of`, but values and derivatives come as NumPy's arrays.

    An automatic derivative comes with each value, wanted or not. If it `defers`, it is a second
    program, which costs another compilation and is called only on demand. One of the
    `python_functions` is not compiled at all.
    """
    if needs is Needs.RAW_RESIDUALS and not traced.reduces_residuals:
        needs = Needs.RESIDUALS  # they are the same, and so share a compilation
    functions = functions_of(traced, constants, needs)
    own = {number: each for number, each in enumerate(python_functions) if each is not None}
    defers = defers and any(f.automatic for k, f in enumerate(functions) if k not in own)
    calls = _Calls(traced, constants, (needs, defers, frozenset(own)))
    return [
        own[number].function(plain, needs, constants.weights)
        if number in own
        else calls.function(number, plain)
        for number, plain in enumerate(functions)
    ]


class _CompiledFunctions:
    """Each is compiled at its first call. Most solves call only `evaluate`."""

    def __init__(
        self, traced: TracedObjective, needs: Needs, defers: bool, left_out: frozenset[int]
    ) -> None:
        def at(function: Function, x: Array) -> tuple[Array, Any, Any]:
            if function.automatic is None:
                return *function.value(x), None
            value, others, derivative = function.automatic(x)
            return value, others, derivative if defers else derivative()

        def evaluate(constants: Constants, x: Array) -> dict[int, tuple[Array, Any, Any]]:
            functions = enumerate(functions_of(traced, constants, needs))
            return {k: at(function, x) for k, function in functions if k not in left_out}

        def deferred_derivative(derivative: Callable[[], Array]) -> Array:
            return derivative()

        def given_derivative(number: int, constants: Constants, x: Array, others: Any) -> Array:
            given = functions_of(traced, constants, needs)[number].given
            assert given is not None
            return given(x, others)

        def retried_derivative(constants: Constants, x: Array) -> Array:
            retry = functions_of(traced, constants, needs)[0].retry
            assert retry is not None
            return retry(x)

        def values(number: int, constants: Constants, request: Request) -> Array:
            return functions_of(traced, constants, needs)[number].values(request)

        def rows(number: int, constants: Constants, points: Array) -> Array:
            return functions_of(traced, constants, needs)[number].rows(points)

        self.rows = jax.jit(rows, static_argnums=0)
        self.evaluate = ForPython(evaluate, may_be_native=not defers)
        self.deferred_derivative = jax.jit(deferred_derivative)
        self.given_derivative = jax.jit(given_derivative, static_argnums=0)
        self.retried_derivative = ForPython(retried_derivative)
        self.values = jax.jit(values, static_argnums=0)


_programs = kept_for_each(_CompiledFunctions)


class _Calls:
    def __init__(self, traced: TracedObjective, constants: Constants, key: tuple[Any, ...]) -> None:
        self._traced, self._given, self._key = traced, constants, key
        self._bound: dict[ForPython, Callable[[Array], Any]] = {}
        self._x: Array | None = None
        self._evaluated: dict[int, tuple[Array, Any, Any]] = {}

    @functools.cached_property
    def _programs(self) -> _CompiledFunctions:
        return _programs(self._traced, *self._key)

    @functools.cached_property
    def _constants(self) -> Constants:
        """They are read at each call, so they cross to the device once."""
        return jax.device_put(self._given)

    def _at(self, program: ForPython, x: Array) -> Any:
        if program not in self._bound:
            self._bound[program] = program.bound(self._given, x)
        return self._call(self._bound[program], x)

    def function(self, number: int, plain: Function) -> Function:
        return Function(
            value=lambda x: self._linearized(number, x)[:2],
            values=functools.partial(self._values, number),
            rows=functools.partial(self._rows, number),
            automatic=plain.automatic and functools.partial(self._linearized, number),
            given=plain.given and functools.partial(self._given_derivative, number),
            sides=plain.sides,
            retry=plain.retry and self._retried_derivative,
        )

    def _linearized(self, number: int, x: Array) -> Linearization:
        # One call evaluates the objective and all the constraints, which ask in turn.
        if x is not self._x:
            self._x, self._evaluated = x, self._at(self._programs.evaluate, x)
        value, others, derivative = self._evaluated[number]
        return _on_host(value), others, functools.partial(self._derivative, derivative)

    def _derivative(self, derivative: Any) -> Array:
        if callable(derivative):
            derivative = self._call(self._programs.deferred_derivative, derivative)
        return _on_host(derivative)

    def _given_derivative(self, number: int, x: Array, others: Any) -> Array:
        program = self._programs.given_derivative
        return _on_host(self._call(program, number, self._constants, x, others))

    def _retried_derivative(self, x: Array) -> Array:
        return _on_host(self._at(self._programs.retried_derivative, x))

    def _values(self, number: int, request: Request) -> Array:
        return _on_host(self._call(self._programs.values, number, self._constants, request))

    def _rows(self, number: int, points: Array) -> Array:
        """Only Python gains by taking them together, which costs a compilation for each count."""
        if self._traced.calls_python:
            return _on_host(self._call(self._programs.rows, number, self._constants, points))
        return _on_host([self._linearized(number, x)[0] for x in points])

    def _call(self, program: Callable[..., Any], *arguments: Any) -> Any:
        if not self._traced.calls_python:
            return program(*arguments)
        with as_the_caller_set_numpy():
            return program(*arguments)


def _on_host(array: Any) -> Any:
    return np.asarray(array)
