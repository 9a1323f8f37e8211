"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets.

The data are not kept here: get the .dat files from https://www.itl.nist.gov/div898/strd/nls/.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_Model = Callable[..., jax.Array]


class Regression(NamedTuple):
    """A fit; `fun` is the residual sum of squares, and the two rows of `starts` are NIST's."""

    name: str
    fun: Callable[[jax.Array], jax.Array]
    starts: np.ndarray
    certified_parameters: np.ndarray
    certified_rss: float
    residuals: Callable[[jax.Array], jax.Array]
    certified_deviations: np.ndarray


def load(folder: str | Path) -> list[Regression]:
    """Read the 27 files Bennett5.dat to Thurber.dat from `folder`.

    Examples:
        >>> load("nist")[0].starts.shape  # doctest: +SKIP
        (2, 3)
    """
    paths = [Path(folder) / f"{name}.dat" for name in _MODELS]
    missing = [path.name for path in paths if not path.is_file()]
    if missing:
        raise FileNotFoundError(
            f"folder={str(folder)!r} lacks {len(missing)} of NIST's {len(paths)} files, such as "
            f"{missing[0]}: get them from https://www.itl.nist.gov/div898/strd/nls/."
        )
    return [_read(path) for path in paths]


def _read(path: Path) -> Regression:
    text = path.read_text()
    parameter_lines = re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE)
    rss = re.search(r"Residual Sum of Squares:\s*(\S+)", text)
    count = re.search(r"Number of Observations:\s*(\d+)", text)
    data_lines = text.rpartition("Data:")[2].strip().splitlines()[1:]
    if not (parameter_lines and rss and count and len(data_lines) == int(count[1])):
        raise ValueError(f"{path} is cut short or not in NIST's format: download it again.")
    parameters = np.loadtxt(parameter_lines).T
    response, *predictors = np.loadtxt(data_lines).T
    if path.stem == "Nelson":  # The only model stated for log y.
        response = np.log(response)
    model = _MODELS[path.stem]

    def residuals(b: jax.Array) -> jax.Array:
        b = jnp.asarray(b)
        y, *x = (jnp.asarray(column, b.dtype) for column in (response, *predictors))
        return y - model(b, *x)

    return Regression(
        name=path.stem,
        fun=lambda b: jnp.sum(residuals(b) ** 2),
        starts=parameters[:2],
        certified_parameters=parameters[2],
        certified_rss=float(rss[1]),
        residuals=residuals,
        certified_deviations=parameters[3],
    )


def _saturation(b: jax.Array, x: jax.Array) -> jax.Array:
    return b[0] * (1 - jnp.exp(-b[1] * x))


def _chwirut(b: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.exp(-b[0] * x) / (b[1] + b[2] * x)


def _enso(b: jax.Array, x: jax.Array) -> jax.Array:
    def cycle(period: jax.Array | float, cosine: jax.Array, sine: jax.Array) -> jax.Array:
        angle = 2 * jnp.pi * x / period
        return cosine * jnp.cos(angle) + sine * jnp.sin(angle)

    return b[0] + cycle(12.0, b[1], b[2]) + cycle(*b[3:6]) + cycle(*b[6:9])


def _gauss(b: jax.Array, x: jax.Array) -> jax.Array:
    def peak(height: jax.Array, centre: jax.Array, width: jax.Array) -> jax.Array:
        return height * jnp.exp(-((x - centre) ** 2) / width**2)

    return b[0] * jnp.exp(-b[1] * x) + peak(*b[2:5]) + peak(*b[5:8])


def _rational(b: jax.Array, x: jax.Array) -> jax.Array:
    numerator, denominator = jnp.split(b, [b.size // 2 + 1])
    return jnp.polyval(numerator[::-1], x) / (1 + x * jnp.polyval(denominator[::-1], x))


def _lanczos(b: jax.Array, x: jax.Array) -> jax.Array:
    return b[0] * jnp.exp(-b[1] * x) + b[2] * jnp.exp(-b[3] * x) + b[4] * jnp.exp(-b[5] * x)


_MODELS: dict[str, _Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, time, heat: b[0] - b[1] * time * jnp.exp(-b[2] * heat),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / jnp.pi,
    "Thurber": _rational,
}
