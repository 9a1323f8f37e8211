"""A `Fit` as text and as HTML. Its own words are ASCII, which every encoding can print."""

import html
import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from qnjax._core.status import Status
from qnjax._fitting.estimate import Estimate

# A correlation is reported from 0.7, where one parameter explains half of the other's variance.
_STRONG_CORRELATION = 0.7
_ERROR_DIGITS, _PLAIN_DIGITS = 2, 6
# Numbers are written without an exponent if their last digit has a place value from 1e-6 to 1e3.
_PLAIN_PLACES = range(-6, 4)
_SIDES = {-1: "at lower bound", 0: "", 1: "at upper bound"}


class Report(NamedTuple):
    above: list[str]
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]
    below: list[str]

    def as_text(self) -> str:
        """The first column, of names, and the last, of remarks, are flush left."""
        table = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = (
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:]), row[-1]])
            for row in table
        )
        return "\n".join([*self.above, *map(str.rstrip, lines), *self.below])

    def as_html(self) -> str:
        def tagged(tag: str, texts: Any) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        rows = "".join(f"<tr>{tagged('td', row)}</tr>" for row in self.rows)
        table = f"<table><thead><tr>{tagged('th', self.header)}</tr></thead>{rows}</table>"
        # A notebook would typeset a name between dollar signs.
        whole = tagged("p", self.above) + table + tagged("p", self.below)
        return f'<div class="tex2jax_ignore mathjax_ignore">{whole}</div>'


def report_of_one(fit: Estimate, labels: list[str], message: str, p_value: float) -> Report:
    rows: list[tuple[str, ...]] = []
    for label, value, error, is_fixed, side in zip(
        labels, fit.values, fit.errors, fit.is_fixed, fit.side, strict=True
    ):
        remark = "fixed" if is_fixed else _SIDES[int(side)]
        remark = "not determined by the data" if math.isinf(error) else remark
        rows.append((label, *with_error(float(value), float(error)), remark))
    strong = [
        f"{labels[i]} and {labels[j]}, {fit.correlation[i, j]:+.3f}"
        for i, j in itertools.combinations(range(len(labels)), 2)
        if abs(fit.correlation[i, j]) >= _STRONG_CORRELATION
    ]
    below = [f"Strong correlation: {pair}" for pair in strong]
    if fit.status == Status.SUCCESS:
        below.append(_goodness(fit, p_value))
    return Report([message], ("parameter", "value", "error", ""), rows, below)


def _goodness(fit: Estimate, p_value: float) -> str:
    if math.isnan(fit.dof):
        return f"Negative log-likelihood = {-fit.log_likelihood:.7g}, AIC = {fit.aic:.7g}"
    line = f"chi2 = {fit.chi2:.4g} with {fit.dof} degrees of freedom"
    if fit.scatter != 1 and math.isnan(fit.log_likelihood):
        return f"{line}, under a robust loss; the errors follow from the scatter of the residuals"
    if fit.scatter != 1:
        return f"{line}; the errors use sigma = {fit.scatter:.3g}, estimated from the residuals"
    return line if np.isnan(p_value) else f"{line}, p = {p_value:.2g}"


def report_of_many(fits: Estimate, labels: list[str], message: str) -> Report:
    shape, succeeded = fits.status.shape, fits.status == Status.SUCCESS
    above = [f"A batch of {succeeded.size:,} fits, of shape {shape}.", *message.splitlines()]
    header, rows = ("parameter", "median", "5%", "95%", "median error", ""), []
    if not succeeded.any():
        return Report(above, header, [(label, *[""] * 5) for label in labels], [])
    fits = jax.tree.map(lambda field: field[succeeded], fits)
    for k, label in enumerate(labels):
        errors = fits.errors[:, k]
        error = float(np.median(errors[errors > 0])) if (errors > 0).any() else 0.0
        cells = [with_error(float(v), error) for v in np.percentile(fits.values[:, k], [50, 5, 95])]
        counts = {
            "on a bound": np.sum(fits.side[:, k] != 0),
            "not determined": np.sum(errors == math.inf),
        }
        remark = ", ".join(f"{count:,} {kind}" for kind, count in counts.items() if count)
        remark = "fixed" if fits.is_fixed[:, k].all() else remark
        rows.append((label, *(cell[0] for cell in cells), cells[0][1], remark))
    goodness = (
        f"Median chi2 = {np.median(fits.chi2):.4g} with {np.median(fits.dof):g} degrees of freedom"
    )
    return Report(above, header, rows, [] if np.isnan(np.asarray(fits.dof)).all() else [goodness])


def report_of_global(
    curves: Estimate, whole: Estimate, labels: list[str], shared: Any, message: str, p_value: float
) -> Report:
    """The shared parameters with their errors, and then a summary of each of the others."""
    one, many = report_of_one(whole, labels, message, p_value), report_of_many(curves, labels, "")
    rows = [(*one.rows[k][:3], "", "", _joined("shared", one.rows[k][3])) for k in shared]
    for k, (label, median, low, high, error, remark) in enumerate(many.rows):
        if k not in shared:
            rows.append((label, median, error, low, high, _joined("median of the curves", remark)))
    above = [f"A global fit of {curves.status.size:,} curves.", message]
    return Report(above, ("parameter", "value", "error", "5%", "95%", ""), rows, one.below)


def _joined(*remarks: str) -> str:
    return ", ".join(filter(None, remarks))


def with_error(value: float, error: float) -> tuple[str, str]:
    """The error to two digits, and the value to the same decimal place."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.{_PLAIN_DIGITS}g}", "" if error == 0 else f"{error:g}"
    place = _exponent(float(f"{error:.{_ERROR_DIGITS}g}")) - _ERROR_DIGITS + 1
    value, error = round(value, -place) + 0.0, round(error, -place)  # −0.0 + 0.0 has no sign
    if place in _PLAIN_PLACES:
        return f"{value:.{max(-place, 0)}f}", f"{error:.{max(-place, 0)}f}"
    digits = min(_exponent(max(abs(value), error)) - place, np.finfo(float).precision)
    return f"{value:.{digits}e}", f"{error:.{_ERROR_DIGITS - 1}e}"


def _exponent(number: float) -> int:
    return int(f"{number:e}".partition("e")[2])
