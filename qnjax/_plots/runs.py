"""Pictures of runs: their convergence, and the basins of their minima."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from matplotlib import colormaps, colors, patches, pyplot
from matplotlib.axes import Axes
from scipy.spatial import KDTree

from qnjax._core.checks import unknown_name
from qnjax._core.pytree import as_arrays
from qnjax._core.result import Result, Trace
from qnjax._multistart import MultistartResult
from qnjax._multistart.minima import UNASSIGNED, label_minima

_AXIS_LABELS = {"fun": "value", "gradient_norm": "max |gradient|", "step_norm": "step length"}
# Grey is kept for the minima that have no colour of their own.
_PALETTE = [colour for colour in colormaps["tab10"](range(10)) if len(set(colour[:3])) > 1]
_OTHER, _FAILED = "0.75", "0.15"
_PIXELS = 400


def convergence(
    results: Result | Mapping[str, Result], quantity: str = "fun", *, ax: Axes | None = None
) -> Axes:
    """Plot runs that were made with `options={"trace": True}` against the iteration.

    Args:
        results: A result, a batch of them, or a dict of either by the label to show.
        quantity: A field of `Trace`: "fun", "gradient_norm" or "step_norm". Values are drawn as
            their height above the lowest of all, so that a logarithmic axis suits any objective.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Examples:
        >>> from qnjax import plot
        >>> result = qnjax.minimize(jnp.cosh, 3.0, options={"trace": True})
        >>> plot.convergence({"auto": result}, "gradient_norm").get_ylabel()
        'max |gradient|'
    """
    if quantity not in Trace._fields:
        raise unknown_name("quantity", quantity, Trace._fields)
    named = results if isinstance(results, Mapping) else {"": results}
    curves = {label: _curves(result, quantity) for label, result in named.items()}
    floor, ylabel = 0.0, _AXIS_LABELS[quantity]
    if quantity == "fun":
        values = [*curves.values(), *(np.ravel(result.fun) for result in named.values())]
        floor = min((a[np.isfinite(a)].min(initial=np.inf) for a in values), default=0.0)
        ylabel = f"value above the lowest, {floor:.6g}"

    ax = pyplot.subplots(layout="constrained")[1] if ax is None else ax
    for number, (label, rows) in enumerate(curves.items()):
        heights = np.where(rows > floor, rows - floor, np.nan)
        opacity = max(len(rows) ** -0.5, 0.05)
        lines = ax.plot(heights.T, color=f"C{number}", alpha=opacity)
        lines[0].set_label(label)
    ax.set(xlabel="iteration", ylabel=ylabel, yscale="log")
    if any(named):
        ax.legend()
    return ax


def _curves(result: Any, quantity: str) -> np.ndarray:
    """One row for each run."""
    if not isinstance(result, Result):
        raise TypeError(
            f"results holds a {type(result).__name__}: pass a Result, such as the `best` or `all` "
            "of multistart, or a dict of them."
        )
    if result.trace is None:
        raise ValueError("results has no trace: call minimize with options={'trace': True}.")
    column = np.asarray(getattr(result.trace, quantity))
    return column.reshape(-1, column.shape[-1])[:, : int(np.max(result.nit)) + 1]


def basins(
    starts: Any,
    results: MultistartResult | Result,
    *,
    variables: tuple[int, int] = (0, 1),
    xtol: float | None = None,
    ftol: float = 1e-3,
    ax: Axes | None = None,
) -> Axes:
    """Colour the plane by the minimum that the nearest start reached, and mark the minima.

    The nine lowest minima have colours, the others are grey, and failures are black.

    Args:
        starts: The starts, as `multistart` takes them.
        results: What `multistart`, or `vmap` of `minimize`, made of them.
        variables: The two to draw, as positions in the flattened start.
        xtol: As in `MultistartResult.minima`.
        ftol: As in `MultistartResult.minima`.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Examples:
        >>> from qnjax import plot
        >>> starts = qnjax.starts_in_box([-2, -2], [2, 2], 256)
        >>> search = qnjax.multistart(lambda x: jnp.sum((x**2 - 1) ** 2), starts)
        >>> len(plot.basins(starts, search).images)
        1
    """
    results = results.all if isinstance(results, MultistartResult) else results
    starts = as_arrays(starts, "starts")
    shapes = [jax.tree.map(np.shape, tree) for tree in (starts, results.x)]
    if shapes[0] != shapes[1] or np.ndim(results.fun) != 1:
        raise ValueError(
            f"starts has shape {shapes[0]} and results.x {shapes[1]}: pass one batch of starts, "
            "and the results from it."
        )
    begins, ends = _columns(starts, variables), _columns(results.x, variables)
    ranks = np.asarray(label_minima(results, len(_PALETTE), xtol, ftol))
    kinds = np.where(ranks == UNASSIGNED, np.where(results.success, -2, -1), ranks)
    palette = colors.to_rgba_array([*_PALETTE, _OTHER, _FAILED])

    ax = pyplot.subplots(layout="constrained")[1] if ax is None else ax
    nearest, extent = _nearest_start(begins)
    ax.imshow(palette[kinds[nearest]], extent=extent, origin="lower", aspect="auto")
    values, legend = np.asarray(results.fun), []
    for kind in sorted(set(kinds), key=lambda kind: kind % len(palette)):
        members = np.flatnonzero(kinds == kind)
        name = "failed" if kind == -1 else "other minima"
        if kind >= 0:
            lowest = members[values[members].argmin()]
            name = f"f = {values[lowest]:.6g}"
            ax.plot(*ends[lowest], "*", color=palette[kind], markersize=14, markeredgecolor="white")
        legend.append(patches.Patch(color=palette[kind], label=f"{name} ({members.size})"))
    ax.legend(handles=legend, title="minimum (starts)", loc="upper left", bbox_to_anchor=(1, 1))
    ax.set(xlabel=f"variable {variables[0]}", ylabel=f"variable {variables[1]}")
    return ax


def _columns(batch: Any, variables: tuple[int, int]) -> np.ndarray:
    """Two columns of the flattened points. A complex leaf gives real parts, then imaginary."""
    parts: list[np.ndarray] = []
    for leaf in map(np.asarray, jax.tree.leaves(batch)):
        parts += [leaf.real, leaf.imag] if np.iscomplexobj(leaf) else [leaf]
    points = np.hstack([part.reshape(len(part), -1) for part in parts]).astype(float)
    n = points.shape[1]
    if len(variables) != 2 or not all(-n <= variable < n for variable in variables):
        raise ValueError(
            f"variables={variables}, but a start has {n}: pass two positions below {n}."
        )
    return points[:, list(variables)]


def _nearest_start(points: np.ndarray) -> tuple[np.ndarray, tuple[float, float, float, float]]:
    """For each pixel the index of the nearest point, and the extent of the image."""
    (finite,) = np.nonzero(np.isfinite(points).all(axis=1))
    low = points[finite].min(axis=0, initial=np.inf)
    high = points[finite].max(axis=0, initial=-np.inf)
    if not np.all(low < high):
        raise ValueError("starts covers no area: choose `variables` in which the starts differ.")
    centres = (np.arange(_PIXELS) + 0.5) / _PIXELS
    tree = KDTree((points[finite] - low) / (high - low))
    nearest = tree.query(np.stack(np.meshgrid(centres, centres), axis=-1))[1]
    return finite[nearest], (low[0], high[0], low[1], high[1])
