"""The errors of a fit whose Jacobian is a block arrow, in time and memory linear in its groups.

In each group, the own variables are made conjugate first. A direction of the shared variables then
carries along the own variables of every group, and so their errors include its uncertainty.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._core.arrow import Arrow, Groups, orthonormalised, row_norms, times_columns, times_rows
from qnjax._core.linalg import dot, matmul, norm, typical_x
from qnjax._core.margins import DISTINCT
from qnjax._fitting.errors import Analysis, LinearModel, Noise, on_bounds
from qnjax._fitting.factored import Covariance, Directions, least_curvature
from qnjax._fitting.poisson import DevianceMoments
from qnjax._objective.squares import Terms
from qnjax._solve.problem import Problem
from qnjax._transforms.batching import lane_by_lane
from qnjax._transforms.hessian import hessian_product
from qnjax._xla.control_flow import select
from qnjax._xla.namespace import namespace


def of_points(problem: Problem, x: Array, is_degenerate: Array, noise: Noise) -> Analysis:
    """Those of the parameters, where each point is a group whose own variables are its true x."""

    def at(x: Array, is_degenerate: Array) -> Analysis:
        xp, groups, model = namespace(x), _groups_of(problem), LinearModel.at(problem, x)
        free, shared = ~on_bounds(problem, x)[0], slice(groups.shared)
        weights = model.weights(problem)
        unit, scales = _scaled(times_columns(model.rows, weights), x, free)
        least = least_curvature(model.error, groups.colours)
        rest = orthonormalised(unit.blocks, unit.by_group(unit.head), least)[1]
        found = Directions.along_axes(rest.reshape(groups.shared, -1), free[shared], True)
        covariance = found.conjugate(least).as_covariance(scales[shared], least)
        if noise.is_sandwich:
            # The residuals in x and y of a point are one observation. Those of priors come last.
            pulls = unit.by_group(model.pulls / xp.where(weights > 0, weights, 1))
            end = len(pulls) - (problem.objective.penalties // groups.number - groups.own)
            parts = (rest * pulls[None])[:, :end].sum(axis=1), rest[:, end:].reshape(len(rest), -1)
            scores = xp.concatenate(parts, axis=1) / scales[shared, None]
            scores = matmul(covariance.directions, scores)
            covariance = covariance.sandwiched(matmul(scores, scores.T))
        rank = xp.sum(covariance.is_curved) + xp.sum(free[groups.shared :])
        return Analysis(
            covariance.for_a_degenerate_fit(x[shared], is_degenerate),
            misfit=norm(model.terms.reduced),
            dof=model.dof(rank.astype(x.dtype)),
            scatter=xp.ones((), x.dtype),
        )

    return lane_by_lane(problem.objective, at, x, is_degenerate, batching=problem.batching)


def of_curves(
    problem: Problem, x: Array, is_degenerate: Array, noise: Noise
) -> tuple[Analysis, Analysis, Array]:
    """Those of each curve, with its shared unknowns first, and those of the shared ones alone.

    Also return the variables that were fixed only because their curve has no points.
    """
    groups, objective, model = _groups_of(problem), problem.objective, LinearModel.at(problem, x)
    shared, jacobian, data = slice(groups.shared), model.rows, model.of_data(problem).terms

    def of_each(vector: Array) -> Array:
        return vector.reshape(-1, groups.number).T

    points = jnp.sum(of_each(data.slope != 0), axis=1).astype(x.dtype)
    is_idle = jnp.concatenate([jnp.zeros(groups.shared, bool), jnp.tile(points == 0, groups.own)])
    free = ~on_bounds(problem, x)[0] | is_idle
    weights = model.weights(problem, noise.is_sandwich)
    unit, scales = _scaled(times_columns(jacobian, weights), x, free)
    blocks, is_free, sizes = _blocks(unit), groups.of_each(free).T, groups.of_each(scales).T
    least = least_curvature(model.error, groups.colours)
    curves, whole = _factored(groups, blocks, is_free, sizes, least, is_jacobian=True)

    deviance = total = None
    if objective.is_poisson:
        if not objective.difference_sides and not objective.may_lack_second_derivative:
            exact = _of_counts(problem, x, model, scales, free, guess=_grams(blocks))
            curves, whole = select(exact[1].is_flat.any(), (curves, whole), exact)
        rows = _blocks(jacobian)[:, :, : data.raw.size // groups.number]
        terms = Terms._make([*map(of_each, data[:-1]), points])
        is_own = is_free & (np.arange(groups.colours) >= groups.shared)[None]
        moments = jax.vmap(DevianceMoments.at, (0, 0, 0, 0, None))
        deviance = moments(terms, rows, sizes, is_own, model.error)

    is_curved = jax.vmap(lambda each: each.is_curved)(curves).astype(x.dtype)
    shared_rank, own_ranks = is_curved[0, shared].sum(), is_curved[:, groups.shared :].sum(axis=1)
    rank = shared_rank + own_ranks.sum()
    if deviance is not None:
        total = DevianceMoments._make(map(jnp.sum, deviance)).with_normal_terms(-shared_rank)
    if noise.is_sandwich:
        scores = _blocks(times_rows(times_columns(jacobian, model.scores(problem)), scales))
        meats = _grams(jax.vmap(lambda each, rows: matmul(each.curved_rows, rows))(curves, scores))
        meats = meats.at[:, shared, shared].set(meats[:, shared, shared].sum(axis=0))
        curves = jax.vmap(Covariance.sandwiched)(curves, meats)
        whole = whole.sandwiched(meats[0, shared, shared])

    sigma, scatter = model.noise_scales(problem, rank, noise)
    whole = whole.in_units_of(sigma).for_a_degenerate_fit(x[shared], is_degenerate)
    curves = jax.vmap(lambda each: each.in_units_of(sigma))(curves)
    curves = curves._replace(is_open=curves.is_open.at[:, shared].max(whole.is_open[None]))
    misfits, scatters = jax.vmap(norm)(of_each(model.terms.reduced)), scatter.repeat(groups.number)
    each = Analysis(curves, None, misfits, points - own_ranks, scatters, deviance)
    return each, Analysis(whole, None, norm(misfits), model.dof(rank), scatter, total), is_idle


def _groups_of(problem: Problem) -> Groups:
    assert problem.objective.groups is not None
    return problem.objective.groups


def _scaled(jacobian: Arrow, x: Array, free: Array) -> tuple[Arrow, Array]:
    """With rows of length 1 or 0, and the factor that each has taken."""
    xp, lengths = namespace(x), row_norms(jacobian)
    is_used = free & (lengths > 0) & (lengths < np.inf)
    scales = xp.where(is_used, 1 / xp.where(is_used, lengths, 1), typical_x(x))
    unit = times_rows(jacobian, xp.where(is_used, scales, 0))
    return Arrow(*(xp.where(xp.isfinite(part), part, 0) for part in unit)), scales


def _blocks(jacobian: Arrow) -> Array:
    """Group × unknown × residual, with the shared unknowns first."""
    return jnp.moveaxis(jnp.concatenate([jacobian.by_group(jacobian.head), jacobian.blocks]), -1, 0)


def _grams(blocks: Array) -> Array:
    return jnp.sum(blocks[:, :, None] * blocks[:, None], axis=-1)


def _factored(
    groups: Groups, images: Array, free: Array, scales: Array, least: Any, is_jacobian: bool
) -> tuple[Covariance, Covariance]:
    """From each group's Jacobian or Hessian: its covariance, and that of the shared variables."""
    shared, own_first = slice(groups.shared), np.roll(np.arange(groups.colours), -groups.shared)

    def within_group(images: Array, free: Array) -> tuple[Array, Array]:
        rows, images, _ = Directions.along_axes(images, free, is_jacobian)
        found = Directions(rows[own_first], images[own_first], is_jacobian)
        return found.conjugate_to_first(groups.own, least)[:2]

    rows, images = jax.vmap(within_group)(images, free)
    rest = images[:, groups.own :]
    if is_jacobian:
        rest = rest.swapaxes(0, 1).reshape(groups.shared, -1)
    else:
        rest = rest[..., shared].sum(axis=0)
    common = Directions.along_axes(rest, free[0, shared], is_jacobian).conjugate(least)

    def of_group(rows: Array, images: Array, scales: Array) -> Covariance:
        own = Directions(rows[: groups.own], images[: groups.own], is_jacobian)
        return Covariance.of_directions(
            jnp.concatenate([matmul(common.rows, rows[groups.own :]), own.rows]),
            jnp.concatenate([common.curvatures, own.curvatures]),
            least * jnp.concatenate([common.squares, own.squares]),
            scales,
            least,
        )

    return jax.vmap(of_group)(rows, images, scales), common.as_covariance(scales[0, shared], least)


