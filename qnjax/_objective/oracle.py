"""Answer the request of a step, by calling the user's functions.

The same code is traced into the loop and runs from Python. Only the functions differ.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax import Array

from qnjax._core.arrow import Matrix
from qnjax._core.driver import Needs
from qnjax._core.exchange import Answer, Derivatives, Hessian, Points, Request
from qnjax._core.linalg import all_
from qnjax._core.problem import Box
from qnjax._objective.autodiff import Linearization
from qnjax._objective.compiled import compiled_functions_of
from qnjax._objective.finite_differences import Differences, Refinement
from qnjax._objective.functions import Function, functions_of
from qnjax._objective.jacobian_intervals import refined_arrow, refined_jacobian, rough_jacobian
from qnjax._objective.noisy_differences import NoisyDifferences
from qnjax._objective.python_functions import PythonFunction
from qnjax._objective.residuals import Jacobian, answer_with_residuals
from qnjax._objective.sampling import Domain, answer_to_points
from qnjax._objective.traced import Constants, TracedObjective
from qnjax._xla.control_flow import for_each, while_loop
from qnjax._xla.namespace import is_on_host, namespace
from qnjax._xla.strong_zeros import finite_if_possible


class Oracle(NamedTuple):
    objective: TracedObjective
    needs: Needs
    functions: list[Function]  # the objective or its residuals, and then the constraints
    differences: Differences
    is_lazy: bool  # some derivative needs extra evaluations, so compute it only on demand
    hessian: Hessian | None = None

    @classmethod
    def of(
        cls,
        objective: TracedObjective,
        constants: Constants,
        x0: Array,
        box: Box | None,
        needs: Needs,
        python_functions: Sequence[PythonFunction | None] = (),
        defers: bool = False,
    ) -> "Oracle":
        """For NumPy's arrays if x0 is one. `compiled_functions_of` explains the last two."""
        if is_on_host(x0):
            functions = compiled_functions_of(objective, constants, needs, python_functions, defers)
        else:
            functions = functions_of(objective, constants, needs)
        domain = Domain(objective.layout.representable, box)
        differences = Differences.of(domain, objective.precision, x0, objective.jacobian_share)
        is_lazy = defers or any(function.automatic is None for function in functions)
        return cls(objective, needs, functions, differences, is_lazy)

    def answer(self, request: Request | Points, spare: Array) -> Answer:
        """`spare` is how many evaluations may go into refining differences."""
        if isinstance(request, Points):
            x, xp = self.differences.x0, namespace(self.differences.x0)
            aux = jax.tree.map(lambda a: xp.zeros(a.shape, a.dtype), self.objective.aux_types)
            blank = Answer(x, xp.zeros((), x.dtype), aux, lambda: Derivatives(x))
            return answer_to_points(request, self.functions[0], blank, self.objective.is_opaque)
        x = request.x
        value, outputs, derivative = self.linearized(x)
        if value.ndim == 1:
            jacobian = functools.partial(self._next_jacobian, request, value, derivative, spare)
            return answer_with_residuals(
                request, value, outputs, jacobian, self.objective.is_robust
            )
        if request.anchor is not None:
            return self._answer_under_noise(request, (value, outputs, derivative), spare)
        c, rows = self.constraints(x) if self.needs is Needs.CONSTRAINTS else (None, lambda: None)

        def derivatives() -> Derivatives:
            if self.needs is Needs.GRADIENT and self.functions[0].sides:
                return Derivatives(*self._refined_gradient(x, value, spare))
            return Derivatives(derivative(), constraint_rows=rows())

        return Answer(x, value, outputs.aux, derivatives, c=c, hessian=self.hessian)

    def answer_at_rows(self, rows: Array) -> Answer:
        """Answer a request for `Points`, given as rows, when the loop runs in Python."""
        x, function = self.differences.x0, self.functions[0]
        answer = Answer(x, namespace(x).zeros((), x.dtype), None, lambda: Derivatives(x))
        if len(rows) != 1:
            return answer._replace(values=function.rows(rows) if len(rows) else None)
        f, outputs = function.value(rows[0])
        return answer._replace(f=f, aux=outputs.aux, values=f[None])

    def _answer_under_noise(
        self, request: Request, objective: Linearization, spare: Array
    ) -> Answer:
        """For SQP with some function differenced: the intervals then adapt to the noise."""
        xp, x = namespace(request.x), request.x
        parts = [objective, *(self.linearized(x, k) for k in range(1, len(self.functions)))]
        values, functions = [value for value, _, _ in parts], self.functions

        def derivatives() -> Derivatives:
            exact = [
                None if f.sides else part[2]() for f, part in zip(functions, parts, strict=True)
            ]
            differences = NoisyDifferences(functions, self.differences, x, values)
            return differences.derivatives(request.anchor, spare, exact)

        return Answer(x, values[0], objective[1].aux, derivatives, c=xp.concatenate(values[1:]))

    def linearized(self, x: Array, number: int = 0) -> Linearization:
        function = self.functions[number]
        if function.automatic is not None:
            value, others, derivative = function.automatic(x)
            if function.retry is not None:
                derivative = functools.partial(
                    self._finite_if_possible, function.retry, x, value, derivative
                )
            return value, others, derivative
        value, others = function.value(x)
        if function.given is not None:
            return value, others, functools.partial(function.given, x, others)
        return value, others, functools.partial(self._by_differences, function, x, value)

    def _next_jacobian(
        self, request: Request, r: Array, derivative: Callable[[], Array], spare: Array
    ) -> Jacobian:
        """Once forward differences have fallen short, the run keeps to central ones."""
        x, function, tried = request.x, self.functions[0], 0
        if not (function.tries_forward and self._adapts_intervals):
            return Jacobian(*self.jacobian(x, r, derivative, spare), is_rough=None)
        if request.anchor.is_rough is not False and spare > x.size:
            rows, tried = rough_jacobian(self.differences, function.rows, x, r), x.size + 1
            if rows is not None:
                return Jacobian(rows, tried - 2 * x.size, is_rough=True)
        rows, retries = self.jacobian(x, r, derivative, spare - tried)
        return Jacobian(rows, tried + retries, is_rough=False)

    @property
    def _adapts_intervals(self) -> bool:
        """They adapt only for residuals from Python, unless the user has set them."""
        is_central = self.functions[0].sides == 2 and self.objective.jacobian_share is None
        return is_central and self.objective.is_opaque

    def jacobian(
        self, x: Array, r: Array, derivative: Callable[[], Array], spare: Array | int
    ) -> tuple[Matrix, Array | int]:
        """The Jacobian of the residuals, and the extra evaluations that went into refining it."""
        groups, function = self.objective.groups, self.functions[0]
        if groups is not None and function.sides:
            return refined_arrow(self.differences, groups, function.rows, x, r, spare)
        if self._adapts_intervals:
            found = refined_jacobian(self.differences, function.values, x, r, spare)
            return found.rows, found.evaluations
        return derivative() if groups is None else groups.jacobian(derivative()), 0

    def gradient(self, x: Array) -> Array:
        return self.linearized(x)[2]()

    def value(self, x: Array) -> Array:
        """f, in any form of the objective."""
        return namespace(x).asarray(self.functions[0].value(x)[1].f)

    def objective_values(self, request: Request) -> Array:
        """f at each row of `request.x`."""
        if self.objective.is_opaque and is_on_host(request.x) and self.needs is not Needs.RESIDUALS:
            return self.functions[0].rows(request.x)
        return for_each(self.value, request.x)

    def constraints(self, x: Array) -> tuple[Array, Callable[[], Array]]:
        """All their values, and their Jacobian with a row for each."""
        xp, parts = namespace(x), [self.linearized(x, k) for k in range(1, len(self.functions))]
        if not any(value.size for value, _, _ in parts):
            # A row that always holds stands in for none, since reductions need an entry.
            return xp.zeros(1, x.dtype), lambda: xp.zeros((1, x.size), x.dtype)
        values = xp.concatenate([value for value, _, _ in parts])
        return values, lambda: xp.concatenate([jacobian().T for _, _, jacobian in parts])

    def _finite_if_possible(
        self, retry: Callable[[Array], Array], x: Array, value: Array, plain: Callable[[], Array]
    ) -> Array:
        if is_on_host(x) and namespace(x).isfinite(derivative := plain()).all():
            return derivative
        is_wanted = all_(namespace(x).isfinite(value).ravel())
        is_in_loop = self.needs is not Needs.RAW_RESIDUALS
        return finite_if_possible(plain(), retry, x, is_wanted, is_in_loop)

    def _by_differences(self, function: Function, x: Array, value: Array) -> Array:
        if value.ndim == 1:
            stencil = self.differences.for_jacobian(x, function.sides)
            return stencil.jacobian(value, function.values(stencil.request))
        stencil = self.differences.for_gradient(x, function.sides)
        return stencil.attempt(value, function.values(stencil.request)).slope

    def _refined_gradient(self, x: Array, f: Array, spare: Array) -> tuple[Array, Array]:
        function = self.functions[0]
        stencil = self.differences.for_gradient(x, function.sides)
        first = stencil.attempt(f, function.values(stencil.request))
        refinement = Refinement(self.differences, x, f, first, function.sides, spare)
        last = while_loop(
            refinement.goes_on,
            lambda state: refinement.step(state, function.values(refinement.request(state))),
            refinement.begin(),
        )
        return last.gradient, last.evaluations
