"""Compare methods on Wood's function, and plot how each one converges.

`python -m problems compare` does the same for whole sets of problems.
"""

import argparse

import jax
import numpy as np

import problems
import qnjax

METHODS = ("bfgs", "self-scaled-broyden", "oren-al-bayati", "minimum-curvature", "newton")


def plot(results, output):
    try:
        from matplotlib.figure import Figure
    except ImportError:
        print("No plot: it needs matplotlib, which pip install 'qnjax[plot]' provides.")
        return
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    for name, result in results.items():
        axes.semilogy(np.asarray(result.trace.fun), label=name)
    axes.set(xlabel="iteration", ylabel="f", title="Wood's function")
    axes.legend()
    figure.savefig(output)
    print(f"Saved {output}")


def main(output="compare_methods.png", methods=METHODS):
    wood, results = problems.get("wood"), {}
    print(f"{'method':20} {'iterations':>10} {'evaluations':>12} {'f':>9}  status")
    for name in methods:
        result = qnjax.minimize(wood.fun, wood.x0, method=name, tol=1e-8, options={"trace": 500})
        results[name] = result
        print(
            f"{name:20} {int(result.nit):10} {int(result.nfev):12} {float(result.fun):9.1e}  "
            f"{qnjax.Status(int(result.status)).name}"
        )
    plot(results, output)
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="compare_methods.png", help="where to save the plot")
    jax.config.update("jax_enable_x64", True)
    main(parser.parse_args().output)