def _of_counts(
    problem: Problem, x: Array, model: LinearModel, scales: Array, free: Array, guess: Array
) -> tuple[Covariance, Covariance]:
    """From the exact Hessian. A group in which that is not positive definite keeps its `guess`."""
    groups, pulls = _groups_of(problem), model.pulls_of_counts(problem)
    count, own, least = groups.shared, slice(groups.shared, None), DISTINCT * model.error
    sizes, is_free = groups.of_each(scales).T, groups.of_each(free).T

    def weighted(x: Array) -> Array:
        return dot(pulls, problem.objective.call(problem.constants, x)[2].raw.astype(x.dtype))

    # Only the sum of the groups' shared corners matters, so each takes an equal part of it.
    product = hessian_product(jax.grad(weighted), x, by_transpose=False)
    products = jax.vmap(product)(groups.directions(x))
    right = jnp.moveaxis(products[:, own].reshape(groups.colours, groups.own, groups.number), -1, 0)
    corner = jnp.tile(products[:count, :count] / groups.number, (groups.number, 1, 1))
    left = jnp.concatenate([corner, right[:, :count].swapaxes(1, 2)], axis=1)
    second = jnp.concatenate([left, right], axis=2) * sizes[:, :, None] * sizes[:, None]
    rows = times_columns(times_rows(model.rows, scales), jnp.sqrt(model.terms.curvature))
    hessians = _grams(_blocks(rows)) + jnp.where(jnp.isfinite(second), second, 0)

    of_own = jax.vmap(Covariance.of_hessian, (0, 0, 0, None))
    is_flat = of_own(hessians[:, own, own], sizes[:, own], is_free[:, own], least).is_flat
    hessians = jnp.where(is_flat.any(axis=1)[:, None, None], guess, hessians)
    hessians = jnp.where(is_free[:, :, None] & is_free[:, None], hessians, 0)
    return _factored(groups, hessians, is_free, sizes, least, is_jacobian=False)
