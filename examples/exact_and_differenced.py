"""One update, two kinds of gradient: automatic differentiation, and Sun's central differences.

Both runs use the OCSSR1 update on Wood's function, and end at f < 1e-10. The error of the
differences stays far below the gradient, so they need about as many iterations; but each of their
gradients costs 2n values.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import qnjax

START = np.array([-3.0, -1.0, -3.0, -1.0])
METHODS = {"exact": "ocssr1", "differenced": qnjax.NGOCSSR1(f_min=0.0)}


def wood(x):
    a, b, c, d = x
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2


def follow(method):
    """The iterates up to f < 1e-10."""
    path = []

    def record(intermediate_result):
        path.append(intermediate_result)
        if intermediate_result.fun < 1e-10:
            raise StopIteration

    jax.block_until_ready(qnjax.minimize(wood, START, method=method, callback=record))
    return path


def timed(method):
    """The run up to f < 1e-10 again, without the callback, which would take most of the time."""
    solve = jax.jit(lambda maxiter: qnjax.minimize(wood, START, method=method, maxiter=maxiter))
    iterations = next(k for k in range(1000) if solve(k).fun < 1e-10)
    began = time.perf_counter()
    result = jax.block_until_ready(solve(iterations))
    return result, time.perf_counter() - began


def main(output="exact_and_differenced.png"):
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    values, gradients = figure.subplots(1, 2)
    print(f"{'gradients':12} {'nit':>4} {'nfev':>5} {'njev':>5} {'ms':>6}  median relative error")
    report = {}
    for name, method in METHODS.items():
        path = follow(method)
        result, seconds = timed(method)
        exact = np.asarray(jax.jit(jax.vmap(jax.grad(wood)))(jnp.array([p.x for p in path])))
        errors = np.linalg.norm([p.jac for p in path] - exact, axis=1)
        sizes = np.linalg.norm(exact, axis=1)
        report[name] = result, np.median(errors / sizes)
        print(
            f"{name:12} {result.nit:4} {result.nfev:5} {result.njev:5} {1e3 * seconds:6.2f}"
            f"  {report[name][1]:.0e}"
        )
        values.semilogy([p.fun for p in path], label=name)
        if name == "differenced":
            gradients.semilogy(sizes, "C1", label="gradient")
            gradients.semilogy(errors, "C3", label="error of its differences")
    for axes, label in ((values, "f"), (gradients, "norm")):
        axes.set(xlabel="iteration", ylabel=label)
        axes.legend()
    figure.savefig(output)
    return report


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="exact_and_differenced.png")
    parser.add_argument("--device", choices=("cpu", "gpu"), default="cpu")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    try:
        device = jax.devices(arguments.device)[0]
    except RuntimeError:
        parser.error(f"JAX finds no {arguments.device}: install its build, or use --device cpu")
    with jax.default_device(device):
        main(arguments.output)
