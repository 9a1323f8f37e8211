"""The main calls give the right answers on what a later JAX may be like."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

SCRIPT = Path(__file__).with_name("main_calls.py")
# Each turns on a behaviour that JAX means to make its default. `jax_scan3` is left out, because
# JAX 0.12.2 itself cannot yet differentiate a scan with it.
UPGRADE_FLAGS = (
    "jax_remat3",
    "jax_custom_vjp3",
    "jax_custom_jvp3",
    "jax_remat_barrier_no_cotangents",
    "jax_disable_bwd_checks",
)

# JAX still uses these shims itself, so they are taken away from qnjax alone.
WITHOUT_SHIMS = """
import sys, jax.extend.core as core, jax.interpreters.batching as batching

def refusing(shim, is_legacy=lambda *_, **__: True):
    def guarded(*arguments, **keywords):
        caller = sys._getframe(1).f_globals["__name__"]
        assert not (caller.startswith("qnjax") and is_legacy(*arguments, **keywords)), caller
        return shim(*arguments, **keywords)
    return guarded

core.Jaxpr.jaxpr = property(refusing(lambda self: self))
core.Jaxpr.replace = refusing(core.Jaxpr.replace, lambda _, **fields: "jaxpr" in fields)
del core.ClosedJaxpr, batching.primitive_batchers
"""

# Only qnjax sees the new number. What the tuning is built on is gone.
UNTESTED = """
import sys, jax, optax, chex, jax.interpreters.batching as batching

real, jax.__version_info__ = jax.__version_info__, (0, 99, 0)
sys.modules["jax.experimental.xla_metadata"] = None
sys.modules["jax.experimental.serialize_executable"] = None
del batching.fancy_primitive_batchers
import qnjax
jax.__version_info__ = real

program = jax.jit(jax.vmap(lambda x: qnjax.minimize(jax.numpy.cosh, x).x)).trace(jax.numpy.ones(2))
assert "qnjax_per_platform" not in str(program.jaxpr)
assert "xla_cpu_small_call" not in program.lower().as_text()

def fitted(y):
    t = jax.numpy.linspace(0, 4, y.size)
    return qnjax.least_squares(lambda p: p[0] * jax.numpy.exp(-p[1] * t) - y, [1.0, 1.0]).x

curves = jax.ShapeDtypeStruct((50_000, 2000), "float32")
slopes = jax.jit(jax.grad(lambda curves: jax.vmap(fitted)(curves).sum())).lower(curves).compile()
assert slopes.memory_analysis().temp_size_in_bytes < 4 * (4 * curves.size)
"""


def run_main_calls(preamble, **environment):
    code = f"{preamble}\nimport runpy; runpy.run_path({str(SCRIPT)!r}, run_name='__main__')"
    command = [sys.executable, "-W", "error::DeprecationWarning:qnjax", "-c", code]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="JAX 0.12 has the flags and the shims")
def test_with_the_upgrade_flags_on_and_without_the_legacy_shims():
    run_main_calls(WITHOUT_SHIMS, **{flag.upper(): "1" for flag in UPGRADE_FLAGS})


def test_an_untested_version_runs_untuned_stores_nothing_and_says_so(tmp_path):
    log = run_main_calls(UNTESTED, QNJAX_CACHE_DIR=str(tmp_path))

    assert log.count("runs without its tuning") == 1
    assert list(tmp_path.iterdir()) == []
