"""Pictures of a fit: its curve, its profiles and its contours."""

from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

from qnjax._api.numpy_calls import in_jax_or_numpy
from qnjax._core.checks import check_number
from qnjax._core.margins import DISTINCT
from qnjax._fitting.predictors import as_floats
from qnjax._fitting.problems import Curve
from qnjax._fitting.result import Fit
from qnjax._objective.black_box import BlackBox
from qnjax._xla.caught import raising_caught_errors
from qnjax._xla.strong_zeros import with_strong_zeros

_DATA = "0.3"
_POINTS_OF_A_CURVE = 400
_MOST_CURVES = 10  # as many as Matplotlib has colours
# The step of a difference, in standard errors: within the linear range, and far above rounding.
_DIFFERENCE = 0.1
# A profile is drawn through the ends of the intervals of 0.25, 0.5, …, 3 standard deviations.
_DEVIATIONS = np.arange(1, 13) / 4

Prediction = Callable[[np.ndarray], tuple[Any, Any]]  # x ↦ the curve and its error, or None


def fit(
    f: Fit | Callable[..., Any],
    xdata: Any = None,
    ydata: Any = None,
    popt: Any = None,
    pcov: Any = None,
    sigma: Any = None,
    *,
    level: float = 0.95,
    axes: Sequence[Axes] | None = None,
) -> tuple[Axes, Axes]:
    """Draw the data, the fitted curve, its confidence band, and the residuals.

    Args:
        f: A single or a global `Fit`, which needs none of the next five arguments. Or the model, as
            `curve_fit` takes it. Of a global fit, up to 10 curves are drawn, evenly chosen.
        xdata: A vector.
        ydata: One real number for each entry of `xdata`.
        popt: The fitted parameters.
        pcov: Their covariance, from which the band follows to first order. None draws no band.
        sigma: As for `curve_fit`. It gives error bars, and the unit of the residuals.
        level: The confidence of the band at each x.
        axes: Two axes, for the fit and for the residuals. None makes a new figure.

    Returns:
        The two axes.

    Examples:
        >>> from qnjax import plot
        >>> def line(x, slope):
        ...     return slope * x
        >>> x, y = [1, 2, 3], [2.1, 3.9, 6.2]
        >>> above, below = plot.fit(line, x, y, *qnjax.curve_fit(line, x, y))
        >>> below.get_ylabel()
        'data − fit'
    """
    check_number("level", level, above=0, below=1)
    if not isinstance(f, Fit):
        errors = np.sqrt(np.diag(sigma)) if np.ndim(sigma) == 2 else sigma
        points = _with_gaps(xdata), _with_gaps(ydata), errors, None
        return _draw(points, _prediction(f, popt, pcov), level, axes)
    if _single(f)._whole is None:
        return _draw(_data_of(f), f.predict, level, axes)
    used = np.argwhere(np.asarray(f._estimate.chi2) != 0)
    chosen = np.unique(np.linspace(0, len(used) - 1, _MOST_CURVES).round().astype(int))
    for number, index in enumerate(used[chosen].tolist()):
        curve, label = f[tuple(index)], ", ".join(map(str, index))
        axes = _draw(_data_of(curve), curve.predict, level, axes, (f"C{number}", f"curve {label}"))
    assert axes is not None
    return axes[0], axes[1]


def _draw(
    points: tuple[Any, ...],
    predict: Prediction,
    level: float,
    axes: Sequence[Axes] | None,
    among_many: tuple[str, str] | None = None,  # its colour and its label
) -> tuple[Axes, Axes]:
    x, y, errors, fitted = points
    if x.ndim != 1 or y.shape != x.shape or np.iscomplexobj(y):
        raise ValueError(
            f"xdata has shape {x.shape} and ydata {y.shape}: pass two real vectors of one length."
        )
    if errors is not None:
        errors = np.broadcast_to(np.where(np.isinf(errors), np.nan, errors), x.shape)
    if axes is None:
        axes = pyplot.subplots(2, sharex=True, height_ratios=(3, 1), layout="constrained")[1]
    above, below = axes
    colour, label = among_many or ("C0", "fit")
    dots, names = (colour, ("", "")) if among_many else (_DATA, ("data", f"{100 * level:g}% band"))

    grid = np.linspace(np.nanmin(x), np.nanmax(x), _POINTS_OF_A_CURVE)
    curve, error = predict(grid)
    above.errorbar(x, y, errors, fmt=".", color=dots, label=names[0])
    above.plot(grid, curve, color=colour, label=label)
    if error is not None and np.isfinite(error).all():
        spread = NormalDist().inv_cdf((1 + level) / 2) * error
        edges = curve - spread, curve + spread
        above.fill_between(grid, *edges, color=colour, alpha=0.25, label=names[1])
    above.legend()
    below.axhline(0, color=_DATA if among_many else colour)
    residuals = y - (predict(x)[0] if fitted is None else fitted)
    below.plot(x, residuals / (1 if errors is None else errors), ".", color=dots)
    below.set(ylabel="data − fit" if errors is None else "(data − fit) / σ")
    return above, below


