"""The loop of the practical mode. One trip is a search, if there is a step to try, and a gradient.

Most gradients are forward differences. Central ones, which also give each column's curvature, are
taken now and then, after trouble, and near the end.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _stopping as stopping
from qnjax._control import cond, select
from qnjax._linalg import anywhere, max_abs, norm, times
from qnjax._problem import Problem
from qnjax.derivative_free import _model as model
from qnjax.derivative_free._driver import Run, drive, free_gradient
from qnjax.derivative_free._frame import Frame, relative_lengths, row_norms
from qnjax.derivative_free._levels import Levels
from qnjax.derivative_free._model import Reading
from qnjax.derivative_free._noise import Noise, measure
from qnjax.derivative_free._probing import Prober, Probes, survey_cost
from qnjax.derivative_free._sampling import Sampler
from qnjax.derivative_free._search import Aim, Limits, Outcome, aim, search
from qnjax.derivative_free._verdict import Evidence, Patience, verdict

_CENTRAL_EVERY = 12
_MOST_REPEATS = 12
# Up to this n the first step is Newton's, for the price of at most five forward gradients.
_LARGEST_FIRST_SURVEY = 10
# A review surveys the Hessian if that costs less than the run so far, or less than this.
_CHEAP_SURVEY = 500
# Which review without progress tries narrower intervals, and which a return to the axes.
_NARROW_REVIEW, _RESTARTING_REVIEW = 2, 3


class Plan(NamedTuple):
    """What one trip leaves for the next."""

    aim: Aim
    noise: Noise
    patience: Patience
    is_start: Array
    searches: Array
    reviews: Array
    suspects_noise: Array
    was_central: Array
    careful_trips: Array  # so many more gradients are central
    repeats: Array  # gradients in a row at this point

    @property
    def pace(self) -> Array:
        """The length of the slope in the frame, over the columns that can move."""
        return jnp.sqrt(jnp.maximum(-self.aim.slope, 0))


class Lesson(NamedTuple):
    """What a gradient showed."""

    probes: Probes
    reading: Reading
    lowest: Aim  # at the lowest probe
    doubt: Array  # the error of each entry of the gradient
    growth: Array  # of each column; far from 1, the frame was wrong
    is_central: Array
    is_whole: Array  # the budget allowed all that a review needs


def solve(problem: Problem, run: Run, f_start: Array) -> Run:
    """Go on from `run`, of whose frame only the directions are used."""
    zero, count, no = jnp.zeros_like(f_start), jnp.zeros((), jnp.int32), jnp.asarray(False)
    nowhere = Aim(jnp.zeros_like(problem.x0), jnp.zeros_like(problem.x0), zero, zero)
    noise, patience = Noise(zero, zero, no), Patience.fresh(run.point.f)
    plan = Plan(nowhere, noise, patience, ~no, no, no, no, no, count, count)
    return drive(problem, _Loop(problem, f_start).trip, run, plan, problem.x0.size)


class _Loop:
    def __init__(self, problem: Problem, f_start: Array) -> None:
        self.problem, self.n = problem, problem.x0.size
        self.sampler = Sampler(problem.objective, problem.x0, problem.box)
        self.levels = Levels(problem, f_start)

    def trip(self, run: Run, plan: Plan) -> tuple[Run, Plan]:
        levels, f_before = self.levels, run.point.f
        run, found = self._move(run, plan)
        f, failed = run.point.f, plan.searches & (found.length == 0)
        worthwhile = 10 * (levels.value_error(plan.noise, f) + levels.floor(f))
        worthwhile += levels.precision.value**0.8 * levels.range(f)
        is_asked = plan.reviews | (failed & plan.was_central)
        patience, reviews = plan.patience.after(f, worthwhile, is_asked)
        careful_trips = jnp.where(failed | reviews, 3, jnp.maximum(plan.careful_trips - 1, 0))
        plan = plan._replace(patience=patience, reviews=reviews, careful_trips=careful_trips)

        # Measuring costs a gradient or more for tiny n, so there it waits for a sign of noise.
        is_suspect = plan.suspects_noise | ((found.trials > 3) & (found.length < 0.02))
        measures = failed | reviews | (plan.is_start & (self.n > 4))
        measures |= is_suspect & plan.noise.is_stale(f)
        run, plan, rise = cond(
            measures, lambda: self._measure(run, plan), lambda: (run, plan, jnp.ones_like(f))
        )
        restarts = ~(rise < 1e4) & (plan.was_central | reviews)
        restarts |= reviews & (patience.idle_reviews == _RESTARTING_REVIEW)
        restarts |= ~jnp.isfinite(plan.aim.gain)
        run, lesson = self._difference(run, plan, restarts, f_before - f)
        return self._judge(run, plan, lesson, found, rise)

    def _error(self, run: Run, plan: Plan) -> Array:
        grain = self.levels.grain(run.point.x, run.frame)
        return self.levels.error(plan.noise, run.point.f, grain, plan.pace)

    def _move(self, run: Run, plan: Plan) -> tuple[Run, Outcome]:
        (x, f, _), d, levels = run.point, plan.aim.d, self.levels
        error, slack = self._error(run, plan), jnp.zeros_like(f)
        if self.problem.tol is not None:
            # The gradient can still fall when f no longer shows it.
            rounding = jnp.minimum(4 * levels.precision.value * jnp.abs(f), levels.f_start - f)
            slack = jnp.where(plan.aim.gain < 10 * error, rounding, 0)
        reach = max_abs(d / levels.extent(x))
        first = jnp.minimum(jnp.where(run.nit == 0, 1 / reach, 10 / reach), 1)
        trials = jnp.where(plan.searches, self.problem.maxfev - run.nfev - self.n, 0)
        backtracks = jnp.where(plan.was_central, 20, 6).astype(jnp.int32)
        limits = Limits(first, error, slack, backtracks, trials)
        found = search(self.sampler, run.point, plan.aim, limits)

        has_moved = found.length > 0
        clipped = found.point.x - (x + found.length * d)
        step = found.length * plan.aim.step + times(run.frame.inverse, clipped)
        frame = run.frame._replace(step=jnp.where(has_moved, step, 0))
        nit, nfev = run.nit + has_moved.astype(jnp.int32), run.nfev + found.trials
        return run._replace(point=found.point, frame=frame, nit=nit, nfev=nfev), found

    def _measure(self, run: Run, plan: Plan) -> tuple[Run, Plan, Array]:
        """Measure the noise. Also return the factor by which the error of f has risen."""
        (x, f, _), error = run.point, self._error(run, plan)
        weights = jnp.cos(1 + 2.4 * jnp.arange(self.n, dtype=x.dtype))
        length = jnp.maximum(2 * jnp.sqrt(error), 1e-3 * plan.pace)
        spacing = length * times(run.frame.columns, weights / norm(weights))
        # Over a wider spacing, the waves of a smooth function would pass for noise.
        fine = self.levels.eps**0.42 * self.levels.size(x)
        spacing = spacing / jnp.maximum(max_abs(spacing / fine), 1)
        spacing = jnp.where(plan.is_start, fine * weights, spacing)
        spare = self.problem.maxfev - run.nfev - 2 * self.n
        level, used = measure(self.sampler, x, f, spacing, self.levels.extent(x), spare)
        plan = plan._replace(noise=select(used > 0, plan.noise.revised(level, f), plan.noise))
        return run._replace(nfev=run.nfev + used), plan, self._error(run, plan) / error

    def _interval(self, plan: Plan, f: Array, error: Array, is_central: Array) -> Array:
        """One for all columns, since they have unit curvature."""
        share = self.levels.relative_error(plan.noise, f, self.levels.range(f))
        margin = jnp.clip(share ** (-1 / 6), 10, 100)
        slope, root = plan.pace / self.n**0.5, jnp.sqrt(error)
        balanced = jnp.cbrt(error) * jnp.cbrt(plan.pace)
        central = jnp.maximum(jnp.maximum(margin * root, balanced), 1e-3 * slope)
        is_narrow = plan.reviews & (plan.patience.idle_reviews == _NARROW_REVIEW)
        central = jnp.where(is_narrow, 10 * root, central)
        return jnp.where(is_central, central, jnp.maximum(2 * root, 1e-5 * slope))

    def _difference(self, run: Run, plan: Plan, restarts: Array, fall: Array) -> tuple[Run, Lesson]:
        problem, levels, n, (x, f, _) = self.problem, self.levels, self.n, run.point
        is_fresh = restarts | plan.is_start

        def fresh() -> tuple[Frame, Array]:
            frame = select(restarts, Frame.along_axes(levels.size(x)), run.frame)
            share = jnp.maximum(levels.relative_error(plan.noise, f, jnp.abs(f)) ** 0.25, 1e-3)
            frame = frame.scaled(share / relative_lengths(frame, levels.size(x)))
            return frame, levels.value_error(plan.noise, f) + levels.tiny

        frame, error = cond(is_fresh, fresh, lambda: (run.frame, self._error(run, plan)))
        is_central = is_fresh | ~plan.searches | (plan.careful_trips > 0)
        is_central |= (run.nit % _CENTRAL_EVERY == 0) | (plan.pace < 30 * jnp.sqrt(n * error))
        is_central &= run.nfev <= problem.maxfev - 2 * n
        interval = jnp.where(is_fresh, 1, self._interval(plan, f, error, is_central))
        prober = Prober.at(self.sampler, x, f, frame, interval, levels.extent(x))
        probes = cond(is_central, lambda: prober.probe(2), lambda: prober.probe(1))
        nfev = run.nfev + n + n * is_central.astype(jnp.int32)

        reading = Reading.of(probes, prober, error)
        is_cold = plan.is_start & (run.njev == 0) & (problem.hess_inv0 is None)
        later = model.later_factors(reading, prober, is_central, plan.repeats)
        first = model.first_factors(reading, is_cold & (problem.x0 != 0))
        factors = jnp.where(is_fresh, first, later)
        growth = jnp.where(is_fresh, jnp.where(reading.is_flat, jnp.inf, jnp.ones_like(x)), later)

        cost = min(survey_cost(n), 2**31 - 1)
        wants_survey = plan.reviews & (cost <= jnp.maximum(nfev, _CHEAP_SURVEY))
        wants_survey |= is_cold & (n <= _LARGEST_FIRST_SURVEY)
        surveys = wants_survey & is_central & (cost <= problem.maxfev - nfev)
        frame, more = cond(
            surveys,
            lambda: model.surveyed(prober, probes, reading, factors),
            lambda: (
                model.updated(prober.frame, reading, factors, fall, error, is_central),
                jnp.ones_like(x),
            ),
        )
        nfev += cost * surveys.astype(jnp.int32)

        d, change = probes.lowest(prober.frame)
        lowest = Aim(d, times(frame.inverse, d), change, -change)
        doubt = row_norms(prober.frame.inverse.T * reading.doubt[None, :])
        is_whole = is_central & (surveys | ~wants_survey)
        lesson = Lesson(probes, reading, lowest, doubt, growth * more, is_central, is_whole)
        return run._replace(frame=frame, nfev=nfev, njev=run.njev + 1), lesson

    def _judge(
        self, run: Run, plan: Plan, lesson: Lesson, found: Outcome, rise: Array
    ) -> tuple[Run, Plan]:
        problem, levels, (x, f, _) = self.problem, self.levels, run.point
        reading, is_central, probes = lesson.reading, lesson.is_central, lesson.probes
        closed = reading.has_hole | (reading.is_held & (found.length == 0))
        target = aim(self.sampler, x, run.frame, closed)
        error, floor = self._error(run, plan._replace(aim=target)), levels.floor(f)
        is_still = levels.is_still(x, target.d)
        has_lower_probe = lesson.lowest.gain > 3 * error + floor
        if problem.tol is None:
            is_quiet = (target.gain <= error) | ((target.gain <= floor) & is_still)
        else:
            is_quiet = target.gain <= 1e-4 * error
        is_quiet &= ~has_lower_probe
        is_settled = is_central & ~anywhere(~(lesson.growth < 3))
        is_blind = anywhere(reading.is_flat) & ~anywhere(~reading.is_flat & (reading.doubt > 0))
        # A flat column that still grows has not been seen properly.
        is_sharp = ~anywhere(reading.is_lost | (reading.is_flat & ~(lesson.growth < 3)))
        tolerable = levels.eps**0.6 * levels.range(f) + 100 * error + floor

        g = free_gradient(problem, run)
        at_worst = jnp.abs(g) + jnp.where(reading.is_held & ~reading.is_flat, 0, lesson.doubt)
        is_resolved = is_sharp & is_central & ~is_blind
        is_at_zero = (is_quiet & is_still) | (plan.reviews & (f == 0) & ~has_lower_probe)
        is_at_zero &= jnp.abs(f) < 10 * floor
        seen = Evidence(
            meets_tolerance=is_resolved & stopping.meets_tolerance(problem, at_worst),
            is_at_zero=is_central & is_at_zero & (problem.tol is None),
            is_reviewed=plan.reviews & lesson.is_whole,
            is_quiet=is_quiet & is_settled & ~anywhere(lesson.growth < 0.3) & (rise < 3),
            is_nearly_quiet=is_sharp & (target.gain <= tolerable),
            has_lower_probe=has_lower_probe,
            is_noisy=~(plan.noise.at(f) <= levels.harmless_noise(x, f, run.frame)),
            is_blind=is_blind,
            is_blocked=anywhere(reading.has_hole) | (found.met_hole & (found.length == 0)),
            met_abyss=found.met_abyss,
        )
        status = verdict(problem, levels.f_start, run.point, plan.patience, seen)

        is_in_doubt = is_quiet | anywhere(reading.is_lost) | stopping.meets_tolerance(problem, g)
        repeats = ~is_central & is_in_doubt
        repeats |= is_quiet & ~is_settled & (plan.repeats < _MOST_REPEATS)
        distrusts_model = plan.reviews & (plan.patience.idle_reviews > 1)
        takes_probe = has_lower_probe & ((lesson.lowest.gain > target.gain) | distrusts_model)
        return run._replace(status=status), plan._replace(
            aim=select(takes_probe, lesson.lowest, target),
            is_start=jnp.asarray(False),
            searches=~repeats & ~is_quiet,
            reviews=~repeats & is_quiet,
            suspects_noise=anywhere(probes.changes[0] == 0) | anywhere(lesson.growth <= 0.1),
            was_central=is_central,
            repeats=jnp.where(repeats, plan.repeats + 1, 0),
        )
