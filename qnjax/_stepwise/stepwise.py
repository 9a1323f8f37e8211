"""`Stepwise`."""

import contextlib
import copy
import types
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from qnjax._api.arguments import problem_of
from qnjax._api.running import as_result, on_host, with_whole_x
from qnjax._core.host_arrays import as_numpy, widened
from qnjax._core.problem import PyTree, Solution
from qnjax._core.result import Result
from qnjax._objective.black_box import black_box
from qnjax._objective.bounds import as_side, is_ordered, is_two_by_two
from qnjax._objective.python_functions import PythonFunction
from qnjax._run.python import Session
from qnjax._stepwise.evaluations import (
    AnswerFormat,
    Diverged,
    EvaluationLookup,
    StoredEvaluation,
    Unanswered,
)
from qnjax._xla.eager import running_from_python

_FORMAT = 1
# When stored points are ranked for a restart, a violation of up to 1e-6 counts as feasible.
_FEASIBLE = 1e-6


class Stepwise:
    """A minimisation that asks for points and is told their values. Using it needs no JAX code.

    The points of one `ask` can be evaluated in any order, on any machines. The run is in float64.
    It can be pickled at any moment, as its settings and its evaluations, and resumes where it was.

    Args:
        x0: The start: a list or an array of numbers, or any pytree of them, such as a dict.
        method: As for `minimize`. "auto" is "derivative-free" for values alone, a quasi-Newton
            method with `jac=True`, and "sqp" with `constraint_bounds`.
        jac: False to tell f, or True to tell (f, g) with the gradient g laid out as `x0`. A
            gradient method that is told values alone takes "2-point" or "3-point" too.
        bounds: As for `minimize`. No point lies outside them.
        fixed: As for `minimize`.
        constraint_bounds: `(lower, upper)` for a vector c that the simulation gives beside f. Each
            is a number or a vector, with None or ±inf for an open side. Tell (f, c), or with
            `jac=True` (f, g, c, J), where J has a row for each entry of c.
        tol: As for `minimize`.
        maxiter: As for `minimize`.
        maxfev: The most points to ask for.
        line_search: As for `minimize`.
        hess_inv0: As for `minimize`.
        options: As for `minimize`, except for "progress" and "trace".

    Examples:
        >>> run = qnjax.Stepwise([0.0, 0.0])
        >>> while not run.done:
        ...     points = run.ask()
        ...     run.tell([(x[0] - 1) ** 2 + (x[1] + 2) ** 2 for x in points])
        >>> run.result.x.round(6).tolist()
        [1.0, -2.0]
    """

    def __init__(
        self,
        x0: PyTree,
        *,
        method: Any = "auto",
        jac: bool | str = False,
        bounds: Any = None,
        fixed: Any = None,
        constraint_bounds: Any = None,
        tol: float | None = None,
        maxiter: int | None = None,
        maxfev: int | None = None,
        line_search: Any = None,
        hess_inv0: Any = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        if jac not in (False, True, None, "2-point", "3-point"):
            raise ValueError(f"jac is {jac!r}: pass True to tell gradients, or else False.")
        settings = {"x0": x0, "method": method, "jac": jac, "bounds": bounds, "fixed": fixed}
        settings |= {"constraint_bounds": constraint_bounds, "tol": tol, "maxiter": maxiter}
        settings |= {"maxfev": maxfev, "line_search": line_search, "hess_inv0": hess_inv0}
        self._settings: dict[str, Any] = copy.deepcopy(settings | {"options": options})
        self._evaluations: list[StoredEvaluation] = []  # of the solver's present run, in order
        self._earlier: list[StoredEvaluation] = []  # of earlier runs, which could not be replayed
        self._asked: np.ndarray | None = None
        self._result: Result | None = None
        self._solver: _ReplayedRun | None = _ReplayedRun(self._settings, self._evaluations, spent=0)

    @property
    def done(self) -> bool:
        """Whether the run has ended, by success or otherwise."""
        return self._asked is None and len(self._wanted()) == 0

    @property
    def result(self) -> Result:
        """A `Result` in NumPy. Before the end it has the best point so far, and `STOPPED`."""
        self._wanted()
        return self._result or self._up_to_date().result()

    def ask(self) -> list[PyTree]:
        """The points to evaluate, laid out as `x0`. They stay the same until they are told."""
        if self._asked is None and len(points := self._wanted()) > 0:
            self._asked = points
        return [] if self._asked is None else self._up_to_date().laid_out(self._asked)

    def tell(self, values: Iterable[Any]) -> None:
        """Give the answer for each point of the last `ask`, in its order. A failure is NaN."""
        if self._asked is None:
            raise RuntimeError("tell has no points to answer: call ask first, and tell each once.")
        answers = list(values) if np.iterable(values) and not isinstance(values, Mapping) else None
        if answers is None or len(answers) != len(self._asked):
            given = repr(values) if answers is None else f"{len(answers)} long"
            raise ValueError(
                f"values is {given}, and ask gave {len(self._asked)} points: tell a list with one "
                "answer for each, and NaN for one that failed."
            )
        solver = self._up_to_date()
        form, told = solver.form, []
        for k, (x, answer) in enumerate(zip(self._asked, answers, strict=True)):
            told.append(form.read(x, answer, f"values[{k}]"))
        # The first answer shows how many constraints there are, so the solver is built again.
        if form.has_constraints and form.rows is None:
            self._solver = None
        self._evaluations += told
        self._asked = None

    def _up_to_date(self) -> "_ReplayedRun":
        if self._solver is None:
            self._solver = _ReplayedRun(self._settings, self._evaluations, len(self._earlier))
        return self._solver

    def _wanted(self) -> np.ndarray:
        """Advance the solver over the answers so far. Return the points it needs next, if any."""
        while self._result is None:
            solver = self._up_to_date()
            try:
                solver.advance()
            except Unanswered as request:
                return request.points
            except Diverged:
                every = self._earlier + self._evaluations
                best = min(every, key=solver.rank)
                self._earlier = [each for each in every if each is not best]
                self._evaluations, self._solver = [best], None
            else:
                self._result = solver.result()
        return np.empty(0)

    def __repr__(self) -> str:
        count = len(self._earlier) + len(self._evaluations)
        return f"Stepwise({count:,} evaluations, {'done' if self.done else 'not done'})"

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": _FORMAT,
            "settings": self._settings,
            "evaluations": [each._asdict() for each in self._evaluations],
            "earlier": [each._asdict() for each in self._earlier],
            "asked": self._asked,
            "result": self._result,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _FORMAT:
            raise ValueError(
                f"This Stepwise has format {state['format']}: upgrade qnjax to open it."
            )
        self._settings = state["settings"] | {"bounds": _as_once_read(state["settings"])}
        self._asked, self._result = state["asked"], state["result"]
        self._evaluations = [StoredEvaluation(**each) for each in state["evaluations"]]
        self._earlier = [StoredEvaluation(**each) for each in state["earlier"]]
        self._solver = None


def _as_once_read(settings: dict[str, Any]) -> Any:
    """A stored run's 2 × 2 bounds, in a form that is read as their values once decided."""
    x0, bounds = settings["x0"], settings["bounds"]
    is_vector = isinstance(x0, list | tuple) or hasattr(x0, "shape")
    if not (is_vector and is_two_by_two(bounds) and sum(map(np.size, jax.tree.leaves(x0))) == 2):
        return bounds
    (a, b), (c, d) = bounds
    has_tuples = any(isinstance(entry, tuple) for entry in bounds)
    as_pairs, as_sides = (
        is_ordered(a, b) and is_ordered(c, d),
        is_ordered(a, c) and is_ordered(b, d),
    )
    are_pairs = as_pairs and (has_tuples or not (as_sides or isinstance(bounds, tuple)))
    return [(a, b), (c, d)] if are_pairs else ([a, b], [c, d])


@contextlib.contextmanager
def _own_settings() -> Iterator[None]:
    """No code of the user's runs here, so JAX's switches for debugging have nothing to show."""
    with (
        jax.enable_x64(True),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        running_from_python(),
    ):
        yield


def _never_called(x: Any) -> Any:
    raise AssertionError("The answers come from the user's `tell`.")


class _ReplayedRun:
    """One run of `minimize` from Python, whose functions look up the `evaluations`."""

    def __init__(
        self, settings: dict[str, Any], evaluations: list[StoredEvaluation], spent: int
    ) -> None:
        settings, self._evaluations, self._spent = dict(settings), evaluations, spent
        x0, sides, has_jac = (
            settings.pop("x0"),
            settings.pop("constraint_bounds"),
            settings["jac"] is True,
        )
        self._sides, rows = _checked_sides(sides, evaluations)
        constraints = []
        if sides is not None:
            c = black_box(_never_called, shape=(rows or 1,))
            lower, upper = self._sides
            constraints = [
                types.SimpleNamespace(fun=c, jac=c if has_jac else None, lb=lower, ub=upper)
            ]
        with _own_settings():
            x0 = widened(np.asarray(x0, float) if _is_tuple_of_numbers(x0) else x0)
            fun = black_box(_never_called)
            problem = on_host(problem_of(fun, x0, (), constraints=constraints, **settings))
            problem = problem.flattened()
        if problem.monitor is not None:
            raise ValueError("options has 'progress' or 'trace': read `result` in your own loop.")
        if problem.method._needs_exact_hessian:
            raise ValueError("method 'newton' needs the Hessian: use 'finite-difference-newton'.")
        if spent:
            maxfev = np.int32(max(problem.maxfev - spent, 1))
            problem = problem.replace(x0=evaluations[0].x, maxfev=maxfev)

        traced, self._session = problem.objective, Session()
        places = traced.partition.places(traced.layout, problem.constants.held)
        self.form = AnswerFormat(
            has_jac, sides is not None, rows, traced.partition, traced.layout, *places
        )
        self._replay = EvaluationLookup(evaluations, lambda: self._session.steps)
        constraint = PythonFunction(self._replay.constraints, self._replay.constraints)
        functions = [PythonFunction(self._replay.objective), *[constraint] * len(constraints)]
        self._problem = problem.replace(python_functions=functions)
        self._solution: Solution | None = None

    def advance(self) -> None:
        self._replay.rewind()
        with _own_settings():
            self._solution = self._problem.solve(self._session)

    def result(self) -> Result:
        with _own_settings():
            solution: Any = self._solution or self._problem.unfinished(self._session)
            solution = solution._replace(nfev=np.int32(self._spent + len(self._evaluations)))
            return as_numpy(with_whole_x(self._problem, as_result(self._problem, solution)))

    def laid_out(self, points: np.ndarray) -> list[PyTree]:
        traced, held = self._problem.objective, self._problem.constants.held
        trees = (traced.partition.merge(traced.layout.unflatten(x), held) for x in points)
        return [jax.tree.map(_as_copy, tree) for tree in trees]

    def rank(self, evaluation: StoredEvaluation) -> tuple[float, float]:
        """A sort key: by the violation of the constraints first, and then by f."""
        violation = 0.0
        if evaluation.c is not None:
            lower, upper = self._sides
            violation = max(np.maximum(lower - evaluation.c, evaluation.c - upper).max(), _FEASIBLE)
        return (violation, evaluation.f) if np.isfinite(violation + evaluation.f) else (np.inf, 0)


def _as_copy(leaf: Any) -> Any:
    return np.array(leaf)[()] if isinstance(leaf, np.ndarray | np.generic | jax.Array) else leaf


def _is_tuple_of_numbers(x0: Any) -> bool:
    return type(x0) is tuple and all(isinstance(entry, int | float | np.number) for entry in x0)


def _checked_sides(sides: Any, evaluations: list[StoredEvaluation]) -> tuple[Any, int | None]:
    """The two sides, and the number of constraints if it is known."""
    if sides is None:
        return None, None
    try:
        lower, upper = (as_side(s, end) for s, end in zip(sides, (-np.inf, np.inf), strict=True))
        is_valid = np.all(lower <= upper) and max(lower.ndim, upper.ndim) <= 1
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise ValueError(
            f"constraint_bounds is {sides!r}: write (lower, upper), each a number or a vector with "
            "an entry for each constraint, and lower ≤ upper."
        )
    shape, told = np.broadcast_shapes(lower.shape, upper.shape), evaluations[:1]
    return (lower, upper), shape[0] if shape else next(
        (e.c.size for e in told if e.c is not None), None
    )
