"""Whatever is wrong with the store costs a compilation and nothing else."""

import concurrent.futures
import errno
import os
import re
import stat
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnjax
from qnjax._run import store
from qnjax._xla import executables


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("QNJAX_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "steps"


def compiles(factor=2):
    """Fetch a program, check what it computes, and tell whether it had to be compiled."""
    calls = []

    def compile_(**settings):
        calls.append(factor)
        return executables.compile_without_sources(
            lambda x: factor * x, np.ones(2, np.float32), **settings
        )

    program = store.stored(f"times {factor}", compile_)
    assert np.asarray(program(np.float32([1, 2]))).tolist() == [factor, 2 * factor]
    return bool(calls)


def test_a_program_is_compiled_once_and_kept_private(folder):
    assert [compiles(2), compiles(3), compiles(2), compiles(3)] == [True, True, False, False]
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())] == [
        0o700,
        0o600,
        0o600,
    ]


@pytest.mark.parametrize("value", ["off", "OFF", ""])
def test_it_can_be_turned_off(value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("QNJAX_CACHE_DIR", value)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    assert compiles() and compiles()
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other cache folders")
def test_by_default_it_lies_in_the_users_cache_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("QNJAX_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    assert compiles() and len(list(tmp_path.glob("qnjax/steps/*.step"))) == 1


FLUSHING = jax.config.values | {"jax_cpu_flush_subnormals": "another"}
CHANGES = {
    "JAX's version": lambda patch: patch.setattr(jax, "__version__", "0.0.1"),
    "the processor": lambda patch: patch.setattr(executables, "_processor", lambda: "another"),
    "XLA's flags": lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX"),
    "our source": lambda patch: patch.setattr(store, "_SOURCES", "another"),
    "a setting": lambda patch: patch.setattr(type(jax.config), "values", FLUSHING),
}


@pytest.mark.parametrize("change", CHANGES)
def test_nothing_is_loaded_that_was_compiled_for_something_else(change, folder, monkeypatch):
    assert compiles()
    CHANGES[change](monkeypatch)
    assert compiles()


def test_the_key_holds_all_the_code_that_a_step_imports_and_not_the_entry_points():
    keyed = {f"qnjax.{path.parent.name}.{path.stem}": path for path in store._step_sources()}
    # These evaluate the objective for a step, run a batch, or only name public functions.
    outside_a_step = ("_run.python", "_run.loop", "_xla.vector_lanes", "__init__")
    texts = (path.read_text() for name, path in keyed.items() if not name.endswith(outside_a_step))

    imported = {name for text in texts for name in re.findall(r"from (qnjax\S*) import", text)}

    assert {name for name in imported if not {name, f"{name}.__init__"} & keyed.keys()} == set()
    assert len(imported) > 50 and not any("_fitting" in name or "_api" in name for name in keyed)


def test_nor_for_other_settings_of_jax(folder):
    assert compiles()
    with jax.enable_x64(False):
        assert compiles()


DAMAGE = {
    "empty": lambda content, other: b"",
    "cut short": lambda content, other: content[:-100],
    "one bit": lambda content, other: content[:900] + bytes([content[900] ^ 1]) + content[901:],
    "another program": lambda content, other: other,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_replaced(damage, folder):
    compiles(2)
    (path,) = folder.iterdir()
    compiles(3)
    (other,) = set(folder.iterdir()) - {path}
    path.write_bytes(DAMAGE[damage](path.read_bytes(), other.read_bytes()))

    assert [compiles(2), compiles(2)] == [True, False]


def test_a_folder_that_cannot_be_made(folder):
    folder.parent.write_text("a file stands in its place")

    assert compiles() and compiles()


@pytest.mark.parametrize("call", ["tempfile.mkstemp", "os.replace"])
@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_disk_still_serves_what_it_has(call, code, folder, monkeypatch):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    compiles(2)
    monkeypatch.setattr(call, refuse)
    monkeypatch.setattr(os, "utime", refuse)

    assert [compiles(2), compiles(3), compiles(3)] == [False, True, True]
    assert len(list(folder.iterdir())) == 1


def test_another_users_folder_is_neither_read_nor_written(folder, monkeypatch):
    compiles(2)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)

    assert compiles(2) and compiles(3)
    assert len(list(folder.iterdir())) == 1


def test_a_folder_that_others_could_enter_is_closed(folder):
    folder.mkdir(parents=True)
    folder.chmod(0o777)

    assert compiles() and stat.S_IMODE(folder.stat().st_mode) == 0o700


def test_the_least_recently_used_go_first_and_only_our_own(folder, monkeypatch):
    compiles(2), compiles(3)
    monkeypatch.setattr(store, "_MOST_BYTES", 2.5 * next(folder.iterdir()).stat().st_size)
    (folder / "notes.txt").write_text("not ours")
    for path in folder.iterdir():
        os.utime(path, (1, 1))

    assert [compiles(2), compiles(4), compiles(2), compiles(4)] == [False, True, False, False]
    assert len(list(folder.iterdir())) == 3 and (folder / "notes.txt").exists()


def test_writers_and_readers_at_once(folder):
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(compiles, [2, 3] * 16)) == 2

    assert len(list(folder.iterdir())) == 2 and not compiles(2) and not compiles(3)


def test_a_program_that_jaxs_own_cache_has_is_stored_whole(folder, tmp_path):
    script = """
import shutil, sys, numpy as np
from qnjax._run import store
from qnjax._xla.executables import compile_without_sources

x = np.ones(2, np.float32)

def compile_(**settings):
    return compile_without_sources(lambda x: 2 * x, x, **settings)

for attempt in range(3):
    if attempt == 1:
        shutil.rmtree(sys.argv[1])
    assert np.asarray(store.stored("times 2", compile_)(x)).tolist() == [2, 2]
"""
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    subprocess.run([sys.executable, "-c", script, folder], env=environment, check=True)

    assert list(folder.iterdir()) and list((tmp_path / "jax").iterdir())


class OwnMethod(qnjax.Method):
    def start(self, x, g, diagonal):
        return (), -diagonal * g

    def update(self, state, step):
        return state, -step.g


class OwnSearch(qnjax.StrongWolfe):
    pass


@pytest.mark.parametrize("own", [{"method": OwnMethod()}, {"line_search": OwnSearch()}])
def test_a_users_own_method_or_search_is_never_stored(own, folder):
    assert qnjax.minimize(jnp.cosh, 1.0, tol=1e-6, **own).success
    assert not folder.exists()


SECRET_SCRIPT = """
import jax, jax.numpy as jnp, numpy as np, qnjax

compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="": compiled.append(fun_name)
)
def secret_model(x):
    return jnp.sum(jnp.cosh(x - 1.2345678))

# Newton's step calls LAPACK, which JAX has not loaded yet when the step comes from disk.
with jax.named_scope("secret_scope"):
    result = qnjax.minimize(secret_model, np.full(2, 0.8765432), method="newton", tol=1e-4)
assert np.allclose(result.x, 1.2345678, atol=1e-3)
print("jit(_step)" in compiled)
"""


def test_two_processes_at_once_leave_a_third_its_steps_and_nothing_of_their_own(folder, tmp_path):
    script = tmp_path / "secret_script.py"
    script.write_text(SECRET_SCRIPT)

    def run(_=None):
        done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
        assert not done.stderr
        return done.stdout.strip()

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(run, range(2))) == ["False", "True"]

    assert run() == "False"
    content = b"".join(path.read_bytes() for path in folder.iterdir())
    assert b"_step" in content and b"secret" not in content
    assert all(np.float32(number).tobytes() not in content for number in (1.2345678, 0.8765432))
