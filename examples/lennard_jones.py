"""Find the lowest arrangement of 13 Lennard-Jones atoms, from 1,024 random clouds.

The energy has over a thousand local minima. The lowest is an icosahedron around one atom, at
−44.326801 in units of the depth of the pair potential. `multistart` runs the starts and counts how
often each minimum was found.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import qnjax

ATOMS = 13
FIRST, SECOND = np.triu_indices(ATOMS, k=1)


def energy(positions):
    inverse_sixth = jnp.sum((positions[FIRST] - positions[SECOND]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(inverse_sixth**2 - inverse_sixth)


def main(count=1024):
    corner = np.ones((ATOMS, 3))
    starts = qnjax.starts_in_box(-corner, corner, count)

    began = time.perf_counter()
    search = jax.block_until_ready(qnjax.multistart(energy, starts))
    seconds = time.perf_counter() - began

    # Turning, moving or renumbering the atoms changes x and not the cluster: compare energies.
    minima, counts = search.minima(5, xtol=np.inf, ftol=1e-7)
    print(f"{int(search.all.success.sum())} of {count} starts converged. The lowest minima:")
    for value, found in zip(minima.fun, counts, strict=True):
        print(f"  energy {value:.6f}, found {found} times")
    print(f"Time: {seconds:.1f} s, compilation included.")
    return search.best


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
