"""The least-squares problem of a curve, or of curves that share parameters, and its stages.

Beside the parameters, the *unknowns* of a curve with errors in x include the true value of each x.
Those, and priors, are held near their centres by further residuals (Boggs, Byrd & Schnabel 1987).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qnjax._api.running import solve
from qnjax._core.arrow import Groups
from qnjax._core.problem import Solution, replaced
from qnjax._fitting.arguments import least_squares_problem
from qnjax._fitting.errors import Noise, on_bounds
from qnjax._fitting.estimate import Estimate, FitMinimum, Sample, finished
from qnjax._fitting.group_errors import of_curves, of_points
from qnjax._fitting.parameters import Normal, Start
from qnjax._fitting.predictors import numpy_for
from qnjax._objective.squares import InNumPy, Penalty
from qnjax._solve.problem import Problem
from qnjax._xla.eager import is_untransformed

# A direct fit of up to 128 unknowns takes them as dense, since a stored step serves for that. A
# block arrow needs the whole solve compiled.
_MOST_DENSE_UNKNOWNS = 128


Estimates = tuple[Estimate, Estimate | None]  # of each curve, and of a global fit as a whole


class CurveSetting(NamedTuple):
    """All of a curve's problem but its residuals and its loss. A batch traces it for one lane."""

    start: Start
    where: Array | None
    counts: Array | None  # if the solver is to form their deviance
    sample: Sample
    f_scale: Any
    maxfev: Any
    priors: Normal | None  # over the variables
    measured_x: Normal | None  # flat


