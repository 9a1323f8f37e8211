"""Write an update and a line search with public names, and mix them with the built-in ones.

The update is Hoshino's (1972), the member of Broyden's class that is its own dual. The search
finds a weak Wolfe step by doubling and bisection.
"""

import jax
import jax.numpy as jnp

import qnjax


class Hoshino(qnjax.DenseMethod):
    def next_inverse_hessian(self, H, step):
        s, y, Hy = step.s, step.y, H @ step.y
        a, b = y @ Hy, s @ y
        updated = H + 2 * jnp.outer(s, s) / b - jnp.outer(s + Hy, s + Hy) / (a + b)
        return jnp.where(b > 0, updated, H)


class Bisection(qnjax.LineSearch):
    def start(self, line):
        too_short, too_long = jnp.zeros_like(line.guess), jnp.full_like(line.guess, jnp.inf)
        return (too_short, too_long), line.guess

    def is_low(self, line, trial):
        return trial.value <= line.value + 1e-4 * trial.step * line.slope + line.noise

    def accepts(self, state, line, trial):
        return self.is_low(line, trial) & (trial.slope >= 0.9 * line.slope)

    def retry(self, state, line, trial):
        is_low = self.is_low(line, trial)
        too_short = jnp.where(is_low, trial.step, state[0])
        too_long = jnp.where(is_low, state[1], trial.step)
        step = jnp.where(too_long < jnp.inf, (too_short + too_long) / 2, 2 * trial.step)
        return (too_short, too_long), step


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def main():
    starts = jax.random.uniform(jax.random.key(0), (100, 3), minval=-2, maxval=2)
    pairings = {
        "Hoshino, strong Wolfe": {"method": Hoshino()},
        "BFGS, bisection": {"method": "bfgs", "line_search": Bisection()},
        "Hoshino, bisection": {"method": Hoshino(), "line_search": Bisection()},
    }
    results = {}
    for label, settings in pairings.items():
        solve = jax.jit(
            jax.vmap(lambda x0, chosen=settings: qnjax.minimize(rosenbrock, x0, **chosen))
        )
        result = results[label] = solve(starts)
        print(
            f"{label:22} solves {int(result.success.sum())} of {len(starts)} starts, "
            f"with {float(jnp.median(result.nfev)):.0f} evaluations at the median"
        )
    return results


if __name__ == "__main__":
    main()
