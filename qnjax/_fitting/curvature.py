"""The covariance that the Hessian of a likelihood implies, also on a bound and across kinks."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnjax._core.linalg import all_, any_, dot, matmul, matvec, outer, overall_size, row_norms
from qnjax._core.margins import DISTINCT
from qnjax._core.problem import Box
from qnjax._fitting.factored import Covariance
from qnjax._objective.autodiff import by_forward_mode, by_reverse_mode
from qnjax._objective.traced import DIFFERENCES, TracedObjective
from qnjax._solve.problem import Problem, compiled_for_each_problem
from qnjax._transforms.hessian import (
    LinearMap,
    differenced_hessian,
    for_each_direction,
    gradient_and_product,
    steps_for,
    succeeds,
)
from qnjax._xla.control_flow import select, while_loop
from qnjax._xla.inspection import may_have_kinks
from qnjax._xla.namespace import is_on_host, namespace
from qnjax._xla.strong_zeros import finite_if_possible, with_strong_zeros

# Across kinks, the gradient is differenced over two standard errors to each side. That is the range
# of a 95% interval, and it holds enough kinks to average over.
_REACH = 2
# A smooth f has a mean curvature between those at the middle and the ends of that range, give or
# take 20%.
_KINK_MARGIN = 0.2
# Each round of the search for the standard errors changes one by a factor of 8 at most. They have
# settled when no curvature is off by more than a factor of 2.
_MOST_CHANGE, _SETTLED, _MOST_ROUNDS = 8, 2, 24
# A direction is flat if f has not curved within 1,000 times the size of x.
_FARTHEST = 1e3


def twice_differentiable(problem: Problem) -> TracedObjective:
    """The objective, set to use the user's gradient or an exact one from autodiff."""
    objective = problem.objective
    if objective.gradient_is_given:
        return objective
    if objective.is_opaque:
        raise TypeError(
            "fun calls Python, as a black_box does, so it has no exact Hessian: write it with "
            "jax.numpy, or pass its gradient as jac."
        )
    if objective.mode in DIFFERENCES:
        objective = dataclasses.replace(objective, mode="reverse-mode")
    # The constants are traced too, as they are when compiled. A derivative rule may index them with
    # a tracer, as that of `odeint` does, and a NumPy array would refuse it.
    is_in_doubt = objective.mode == "reverse-mode" and objective.may_lack_second_derivative
    if is_in_doubt and not succeeds(
        objective.gradient, problem.constants, objective.layout.flatten(problem.start)
    ):
        return dataclasses.replace(objective, mode="forward-mode")
    return objective


class SecondDerivatives(NamedTuple):
    gradient: Array
    hessian: Array  # between some directions
    error: Any  # the relative error of its entries

    @classmethod
    def between(
        cls, problem: Problem, directions: Array, weights: Array | None = None
    ) -> "SecondDerivatives":
        """At x0, between the rows of `directions`: of f, or of the raw residuals' weighted sum."""

        def at(directions: Array, strong_zeros: bool) -> SecondDerivatives:
            if is_on_host(problem.x0):
                return jax.device_get(
                    _compiled_curvature(problem, strong_zeros, directions, weights)
                )
            return _curvature(problem, strong_zeros, directions, weights)

        found = at(directions, strong_zeros=False)
        if not problem.objective.retries_derivatives:
            return found
        retry = functools.partial(at, strong_zeros=True)
        hessian = finite_if_possible(found.hessian, lambda rows: retry(rows).hessian, directions)
        return found._replace(hessian=hessian)


def _curvature(
    problem: Problem, strong_zeros: bool, directions: Array, weights: Array | None
) -> SecondDerivatives:
    objective, constants, x, box = problem.objective, problem.constants, problem.x0, problem.box

    def gradient(x: Array) -> Array:
        if weights is None:
            return objective.gradient(constants, x, strong_zeros)

        def weighted(x: Array) -> tuple[Array, None]:
            return dot(weights, objective.call(constants, x)[2].raw.astype(x.dtype)), None

        mode = by_forward_mode if objective.mode == "forward-mode" else by_reverse_mode
        return mode(weighted, x, strong_zeros)[2]()

    def exact(x: Array) -> tuple[Array, LinearMap]:
        g, hvp = gradient_and_product(gradient, x, objective.lacks_forward_mode)
        return g, with_strong_zeros(hvp) if strong_zeros else hvp

    if not objective.may_lack_second_derivative or succeeds(lambda x: exact(x)[1](x), x):
        (g, hvp), error = exact(x), objective.precision.coarsest
    else:
        matrix = differenced_hessian(gradient, x, steps_for(objective, constants, x, box), box)
        hvp, error = functools.partial(matvec, matrix), objective.precision.difference_error(2)
        g = gradient(x)
    hessian = matmul(for_each_direction(hvp, directions), directions.T)
    return SecondDerivatives(g, (hessian + hessian.T) / 2, jnp.asarray(error, x.dtype))


