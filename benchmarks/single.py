"""One solve, compiled and eager, beside the peers: python -m benchmarks.single"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks import solvers
from benchmarks.large import rosenbrock_pairs
from benchmarks.timing import fastest_in_turn, print_header, print_row, use_device

TOL = 1e-5


def measure(n: int) -> None:
    x0 = np.repeat([-1.2, 1.0], n // 2) + 0.1 * np.random.default_rng(0).normal(size=n)
    start, gradient = jax.device_put(x0), jax.jit(jax.value_and_grad(rosenbrock_pairs))
    ours = solvers.with_qnjax(rosenbrock_pairs, TOL)
    optimistix = solvers.with_optimistix(rosenbrock_pairs, 1e-7)
    compiled = map(jax.jit, (ours, optimistix, solvers.with_optax(rosenbrock_pairs, TOL)))

    def with_scipy() -> np.ndarray:
        options = {"gtol": TOL, "ftol": 0}
        return scipy.optimize.minimize(
            lambda x: jax.device_get(gradient(x)), x0, jac=True, method="L-BFGS-B", options=options
        ).x

    calls = [lambda solve=solve: solve(start, None) for solve in (*compiled, ours, optimistix)]
    runs = fastest_in_turn([*calls, with_scipy])
    reached = [jnp.abs(gradient(x)[1]).max() <= 10 * TOL for _, x in runs]
    cells = zip(runs, reached, strict=True)
    print_row(n, *(f"{run[0] * 1e3:.3g}" + ("" if good else " (unsolved)") for run, good in cells))


def main() -> None:
    use_device("cpu")
    print_header(
        *("n", "Compiled, ms: qnjax", "Optimistix", "Optax"),
        *("Eager, ms: qnjax", "Optimistix", "SciPy L-BFGS-B"),
    )
    for n in (2, 10, 40, 100, 300, 1000):
        measure(n)


if __name__ == "__main__":
    main()
