"""Train a physics-informed network with Adam, and finish it with "self-scaled-broyden".

The network learns the damped oscillator u″ + 4u′ + 229u = 0, u(0) = 1, u′(0) = 0, from the equation
alone. Such losses are badly conditioned, so Adam stalls and a quasi-Newton method takes over.
`optax.lbfgs` runs from the same point for as many iterations. The exact solution judges both.
"""

import argparse
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import qnjax

DAMPING, FREQUENCY = 2.0, 15.0
STIFFNESS = DAMPING**2 + FREQUENCY**2
WIDTHS = (1, 12, 12, 1)


def exact(t):
    wave = np.cos(FREQUENCY * t) + DAMPING / FREQUENCY * np.sin(FREQUENCY * t)
    return np.exp(-DAMPING * t) * wave


def initial_layers():
    rng = np.random.default_rng(0)
    return [
        (rng.normal(size=(after, before)) / np.sqrt(before), rng.normal(size=after) / 2)
        for before, after in itertools.pairwise(WIDTHS)
    ]


def displacement(layers, t):
    signal = jnp.array([4 * t - 2])
    for weights, bias in layers[:-1]:
        signal = jnp.tanh(weights @ signal + bias)
    weights, bias = layers[-1]
    # This form meets both initial conditions whatever the network gives.
    ramp = jnp.tanh(5 * t) ** 2
    return 1 - ramp + ramp * (weights @ signal + bias)[0]


def loss(layers):
    def residual(t):
        def state(t):
            return jax.jvp(lambda t: displacement(layers, t), (t,), (1.0,))

        (u, velocity), (_, acceleration) = jax.jvp(state, (t,), (1.0,))
        return (acceleration + 2 * DAMPING * velocity) / STIFFNESS + u

    return jnp.mean(jax.vmap(residual)(jnp.linspace(0, 1, 100)) ** 2)


def train_with_adam(layers, steps):
    adam = optax.adam(3e-3)

    def step(carry, _):
        layers, state = carry
        value, gradient = jax.value_and_grad(loss)(layers)
        updates, state = adam.update(gradient, state)
        return (optax.apply_updates(layers, updates), state), value

    (layers, _), losses = jax.lax.scan(step, (layers, adam.init(layers)), length=steps)
    return layers, losses, steps


def finish_with_optax_lbfgs(layers, steps):
    lbfgs = optax.lbfgs()

    def step(carry, _):
        layers, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(layers, state=state)
        updates, state = lbfgs.update(grad, state, layers, value=value, grad=grad, value_fn=loss)
        trials = optax.tree.get(state, "num_linesearch_steps")
        return (optax.apply_updates(layers, updates), state), (value, trials)

    (layers, _), (losses, trials) = jax.lax.scan(step, (layers, lbfgs.init(layers)), length=steps)
    return layers, losses, 1 + int(trials.sum())


def finish_with_qnjax(layers, steps):
    result = qnjax.minimize(
        loss, layers, method="self-scaled-broyden", maxiter=steps, options={"trace": steps}
    )
    return result.x, result.trace.fun, int(result.nfev)


def plot(runs, output):
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.subplots()
    for name, (_, losses, _) in runs.items():
        first = 0 if name == "Adam" else runs["Adam"][1].size
        axes.semilogy(first + np.arange(losses.size), losses, label=name)
    axes.set(xlabel="iteration", ylabel="mean squared residual")
    axes.legend()
    figure.savefig(output, dpi=150)


def main(output="physics_informed.png", steps=2000):
    runs = {"Adam": train_with_adam(initial_layers(), steps)}
    runs["then optax.lbfgs"] = finish_with_optax_lbfgs(runs["Adam"][0], steps)
    runs["then self-scaled-broyden"] = finish_with_qnjax(runs["Adam"][0], steps)

    times, errors = np.linspace(0, 1, 1001), {}
    predict = jax.jit(jax.vmap(displacement, (None, 0)))
    print(f"{'':26}{'evaluations':>12}{'loss':>10}{'largest error':>15}")
    for name, (layers, losses, evaluations) in runs.items():
        errors[name] = np.abs(predict(layers, times) - exact(times)).max()
        print(f"{name:26}{evaluations:12}{np.nanmin(losses):10.1e}{errors[name]:15.1e}")
    plot(runs, output)
    print(f"Saved {output}")
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="physics_informed.png", help="where to save the plot")
    jax.config.update("jax_enable_x64", True)
    main(parser.parse_args().output)