_compiled_curvature = compiled_for_each_problem(_curvature, static=1)


def inverse_hessian(
    problem: Problem, is_degenerate: Any = False
) -> tuple[Covariance, SecondDerivatives]:
    """At x0. A variable on a bound counts as free, unless only the bound makes x0 a minimum."""
    xp, x, box = namespace(problem.x0), problem.x0, problem.box or Box.unbounded(problem.x0)
    curvature = SecondDerivatives.between(problem, xp.eye(x.size, dtype=x.dtype))
    g, hessian, error = curvature
    # Along a flat direction, the error of x leaves a false curvature of about √error.
    least = xp.where(is_degenerate, xp.sqrt(error), DISTINCT * error).astype(x.dtype)
    found = Covariance.of_hessian(hessian, x, box.lower < box.upper, least)
    if problem.box is None:
        return found, curvature
    # The slope alone raises f by ½ within 1/2g of the bound, as a curvature of 4g² would.
    diagonal = xp.diagonal(hessian)
    is_pressed = box.active_set(x, g) & (4 * g * g > xp.sqrt(error) * abs(diagonal))
    alone = xp.where(xp.eye(x.size, dtype=bool), xp.maximum(diagonal, 4 * g * g)[None], 0)
    hessian = xp.where(outer(~is_pressed, ~is_pressed), hessian, alone)
    apart = Covariance.of_hessian(hessian, x, box.lower < box.upper, least)
    return select(xp.sum(apart.is_flat) < xp.sum(found.is_flat), apart, found), curvature


def of_a_likelihood(problem: Problem, is_degenerate: Array) -> Covariance:
    """The inverse of the exact Hessian at x0, unless that misses curvature which lies in kinks."""
    exact, curvature = inverse_hessian(problem, is_degenerate)
    smooth, objective = exact.for_a_degenerate_fit(problem.x0, is_degenerate), problem.objective
    if not may_have_kinks(objective.fun) or objective.may_lack_second_derivative:
        return smooth
    given = problem.arrays, exact, curvature.hessian
    arrays, exact, hessian = given if is_on_host(problem.x0) else lax.stop_gradient(given)
    kinked, has_kinks = _KinkSearch(problem.replace(**arrays), hessian).covariance(exact)
    return select(has_kinks, kinked, smooth)


def squared_scores(problem: Problem, directions: Array) -> Array:
    """Σssᵀ over the terms of a likelihood, where s holds a term's slopes along the `directions`.

    The objective's aux is the terms, and the pulls of any priors.
    """
    if is_on_host(problem.x0):
        return jax.device_get(_compiled_squared_scores(problem, directions))
    return _squared_scores(problem, directions)


def _squared_scores(problem: Problem, directions: Array) -> Array:
    def terms(x: Array) -> tuple[Array, None]:
        return problem.objective.call(problem.constants, x)[1].astype(x.dtype), None

    objective = problem.objective
    mode = by_reverse_mode if objective.lacks_forward_mode else by_forward_mode
    scores = matmul(directions, mode(terms, problem.x0, objective.retries_derivatives)[2]())
    return matmul(scores, scores.T)


_compiled_squared_scores = compiled_for_each_problem(_squared_scores)


class _Round(NamedTuple):
    directions: Array
    is_flat: Array
    has_kinks: Array
    is_done: Array
    number: Array


