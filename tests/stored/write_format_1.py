"""Wrote the pickles in format_1/, at commit 05d49ad. They are never written again.

python -m tests.stored.write_format_1
"""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import optax

import qnjax

FOLDER = Path(__file__).with_name("format_1")
START = (-1.2, 1.0, 0.7)
OPTAX_METHODS = ("auto", "l-bfgs", "oren-al-bayati", "two-step")
OPTAX_STEPS = 12


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def settings_objects():
    """Every method and search, with a setting other than the default where it has one."""
    return [
        qnjax.BFGS(initial_scaling=False),
        qnjax.DFP(sizing=False),
        qnjax.LBFGS(memory=4),
        qnjax.NGOCSSR1(f_min=0.0, printed_interval=True),
        qnjax.OCSSR1(as_published=True),
        qnjax.SR1(),
        qnjax.AlBayati(conjugate=True),
        qnjax.AlBayatiShareef(as_published=True),
        qnjax.Broyden(phi=0.8),
        qnjax.DerivativeFree(),
        qnjax.FiniteDifferenceNewton(remedy="modified-cholesky"),
        qnjax.MinimumCurvature(metric="next"),
        qnjax.Newton(remedy="fiacco-mccormick"),
        qnjax.Oren(phi=0.5),
        qnjax.OrenAlBayati(variant="fallback"),
        qnjax.RationalMinimumCurvature(theta=-0.5),
        qnjax.SelfScaledBFGS(),
        qnjax.SelfScaledBroyden(),
        qnjax.TwoStep(nodes="unit"),
        qnjax.Armijo(shrink=0.5),
        qnjax.BundayCubic(cap=1.0),
        qnjax.Goldstein(c=0.25),
        qnjax.ObeidCubic(c2=0.5),
        qnjax.ShiArmijo(c1=0.2),
        qnjax.StrongWolfe(c2=0.1),
        qnjax.WeakWolfe(c1=0.01),
    ]


def train(solver, params, state, steps):
    def step(carry, _):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(rosenbrock)(params, state=state)
        updates, state = solver.update(
            grad, state, params, value=value, grad=grad, value_fn=rosenbrock
        )
        return (optax.apply_updates(params, updates), state), value

    return jax.lax.scan(step, (params, state), length=steps)


def main():
    jax.config.update("jax_enable_x64", True)
    x0 = jnp.array(START)
    limited = qnjax.minimize(rosenbrock, x0, method="l-bfgs", maxiter=15)
    stored = {
        "dense": qnjax.minimize(lambda p: (rosenbrock(p["x"]), p["x"]), {"x": x0}, has_aux=True),
        "limited_memory": (limited, limited.hess_inv.todense()),
        "trace": qnjax.minimize(rosenbrock, x0, maxiter=3, options={"trace": 5}),
        "multistart": qnjax.multistart(
            lambda x: (x**2 - 1) ** 2 + x / 10, jnp.array([-2, -1, 2.0])
        ),
        "settings": settings_objects(),
        "statuses": list(qnjax.Status),
        "scipy_method": qnjax.scipy_method("bfgs", line_search=qnjax.WeakWolfe()),
    }
    for name in OPTAX_METHODS:
        solver = qnjax.as_optax(name)
        halfway, _ = train(solver, x0, solver.init(x0), OPTAX_STEPS)
        stored[f"optax_{name}"] = (*halfway, train(solver, *halfway, 4)[1])
    for name, value in stored.items():
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(value))


if __name__ == "__main__":
    main()
