"""A batch in XLA that is not one kernel is several times slower, and nothing else shows it."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnjax

TIMES = np.linspace(0, 4, 48)
on_xla = functools.partial(qnjax.minimize, options={"batching": "sequential"})


def misfit(p):
    return jnp.sum((p[0] * jnp.exp(-p[1] * TIMES) * jnp.cos(p[2] * TIMES + p[3]) - 1) ** 2)


def is_one_kernel(solve):
    """Whether the compiled batch has one loop, and calls it as one native function."""
    text = jax.jit(jax.vmap(solve)).lower(np.ones((50, 4))).compile().as_text()
    calls = re.findall(r" (?:while|call)\(.*", text[text.index("\nENTRY") :])
    return len(calls) == 1 and 'xla_cpu_small_call="true"' in calls[0]


@pytest.mark.parametrize(
    "settings", [{}, {"tol": 1e-5, "bounds": (0, 9), "method": "l-bfgs"}], ids=str
)
def test_a_typical_batch_compiles_to_one_kernel(settings):
    assert is_one_kernel(lambda x0: on_xla(misfit, x0, **settings))


def test_the_stopping_rule_of_two_dozen_variables_is_in_the_kernel():
    def solve(x0):
        return on_xla(lambda x: jnp.sum(jnp.cosh(x)) + jnp.sum(jnp.diff(x) ** 2), x0).x

    text = jax.jit(jax.vmap(solve)).lower(np.ones((50, 24))).compile().as_text()

    outside = _reachable(text, lambda line: "xla_cpu_small_call" not in line)
    assert sum(" while(" in line for line in outside) <= 1  # the loop over the lanes
    assert not any(" conditional(" in line for line in outside)


def _reachable(text, follows):
    """The instructions that the entry computation reaches through those that it `follows`."""
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    waiting, lines = re.findall(r"^ENTRY (%\S+)", text, re.M), []
    while waiting:
        for line in filter(follows, bodies.pop(waiting.pop(), "").splitlines()):
            lines.append(line)
            waiting += [name for name in re.findall(r"%[\w.-]+", line) if name in bodies]
    return lines


def test_a_likelihood_with_gamma_functions_is_one_kernel():
    def fun(p):
        return -jax.scipy.stats.gamma.logpdf(TIMES + 1, jnp.exp(p[0] + p[1] * TIMES), 0, p[2]).sum()

    assert is_one_kernel(lambda x0: on_xla(fun, x0, tol=1e-5))


def test_a_fit_of_complex_amplitudes_is_one_kernel():
    waves = np.exp(1j * np.outer(TIMES, [1, 2]))

    def fun(p):
        residuals = waves @ jax.lax.complex(p[:2], p[2:]) - 1j * waves[:, 1]
        return jnp.sum(residuals.real**2 + residuals.imag**2)

    assert is_one_kernel(lambda x0: on_xla(fun, x0, tol=1e-5))


def test_lockstep_does_not_repeat_the_stopping_rule_for_each_variable_that_it_sets():
    def solve(x0):
        return qnjax.minimize(lambda x: jnp.sum(x**4), x0, options={"batching": "lockstep"})

    lowered = jax.jit(jax.vmap(solve)).lower(np.ones((50, 4)))

    written, compiled = lowered.as_text(), lowered.compile().as_text()
    assert compiled.count(" and(") <= 3 * written.count("stablehlo.and")


def test_a_call_to_a_library_is_seen_to_break_the_kernel():
    def solve(x0):
        return jax.lax.while_loop(lambda x: x[0] < 9, lambda x: jnp.fft.fft(x).real + 1, x0)

    assert not is_one_kernel(solve)