def _data_of(fit: Fit) -> tuple[np.ndarray, np.ndarray, Any, np.ndarray]:
    """x, y, σ and the curve, at the points used. For Poisson counts, σ is √(fitted mean)."""
    if not isinstance(curve := fit._source, Curve):
        raise TypeError("A fit of a likelihood has no curve to draw: use profile or contour.")
    data = curve.data
    if not data.x_has_points or np.ndim(data.x) != 1:
        raise ValueError("x and y of this fit are not two vectors: draw fit.predict(x) yourself.")
    counts = np.asarray(np.ones(data.y.shape, bool) if data.counts is None else data.counts)
    x, y = np.asarray(data.x)[counts], np.asarray(data.y)[counts]
    fitted = fit.predict(x)[0]
    sigma = data.sigma if data.factor is None else np.linalg.norm(data.factor, axis=1)
    sigma = None if sigma is None else np.broadcast_to(sigma, counts.shape)[counts]
    return x, y, np.sqrt(fitted) if curve.is_poisson else sigma, fitted


def _with_gaps(values: Any) -> np.ndarray:
    """NaN, which is not drawn, for each entry that `numpy.ma` masks."""
    masked = np.ma.asarray(values)
    return np.where(np.ma.getmaskarray(masked), np.nan, as_floats("xdata or ydata", masked.data))


def _prediction(model: Any, popt: Any, pcov: Any) -> Prediction:
    p = np.asarray(popt, float)
    if p.ndim != 1 or (pcov is not None and np.shape(pcov) != (p.size, p.size)):
        raise ValueError(
            f"popt has shape {p.shape} and pcov {np.shape(pcov)}: pass those of a single fit."
        )
    has_band = pcov is not None and np.isfinite(pcov).all()
    matrix = np.asarray(pcov, float) if has_band else np.zeros((p.size, p.size))

    eps = np.finfo(np.result_type(np.asarray(pcov if has_band else p), np.float32)).eps

    def in_python(x: np.ndarray) -> tuple[Any, Any]:
        def curve(p: np.ndarray) -> np.ndarray:
            return np.broadcast_to(getattr(model, "python_fun", model)(x, *p), x.shape)

        steps = _DIFFERENCE * np.sqrt(np.diag(matrix))
        changes = np.array([curve(p + move) - curve(p - move) for move in np.diag(steps)])
        return curve(p), changes / np.where(steps > 0, 2 * steps, 1)[:, None]

    def in_jax(x: np.ndarray) -> tuple[Any, Any]:
        at = jnp.asarray(p, float)
        with raising_caught_errors():
            curve, slope = jax.linearize(lambda p: jnp.broadcast_to(model(x, *p), x.shape), at)
        return curve, jax.vmap(with_strong_zeros(slope))(jnp.eye(p.size, dtype=at.dtype))

    def predict(x: np.ndarray) -> tuple[Any, Any]:
        def prepared(in_numpy: bool) -> Callable[[], tuple[Any, Any]]:
            found = in_python(x) if in_numpy or isinstance(model, BlackBox) else in_jax(x)
            return lambda: found

        curve, rows = map(np.asarray, in_jax_or_numpy(prepared, is_numpy=True))
        variance = np.sum(rows * (matrix @ rows), axis=0)
        # Far from the origin the terms cancel, and `pcov` may have too few digits for that.
        terms = np.sum(abs(rows) * (abs(matrix) @ abs(rows)), axis=0)
        variance = np.where(variance < DISTINCT * eps * terms, np.nan, variance)
        return curve, np.sqrt(variance) if has_band else None

    return predict


