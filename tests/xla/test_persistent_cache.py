import os
import subprocess
import sys

SCRIPT = """
import jax, jax.numpy as jnp, numpy as np, qnjax

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
run = qnjax.batched(lambda a: qnjax.minimize(lambda x: jnp.cosh(x - a), 0.0).x)
np.testing.assert_allclose(run(np.arange(8.0)), np.arange(8), atol=1e-2)
print(*(sum(event.endswith(kind) for event in events) for kind in ("cache_hits", "cache_misses")))
"""


def test_a_second_process_compiles_nothing(tmp_path):
    def hits_and_misses():
        environment = os.environ | {
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        output = subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment)
        return list(map(int, output.split()))

    first, second = hits_and_misses(), hits_and_misses()

    assert first[1] > 0
    assert second == [sum(first), 0]
