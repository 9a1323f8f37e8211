"""Global fits and batches of roots, beside their peers: python -m benchmarks.global_fits

The curves are decays whose rate follows Arrhenius's law, with two shared parameters and two of
their own. SciPy gets the pattern of the Jacobian, or else the exact one as a sparse matrix, and
gives no errors. Each size runs in a new process, whose peak memory is reported.
"""

import functools
import json
import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
import scipy.sparse

import qnjax
from benchmarks.timing import fastest_in_turn, print_header, print_row

T, SIGMA = np.linspace(0, 10, 40), 0.05


def decay(t, rate, energy, height, floor, coldness, xp=jnp):
    return height * xp.exp(-rate * xp.exp(-energy * coldness) * t) + floor


def curves(count):
    rng, coldness = np.random.default_rng(0), 1e3 / np.linspace(290, 330, count) - 1e3 / 310
    own = rng.uniform(1, 5, (count, 1)), rng.uniform(0, 1, (count, 1)), coldness[:, None]
    return decay(T, 0.5, 3, *own, xp=np) + rng.normal(0, SIGMA, (count, T.size)), coldness


def by_qnjax(y, coldness):
    start = {"rate": 1.0, "energy": 1.0, "height": 1.0, "floor": 0.0, "coldness": coldness}
    fit = qnjax.fit(decay, T, y, start, sigma=SIGMA, fixed=["coldness"], shared=["rate", "energy"])
    assert fit.success
    return fit.chi2


def by_scipy(y, coldness, is_exact):
    count, coldness = len(y), coldness[:, None]
    own = 2 + np.arange(count).repeat(T.size)
    columns = np.stack([0 * own, 0 * own + 1, own, own + count], axis=1).ravel()

    def residuals(p):
        return ((decay(T, *p[:2], *p[2:].reshape(2, -1, 1), coldness, np) - y) / SIGMA).ravel()

    def jacobian(p):
        exponent = -p[0] * np.exp(-p[1] * coldness) * T
        share = np.exp(exponent)
        slope = p[2 : 2 + count, None] * share * exponent
        rows = np.stack([slope / p[0], -slope * coldness, share, np.ones_like(y)], axis=-1) / SIGMA
        return scipy.sparse.csr_array((rows.ravel(), columns, 4 * np.arange(y.size + 1)))

    start = np.r_[1, 1, np.ones(count), np.zeros(count)]
    pattern = scipy.sparse.csr_array((np.ones(columns.size), columns, 4 * np.arange(y.size + 1)))
    derivative = {"jac": jacobian} if is_exact else {"jac_sparsity": pattern}
    return 2 * scipy.optimize.least_squares(residuals, start, x_scale="jac", **derivative).cost


def one_size(count):
    data = curves(count)
    peers = [functools.partial(by_scipy, is_exact=flag) for flag in (False, True)]
    solvers = (by_qnjax, *peers) if count <= 10_000 else (by_qnjax,)
    runs = fastest_in_turn([functools.partial(solve, *data) for solve in solvers])
    np.testing.assert_allclose([chi2 for _, chi2 in runs], runs[0][1], rtol=1e-4)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024  # Linux counts in kB
    print(json.dumps([peak, *(seconds for seconds, _ in runs)]))


def global_fits():
    print_header(
        "Curves",
        "qnjax, s",
        "Peak memory, GB",
        "÷ SciPy with the pattern",
        "÷ SciPy with the Jacobian",
    )
    for count in (1000, 10_000, 100_000):
        command = [sys.executable, "-m", "benchmarks.global_fits", str(count)]
        peak, ours, *theirs = json.loads(subprocess.check_output(command))
        peer = [f"{ours / seconds:.2f}×" for seconds in theirs] or ["", ""]
        print_row(f"{count:,}", f"{ours:.3f}", f"{peak / 1e9:.2f}", *peer)


def call_price(volatility, strike, years):
    spread = volatility * jnp.sqrt(years)
    d = -jnp.log(strike) / spread + spread / 2
    return jax.scipy.special.ndtr(d) - strike * jax.scipy.special.ndtr(d - spread)


def implied_volatilities(count=100_000):
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    truth, *terms = (rng.uniform(*ends, count) for ends in ((0.15, 0.6), (0.8, 1.25), (0.25, 2)))
    options = jnp.stack([call_price(truth, *terms), *terms], axis=1)

    def excess(volatility, option):
        return call_price(volatility, *option[1:]) - option[0]

    def ours(option):
        result = qnjax.root(excess, 0.3, (option,))
        return result.x, result.success

    def newton(option):
        solver = optimistix.Newton(rtol=1e-10, atol=1e-10)
        found = optimistix.root_find(excess, solver, jnp.asarray(0.3), option, throw=False)
        return found.value, found.result == optimistix.RESULTS.successful

    calls = [functools.partial(jax.jit(jax.vmap(solve)), options) for solve in (ours, newton)]
    print_header("100,000 implied volatilities", "s", "Reported as solved", "Right to 1e-8")
    names = "`root`", "Optimistix's `Newton`"
    for name, (seconds, (x, success)) in zip(names, fastest_in_turn(calls), strict=True):
        print_row(name, f"{seconds:.3f}", int(success.sum()), int(np.sum(abs(x - truth) < 1e-8)))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        one_size(int(sys.argv[1]))
    else:
        global_fits()
        implied_volatilities()
