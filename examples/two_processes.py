"""Share one `multistart` between two processes with `jax.distributed`.

Run with no arguments, this starts both on this machine's loopback address, and compares their
answer with that of a single process. On a cluster each host runs what `work` does.
"""

import argparse
import json
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import qnjax

PROCESSES = 2
HEARTBEAT_SECONDS = 10  # a process that is silent for so long is taken for dead


def styblinski_tang(x):
    return jnp.sum(x**4 - 16 * x**2 + 5 * x) / 2


def search(count):
    starts = qnjax.starts_in_box(-5, np.full(4, 5.0), count)  # the same in every process
    result = qnjax.multistart(styblinski_tang, starts)
    return {
        "devices": jax.device_count(),
        "best": float(result.best.fun),
        "x": result.best.x.tolist(),
        "counts": result.minima(5, xtol=np.inf)[1].tolist(),
    }


def work(index, port, count):
    # CPU processes hang if one of them loads its program from a persistent cache.
    jax.config.update("jax_enable_compilation_cache", False)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        PROCESSES,
        index,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
        heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
        shutdown_timeout_seconds=2 * HEARTBEAT_SECONDS,
    )
    print(f"process {index} has joined", flush=True)
    print(json.dumps(search(count)), flush=True)


def launch(count):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, __file__, "--port", str(port), "--count", str(count), "--index"]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    return [
        subprocess.Popen([*command, str(index)], env=environment, stdout=subprocess.PIPE, text=True)
        for index in range(PROCESSES)
    ]


def main(count=1001):
    workers = launch(count)
    try:
        outputs = [worker.communicate()[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    if any(worker.returncode for worker in workers):
        raise SystemExit("A process failed: its error is above.")
    answers = {f"process {i}": json.loads(text.splitlines()[-1]) for i, text in enumerate(outputs)}
    answers["alone"] = search(count)

    for name, answer in answers.items():
        print(
            f"{name:>9}, on {answer['devices']} device(s): lowest value {answer['best']:.6f}; "
            f"starts at each of the five levels {answer['counts']}"
        )
    return answers


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1001, help="how many starts")
    parser.add_argument("--index", type=int, help="run as this one of the processes")
    parser.add_argument("--port", type=int, help="where process 0 listens")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.index is None:
        main(arguments.count)
    else:
        work(arguments.index, arguments.port, arguments.count)
