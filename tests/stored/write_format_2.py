"""Wrote the pickles in format_2/, at commit 6c141cf. They are never written again.

python -m tests.stored.write_format_2
"""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import qnjax
from tests.stored.write_format_1 import OPTAX_STEPS, START, rosenbrock, settings_objects, train

FOLDER = Path(__file__).with_name("format_2")
TIMES = np.arange(8.0)
READINGS = 1 + 2 * TIMES + np.cos(5 * TIMES)
# One for each layout of the state.
OPTAX_METHODS = {
    "auto": "auto",
    "l-bfgs": "l-bfgs",
    "self-scaled-l-bfgs": qnjax.SelfScaledLBFGS(),
    "oren-al-bayati": "oren-al-bayati",
    "two-step": "two-step",
    "newton": "newton",
}


def line_residuals(p):
    return p[0] + p[1] * TIMES - READINGS


def double_well(x):
    return (x**2 - 1) ** 2 + x / 10


def settings_of_format_2():
    return [*settings_objects(), qnjax.SelfScaledLBFGS(memory=4)]


def main():
    jax.config.update("jax_enable_x64", True)
    x0 = jnp.array(START)
    plane = {"type": "ineq", "fun": lambda x: x.sum() - 3}
    limited = qnjax.minimize(rosenbrock, x0, method="l-bfgs", maxiter=15)
    stored = {
        "edm": qnjax.minimize(lambda x: rosenbrock(x) + 1, x0),
        "multipliers": qnjax.minimize(lambda x: x @ x, x0, constraints=plane),
        "limited_memory": (limited, limited.hess_inv.todense()),
        "least_squares": qnjax.least_squares(line_residuals, [0.0, 0.0], options={"trace": 20}),
        "intervals": qnjax.profile_intervals(
            lambda p: (p["mean"] - 2) ** 2 / 2, {"mean": 2.0}, level=0.95
        ),
        "multistart": qnjax.multistart(double_well, jnp.array([-2, -1, 2.0])),
        "settings": settings_of_format_2(),
        "statuses": list(qnjax.Status),
    }
    for name, method in OPTAX_METHODS.items():
        solver = qnjax.as_optax(method)
        halfway, _ = train(solver, x0, solver.init(x0), OPTAX_STEPS)
        stored[f"optax_{name}"] = (*halfway, train(solver, *halfway, 4)[1])
    FOLDER.mkdir()
    for name, value in stored.items():
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(value))


if __name__ == "__main__":
    main()
