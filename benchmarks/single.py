"""One solve, compiled and eager, beside the peers: python -m benchmarks.single"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import qnjax
from benchmarks import solvers
from benchmarks.large import PROBLEMS, start
from benchmarks.timing import print_header, print_row, time_each, use_device

TOL = 1e-5
UNDER_JIT = ("qnjax under `jit`", "Optimistix under `jit`", "Optax under `jit`")
COMPILING = ("qnjax compiles", "Optimistix compiles", "Optax compiles")
OUTSIDE_JIT = ("qnjax", "qnjax, `fun` not jitted", "Optimistix", "SciPy's L-BFGS-B")


def measure(fun: Callable[..., jax.Array], n: int) -> dict[str, str]:
    """The time of each way to solve, in milliseconds, as the cell of a table."""
    x0 = start(fun, n, spread=0.1)
    gradient = jax.jit(jax.value_and_grad(fun))
    ours = solvers.with_qnjax(fun, TOL)
    # Like against like: where our default is L-BFGS, so is Optimistix's method.
    hess_inv = jax.eval_shape(lambda: qnjax.minimize(fun, x0)).hess_inv
    is_limited = isinstance(hess_inv, qnjax.LimitedMemoryInverseHessian)
    optimistix = solvers.with_optimistix(fun, 1e-7, is_limited)
    compiled = (ours, optimistix, solvers.with_optax(fun, TOL))

    def with_scipy(*_: object) -> np.ndarray:
        options = {"gtol": TOL, "ftol": 0}
        return scipy.optimize.minimize(
            lambda x: jax.device_get(gradient(x)), x0, jac=True, method="L-BFGS-B", options=options
        ).x

    jitted = jax.jit(fun)
    eager = (
        solvers.with_qnjax(jitted, TOL),
        ours,
        solvers.with_optimistix(jitted, 1e-7, is_limited),
    )
    timings = time_each(compiled, x0, None, uncompiled=(*eager, with_scipy))
    cells = {way: f"{t.compile * 1e3:.0f}" for way, t in zip(COMPILING, timings, strict=False)}
    for way, timing in zip(UNDER_JIT + OUTSIDE_JIT, timings, strict=True):
        is_solved = jnp.abs(gradient(timing.output)[1]).max() <= 10 * TOL
        cells[way] = f"{timing.run * 1e3:.3f}" + ("" if is_solved else " (unsolved)")
    return cells


def main() -> None:
    use_device("cpu")
    sizes = (2, 10, 40, 100, 300, 1000)
    rows = [(fun, n, measure(fun, n)) for fun in PROBLEMS.values() for n in sizes]
    for ways in (UNDER_JIT, COMPILING, OUTSIDE_JIT):
        print_header("Problem", "n", *(f"{way}, ms" for way in ways))
        for fun, n, times in rows:
            print_row(fun.__name__.replace("_", " "), n, *(times[way] for way in ways))


if __name__ == "__main__":
    main()
