"""The time of batches of small fits, and of a million: python -m benchmarks.fits"""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import qnjax
from benchmarks.least_squares import with_scipy
from benchmarks.timing import geometric_mean, print_header, print_row, time_each, use_device

T = np.linspace(0.05, 4, 48)
LANES, SCIPY_LANES = 2048, 100


class Kind(NamedTuple):
    model: Callable[..., Any]
    typical: list[float]  # the start; each lane's truth is within 30% of it

    def residuals(self, p: Any, y: Any) -> Any:
        return self.model(T, *p) - y

    def draw(self, lanes: int) -> np.ndarray:
        rng, data = np.random.default_rng(0), np.empty((lanes, T.size))
        for rows in np.array_split(data, -(-lanes // LANES)):
            truth = self.typical * rng.uniform(0.7, 1.3, (len(rows), len(self.typical)))
            rows[:] = self.model(T, *truth.T[:, :, None]) + rng.normal(0, 0.03, rows.shape)
        return data


KINDS = {
    "decay": Kind(lambda t, a, k, c: a * jnp.exp(-k * t) + c, [3, 1.2, 0.5]),
    "Gaussian peak": Kind(
        lambda t, a, m, s, c: a * jnp.exp(-(((t - m) / s) ** 2) / 2) + c, [3, 2, 0.5, 0.5]
    ),
    "dose and response": Kind(
        lambda t, a, m, h, c: c + a / (1 + jnp.exp(h * (m - t))), [3, 2, 3, 0.5]
    ),
    "damped cosine": Kind(
        lambda t, a, k, w, p: a * jnp.exp(-k * t) * jnp.cos(w * t + p), [3, 0.6, 3, 0.5]
    ),
}


def contenders(kind: Kind, with_peers: bool) -> list[Callable[..., Any]]:
    """Each gives the cost that it reaches in each lane."""
    start, objective = np.array(kind.typical, float), qnjax.sum_of_squares(kind.residuals)

    def optimistix(y: Any) -> Any:
        import optimistix as optx

        solver = optx.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
        return objective(optx.least_squares(kind.residuals, solver, start, y, throw=False).value, y)

    solvers = [
        lambda y: qnjax.minimize(objective, start, (y,)).fun,
        lambda y: qnjax.minimize(objective, start, (y,), method="self-scaled-bfgs").fun,
        lambda y: qnjax.minimize(objective, start, (y,), options={"batching": "sequential"}).fun,
    ]
    return [jax.vmap(solver) for solver in solvers + [optimistix] * with_peers]


def batches(with_peers: bool) -> None:
    print_header(
        "Model",
        "Least squares, µs a fit",
        "BFGS on the sum",
        "Least squares on XLA",
        "Optimistix's LM",
        "SciPy's `lm` in a loop",
        "Over BFGS",
        "Least solved by a JAX solver, %",
    )
    ratios = []
    for name, kind in KINDS.items():
        data = kind.draw(LANES)
        timings = time_each(contenders(kind, with_peers), data)
        times, costs = [t.run / LANES for t in timings], np.array([t.output for t in timings])
        if with_peers:
            peer, start = with_scipy(kind.residuals, method="lm"), np.array(kind.typical, float)
            peer(start, data[0])
            began = time.perf_counter()
            for y in data[:SCIPY_LANES]:
                peer(start, y)
            times.append((time.perf_counter() - began) / SCIPY_LANES)
        solved = (costs <= np.nanmin(costs, axis=0) * (1 + 1e-6)).mean(axis=1)
        ratios.append(times[1] / times[0])
        cells = [f"{seconds * 1e6:.1f}" for seconds in times] + [""] * (5 - len(times))
        print_row(name, *cells, f"{ratios[-1]:.2f}×", f"{100 * solved.min():.1f}")
    print_row("geometric mean", *[""] * 5, f"{geometric_mean(ratios):.2f}×", "")


def million() -> None:
    kind = KINDS["Gaussian peak"]
    data = jax.block_until_ready(jnp.asarray(kind.draw(10**6)))
    fit = jax.jit(jax.vmap(lambda y: qnjax.curve_fit(kind.model, T, y, kind.typical)))
    print_header("Fits, with their covariances", "Seconds", "Failed", "Results and work space, GB")
    for part in (data[: 10**5], data):
        compiled = fit.lower(part).compile()
        began = time.perf_counter()
        popt, _ = jax.block_until_ready(compiled(part))
        seconds, memory = time.perf_counter() - began, compiled.memory_analysis()
        gigabytes = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e9
        print_row(
            f"{len(part):,}", f"{seconds:.1f}", int(np.isnan(popt[:, 0]).sum()), f"{gigabytes:.2f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out the peers and the million")
    is_whole = not parser.parse_args().quick
    use_device("cpu")
    batches(with_peers=is_whole)
    if is_whole:
        million()


if __name__ == "__main__":
    main()