def profile(fit: Fit, name: str, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw the profile likelihood of a parameter, the parabola of its error, and its interval.

    The height at a value is z², where that value is an end of the interval of z standard
    deviations. This equals the rise of χ², or of twice the negative log-likelihood.

    Args:
        fit: A single `Fit`.
        name: A parameter that is one number, and is not fixed.
        level: The confidence of the interval that is shaded.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Examples:
        >>> from qnjax import plot
        >>> fit = qnjax.fit_likelihood(lambda p: p["rate"] - 3 * jnp.log(p["rate"]), {"rate": 1.0})
        >>> plot.profile(fit, "rate").get_xlabel()
        'rate'
    """
    ends = _single(fit).intervals(name, level=level)
    best, error = fit.values[name], fit.errors[name]
    if np.ndim(best) or error == 0:
        raise ValueError(f"{name!r} has no profile: name one number that is not fixed.")
    found = [fit.intervals(name, level=2 * NormalDist().cdf(z) - 1) for z in _DEVIATIONS]
    places = np.array(
        [*(e.lower[name] for e in found[::-1]), best, *(e.upper[name] for e in found)]
    )
    heights = np.r_[_DEVIATIONS[::-1], 0, _DEVIATIONS] ** 2
    # An end that repeats is a bound, at which the profile has not risen that far.
    is_bound = np.sum(places[:, None] == places[None], axis=1) > 1
    is_drawn = np.isfinite(places) & (~is_bound | (heights == 0))

    ax = pyplot.subplots(layout="constrained")[1] if ax is None else ax
    ax.plot(places[is_drawn], heights[is_drawn], color="C0", label="profile")
    if 0 < error < np.inf:
        z = np.linspace(-_DEVIATIONS[-1], _DEVIATIONS[-1], _POINTS_OF_A_CURVE)
        ax.plot(best + z * error, z * z, "--", color=_DATA, label="standard error")
    if np.isfinite(span := (ends.lower[name], ends.upper[name])).all():
        ax.axvspan(*span, color="C0", alpha=0.15, label=f"{100 * level:g}% interval")
    ax.set(xlabel=_as_text(name), ylabel="Δχ²")
    ax.legend()
    return ax


def contour(
    fit: Fit,
    first: str,
    second: str,
    *,
    levels: Sequence[float] = (0.68, 0.95),
    ax: Axes | None = None,
) -> Axes:
    """Draw the joint confidence regions of two parameters, as `Fit.contour` finds them.

    Args:
        fit: A single `Fit`.
        first: The parameter along the horizontal axis.
        second: The parameter along the vertical axis.
        levels: The confidence of each region.
        ax: The axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Examples:
        >>> from qnjax import plot
        >>> start = {"a": 0, "b": 1}
        >>> fit = qnjax.fit(lambda x, a, b: a + b * x, [0, 1, 2], [1, 3, 4], start, sigma=1)
        >>> plot.contour(fit, "a", "b").get_ylabel()
        'b'
    """
    rings = {
        level: _single(fit).contour(first, second, level) for level in np.ravel(levels).tolist()
    }
    ax = pyplot.subplots(layout="constrained")[1] if ax is None else ax
    for number, (level, ring) in enumerate(rings.items()):
        ax.plot(*np.r_[ring, ring[:1]].T, color=f"C{number}", label=f"{100 * level:g}%")
    best = dict(zip(fit._origin.names.labels, np.asarray(fit._overall.values), strict=True))
    ax.plot(best[first], best[second], "+", color=_DATA)
    ax.set(xlabel=_as_text(first), ylabel=_as_text(second))
    ax.legend()
    return ax


def _single(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        raise TypeError(f"fit is a {type(fit).__name__}: pass what fit or fit_likelihood returns.")
    if np.ndim(fit.status):
        raise ValueError(f"fit is a batch of shape {fit.status.shape}: pass one lane, as fit[0].")
    return fit


def _as_text(name: str) -> str:
    """Matplotlib would typeset what stands between dollar signs, and fail if it cannot."""
    return name.replace("$", r"\$")