class Regression(NamedTuple):
    setting: CurveSetting  # with `shared`, each array has a last axis for the curves
    residuals: Callable[[Array, Any], Array]  # of the unknowns, over a unit; laid out likewise
    loss: Any
    is_sandwich: bool
    shared: tuple[int, ...] | None = None  # which variables
    in_numpy: Callable[[Callable[[Any], Any], Any], InNumPy | None] = lambda *_: None

    def problem(self, scatter: Any = 1.0, is_plain: bool = False) -> Problem:
        """Divide the residuals by `scatter`, passed as data: a fit and its profiles share code.

        The problem that `is_plain` has no priors, and takes x as exact.
        """
        setting, start = self.setting, self._start(is_plain)
        unit = numpy_for(scatter).reshape(scatter, 1).astype(start.x0.dtype)
        groups = self._groups(is_plain)
        is_direct = is_untransformed() and self.shared is None
        is_small = is_direct and start.x0.size <= _MOST_DENSE_UNKNOWNS
        is_dense = groups is None or not groups.own or is_small

        def unknowns(x: Array) -> Array:
            own = self._of_each_curve(x, len(start.x0))
            if setting.measured_x is None or not is_plain:
                return own
            return numpy_for((own, setting)).concatenate([own, setting.measured_x.centre])

        f_scale = self._of_any_curve(setting.f_scale)
        return least_squares_problem(
            lambda x: self.residuals(unknowns(x), unit).ravel(),
            self._flat(start.x0),
            bounds=start.bounds and tuple(map(self._flat, start.bounds)),
            fixed=None if start.mask is None else self._flat(start.mask),
            loss=self.loss,
            f_scale=f_scale if self.loss == "linear" else f_scale / unit[0],
            where=None if setting.where is None else setting.where.ravel(),
            max_nfev=self._of_any_curve(setting.maxfev),
            in_numpy=self.in_numpy(unknowns, unit) if is_dense else None,
            counts=None if setting.counts is None else setting.counts.ravel(),
            penalty=None if is_plain else self._penalty(unknowns),
            groups=None if is_dense else groups,
        )

    def solver(self, places: Any) -> Callable[[], Estimates]:
        """It traces the model now. The variables are at these `places` among the parameters."""
        noise = Noise(self.setting.sample.normalisation is not None, self.is_sandwich)
        if self.setting.measured_x is not None:
            plain, whole = self.problem(is_plain=True), self.problem()
            minima = functools.partial(self._from_the_ordinary_fit, plain, whole, noise)
        elif self.setting.priors is not None and not noise.is_known:
            minima = functools.partial(
                self._with_estimated_sigma, self.problem(is_plain=True), noise
            )
        else:
            minima = functools.partial(self._solved, self.problem(), noise)
        return lambda: self._estimates(minima(), places)

    def _from_the_ordinary_fit(
        self, plain: Problem, whole: Problem, noise: Noise
    ) -> list[FitMinimum]:
        """From a start far off, the true x would crowd into one place."""
        assert self.setting.measured_x is not None
        x, nfev = solve(plain, _best_point)
        values = self._of_each_curve(x, len(self.setting.start.x0))
        start = self.unknowns_at(values, self.setting.measured_x.centre)
        minima = self._solved(whole.replace(start=start), noise)
        return [minimum._replace(nfev=minimum.nfev + nfev) for minimum in minima]

    def _with_estimated_sigma(self, plain: Problem, noise: Noise) -> list[FitMinimum]:
        """The weight of a prior depends on σ, so the fit without the priors estimates that."""
        first = self._solved(plain, noise, is_plain=True)[-1]
        scatter = first.analysis.scatter
        minima = self._solved(self.problem(scatter), noise._replace(is_known=True))
        return [each.in_units_of(scatter)._replace(nfev=each.nfev + first.nfev) for each in minima]

    def _estimates(self, minima: list[FitMinimum], places: Any) -> Estimates:
        setting, sample = self.setting, self.setting.sample
        if self.shared is None:
            return finished(minima[0], sample, setting.start.whole, places), None

        def of_curve(minimum: FitMinimum, own: tuple[Sample, Array]) -> Estimate:
            return finished(minimum, *own, places)

        curves = jax.vmap(of_curve, (0, -1))(minima[0], (sample, setting.start.whole))
        total = jax.tree.map(lambda each: each.sum(), sample)
        total = total._replace(is_robust=self.loss != "linear")
        common = np.asarray(places)[list(self.shared)]
        return curves, finished(minima[1], total, setting.start.whole[:, 0], common)

    def unknowns_at(self, values: Array, true_x: Array | None) -> Array:
        """The solver's x, from the variables and the true x of a curve, or of each."""
        parts = [values] if true_x is None else [values, true_x]
        return self._flat(numpy_for(parts).concatenate(parts))

    def _solved(self, problem: Problem, noise: Noise, is_plain: bool = False) -> list[FitMinimum]:
        groups, count = self._groups(is_plain), len(self.setting.start.x0)
        if groups is None:
            return [solve(problem, FitMinimum.of, noise)]
        if self.shared is None:
            return [solve(problem, _with_true_x, noise, groups)]
        order = tuple(np.argsort(self._order(groups.colours)).tolist())
        return solve(problem, _of_curves_and_whole, noise, groups, order, count)

    def _groups(self, is_plain: bool) -> Groups | None:
        setting, count = self.setting, len(self.setting.start.x0)
        extra = 0 if is_plain or setting.measured_x is None else len(setting.measured_x.centre)
        if self.shared is not None:
            shared = len(self.shared)
            return Groups(shared, count + extra - shared, setting.start.x0.shape[1])
        if not extra:
            return None
        assert setting.where is not None
        return Groups(count, extra // setting.where.size, setting.where.size)

    def _start(self, is_plain: bool) -> Start:
        """That of a curve's unknowns."""
        setting, start, measured = self.setting, self.setting.start, self.setting.measured_x
        xp = numpy_for(setting)
        mask = xp.zeros(start.x0.shape, bool) if start.mask is None else start.mask
        if self.shared is not None and setting.where is not None:
            # A curve without points would leave the minimum without a derivative.
            is_own = ~np.isin(np.arange(len(mask)), self.shared)[:, None]
            is_idle = is_own & (setting.sample.points == 0)[None]
            if setting.priors is not None and not is_plain:
                is_idle &= setting.priors.weight == 0
            start = start._replace(mask=(mask := mask | is_idle))
        if measured is None or is_plain:
            return start

        def with_open_side(side: Array, end: float) -> Array:
            return xp.concatenate([side, xp.full(measured.centre.shape, end, side.dtype)])

        bounds: Any = start.bounds and tuple(map(with_open_side, start.bounds, (-np.inf, np.inf)))
        return start._replace(
            x0=xp.concatenate([start.x0, measured.centre]),
            bounds=bounds,
            mask=xp.concatenate([mask, measured.weight == 0]),
        )

    def _penalty(self, unknowns: Callable[[Array], Array]) -> Penalty | None:
        priors, measured = self.setting.priors, self.setting.measured_x
        if priors is None and measured is None:
            return None
        # Each point with an error in x is a group, and each group needs its share of the priors.
        groups = self._groups(is_plain=False)
        count = len(self.setting.start.x0)
        copies = groups.number if groups is not None and self.shared is None else 1

        def residuals(x: Array) -> Array:
            u, parts = unknowns(x), []
            if measured is not None:
                parts.append(measured.pulls(u[count:]).ravel())
            if priors is not None:
                parts.append((priors.pulls(u[:count]) / copies**0.5).ravel().repeat(copies))
            return numpy_for(parts).concatenate(parts)

        of_x, of_priors = (0 if each is None else each.centre.size for each in (measured, priors))
        return Penalty(residuals, of_x + copies * of_priors)

    def _order(self, count: int) -> np.ndarray:
        """A curve's `count` unknowns, with the shared ones first."""
        assert self.shared is not None
        return np.array([*self.shared, *(k for k in range(count) if k not in self.shared)])

    def _flat(self, unknowns: Array) -> Array:
        if self.shared is None:
            return unknowns
        rows, shared = unknowns[self._order(len(unknowns))], len(self.shared)
        return numpy_for(rows).concatenate([rows[:shared, 0], rows[shared:].ravel()])

    def _of_each_curve(self, x: Array, count: int) -> Array:
        if self.shared is None:
            return x
        shared, curves = len(self.shared), self.setting.start.x0.shape[1]
        return Groups(shared, count - shared, curves).of_each(x)[np.argsort(self._order(count))]

    def _of_any_curve(self, setting: Any) -> Any:
        return setting if self.shared is None or setting is None else setting[0]


def _best_point(_: Problem, solution: Solution) -> tuple[Array, Array]:
    return solution.x, solution.nfev


def _with_groups(problem: Problem, groups: Groups) -> Problem:
    """The errors take the Jacobian as a block arrow, even where the solve did not."""
    changes: dict[str, Any] = {"groups": groups}
    if problem.objective.lacks_forward_mode:
        changes["mode"] = "3-point"
    return problem.replace(objective=replaced(problem.objective, changes))


def _with_true_x(problem: Problem, solution: Solution, noise: Noise, groups: Groups) -> FitMinimum:
    x, count = solution.x, groups.shared
    found = of_points(_with_groups(problem, groups), x, solution.degenerate, noise)
    is_fixed, side = (marks[:count] for marks in on_bounds(problem, x))
    ending = solution.status, solution.degenerate, solution.nfev
    return FitMinimum(x[:count], solution.f, *ending, is_fixed, side, found, x[count:])


def _of_curves_and_whole(
    problem: Problem,
    solution: Solution,
    noise: Noise,
    groups: Groups,
    order: tuple[int, ...],  # where each of a curve's unknowns lies, once the shared are first
    count: int,  # of them, the first so many are variables
) -> list[FitMinimum]:
    x, rows = solution.x, np.array(order[:count])
    curves, whole, is_idle = of_curves(_with_groups(problem, groups), x, solution.degenerate, noise)
    is_fixed, side = on_bounds(problem, x)
    is_fixed &= ~is_idle
    covariance = jax.vmap(lambda each: each.of_variables(rows))(curves.covariance)
    status, nfev = (each.repeat(groups.number) for each in (solution.status, solution.nfev))
    values, own_is_fixed, own_side = (groups.of_each(each)[rows].T for each in (x, is_fixed, side))
    of_each = FitMinimum(
        x=values,
        f=curves.misfit**2 / 2,
        status=status,
        degenerate=covariance.is_open.any(axis=1),
        nfev=nfev,
        is_fixed=own_is_fixed,
        side=own_side,
        analysis=curves._replace(covariance=covariance),
        true_x=groups.of_each(x)[np.array(order[count:])].T if len(order) > count else None,
        further_free=0 * status,
    )
    shared, ending = slice(groups.shared), (solution.status, solution.degenerate, solution.nfev)
    of_all = FitMinimum(x[shared], solution.f, *ending, is_fixed[shared], side[shared], whole)
    return [of_each, of_all._replace(further_free=(~own_is_fixed)[:, rows >= groups.shared].sum())]
