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
        rows = xp.concatenate([unit.blocks, unit.by_group(unit.head)])
        rest = orthonormalised(rows, groups.own, least)[0][groups.own :]
        found = Directions.along_axes(rest.reshape(groups.shared, -1), free[shared], True)
        covariance = found.conjugate(least).as_covariance(scales[shared], least)
        if noise.is_sandwich:
            pulls = unit.by_group(model.pulls / xp.where(weights > 0, weights, 1))
            data = slice(rest.shape[1] - _prior_rows(problem))
            scores = (rest * pulls[None])[:, data].sum(axis=1)
            scores = xp.concatenate(
                [scores, rest[:, data.stop :].reshape(groups.shared, -1)], axis=1
            )
            scores = matmul(covariance.directions, scores / scales[shared, None])
            covariance = covariance.sandwiched(matmul(scores, scores.T))
        rank = xp.sum(covariance.is_curved) + xp.sum(free[groups.shared :])
        return Analysis(
            covariance.for_a_degenerate_fit(x[shared], is_degenerate),
            misfit=norm(model.terms.reduced),
            dof=model.dof(rank.astype(x.dtype)),
            scatter=xp.ones((), x.dtype),
        )

    return lane_by_lane(problem.objective, at, x, is_degenerate, batching=problem.batching)


def _prior_rows(problem: Problem) -> int:
    groups = _groups_of(problem)
    return problem.objective.penalties // groups.number - groups.own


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
    unit, scales = _scaled(
        times_columns(jacobian, model.weights(problem, noise.is_sandwich)), x, free
    )
    blocks, is_free, sizes = _blocks(unit), groups.of_each(free).T, groups.of_each(scales).T
    least = least_curvature(model.error, groups.colours)
    curves, whole = _factored(groups, blocks, is_free, sizes, least, is_jacobian=True)

    deviance: Any = None
    if objective.is_poisson:
        if not objective.difference_sides and not objective.may_lack_second_derivative:
            least = DISTINCT * model.error
            hessians = _hessians(problem, x, model, _blocks(times_rows(jacobian, scales)), sizes)
            own = slice(groups.shared, None)
            of_own = jax.vmap(Covariance.of_hessian, (0, 0, 0, None))
            is_bad = of_own(hessians[:, own, own], sizes[:, own], is_free[:, own], least).is_flat
            hessians = jnp.where(is_bad.any(axis=1)[:, None, None], _grams(blocks), hessians)
            hessians = jnp.where(is_free[:, :, None] & is_free[:, None], hessians, 0)
            exact = _factored(groups, hessians, is_free, sizes, least, is_jacobian=False)
            curves, whole = select(exact[1].is_flat.any(), (curves, whole), exact)
        rows = _blocks(jacobian)[:, :, : data.raw.size // groups.number]
        terms = Terms._make([*map(of_each, data[:-1]), points])
        is_own = is_free & (np.arange(groups.colours) >= groups.shared)[None]
        moments = jax.vmap(DevianceMoments.at, (0, 0, 0, 0, None))
        deviance = moments(terms, rows, sizes, is_own, model.error)

    own_ranks = jax.vmap(lambda each: jnp.sum(each.is_curved[groups.shared :]))(curves).astype(
        x.dtype
    )
    shared_rank = jnp.sum(whole.is_curved).astype(x.dtype)
    rank = shared_rank + own_ranks.sum()
    sigma, scatter = model.noise_scales(problem, rank, noise)
    if noise.is_sandwich:
        scores = _blocks(times_rows(times_columns(jacobian, model.scores(problem)), scales))
        meats = _grams(jax.vmap(lambda each, rows: matmul(each.curved_rows, rows))(curves, scores))
        meats = meats.at[:, shared, shared].set(meats[:, shared, shared].sum(axis=0))
        curves = jax.vmap(Covariance.sandwiched)(curves, meats)
        whole = whole.sandwiched(meats[0, shared, shared])
    whole = whole.in_units_of(sigma).for_a_degenerate_fit(x[shared], is_degenerate)
    curves = jax.vmap(lambda each: each.in_units_of(sigma))(curves)
    curves = curves._replace(is_open=curves.is_open.at[:, shared].max(whole.is_open[None]))
    misfits = jax.vmap(norm)(of_each(model.terms.reduced))
    each = Analysis(
        curves, None, misfits, points - own_ranks, scatter.repeat(groups.number), deviance
    )
    if deviance is not None:
        deviance = DevianceMoments(*(part.sum() for part in deviance)).with_normal_terms(
            -shared_rank
        )
    return (
        each,
        Analysis(whole, None, norm(misfits), points.sum() - rank, scatter, deviance),
        is_idle,
    )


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
    rest = (
        rest.swapaxes(0, 1).reshape(groups.shared, -1) if is_jacobian else rest[..., shared].sum(0)
    )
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


def _hessians(
    problem: Problem, x: Array, model: LinearModel, blocks: Array, scales: Array
) -> Array:
    """Each group's part of the exact Hessian of counts. `blocks` is the Jacobian of their means."""
    groups, objective = _groups_of(problem), problem.objective
    pulls, shared = model.pulls_of_counts(problem), groups.shared

    def weighted(x: Array) -> Array:
        return dot(pulls, objective.call(problem.constants, x)[2].raw.astype(x.dtype))

    gradient = jax.grad(weighted)
    products = jax.vmap(hessian_product(gradient, x, by_transpose=False))(groups.directions(x))
    own = jnp.moveaxis(products[:, shared:].reshape(groups.colours, groups.own, -1), -1, 0)
    corner = jnp.broadcast_to(
        products[:shared, :shared] / groups.number, (groups.number, shared, shared)
    )
    second = jnp.concatenate(
        [jnp.concatenate([corner, own[:, :shared].swapaxes(1, 2)], axis=1), own], axis=2
    )
    second = jnp.where(jnp.isfinite(second), second, 0) * scales[:, :, None] * scales[:, None]
    curvature = model.terms.curvature.reshape(-1, groups.number).T
    return _grams(blocks * jnp.sqrt(curvature)[:, None]) + second