class _KinkSearch(NamedTuple):
    """Seeks conjugate directions, one error long, by the mean curvature over a few errors."""

    problem: Problem
    hessian: Array  # the exact one

    def covariance(self, exact: Covariance) -> tuple[Covariance, Array]:
        """The covariance by that curvature, and whether kinks have a share in it."""
        xp, no = namespace(exact.root), exact.has_clear_rank & False
        lengths = xp.where(exact.is_flat, row_norms(exact.root), 1)
        directions = exact.root / lengths[:, None] * exact.scales[None]
        first = _Round(directions, exact.is_flat, no, no, no.astype(np.int32))
        last = while_loop(lambda state: ~state.is_done, self._next, first)
        root = last.directions / exact.scales[None]
        flat, curved = (
            row_norms(xp.where(rows[:, None], root, 0).T) for rows in (last.is_flat, ~last.is_flat)
        )
        found = exact._replace(root=root, is_flat=last.is_flat, is_open=flat > curved)
        return found, last.has_kinks

    def _next(self, state: _Round) -> _Round:
        xp, x, rows = namespace(state.directions), self.problem.x0, state.directions
        secant, ends = self._measured(rows)
        mean, middle = xp.diagonal(secant), xp.sum(matmul(rows, self.hessian) * rows, axis=1)
        is_used = xp.any(rows != 0, axis=1)
        is_flat = (xp.max(abs(rows), axis=1) > _FARTHEST * overall_size(x)) & (mean < 1 / _SETTLED)
        is_live = is_used & ~is_flat
        is_settled = (mean > 1 / _SETTLED) & (mean < _SETTLED)
        lowest, highest = xp.minimum(ends.min(axis=0), middle), xp.maximum(ends.max(axis=0), middle)
        is_outside = xp.maximum(mean - highest, lowest - mean) > _KINK_MARGIN * xp.maximum(mean, 1)
        has_kinks = any_(is_live & is_outside)

        # Where f is not finite at an end, the direction shrinks.
        limited = xp.clip(xp.where(xp.isnan(mean), np.inf, mean), _MOST_CHANGE**-2, _MOST_CHANGE**2)
        is_measured, roots = is_live & (limited == mean), xp.where(is_live, xp.sqrt(limited), 1)
        unit = xp.where(outer(is_measured, is_measured), secant / outer(roots, roots), 0)
        unit = xp.where(xp.eye(x.size, dtype=bool), 1, unit)
        factor = Covariance.of_hessian(unit, roots, is_used, _MOST_CHANGE**-2).root
        is_smooth = (state.number == 0) & ~has_kinks & ~any_(state.is_flat)
        is_steady = all_(is_settled | ~is_live) & all_(row_norms(factor) < _SETTLED)
        return _Round(
            directions=matmul(factor, rows / roots[:, None]),
            is_flat=is_flat,
            has_kinks=has_kinks,
            is_done=is_smooth | is_steady | (state.number + 1 >= _MOST_ROUNDS),
            number=state.number + 1,
        )

    def _measured(self, rows: Array) -> tuple[Array, Array]:
        """The mean curvature between the `rows`, and the exact one at the two ends of each."""
        xp, x, count = namespace(rows), self.problem.x0, len(rows)
        box, moves = self.problem.box or Box.unbounded(x), xp.concatenate([rows, -rows])
        gaps = xp.where(moves > 0, box.upper[None], box.lower[None]) - x[None]
        steps = xp.minimum(xp.where(moves == 0, np.inf, gaps / moves).min(axis=1), _REACH)
        points = xp.clip(x[None] + steps[:, None] * moves, box.lower[None], box.upper[None])
        probe: Callable[..., Any] = _compiled_probes if is_on_host(x) else _probes
        gradients, ends = map(xp.asarray, probe(self.problem, points, moves))
        widths = (steps[:count] + steps[count:])[:, None]
        secant = matmul(gradients[:count] - gradients[count:], rows.T) / widths
        # Bounds on both sides may leave a direction no room, and then its length stands.
        is_blocked, ends = widths == 0, ends.reshape(2, count)
        secant = xp.where(is_blocked, xp.eye(count, dtype=x.dtype), secant)
        return (secant + secant.T) / 2, xp.where(is_blocked.T, 1, ends)


def _probes(problem: Problem, points: Array, directions: Array) -> tuple[Array, Array]:
    """At each point, the gradient and the exact curvature along its direction."""
    gradient = functools.partial(problem.objective.gradient, problem.constants, strong_zeros=True)

    def at(row: Array) -> tuple[Array, Array]:
        g, change = jax.jvp(gradient, (row[0],), (row[1],))
        return g, jnp.sum(change * row[1])

    return for_each_direction(at, jnp.stack([points, directions], axis=1))


_compiled_probes = compiled_for_each_problem(_probes)
