"""How often errors, intervals, contours and bands hold the truth: python -m benchmarks.coverage"""

import argparse
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import qnjax
from benchmarks.timing import print_header, print_row, use_device

Draw = Callable[[np.random.Generator, np.ndarray], np.ndarray]  # from the true values to data
PARTS = ("errors", "intervals", "contour", "band", "p")
Z_95 = special.ndtri(0.975)


class Kind(NamedTuple):
    """The first two names of `truth` get the intervals and the contour."""

    name: str
    model: Callable[..., Any]
    x: np.ndarray
    truth: dict[str, float]
    draw: Draw
    settings: Mapping[str, Any] = {}
    nll: Callable[..., Any] | None = None  # (parameters, model's values, y), for `fit_likelihood`
    others: Mapping[str, float] = {}  # further parameters, whose errors are not counted
    is_held_out: bool = False
    x_noise: float = 0


def line(x: Any, level: Any, slope: Any, **_: Any) -> Any:
    return level + slope * x


def decay(x: Any, height: Any, rate: Any, floor: Any = 0.0) -> Any:
    return height * jnp.exp(-rate * x) + floor


def decay_with_gain(x: Any, rate: Any, floor: Any, height: Any, gain: Any) -> Any:
    return decay(x, height * gain, rate, floor)


def peak(x: Any, height: Any, centre: Any, width: Any, floor: Any) -> Any:
    return height * jnp.exp(-(((x - centre) / width) ** 2) / 2) + floor


def dose_response(x: Any, middle: Any, steepness: Any) -> Any:
    return jax.nn.sigmoid(steepness * (x - middle))


def normal(sigma: Any) -> Draw:
    return lambda rng, clean: clean + sigma * rng.normal(size=clean.shape)


def with_outliers(sigma: Any) -> Draw:
    """A tenth of the points have thirty times the noise."""

    def draw(rng: np.random.Generator, clean: np.ndarray) -> np.ndarray:
        return normal(sigma * np.where(rng.random(clean.shape) < 0.1, 30, 1))(rng, clean)

    return draw


def kinds() -> list[Kind]:
    few, many, bins = (np.linspace(0, 4, count) for count in (14, 60, 400))
    a_decay, a_line = {"height": 3.0, "rate": 0.9, "floor": 0.5}, {"level": 1.0, "slope": 2.0}
    sigma, poisson = 0.03 + many / 50, {"likelihood": "poisson"}
    matrix = np.outer(sigma, sigma) * 0.6 ** abs(np.subtract.outer(range(60), range(60)))
    days = 60000 + np.arange(30.0)

    def counts(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        return rng.poisson(mean)

    def correlated(rng: np.random.Generator, clean: np.ndarray) -> np.ndarray:
        return clean + rng.normal(size=clean.shape) @ np.linalg.cholesky(matrix).T

    def laplace(p: Any, values: Any, y: Any) -> Any:
        return jnp.sum(abs(y - values) * jnp.exp(-p["log_width"]) + p["log_width"])

    def smooth_and_kinked(p: Any, values: Any, y: Any) -> Any:
        return jnp.sum((y - values) ** 2 / 2 + abs(y - values))

    def beyond_one(rng: np.random.Generator, clean: np.ndarray) -> np.ndarray:
        """The density exp(−r²/2 − |r|) is the tail of a normal one."""
        size = -special.ndtri(rng.random(clean.shape) * special.ndtr(-1)) - 1
        return clean + size * rng.choice([-1, 1], clean.shape)

    return [
        Kind(
            *("a dose response, by its binomial likelihood", dose_response, many),
            *({"middle": 1.7, "steepness": 1.5}, lambda rng, chance: rng.binomial(6, chance)),
            nll=lambda p, q, y: -jnp.sum(y * jnp.log(q) + (6 - y) * jnp.log1p(-q)),
            is_held_out=True,
        ),
        Kind(
            *("a peak in Student's noise, `arctan`", peak, bins[::4]),
            {"height": 4.0, "centre": 2.1, "width": 0.4, "floor": 1.0},
            lambda rng, clean: clean + 0.2 * rng.standard_t(2, clean.shape),
            {"loss": "arctan", "f_scale": 0.7},
            is_held_out=True,
        ),
        Kind("known σ", decay, many, a_decay, normal(sigma), {"sigma": sigma}),
        Kind("estimated σ, 14 points", decay, few, a_decay, normal(0.05)),
        Kind("correlated σ", decay, many, a_decay, correlated, {"sigma": matrix[None]}),
        *(
            Kind(
                *(f"{level:g} counts a bin", decay, bins if level < 1 else many),
                *({"height": 2.3 * level, "rate": 0.5}, counts, poisson),
            )
            for level in (0.1, 1.5, 10, 1000)
        ),
        Kind(
            *("counts whose mean can touch zero", decay, 2.5 * many),
            *({"height": 30.0, "rate": 1.0, "floor": 0.02}, counts, poisson),
        ),
        Kind("`huber`", line, many, a_line, with_outliers(0.1), {"loss": "huber", "f_scale": 0.1}),
        Kind(
            *("`cauchy` with `sigma`", decay, many, a_decay, with_outliers(sigma)),
            {"loss": "cauchy", "f_scale": 2.0, "sigma": sigma},
        ),
        Kind(
            *("`soft_l1`, with `f_scale` 1% of σ", line, bins[::4], a_line, with_outliers(100)),
            {"loss": "soft_l1"},
        ),
        Kind(
            *("a smooth likelihood", decay, many, {"height": 3.0, "rate": 0.4}),
            lambda rng, mean: rng.exponential(mean),
            nll=lambda p, mean, y: jnp.sum(y / mean + jnp.log(mean)),
        ),
        Kind(
            *("Laplace's likelihood, all kinks", line, bins, a_line),
            lambda rng, clean: rng.laplace(clean),
            nll=laplace,
            others={"log_width": 0.0},
        ),
        Kind("a likelihood with some kinks", line, bins, a_line, beyond_one, nll=smooth_and_kinked),
        Kind(
            *("half an error from a bound", line, many, {"level": 0.065, "slope": 2.0}),
            *(normal(0.5), {"sigma": 0.5, "bounds": {"level": (0, None)}}),
        ),
        Kind(
            *("a redundant parameter", decay_with_gain, many, {"rate": 0.9, "floor": 0.5}),
            *(normal(sigma), {"sigma": sigma}),
            others={"height": 1.5, "gain": 2.0},
        ),
        Kind(
            *("x far from its origin", line, days, {"level": -1998.0, "slope": 1 / 30}),
            *(normal(0.1), {"sigma": 0.1}),
        ),
        Kind(
            *("a curved region", decay, np.linspace(3, 6, 15), {"height": 20.0, "rate": 0.8}),
            *(normal(0.2), {"sigma": 0.2}),
        ),
        Kind(
            *("errors in x, a line", line, few, a_line, normal(0.2)),
            {"sigma": 0.2, "x_sigma": 0.1},
            x_noise=0.1,
        ),
        Kind(
            *("errors in x, a peak", peak, many[::2]),
            *({"height": 4.0, "centre": 2.1, "width": 0.6, "floor": 1.0}, normal(0.1)),
            {"sigma": 0.1, "x_sigma": 0.05},
            x_noise=0.05,
        ),
        Kind(
            *("sandwich errors, unequal noise", decay, bins, a_decay, normal(0.02 + bins / 20)),
            {"errors": "sandwich"},
        ),
    ]


def fitted(kind: Kind, count: int, dtype: str, seed: int = 0) -> qnjax.Fit:
    """One batch of simulated data sets. The start is 10% off the truth."""
    with jax.enable_x64(True):
        clean = np.tile(kind.model(kind.x, **kind.truth, **kind.others), (count, 1))
    x, y = (jnp.asarray(a, dtype) for a in (kind.x, kind.draw(np.random.default_rng(seed), clean)))
    start = {name: 1.1 * value for name, value in {**kind.truth, **kind.others}.items()}
    settings = dict(kind.settings)
    if np.ndim(sigma := settings.get("sigma")):
        shape = (count, *sigma.shape[1:]) if sigma.ndim == 3 else sigma.shape
        settings["sigma"] = jnp.asarray(np.broadcast_to(sigma, shape), dtype)
    if kind.x_noise:
        noisy = normal(kind.x_noise)(np.random.default_rng(seed + 1), kind.x + 0 * clean)
        x, y = list(jnp.asarray(noisy, dtype)), list(y)
    if (nll := kind.nll) is None:
        return qnjax.fit(kind.model, x, y, start, **settings)

    def one(y: Any) -> qnjax.Fit:
        return qnjax.fit_likelihood(lambda p, y: nll(p, kind.model(x, **p), y), start, (y,))

    return qnjax.batched(one)(y)


def holds(rings: np.ndarray, point: list[float]) -> np.ndarray:
    """Whether each polygon holds the point, by the sides that a horizontal ray from it crosses."""
    a = np.asarray(rings, float) - point
    b = np.roll(a, 1, axis=1)
    is_to_the_right = (a[..., 0] * b[..., 1] > a[..., 1] * b[..., 0]) == (b[..., 1] > a[..., 1])
    crossed = ((a[..., 1] > 0) != (b[..., 1] > 0)) & is_to_the_right
    return (crossed.sum(axis=1) % 2 == 1) & np.isfinite(a).all(axis=(1, 2))


def coverage(kind: Kind, count: int, dtype: str, parts: Any = PARTS) -> dict[str, list[float]]:
    """The shares of all data sets, for each parameter or each x. A failure holds nothing."""
    truth, pair = kind.truth, list(kind.truth)[:2]
    with jax.enable_x64(True):
        places = kind.x[[0, kind.x.size // 2, -1]]
        true_curve = np.asarray(kind.model(places, **truth, **kind.others))
    with jax.enable_x64(dtype == "float64"):
        fits = fitted(kind, count, dtype)
        hits: dict[str, Any] = {"success": [fits.success]}
        if "errors" in parts:
            hits["errors"] = [_is_within(fits.values[k] - truth[k], fits.errors[k]) for k in truth]
        if "intervals" in parts:
            ends = fits.intervals(*pair)
            hits["intervals"] = [
                (ends.lower[k] <= truth[k]) & (truth[k] <= ends.upper[k]) for k in pair
            ]
        if "contour" in parts:
            hits["contour"] = [holds(fits.contour(*pair), [truth[name] for name in pair])]
        if "band" in parts:
            at = jnp.asarray(places, dtype)
            curves, errors = fits.propagate(lambda p: kind.model(at, **p))
            hits["band"] = _is_within(curves - true_curve, Z_95 * errors).T
        if "p" in parts and not np.isnan(fits.p_value).all():
            hits["p"] = [fits.p_value < 0.05]
    return {part: [float(np.mean(row)) for row in rows] for part, rows in hits.items()}


def _is_within(offsets: Any, errors: Any) -> np.ndarray:
    return np.asarray((abs(offsets) <= errors) & np.isfinite(errors))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000, help="data sets of each kind")
    parser.add_argument("--dtypes", nargs="+", default=["float64", "float32"])
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--kinds", nargs="+", default=[""], help="parts of their names")
    arguments = parser.parse_args()
    use_device("cpu")

    print_header(
        *("Kind", "dtype", "Success", "One error", "95% interval", "95% contour", "95% band"),
        "p < 0.05",
    )
    for kind in (k for k in kinds() if any(word in k.name for word in arguments.kinds)):
        for dtype in arguments.dtypes:
            found = coverage(kind, arguments.count, dtype, arguments.parts)
            ranges = (sorted({f"{v:.2f}" for v in found.get(part, [])}) for part in PARTS)
            cells = (" to ".join(texts[:: max(len(texts) - 1, 1)]) for texts in ranges)
            name = kind.name + ", held out" * kind.is_held_out
            print_row(name, dtype, f"{found['success'][0]:.3f}", *cells)


if __name__ == "__main__":
    main()
